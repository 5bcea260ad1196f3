"""Twenty minutes of the accelerated daemon, with clients and a broker that come and go. SOAK_MINUTES changes that."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import suppress

import httpx
import psutil
import pytest

from tests.support.needs import free_port
from tests.support.process import COMPILE_S
from tests.support.services import DEADLINE_S, Mosquitto, wait_for

SPEED = 50
DEMO_THAT_COUNTS_ITS_TASKS = """
import asyncio, pathlib, bmsd.cli, bmsd.daemon

def run(config, clock, beside, original=bmsd.daemon.run):
    async def counting(running):
        demo = asyncio.ensure_future(beside(running))
        try:
            while not (await asyncio.wait([demo], timeout=0.3))[0]:
                pathlib.Path("tasks.new").write_text(str(len(asyncio.all_tasks())))
                pathlib.Path("tasks.new").replace("tasks")
        finally:
            demo.cancel()
        demo.result()
    original(config, clock=clock, beside=counting)

bmsd.daemon.run = run
bmsd.cli.main()
"""


def is_ready(http):
    with suppress(httpx.TransportError):
        return http.get("/readyz").is_success


def visit(http):
    for path in ("/metrics", "/api/v1/cells", "/api/v1/history", "/api/v1/history?cell=7&format=csv", "/healthz"):
        http.get(path).raise_for_status()
    with http.stream("GET", "/api/v1/events") as events:
        next(events.iter_bytes())


@pytest.mark.soak
def test_memory_tasks_threads_and_files_stay_flat(tmp_path):
    port, samples = free_port(), []
    # So that history has reached its full size, and is being pruned, when the comparison begins.
    history = {"BMSD_HISTORY__RETENTION_DAYS": "0.02", "BMSD_HISTORY__FLUSH_S": "6"}
    with (
        Mosquitto() as broker,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=DEADLINE_S, trust_env=False) as http,
        (tmp_path / "log").open("w") as log,
    ):
        command = [sys.executable, "-c", DEMO_THAT_COUNTS_ITS_TASKS, "demo", "--state-dir", "state"]
        command += ["--port", str(port), "--speed", str(SPEED), "--mqtt", broker.url]
        demo = subprocess.Popen(command, cwd=tmp_path, env=os.environ | history, stdout=log, stderr=log)
        try:
            wait_for(lambda: is_ready(http) and (tmp_path / "tasks").exists(), "the demo", COMPILE_S)
            process = psutil.Process(demo.pid)
            end_s = time.monotonic() + 60 * float(os.environ.get("SOAK_MINUTES", "20"))
            while time.monotonic() < end_s:
                visit(http)
                if len(samples) % 30 == 29:
                    broker.kill()
                    broker.start()
                time.sleep(1)
                tasks = int((tmp_path / "tasks").read_text())
                samples.append((process.memory_info().rss / 1e6, tasks, process.num_threads(), process.num_fds()))
            wait_for(lambda: is_ready(http))
            demo.terminate()
            assert demo.wait(DEADLINE_S) == 0, (tmp_path / "log").read_text()
        finally:
            demo.kill()
            demo.wait()

    quarter = len(samples) // 4
    early, late = (
        [statistics.median(each) for each in zip(*part, strict=True)]
        for part in (samples[quarter : 2 * quarter], samples[-quarter:])
    )
    print(f"MB, tasks, threads and files: {early} in the second quarter, {late} in the last")
    assert late[0] < early[0] + 5
    assert all(after <= before + 2 for before, after in zip(early[1:], late[1:], strict=True))
