"""What goes wrong around a running daemon. Nothing here asserts a time: a blocked tick would never go on at all."""

import random
import re
import resource
import signal
import socket
import sqlite3
import statistics
import time
from contextlib import closing, contextmanager

import pytest

from tests.daemon.packs import (
    DAY_S,
    SlopedPack,
    assert_estimating,
    break_when,
    hang_while,
    query,
    stored_checkpoint,
    wait_save,
    wait_ticks,
)
from tests.support.services import Mosquitto

pytestmark = pytest.mark.slow
OFTEN = {"checkpoint_s": 0.2}

# Root may write to any file. Without its capabilities it is an owner like any other.
DROP_CAPABILITIES = """
import ctypes
libc = ctypes.CDLL(None)
libc.prctl(28, 1 << 2, 0, 0, 0)  # PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP: access() then uses the effective set
assert libc.capset((ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()) == 0
"""
# Says when a save is inside its transaction, and keeps it there for a moment, so that kills land there too.
TELL_SAVES = """
import os, time
from sqlalchemy import Engine, event
from bmsd.store.database import Database
def tell(word, unix_time):
    os.write(1, f"{word} {unix_time}\\n".encode())  # in one piece, since two threads tell
def write(self, save=None, *args, original=Database.write):
    if save is not None:
        tell("saving", save.checkpoint["time"])
    newest = original(self, save, *args)
    if save is not None:
        tell("saved", save.checkpoint["time"])
    return newest
Database.write = write
def step(self, measurements, now_s, unix_time, original=bmsd.pack.Engine.step):
    tell("ticked", unix_time)
    return original(self, measurements, now_s, unix_time)
bmsd.pack.Engine.step = step
event.listen(Engine, "commit", lambda _: time.sleep(0.01))
"""


def test_a_hundred_kills_never_damage_the_store_or_lose_a_finished_save(start, adapter):
    adapter.period_s = 0.02
    often = {"pack_interval_s": 0.1, "cell_interval_s": 0.1, "flush_s": 0.1}
    daemon = start(store={"checkpoint_s": 0.03}, daemon={"tick_s": 0.03}, history=often, prelude=TELL_SAVES)
    daemon.wait_ready()
    wait_save(daemon)
    chance, finished, during_saves = random.Random(7), 0.0, 0
    lost_ticks = []
    for kill in range(100):
        if kill % 5:  # the others land anywhere in the start
            daemon.until(lambda: "saved" in daemon.log() or not daemon.running, "a save")
        time.sleep(chance.uniform(0, 0.2))
        assert daemon.running, daemon.log()
        daemon.kill()

        assert "store_" not in daemon.log()
        assert "(cold)" not in daemon.log() or kill == 0
        told = [line.split() for line in daemon.log().splitlines() if line.startswith("sav")]
        during_saves += bool(told) and told[-1][0] == "saving"
        finished = max([finished, *(float(words[1]) for words in told if words[0] == "saved")])
        ticks = [float(each) for each in re.findall(r"^ticked (\S+)\n", daemon.log(), re.MULTILINE)]
        lost_ticks += [sum(each > finished for each in ticks)] if kill % 5 else []
        if kill % 2:  # otherwise the next daemon is the first to meet what the kill left
            assert query(daemon.folder / "state.db", "PRAGMA integrity_check")[0][0] == "ok"
            assert stored_checkpoint(daemon)["time"] >= finished
        daemon.start()
    assert daemon.wait_ready()["initialisation"]["method"] == "restored"
    assert during_saves >= 10
    # The interval is one tick. Another is under way, and a checkpoint has the time of the last frame before its tick.
    assert statistics.median(lost_ticks) <= 3


@contextmanager
def full(daemon):
    """No file may grow past the log's size, which is far less than the store's."""
    before = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (4096, before[1]))
    yield
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, before)


