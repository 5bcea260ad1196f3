"""Things outside the checkout. A test skips where one is missing, but fails in CI."""

import os
import shutil
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"


def missing(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def shared(relative):
    """A path under ../shared, such as "data/can/bolt/capture.log"."""
    path = SHARED / relative
    if not path.exists():
        missing(f"../shared/{relative} is missing")
    return path


def checkout():
    """The root, for a test that asks git what is committed."""
    if not (ROOT / ".git").exists():
        missing("this is not a git checkout")
    return ROOT


def program(name, *folders):
    """The path of a system program, looked for on PATH, in /usr/sbin and in `folders`."""
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", *map(str, folders)])
    return shutil.which(name, path=search) or missing(f"{name} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
