"""Server-sent events."""

import contextlib
import json
import socket
import time

from bmsd.serve import Hub
from tests.support.services import DEADLINE_S, wait_for
from tests.support.serving import HandClock, client, hub_showing
from tests.support.snapshots import sample_snapshot

FAST = "/api/v1/events?interval_s=0.1"


class CountingHub(Hub):
    looks = 0

    def view(self):
        self.looks += 1
        return super().view()


def snapshots(reply):
    return (json.loads(line.removeprefix("data:")) for line in reply.iter_lines() if line.startswith("data:"))


@contextlib.contextmanager
def deaf_client(api):
    with socket.socket() as deaf:
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf.settimeout(DEADLINE_S)
        deaf.connect(("127.0.0.1", api.base_url.port))
        deaf.sendall(f"GET {FAST} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
        deaf.recv(1)
        yield deaf


def settled(hub):
    """The hub has not been looked at for ten of the stream's intervals."""
    before = hub.looks
    time.sleep(1)
    return hub.looks == before


def test_the_stream_follows_the_snapshots_and_shows_a_stuck_loop():
    clock = HandClock()
    hub = hub_showing(sample_snapshot(), clock)
    with client(hub) as api, api.stream("GET", FAST) as reply:
        assert reply.headers["content-type"].startswith("text/event-stream")
        events = snapshots(reply)
        assert next(events) == api.get("/api/v1/snapshot").json()
        hub.publish(sample_snapshot(soc=0.25))
        assert next(each["pack"]["soc"] for each in events if each["pack"]["soc"] != 0.7) == 0.25
        clock.now_s += 10
        assert next(each["pack"]["status"] for each in events if each["pack"]["soc"] != 0.25) == "stale"


def test_nothing_is_made_for_a_client_that_never_reads_and_others_are_served():
    hub = CountingHub("car", 960, clock=HandClock())
    hub.publish(sample_snapshot(960))
    with client(hub) as api, deaf_client(api):
        wait_for(lambda: settled(hub), "the stream to stop")
        assert hub.looks <= 4  # what fits in the socket's buffers
        with api.stream("GET", FAST) as reply:
            assert len(next(snapshots(reply))["cells"]) == 960


def test_a_stream_ends_when_its_client_leaves():
    hub = CountingHub("car", 4)
    with client(hub) as api:
        with api.stream("GET", FAST) as reply:
            next(snapshots(reply))
        wait_for(lambda: settled(hub), "the stream to stop")


def test_open_streams_do_not_hold_up_a_stop_or_spoil_the_log(caplog):
    with contextlib.ExitStack() as outliving, client(hub_showing(sample_snapshot(960))) as api:
        outliving.enter_context(deaf_client(api))
    assert not caplog.records