@contextmanager
def locked(daemon):
    with closing(sqlite3.connect(daemon.folder / "state.db", timeout=60, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        yield


@contextmanager
def read_only(daemon):
    daemon.stop()
    (file := daemon.folder / "state.db").chmod(0o444)
    assert daemon.start().wait_ready()["initialisation"]["method"] == "restored"
    yield
    file.chmod(0o644)


@pytest.mark.parametrize("trouble", [full, locked, read_only])
def test_estimation_outlasts_a_store_that_cannot_be_written(start, boards, trouble):
    daemon = start(store=OFTEN, prelude=DROP_CAPABILITIES)
    daemon.wait_ready()
    wait_save(daemon)
    with trouble(daemon):
        assert "state.db" in daemon.wait_fault("store_unavailable")[0]["message"]
        assert_estimating(daemon, boards)
        assert daemon.status_code("/readyz") == 200
        mended = time.time()
    daemon.wait_fault("store_unavailable", raised=False)
    daemon.until(lambda: stored_checkpoint(daemon)["time"] > mended, "saving to resume")
    assert not list(daemon.folder.glob("*corrupt*"))
    events = [(row["event"], row["code"]) for row in daemon.get("history", kind="events")["rows"]]
    assert ("fault_raised", "store_unavailable") in events


def test_a_stop_that_cannot_save_says_so_and_fails(start):
    daemon = start()
    daemon.wait_ready()
    with locked(daemon):
        daemon.send_signal(signal.SIGTERM)
        assert daemon.wait_exit() == 1
    assert "the last state was not saved" in daemon.log()


def test_a_disk_that_hangs_does_not_hold_up_the_ticks(start, boards, tmp_path):
    daemon = start(store=OFTEN, prelude=hang_while(hang := tmp_path / "hang", "bmsd.store.database.Database.write"))
    daemon.wait_ready()
    hang.touch()
    assert "does not answer" in daemon.wait_fault("store_unavailable")[0]["message"]
    assert_estimating(daemon, boards)
    hang.unlink()
    wait_save(daemon)


@pytest.mark.parametrize(("trouble", "cure"), [("kill", "start"), ("freeze", "thaw")])
def test_estimation_outlasts_the_broker(start, boards, trouble, cure):
    with Mosquitto() as broker:
        daemon = start(mqtt={"url": broker.url, "interval_s": 0.1, "keepalive_s": 2})
        daemon.wait_ready()
        daemon.until(lambda: daemon.metric("bmsd_mqtt_connected") == 1)
        getattr(broker, trouble)()
        daemon.until(lambda: daemon.metric("bmsd_mqtt_connected") == 0)
        assert_estimating(daemon, boards)
        getattr(broker, cure)()
        with broker.subscribe("bmsd/car/#") as mqtt:
            mqtt.wait("bmsd/car/pack", lambda pack: pack["current_a"] == boards.current_a)
            mqtt.wait("bmsd/car/availability", lambda state: state == "online")
        getattr(broker, trouble)()
        daemon.stop()


def test_a_dashboard_that_never_reads_holds_up_nothing(start, boards):
    boards.voltage_v = [3.7] * 400
    daemon = start(pack={"series": 400})
    daemon.wait_ready()
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        client.connect(("127.0.0.1", daemon.port))
        client.sendall(b"GET /api/v1/events HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        wait_ticks(daemon, 60)  # by which time several times what the buffers hold is due
        assert_estimating(daemon, boards)
        assert client.recv(15) == b"HTTP/1.1 200 OK"
        daemon.stop()


def test_an_adapter_may_come_late_and_be_unplugged(start, adapter, boards):
    adapter.plugged = False
    daemon = start(can={"stale_after_s": 2}, can_out={"enabled": True})
    daemon.wait_ticking()
    for _ in range(2):
        assert adapter.url in daemon.wait_fault("bus_down")[0]["message"]
        daemon.until(lambda: daemon.status_code("/readyz") == 503)
        assert daemon.status_code("/healthz") == 200
        adapter.plugged = True
        daemon.wait_fault("bus_down", raised=False)
        assert_estimating(daemon, boards)
        adapter.plugged = False


def test_frames_that_are_shed_are_counted_and_flagged_until_the_load_falls(start, boards, tmp_path):
    prelude = hang_while(hang := tmp_path / "hang") + "bmsd.bus.link.BUFFER_FRAMES = 50"
    daemon = start(can={"stale_after_s": 2}, prelude=prelude)
    daemon.wait_ready()
    hang.touch()
    time.sleep(2)
    hang.unlink()
    daemon.wait_fault("overload")
    assert 0 < daemon.metric("bmsd_can_dropped_frames_total") < daemon.metric("bmsd_can_frames_total")
    daemon.wait_fault("overload", raised=False)
    assert_estimating(daemon, boards)


def test_after_a_pause_of_a_minute_the_truth_stays_inside_the_bounds(start, adapter):
    adapter.source = pack = SlopedPack(soc=0.9)
    daemon = start()
    pack.drive(daemon, loads_a=(14.0, 18.0))
    before = daemon.get("cells")
    daemon.send_signal(signal.SIGSTOP)
    time.sleep(60)
    daemon.send_signal(signal.SIGCONT)
    resumed, seen = time.time(), 0
    while seen < 30:
        snapshot = daemon.wait("snapshot", lambda snapshot: snapshot["pack"]["soc"] is not None)
        assert snapshot["limits"][0]["time"] > resumed
        assert pack.is_inside_the_bounds_of(snapshot["cells"])
        seen += 1
        time.sleep(0.1)
    assert not pack.is_inside_the_bounds_of(before), "too little was drawn to show anything"


def test_a_clock_stepped_by_a_day_each_way_changes_only_the_labels(start, adapter):
    adapter.source = pack = SlopedPack()
    daemon = start(store=OFTEN)
    pack.drive(daemon)
    began = daemon.get("pack")["initialisation"]
    for step_s, offset_s in ((DAY_S, DAY_S), (-2 * DAY_S, -DAY_S)):
        bound = daemon.get("cells/1")["soc_bound"]
        daemon.move_clock(step_s)
        wait_save(daemon)
        assert pack.is_inside_the_bounds_of(daemon.get("cells"))
        assert daemon.get("cells/1")["soc_bound"] < 1.1 * bound
        assert daemon.get("pack")["initialisation"] == began
        assert daemon.get("limits")[0]["time"] == pytest.approx(time.time() + offset_s, abs=300)
        assert stored_checkpoint(daemon)["time"] == pytest.approx(time.time() + offset_s, abs=300)


@pytest.mark.parametrize(
    ("target", "error"),
    [
        ("bmsd.pack.Engine.step", "RuntimeError('a bug')"),
        ("bmsd.store.database.Database.write", "RuntimeError('a bug')"),
        ("bmsd.bus.Link._take", "BaseException('a bug')"),
        ("can.interfaces.slcan.slcanBus.send", "BaseException('a bug')"),
        ("bmsd.serve.http._Server.on_tick", "RuntimeError('a bug')"),
    ],
)
def test_a_part_that_dies_ends_the_process_with_a_failure(start, tmp_path, target, error):
    prelude = "import can.interfaces.slcan" + break_when(flag := tmp_path / "break", target, error)
    daemon = start(store=OFTEN, can_out={"enabled": True}, prelude=prelude)
    daemon.wait_ready()
    flag.touch()
    assert daemon.wait_exit() == 1
    assert "bmsd failed" in daemon.log()
    assert "a bug" in daemon.log()


def test_a_publisher_that_dies_ends_the_process_with_a_failure(start, tmp_path):
    prelude = "import bmsd.serve.mqtt" + break_when(
        flag := tmp_path / "break", "bmsd.serve.mqtt.publisher._Session._send"
    )
    with Mosquitto() as broker:
        daemon = start(mqtt={"url": broker.url, "interval_s": 0.1}, prelude=prelude)
        daemon.wait_ready()
        flag.touch()
        assert daemon.wait_exit() == 1
    assert "the MQTT publisher has ended" in daemon.log()


def test_a_tick_that_hangs_shows_no_values_and_then_ends_the_process(start, tmp_path):
    daemon = start(prelude=hang_while(hang := tmp_path / "hang") + "bmsd.daemon.service.HUNG_S = 8")
    daemon.wait_ready()
    hang.touch()
    daemon.until(lambda: daemon.status_code("/healthz") == 503)
    snapshot = daemon.get("snapshot")
    assert (snapshot["pack"]["soc"], snapshot["limits"][0]["discharge_current_a"]) == (None, 0)
    assert daemon.wait_exit() == 1
    assert "has not ticked" in daemon.log()
