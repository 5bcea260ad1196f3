"""Whether the ticks stay on time while what is around the daemon fails."""

import socket
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from benchmarks.rig import MAX_LATE_S, late_since_s, lateness, tick_lateness
from benchmarks.table import Row, duration
from tests.support.process import Adapter, Boards, Daemon
from tests.support.services import Mosquitto

SERIES = 96


@contextmanager
def _between(trouble: Callable[[], object], cure: Callable[[], object]) -> Iterator[None]:
    trouble()
    yield
    cure()


@contextmanager
def _never_reading(port: int) -> Iterator[None]:
    with socket.socket() as client:
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        client.connect(("127.0.0.1", port))
        client.sendall(b"GET /api/v1/events HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
        yield


def outage(arguments: Namespace) -> Iterator[Row]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto() as broker,
        Adapter(Boards(SERIES)) as adapter,
        Daemon(
            Path(folder), adapter, fresh=True, pack={"series": SERIES}, mqtt={"url": broker.url, "keepalive_s": 2}
        ) as bmsd,
    ):
        plug = partial(setattr, adapter, "plugged")
        troubles = {
            "the broker is frozen": _between(broker.freeze, broker.thaw),
            "the broker is killed": _between(broker.kill, broker.start),
            "a dashboard never reads": _never_reading(bmsd.port),
            "the adapter is unplugged": _between(partial(plug, False), partial(plug, True)),
        }

        def wait_until_whole() -> None:
            bmsd.wait_ready()
            bmsd.until(lambda: bmsd.metric("bmsd_mqtt_connected"))

        wait_until_whole()
        for name, trouble in troubles.items():
            before = tick_lateness(bmsd)
            with trouble:
                time.sleep(arguments.seconds / len(troubles))
            wait_until_whole()
            late_s = late_since_s(bmsd, before)
            work = f"{SERIES} cells while {name}, and until the daemon has recovered"
            yield Row(work, "", "", lateness(late_s), duration(MAX_LATE_S), late_s <= MAX_LATE_S)
