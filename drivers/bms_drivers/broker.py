"""Logging in to an MQTT broker, for the daemon's own connection and for the `mqtt` driver."""

import asyncio
import logging
import os
import socket
import ssl
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import aiomqtt
from pydantic import model_validator

from bms_drivers.credentials import Credentials
from bms_drivers.errors import InputError

MAX_QUEUED_MESSAGES = 2000
MAX_TEXT_BYTES = 0xFFFF
MAX_MESSAGE_BYTES = 1 << 20  # more than any reader accepts, so a message that was cut is never taken for whole
READ_BYTES = 1 << 16
MAX_FILTERS_A_PACKET = 8  # AWS IoT's limit
KEEPALIVE_S = 5
TIMEOUT_S = 5.0
NOT_MQTT = "it does not speak MQTT 3.1.1. Check the port, and whether it needs TLS"
# OpenSSL's codes for a missing key identifier, basic constraints that are not critical, and a CA with no key usage.
STRICT_X509_CODES = (85, 86, 89, 92)
STRICT_X509_CURE = (
    "Python 3.13 and later ask more of a certificate. Issue the CA's again with `-addext "
    "keyUsage=critical,keyCertSign,cRLSign`, and the broker's if need be, as docs/service.md shows"
)

# aiomqtt logs a traceback for each answer to a call that was cancelled. All that matters is raised.
_silent_log = logging.Logger("mqtt", logging.CRITICAL)


class BrokerAccess(Credentials):
    tls: bool = False  # implied by any of the three files below
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    @model_validator(mode="after")
    def _check_key(self) -> Self:
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        return self

    @property
    def uses_tls(self) -> bool:
        return self.tls or bool(self.ca_file or self.cert_file)


class BrokerClient(aiomqtt.Client):
    """aiomqtt, with bounded memory, and a socket that is closed at once however the `async with` ends.

    This is the one place that reaches into aiomqtt and paho.
    """

    _is_dialling = _is_over = False

    async def listen(self, filters: Iterable[str], qos: int = 0) -> list[str]:
        """Subscribe, and return the filters that the broker refuses."""
        refused = []
        for some in _in_packets(filters):
            codes: Any = await self.subscribe([(each, qos) for each in some])
            refused += [each for each, code in zip(some, codes, strict=False) if code.is_failure]
        return refused

    async def stop_listening(self, filters: Iterable[str]) -> None:
        for some in _in_packets(filters):
            await self.unsubscribe(some)

    async def watch(self) -> None:
        """Raise as soon as the connection is lost."""
        await asyncio.wait([self._disconnected])
        raise aiomqtt.MqttError("the connection was lost") from self._disconnected.exception()

    async def __aenter__(self) -> Self:
        paho, read = self._client, self._client._sock_recv

        def read_bounded(bufsize: int) -> bytes:
            # MQTT 3.1.1 cannot refuse a large message, and hanging up would lose what follows it.
            del paho._in_packet["packet"][MAX_MESSAGE_BYTES:]
            return read(min(bufsize, READ_BYTES))

        paho._sock_recv = read_bounded  # type: ignore[method-assign]
        try:
            async with asyncio.timeout(TIMEOUT_S):
                return await super().__aenter__()
        except BaseException as error:
            await self.__aexit__()
            if isinstance(error, TimeoutError):
                raise aiomqtt.MqttError("no answer") from None
            raise

    async def __aexit__(self, *_: object) -> None:
        self._is_over = True
        self._loop.call_soon(self._hang_up)  # after the callbacks that aiomqtt has queued for the socket
        await asyncio.sleep(0)

    def _hang_up(self) -> None:
        if self._is_over and not self._is_dialling:
            self._client.on_disconnect = self._client.on_socket_register_write = None  # so paho writes at once
            self._client.disconnect()
            self._client._sock_close()
            if self._disconnected.done():
                self._disconnected.exception()  # or asyncio logs that nobody looked

    def _client_connect(self) -> None:
        """Runs on a thread, which a cancellation does not end."""
        self._is_dialling = True
        try:
            super()._client_connect()
        except ssl.SSLCertVerificationError as error:
            if error.verify_code in STRICT_X509_CODES:
                raise OSError(f"TLS: {error.verify_message}. {STRICT_X509_CURE}") from None
            raise
        finally:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._end_dialling)

    def _end_dialling(self) -> None:
        self._is_dialling = False
        self._hang_up()

    def _on_disconnect(self, *arguments: Any, **named: Any) -> None:
        if self._connected.done():
            if not self._connected.cancelled():
                super()._on_disconnect(*arguments, **named)
        else:  # aiomqtt would wait on
            self._connected.set_exception(aiomqtt.MqttError(NOT_MQTT))


