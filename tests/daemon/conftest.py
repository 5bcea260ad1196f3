from contextlib import ExitStack

import pytest

from tests.daemon.packs import SLOPED
from tests.support.process import Adapter, Boards, Daemon, toml_text


@pytest.fixture
def boards():
    return Boards(series=4, voltage_v=3.7)


@pytest.fixture
def adapter(boards):
    with Adapter(boards) as adapter:
        yield adapter


@pytest.fixture
def start(tmp_path, adapter):
    """Start a daemon on four sloped cells. It is killed after the test."""
    with ExitStack() as stack:

        def start(folder=tmp_path, adapter=adapter, cell=SLOPED, **given):
            folder.mkdir(exist_ok=True)
            (folder / "cell.toml").write_text(toml_text(cell))
            given["pack"] = {"cell": "cell.toml"} | given.get("pack", {})
            return stack.enter_context(Daemon(folder, adapter, **given))

        yield start
