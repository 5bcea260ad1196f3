"""The live link, on python-can's virtual bus, slcan over TCP, and a datagram socket in SocketCAN's place."""

import random
import socket
import struct
import time
import uuid
from unittest import mock

import numpy as np
import pytest

from bmsd.bus import CanSettings, Frames, Link, adapters, link, open_bus
from bmsd.bus.adapters import SlcanReader
from bmsd.bus.frames import EXTENDED, ID_MASK
from bmsd.bus.socketcan import MAX_FILTERS, SocketReader, id_filters
from tests.bus.rig import frame
from tests.support.needs import free_port

IDS = [{0x123, 0x1ABCDEF0 | EXTENDED}]


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def payloads(frames):
    return [bytes(record["data"][: record["length"]]) for record in frames.records]


@pytest.fixture
def virtual():
    return CanSettings(interface="virtual", channel=uuid.uuid4().hex)


@pytest.fixture
def adapter():
    """A port on which a test plays an slcan adapter, and the settings that reach it."""
    with socket.socket() as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.bind(("127.0.0.1", port := free_port()))
        server.settimeout(60)
        yield server, CanSettings(interface="slcan", channel=f"socket://127.0.0.1:{port}")


def test_wanted_frames_arrive_and_error_frames_are_counted(virtual):
    with Link(virtual, IDS) as live, open_bus(virtual) as bus:
        until(lambda: live.connected)
        for each in (frame(0x124, b"a"), frame(0, b"", is_error_frame=True), frame(0x123, bytes(64), is_fd=True)):
            bus.send(each)
        until(lambda: live.frames)
        assert (payloads(live.drain()), live.error_frames) == ([bytes(64)], 1)


@pytest.mark.parametrize("step_s", [-86400, 86400])
def test_a_step_of_the_wall_clock_moves_no_frame(virtual, step_s):
    with Link(virtual, IDS) as live, open_bus(virtual, preserve_timestamps=True) as bus:
        until(lambda: live.connected)
        before_s = time.monotonic()
        for wall_s in (time.time(), time.time() + step_s, time.time()):
            bus.send(frame(0x123, b"a", wall_s))
        until(lambda: live.frames == 3)
        time_s = live.drain().time_s
        assert before_s - 1 < time_s[0] <= time_s[1] <= time_s[2] <= time.monotonic()


def test_a_simulator_keeps_its_stamps_on_an_injected_clock(virtual):
    with Link(virtual, IDS, clock=lambda: 500.0) as live, open_bus(virtual, preserve_timestamps=True) as bus:
        until(lambda: live.connected)
        for time_s in (480.0, 490.5):
            bus.send(frame(0x123, b"a", time_s))
        until(lambda: live.frames == 2)
        assert live.drain().time_s.tolist() == [480.0, 490.5]


def test_two_buses_are_merged_in_time_order(virtual):
    settings = CanSettings(
        **virtual.model_dump(exclude={"buses"}), buses=[{"interface": "virtual", "channel": "b", "dbc": "x"}]
    )
    with Link(settings, IDS * 2, clock=lambda: 9.0) as live:
        until(lambda: live.connected)
        for each, time_s in zip(settings.all_buses, (2.0, 1.0), strict=True):
            with open_bus(each, preserve_timestamps=True) as bus:
                bus.send(frame(0x123, b"a", time_s))
        until(lambda: live.frames == 2)
        assert live.drain().records["bus"].tolist() == [1, 0]


def test_the_last_round_is_sent_before_closing(virtual):
    with open_bus(virtual) as bus:
        with Link(virtual, IDS) as live:
            until(lambda: live.connected)
            live.send([frame(0x100, b"a"), frame(0x101, b"b")])
        assert [bus.recv(30).arbitration_id for _ in range(2)] == [0x100, 0x101]


def test_it_starts_without_the_bus_and_reopens_a_lost_one(adapter):
    server, settings = adapter
    with Link(settings, IDS) as live:
        until(lambda: not live.opening)
        assert "refused" in live.problem
        live.send([frame(0x100, b"a")])
        until(lambda: live.send_errors)
        server.listen()
        for count in (1, 2):
            with server.accept()[0] as wire:
                until(lambda: live.connected)
                wire.sendall(b"t1231AA\r")
                until(lambda: live.frames == count)  # noqa: B023
            until(lambda: not live.connected)
        assert (live.reopens, live.alive) == (1, True)


def test_the_wait_between_attempts_doubles_up_to_a_limit(adapter):
    live, waits_s = Link(adapter[1], IDS), []

    def wait(seconds):
        waits_s.append(seconds)
        if len(waits_s) == 8:
            live._closing.set()

    with mock.patch.object(live._closing, "wait", wait), mock.patch.object(link.time, "monotonic", lambda: 0.0):
        live._keep_reading(0)
    assert waits_s == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.6, 3, 3, 3])


def test_slcan_gives_fd_and_stamped_frames_and_counts_garbage(adapter):
    server, settings = adapter
    server.listen()
    with Link(settings, IDS) as live, server.accept()[0] as wire:
        until(lambda: live.connected)
        wire.sendall(b"\r\az\rt1232AA\r\xff\xfe\rr1230\rt1241BB\rt1231CC1F40\rT1ABCDE")
        until(lambda: live.frames == 1)
        wire.sendall(b"F01DD\rd1239" + b"EE" * 12 + b"\r")
        until(lambda: live.frames == 3)
        assert (payloads(live.drain()), live.error_frames) == ([b"\xcc", b"\xdd", b"\xee" * 12], 2)


