"""Compile in a child process. The compiler never gives back its 180 MB, and would keep them for the daemon's life."""

import logging
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import event

log = logging.getLogger(__name__)

_CHILD = "import pickle, sys; pickle.load(sys.stdin.buffer)()"
_POLL_S = 0.1


class _NotCachedError(Exception):
    pass


class _OnlyFromCache(event.Listener):
    """Stops this thread where it would compile a kernel that a child could put in the cache."""

    def __init__(self) -> None:
        self._thread = threading.current_thread()

    def on_start(self, compilation: Any) -> None:
        if threading.current_thread() is self._thread and compilation.data["dispatcher"].stats.cache_path:
            raise _NotCachedError

    def on_end(self, compilation: Any) -> None:
        pass


def warm_up(here: Callable[[], None], in_child: Callable[[], None], stopping: threading.Event) -> None:
    """Call `here`, but first `in_child` if kernels are missing from the cache. That one must pickle."""
    with suppress(_NotCachedError), event.install_listener("numba:compile", _OnlyFromCache()):
        return here()
    log.info("compiling the filters, which takes a few minutes; later starts take them from the cache")
    # Whatever goes wrong in the child, `here` compiles by itself, and shows the error if there is one.
    command = [sys.executable, "-P", "-c", _CHILD]
    with suppress(OSError), subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        assert child.stdin is not None
        with child.stdin:
            pickle.dump(in_child, child.stdin)
        while child.poll() is None:
            if stopping.wait(_POLL_S):
                child.kill()
                child.wait()
    if not stopping.is_set():
        here()
