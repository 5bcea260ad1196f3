"""The HTTP server, as a task on the daemon's event loop."""

import asyncio
import contextlib
import errno
import ipaddress
import logging
import socket
from collections.abc import Generator

import uvicorn

from bmsd.base.errors import InputError
from bmsd.serve.app import create_app
from bmsd.serve.health import Health
from bmsd.serve.hub import Hub
from bmsd.serve.ports import Commands, History
from bmsd.serve.settings import HttpSettings

__all__ = ["HttpServer"]

log = logging.getLogger(__name__)

# Half the usual limit of 1,024 open files, which the bus and the store need too. Further requests get 503.
_MAX_CONNECTIONS = 512
# The kernel would grow this to megabytes for a client that does not read, and later hand it minutes of old events.
_SEND_BUFFER_BYTES = 128 * 1024
# The kernel drops a client that takes nothing for this long, such as a phone that has left the network.
_STALLED_CLIENT_MS = 60_000
_LAST_REPLIES_S = 0.3


def _listen(settings: HttpSettings) -> socket.socket:
    host = settings.host.strip("[]")
    try:
        found = socket.getaddrinfo(host, settings.port, type=socket.SOCK_STREAM)
        # IPv4 first: for `localhost`, that is where clients look.
        family, _, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        listener = socket.create_server(address, family=family, dualstack_ipv6=host == "::")
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            cause = "the port is in use; stop what uses it, or set another http.port"
        else:
            cause = f"{error}; set http.host to an address of this machine, and http.port to 1024 or above"
        raise InputError(f"cannot listen on {settings.host} port {settings.port}: {cause}") from error
    # Accepted connections inherit these.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _STALLED_CLIENT_MS)
    return listener


def exposure(address: str, settings: HttpSettings) -> str | None:
    """A warning, if others than this machine can read the pack without a token."""
    if ipaddress.ip_address(address).is_loopback or settings.protect_reads:
        return None
    has_token = settings.token is not None or settings.token_file is not None
    return (
        f"HTTP listens on {address} {'with open reads' if has_token else 'without a token'}, so anyone on the network "
        f"can read the pack's data; set {'' if has_token else 'http.token and '}http.protect_reads, "
        "or http.host = 127.0.0.1"
    )


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        """Signals are the daemon's: they mean key-off."""
        yield

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        """Event streams never end by themselves, so cut what is still open after a moment."""
        cut = asyncio.get_running_loop().call_later(_LAST_REPLIES_S, self._cut_connections)
        try:
            await super().shutdown(sockets)
        finally:
            cut.cancel()

    def _cut_connections(self) -> None:
        for connection in list(self.server_state.connections):
            connection.transport.abort()


class HttpServer:
    """Takes its port when it is made, so that a bad setting is an `InputError` before anything runs."""

    def __init__(
        self,
        settings: HttpSettings,
        hub: Hub,
        health: Health,
        history: History | None = None,
        commands: Commands | None = None,
    ) -> None:
        config = uvicorn.Config(
            create_app(settings, hub, health, history, commands),
            log_config=None,
            log_level=logging.WARNING,
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            limit_concurrency=_MAX_CONNECTIONS,
            timeout_graceful_shutdown=2,
        )
        self._server = _Server(config)
        self._listener = _listen(settings)
        address, port = self._listener.getsockname()[:2]
        if warning := exposure(address, settings):
            log.warning("%s", warning)
        host = "127.0.0.1" if ipaddress.ip_address(address).is_unspecified else address
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    async def run(self, stop: asyncio.Event) -> None:
        """Serve until `stop` is set."""
        stopped = asyncio.ensure_future(stop.wait())
        stopped.add_done_callback(lambda _: setattr(self._server, "should_exit", True))
        try:
            await self._server.serve([self._listener])
        finally:
            stopped.cancel()
            self.close()

    def close(self) -> None:
        """Give the port back. `run` does so itself."""
        self._listener.close()