def test_slcans_backlog_after_a_pause_does_not_pass_for_new(adapter):
    server, settings = adapter
    server.listen()
    bus = open_bus(settings)
    with server.accept()[0] as wire, bus:
        reader = SlcanReader(bus.serialPortOrig, 0, IDS[0], time.monotonic, stale_after_s=1000)
        wire.sendall(b"t1231AA\r" * 3)
        with mock.patch("time.monotonic", return_value=time.monotonic() + 2000):
            assert (reader.read(30), reader.lost_frames) == (b"", 3)
        wire.sendall(b"t1231BB\r")
        assert payloads(Frames.from_packed([reader.read(30)])) == [b"\xbb"]


def test_a_backlog_that_the_reader_cannot_work_off_is_shed_and_counted(adapter, monkeypatch):
    monkeypatch.setattr(adapters, "MAX_BACKLOG_S", 0)
    monkeypatch.setattr(adapters, "_SLCAN_READ_BYTES", 4100)
    server, settings = adapter
    server.listen()
    bus = open_bus(settings)
    with server.accept()[0] as wire, bus:
        reader, kept = SlcanReader(bus.serialPortOrig, 0, IDS[0], time.monotonic, stale_after_s=1000), 0
        wire.sendall(b"t1231AA\r" * 3000)
        while kept + reader.lost_frames < 3000:
            kept += len(Frames.from_packed([reader.read(30)]))
        assert (kept + reader.lost_frames, reader.error_frames) == (3000, 0) and 0 < kept < 1500
        wire.sendall(b"t1231BB\r")
        assert payloads(Frames.from_packed([reader.read(30)])) == [b"\xbb"]


def test_random_bytes_never_end_the_reading(adapter, monkeypatch):
    monkeypatch.setattr(adapters, "MAX_BACKLOG_S", 1000)
    server, settings = adapter
    server.listen()
    rng = random.Random(0)
    with Link(settings, IDS) as live, server.accept()[0] as wire:
        until(lambda: live.connected)
        wire.sendall(rng.randbytes(50_000) + bytes(rng.choices(b"tTdDbB0124F\r", k=50_000)) + b"\rt1231AA\r")
        until(lambda: b"\xaa" in payloads(live.drain()))
        assert (live.connected, live.reopens) == (True, 0)


@pytest.mark.parametrize("count", [24_000, 100_000])
def test_seconds_of_a_full_bus_are_kept_and_more_is_shed_oldest_first(adapter, count, monkeypatch):
    monkeypatch.setattr(adapters, "MAX_BACKLOG_S", 1000)
    server, settings = adapter
    server.listen()
    with Link(settings, IDS) as live, server.accept()[0] as wire:
        until(lambda: live.connected)
        wire.sendall(b"".join(b"t1234%08X\r" % n for n in range(count)))
        until(lambda: live.frames == count)
        frames = live.drain()
    numbers = [int.from_bytes(data) for data in payloads(frames)]
    assert numbers == list(range(frames.dropped, count))
    assert len(frames) <= link.BUFFER_FRAMES
    assert (frames.dropped > 0) == (count > link.BUFFER_FRAMES)
    assert (live.dropped_frames, live.drain().dropped) == (frames.dropped, 0)


def test_the_socket_reader_takes_a_batch_and_keeps_each_frames_age():
    ours, theirs = socket.socketpair(type=socket.SOCK_DGRAM)
    with ours, theirs:
        reader = SocketReader(ours, 2, IDS[0], time.monotonic)
        theirs.send(struct.pack("=IB3x8s", 0x123, 2, b"ab"))
        theirs.send(struct.pack("=IB3x8s", 0x2000_0004, 8, b""))
        theirs.send(struct.pack("=IB3x8s", 0x124, 1, b"c"))
        theirs.send(struct.pack("=IB3x64s", 0x1ABCDEF0 | EXTENDED, 64, bytes(range(64))))
        sent_s = time.monotonic()
        time.sleep(0.5)
        frames = Frames.from_packed([reader.read(30)])
        assert (payloads(frames), reader.error_frames) == ([b"ab", bytes(range(64))], 1)
        assert frames.records["bus"].tolist() == [2, 2]
        assert frames.time_s.max() < sent_s + 0.4
        assert reader.read(0) == b""


def passed_by(filters, frame_ids):
    ids = np.array(sorted(frame_ids))
    hits = [(ids & each["can_mask"] == each["can_id"]) & ((ids >= EXTENDED) == each["extended"]) for each in filters]
    return set(ids[np.any(hits, axis=0)].tolist())


def test_the_kernels_filters_pass_exactly_the_mapped_ids():
    wanted = {0x80, 0x81, 0x82, *range(0x200, 0x2F0), 0x200 | EXTENDED}
    filters = id_filters(wanted)
    assert passed_by(filters, {*range(0x800), *(n | EXTENDED for n in range(0x800))}) == wanted
    assert len(filters) < 10


def test_more_ids_than_the_kernel_takes_still_all_pass():
    wanted = {n | EXTENDED for n in random.Random(0).sample(range(ID_MASK), 1500)}
    filters = id_filters(wanted)
    assert len(filters) <= MAX_FILTERS and passed_by(filters, wanted) == wanted