def _in_packets(filters: Iterable[str]) -> list[list[str]]:
    listed = sorted(filters)
    return [listed[start : start + MAX_FILTERS_A_PACKET] for start in range(0, len(listed), MAX_FILTERS_A_PACKET)]


class Connector:
    """Reads the secrets once, so that a bad one is reported at the start, and makes a client for each attempt.

    `source` names the table in messages, and relative paths start at `folder`.
    """

    def __init__(self, host: str, port: int, access: BrokerAccess, source: str = "mqtt", folder: Path = Path()) -> None:
        self.address = f"{host}:{port}"
        self.host, self.port = host, port
        self.username = access.username
        self.password = access.read_password(source, folder)
        if any(len(os.fsencode(text or "")) > MAX_TEXT_BYTES for text in (self.username, self.password)):
            raise InputError(f"{source}: MQTT takes a username or password of {MAX_TEXT_BYTES} bytes at most.")
        self.tls_context = _make_tls_context(access, source, folder) if access.uses_tls else None

    def client(
        self,
        will: aiomqtt.Will | None = None,
        identifier: str | None = None,
        queue_type: type[asyncio.Queue[aiomqtt.Message]] | None = None,
        keepalive_s: int = KEEPALIVE_S,
        timeout_s: float = TIMEOUT_S,
    ) -> BrokerClient:
        """Never reuse a client: it sends again what had already failed."""
        client = BrokerClient(
            self.host,
            self.port,
            username=self.username,
            password=self.password,
            identifier=identifier,
            tls_context=self.tls_context,
            will=will,
            queue_type=queue_type,
            keepalive=keepalive_s,
            timeout=timeout_s,
            logger=_silent_log,
            max_inflight_messages=MAX_QUEUED_MESSAGES,
            max_queued_outgoing_messages=MAX_QUEUED_MESSAGES,
            max_queued_incoming_messages=MAX_QUEUED_MESSAGES,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = MAX_QUEUED_MESSAGES
        return client


def handing_to(receive: Callable[[aiomqtt.Message], None]) -> type[asyncio.Queue[aiomqtt.Message]]:
    """A `queue_type` that keeps nothing. `client.messages` is slower than the socket, and drops part of a burst."""

    class Handover(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            receive(item)

    return Handover


def _make_tls_context(access: BrokerAccess, source: str, folder: Path) -> ssl.SSLContext:
    for key in ("ca_file", "cert_file", "key_file"):
        if (path := getattr(access, key)) and not os.path.isfile(folder / path):  # noqa: PTH113, as it never raises
            raise InputError(f"{source}.{key}: {path}: no such regular file. Give a PEM file.")  # a FIFO would hang
    try:
        context = ssl.create_default_context(cafile=access.ca_file and folder / access.ca_file)
    except OSError as error:
        raise InputError(f"{source}.ca_file: {access.ca_file}: {error.strerror}. Give a PEM certificate.") from None
    if access.cert_file:
        try:
            # An empty passphrase makes an encrypted key fail, where OpenSSL would prompt on the terminal.
            context.load_cert_chain(
                folder / access.cert_file, access.key_file and folder / access.key_file, password=""
            )
        except OSError as error:
            raise InputError(
                f"{source}.cert_file: {access.cert_file}: {error.strerror}. "
                "Give a PEM certificate, and its unencrypted key as key_file."
            ) from None
    return context
