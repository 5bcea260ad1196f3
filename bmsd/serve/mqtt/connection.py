"""One connection to the broker, with its credentials and TLS, that leaves nothing behind however it ends."""

import contextlib
import socket
import ssl
import struct
from collections.abc import AsyncIterator

import aiomqtt

from bmsd.base.errors import InputError
from bmsd.serve.mqtt.topics import OFFLINE, availability
from bmsd.serve.settings import MqttSettings

# Only Home Assistant's birth message is expected.
_MAX_INCOMING = 100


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
    cause = str(error.__cause__ or error) or type(error).__name__
    cures = {
        "not authorized": "check mqtt.username and the password",
        "bad user name or password": "check mqtt.username and the password",
        "certificate_verify_failed": "check mqtt.ca_file, and that the URL's host is named in the broker's certificate",
        "certificate_required": "set mqtt.cert_file",
        "unexpected disconnection": "if it repeats, check mqtt:// against mqtts://, and that no other daemon has "
        "this pack name or client_id",
    }
    return next((f"{cause}; {cure}" for words, cure in cures.items() if words in cause.lower()), cause)
