"""Logging in to an MQTT broker, for the daemon's own connection and for the `mqtt` driver."""

import asyncio
import os
import socket
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Self

import aiomqtt
from pydantic import model_validator

from bms_drivers.credentials import Credentials
from bms_drivers.errors import InputError

MAX_QUEUED_MESSAGES = 2000
MAX_TEXT_BYTES = 0xFFFF
KEEPALIVE_S = 5
TIMEOUT_S = 5.0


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
    ) -> aiomqtt.Client:
        """Never reuse a client: it sends again what had already failed."""
        client = aiomqtt.Client(
            self.host,
            self.port,
            username=self.username,
            password=self.password,
            identifier=identifier,
            tls_context=self.tls_context,
            will=will,
            queue_type=queue_type,
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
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
