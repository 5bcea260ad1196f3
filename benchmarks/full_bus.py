"""The daemon with 960 cells and 50 HTTP clients, on a full 1 Mbit/s bus and beyond it."""

import asyncio
import itertools
import re
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from benchmarks.rig import (
    MAX_LATE_S,
    PacedAdapter,
    cpu_s,
    daemon_on,
    late_since_s,
    lateness,
    resident_mb,
    tick_lateness,
)
from benchmarks.table import Row, duration
from benchmarks.workload import Workload
from bmsd.bus import module_board
from tests.support.process import Daemon

SERIES, CLIENTS = 960, 50
BUS_RATE = 8000
"""Frames a second, of which every other one is foreign."""
PATHS = ("/api/v1/pack", "/api/v1/cells", "/api/v1/limits", "/api/v1/faults", "/metrics")
MAX_GROWTH = 1.1
_DRAIN_S = 0.5


@dataclass
class Outcome:
    seconds: float
    requests: int = 0
    cpu_share: float = 0.0
    before_mb: float = 0.0
    most_mb: float = 0.0
    flagged: bool = False
    """The `overload` fault was seen."""
    offered: int = 0
    dropped: int = 0
    """By the daemon's own count."""
    unread: int = 0
    """Offered, and never read: shed by the reader, or lost in the adapter."""
    late_s: float = 0.0


async def _poll(port: int, number: int, period_s: float, outcome: Outcome) -> None:
    """A client that keeps its connection. It is bare, as a library's would take a core from the daemon."""
    await asyncio.sleep(period_s * number / CLIENTS)
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    try:
        for path in itertools.islice(itertools.cycle(PATHS), number, None):
            due_s = time.monotonic() + period_s
            writer.write(f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
            head = await reader.readuntil(b"\r\n\r\n")
            length = re.search(rb"(?i)content-length: (\d+)", head)
            assert head.startswith(b"HTTP/1.1 200") and length, head
            body = await reader.readexactly(int(length[1]))
            outcome.requests += 1
            outcome.flagged |= path.endswith("faults") and b'"overload"' in body
            await asyncio.sleep(due_s - time.monotonic())
    finally:
        writer.close()


async def _serve_clients(bmsd: Daemon, period_s: float, outcome: Outcome) -> None:
    async with asyncio.TaskGroup() as group:
        clients = [group.create_task(_poll(bmsd.port, number, period_s, outcome)) for number in range(CLIENTS)]
        end_s = time.monotonic() + outcome.seconds
        while time.monotonic() < end_s:
            await asyncio.sleep(0.25)
            outcome.most_mb = max(outcome.most_mb, resident_mb(bmsd))
        for client in clients:
            client.cancel()


def _counts(bmsd: Daemon, adapter: PacedAdapter) -> Counter[str]:
    """Of frames. The bus is silenced first, so that none is on its way."""
    adapter.speed.value, earlier = 0, None
    while (taken := int(bmsd.metric("bmsd_can_frames_total"))) != earlier:
        earlier = taken
        time.sleep(_DRAIN_S)
    dropped = int(bmsd.metric("bmsd_can_dropped_frames_total"))
    return Counter(offered=adapter.sent.value + adapter.lost.value, taken=taken, dropped=dropped)


def _run(bmsd: Daemon, adapter: PacedAdapter, speed: float, period_s: float, seconds: float) -> Outcome:
    before, outcome = _counts(bmsd, adapter), Outcome(seconds, before_mb=resident_mb(bmsd))
    adapter.speed.value, started_s, before_s = speed, time.monotonic(), cpu_s(bmsd)
    first = tick_lateness(bmsd)
    asyncio.run(_serve_clients(bmsd, period_s, outcome))
    outcome.late_s = late_since_s(bmsd, first)
    outcome.cpu_share = (cpu_s(bmsd) - before_s) / (time.monotonic() - started_s)
    counts = _counts(bmsd, adapter)
    counts.subtract(before)
    outcome.offered, outcome.dropped = counts["offered"], counts["dropped"]
    outcome.unread = outcome.offered - counts["taken"]
    return outcome


@contextmanager
def _rack() -> Iterator[tuple[Daemon, PacedAdapter]]:
    """A daemon that has settled on a full bus, with every path served once."""
    round_frames = sum(layout.count(SERIES) for layout in module_board.INPUTS)
    pack = Workload(SERIES, period_s=round_frames / (BUS_RATE / 2))
    with PacedAdapter(pack, with_foreign=True) as adapter, daemon_on(adapter, SERIES) as bmsd:
        bmsd.start().wait_ready()
        asyncio.run(_serve_clients(bmsd, 1.0, Outcome(seconds=5)))
        yield bmsd, adapter
        assert bmsd.status_code("/healthz") == 200, bmsd.log()


def load(arguments: Namespace) -> Iterator[Row]:
    with _rack() as (bmsd, adapter):
        for pace, period_s in (("once a second", 1.0), ("without pause", 0.0)):
            run = _run(bmsd, adapter, 1, period_s, arguments.seconds)
            lost = max(run.dropped, run.unread)
            yield Row(
                f"{SERIES} cells, {BUS_RATE:,} frames a second, {CLIENTS} HTTP clients that ask {pace}",
                f"{run.cpu_share:.0%} of a core, {run.most_mb:.0f} MB, {run.requests / run.seconds:.0f} replies/s",
                "",
                f"{lost:,} of {run.offered:,} frames lost; {lateness(run.late_s)}",
                f"none lost; {duration(MAX_LATE_S)}",
                lost == 0 and run.late_s <= MAX_LATE_S,
            )


def overload(arguments: Namespace) -> Iterator[Row]:
    """A machine that keeps up with ten times the rate sheds nothing, so it is also given fifty."""
    with _rack() as (bmsd, adapter):
        for speed in (10, 50):
            run = _run(bmsd, adapter, speed, 1.0, arguments.seconds)
            adapter.speed.value = 1
            bmsd.wait_fault("overload", raised=False)
            bmsd.wait_ready()
            told = run.flagged and run.dropped > 0
            yield Row(
                f"The same at {speed} times the rate, with a request a second from each client",
                f"{run.cpu_share:.0%} of a core, {run.most_mb:.0f} MB",
                f"before: {run.before_mb:.0f} MB",
                f"{run.unread:,} of {run.offered:,} frames unread; {run.dropped:,} counted as shed, foreign ones too;"
                f" {'flagged' if run.flagged else 'not flagged'}; {lateness(run.late_s)}",
                f"any loss counted and flagged; memory within {MAX_GROWTH - 1:.0%}",
                (told or not (run.dropped or run.unread)) and run.most_mb < MAX_GROWTH * run.before_mb,
            )
