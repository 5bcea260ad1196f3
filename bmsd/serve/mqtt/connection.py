"""One connection to the broker, with its credentials and TLS, that leaves nothing behind however it ends."""

import contextlib
import logging
import socket
import ssl
import struct
from collections.abc import AsyncIterator
from typing import Any

import aiomqtt

from bmsd.base.errors import InputError
from bmsd.serve.mqtt.topics import OFFLINE, availability
from bmsd.serve.settings import MqttSettings

# Only Home Assistant's birth message is expected.
_MAX_INCOMING = 100
# The libraries would log an error at every attempt, where the publisher says it once.
_QUIET = logging.Logger(__name__, logging.CRITICAL)
_LOGIN = "the broker refused the login; check mqtt.username and the password"
_CAUSES = {
    "Not authorized": _LOGIN,
    "Bad user name or password": _LOGIN,
    "CERTIFICATE_VERIFY_FAILED": "{}; check mqtt.ca_file, and that the broker's certificate names the URL's host",
    "Operation timed out": "the broker does not answer; check that it is well, mqtt:// against mqtts://, "
    "and whether it wants mqtt.cert_file",
    "Unspecified error": "the connection was closed; if this repeats, check that no other daemon has this pack's "
    "name or client_id",
}


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(
            f"mqtt.ca_file: cannot use {settings.ca_file} ({error.strerror}); name a certificate in PEM"
        ) from None
    if settings.cert_file:
        try:
            # With no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise InputError(
                f"mqtt.cert_file: cannot use {settings.cert_file} with the key in "
                f"{settings.key_file or settings.cert_file} ({error.strerror}); "
                "name a certificate and its own unencrypted key, both in PEM"
            ) from None
    return context


class _Client(aiomqtt.Client):
    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt's own can watch a descriptor that has been closed meanwhile, and may by then be someone else's."""

        def write() -> None:
            try:
                client.loop_write()
            except Exception as error:
                if not self._disconnected.done():
                    self._disconnected.set_exception(error)

        def watch() -> None:
            if sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), write)

        self._loop.call_soon_threadsafe(watch)

    def abort(self) -> None:
        """Drop the socket without a DISCONNECT, so that the broker sends the last will.

        aiomqtt has no such call. It leaves the socket open when a broker accepts and then says nothing.
        """
        paho = self._client
        if isinstance(open_socket := paho.socket(), socket.socket):
            # A reset, since after a plain close the kernel would go on offering the unsent limits for minutes.
            with contextlib.suppress(OSError):
                open_socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            paho._sock_close()
        # A connect that is still blocked in its thread must not come back to the event loop.
        paho.on_socket_open = paho.on_socket_close = None
        paho.on_socket_register_write = paho.on_socket_unregister_write = None
        if self._disconnected.done() and not self._disconnected.cancelled():
            self._disconnected.exception()  # or asyncio logs it as never retrieved


class Connector:
    """Reads its files when it is made, so that a bad one is an `InputError` before anything runs."""

    def __init__(self, settings: MqttSettings, name: str) -> None:
        self._settings = settings
        self._name = name
        self._username, self._password = settings.read_credentials()
        self._tls = _tls_context(settings) if settings.broker.tls else None

    @contextlib.asynccontextmanager
    async def connect(self) -> AsyncIterator[aiomqtt.Client]:
        """Only a block that ends normally disconnects politely, which cancels the last will."""
        settings = self._settings
        client = _Client(
            settings.broker.host,
            settings.broker.port,
            username=self._username,
            password=self._password,
            identifier=settings.client_id or f"bmsd-{self._name}",
            will=aiomqtt.Will(*availability(self._name, OFFLINE)),
            keepalive=settings.keepalive_s,
            timeout=settings.keepalive_s,
            tls_context=self._tls,
            logger=_QUIET,
            max_queued_incoming_messages=_MAX_INCOMING,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        try:
            yield await client.__aenter__()
            await client.__aexit__(None, None, None)
        finally:
            client.abort()


def explain(error: BaseException) -> str:
    """The cause of a failed connection, with its cure where one is known."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    cause = str(error.__cause__ or error) or type(error).__name__
    return next((text.format(cause) for words, text in _CAUSES.items() if words in cause), cause)
