"""Send a simulated pack's frames to live buses, each at its time."""

import logging
import math
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import can

from bmsd.base.errors import InputError
from bmsd.bus import open_bus
from bmsd.bus.settings import BusSettings
from bmsd.sim.adapter import SlcanServer, loopback_address
from bmsd.sim.boards import Boards
from bmsd.sim.simulator import Simulator

_log = logging.getLogger(__name__)

# These are real seconds, at any speed.
_BLOCK_S, _SHORTEST_WAIT_S, _SEND_TIMEOUT_S = 0.05, 0.002, 0.5
_GIVES_UP_CATCHING_UP_S = 5.0


def _opened(settings: BusSettings) -> can.BusABC:
    address = loopback_address(settings.interface, settings.channel)
    try:
        return open_bus(settings, **({"preserve_timestamps": True} if settings.interface == "virtual" else {}))
    except can.CanError:
        if address is None:
            raise
        with socket.socket() as probe:
            if probe.connect_ex(address) == 0:
                raise
    _log.info("nothing listens at %s, so the simulator is the adapter there", settings.channel)
    return SlcanServer(address)


@contextmanager
def connected(settings: BusSettings) -> Iterator[can.BusABC]:
    try:
        bus = _opened(settings)
    except (can.CanError, OSError, ValueError, TypeError, ImportError) as error:
        raise InputError(
            f"cannot open {settings.interface} {settings.channel}: {error}. Bring that bus up, or write a capture with "
            '--out. With no CAN at hand, set [can] interface = "slcan" and channel = "socket://127.0.0.1:5555".'
        ) from error
    try:
        yield bus
    finally:
        with suppress(can.CanError, OSError):  # A dead link raises here too.
            bus.shutdown()


@dataclass(slots=True)
class PackClock:
    """The pack's own time, for a daemon in the same process. A busy machine slows it, so no data goes stale."""

    speed: float = 1.0
    time_s: float = 0.0


def stream(
    simulator: Simulator,
    boards: Boards,
    buses: Sequence[can.BusABC],
    stop: threading.Event,
    each_block: Callable[[], None],
    duration_s: float = math.inf,
    clock: PackClock | None = None,
) -> None:
    """Run until `stop` is set. With `clock`, move it on and stamp the frames from it; else keep to real time."""
    own = clock or PackClock()
    started_s = time.monotonic()

    def ahead_s(time_s: float) -> float:
        return time_s / own.speed - (time.monotonic() - started_s)

    while simulator.time_s < duration_s and not stop.is_set():
        for bus in buses:
            while (heard := bus.recv(0)) is not None:
                if simulator.commands is not None and bus is buses[0]:
                    simulator.commands.hear(heard, simulator.time_s)
        late_s = -ahead_s(simulator.time_s)
        if clock and late_s > _BLOCK_S:
            started_s += late_s
        elif late_s > _GIVES_UP_CATCHING_UP_S:
            simulator.park(late_s)
        for frame in boards.frames(simulator.advance(_BLOCK_S * own.speed)):
            if (wait_s := ahead_s(frame.timestamp)) > 0 and stop.wait(max(wait_s, _SHORTEST_WAIT_S)):
                return
            own.time_s, frame.timestamp = frame.timestamp, frame.timestamp if clock else time.time()
            bus, frame.channel = buses[int(frame.channel or 0)], None  # type: ignore[arg-type]
            bus.send(frame, _SEND_TIMEOUT_S)
        stop.wait(max(ahead_s(simulator.time_s), 0.0))
        own.time_s = simulator.time_s
        each_block()
