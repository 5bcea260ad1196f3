"""An slcan adapter on a loopback port, so that a simulated pack and a daemon can meet on a machine with no CAN."""

import re
import select
import socket
from collections import deque
from contextlib import suppress
from urllib.parse import urlsplit

import can
from can.util import len2dlc

_FRAME = re.compile(rb"t([0-7][0-9A-Fa-f]{2})[0-8]((?:[0-9A-Fa-f]{2}){0,8})")
_LONGEST_LINE = 150
_BACKLOG_BYTES = 1 << 20


def loopback_address(interface: str, channel: object) -> tuple[str, int] | None:
    """The address of slcan at `socket://127.0.0.1:PORT`; None for any other bus."""
    with suppress(ValueError):
        url = urlsplit(str(channel))
        if interface == "slcan" and url.scheme == "socket" and url.hostname in ("127.0.0.1", "localhost") and url.port:
            return "127.0.0.1", url.port
    return None


class SlcanServer(can.BusABC):
    """Sends to every client, and hears their standard frames. A client that stops reading is dropped."""

    def __init__(self, address: tuple[str, int]) -> None:
        self._listener = socket.create_server(address)
        self._clients: dict[socket.socket, tuple[bytearray, bytearray]] = {}
        """What each has sent of an unfinished line, and what it has yet to be sent."""
        self._heard: deque[can.Message] = deque(maxlen=4096)
        super().__init__(address[1])

    def send(self, msg: can.Message, timeout: float | None = None) -> None:
        kind = "d" if msg.is_fd else "t"
        head = f"{kind.upper()}{msg.arbitration_id:08X}" if msg.is_extended_id else f"{kind}{msg.arbitration_id:03X}"
        line = f"{head}{len2dlc(len(msg.data)):X}{msg.data.hex().upper()}\r".encode()
        for client, (_, waiting) in list(self._clients.items()):
            waiting += line
            try:
                del waiting[: client.send(waiting)]
            except OSError as error:
                if not isinstance(error, BlockingIOError) or len(waiting) > _BACKLOG_BYTES:
                    self._drop(client)

    def _recv_internal(self, timeout: float | None) -> tuple[can.Message | None, bool]:
        if not self._heard:
            for ready in select.select([self._listener, *self._clients], [], [], timeout)[0]:
                self._accept() if ready is self._listener else self._read(ready)
        return self._heard.popleft() if self._heard else None, False

    def _accept(self) -> None:
        with suppress(OSError):
            client = self._listener.accept()[0]
            client.setblocking(False)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._clients[client] = bytearray(), bytearray()

    def _read(self, client: socket.socket) -> None:
        data, unfinished = b"", self._clients[client][0]
        with suppress(OSError):
            data = client.recv(1 << 16)
        if not data:
            self._drop(client)
            return
        *lines, rest = (unfinished + data).split(b"\r")
        unfinished[:] = rest[:_LONGEST_LINE]
        for found in filter(None, map(_FRAME.fullmatch, lines)):
            payload = bytes.fromhex(found[2].decode())
            self._heard.append(can.Message(arbitration_id=int(found[1], 16), is_extended_id=False, data=payload))

    def _drop(self, client: socket.socket) -> None:
        del self._clients[client]
        client.close()

    def shutdown(self) -> None:
        for each in (self._listener, *self._clients):
            each.close()
        super().shutdown()
