import subprocess
import sys

import psutil
import pytest

from tests.support.process import COMPILE_S, Daemon

KERNEL = """
import numba
@numba.njit(cache=True)
def twice(x):
    return 2 * x
def warm():
    twice(1)
"""
PARENT = """
import threading, kernel
from bmsd.daemon.compiling import warm_up
warm_up(kernel.warm, kernel.warm, threading.Event())
print(len(kernel.twice.stats.cache_hits))
"""


@pytest.mark.slow
def test_what_is_not_cached_is_compiled_by_a_child_and_loaded_here(tmp_path, monkeypatch):
    (tmp_path / "kernel.py").write_text(KERNEL)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    assert subprocess.check_output([sys.executable, "-c", PARENT], text=True) == "1\n"


@pytest.mark.slow
def test_a_first_start_answers_while_it_compiles_and_can_be_stopped(tmp_path, adapter):
    with Daemon(tmp_path, adapter, fresh=True, environment={"NUMBA_CACHE_DIR": str(tmp_path / "cache")}) as daemon:
        daemon.until(lambda: "compiling" in daemon.log(), deadline_s=COMPILE_S)
        (child,) = daemon.until(psutil.Process(daemon.process.pid).children)
        assert daemon.until(lambda: daemon.status_code("/healthz")) == 503
        assert daemon.get("pack")["status"] == "starting"
        daemon.stop()
        assert not child.is_running()
