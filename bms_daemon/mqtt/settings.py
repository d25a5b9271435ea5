"""The config's `[mqtt]` table, and a client made from it."""

import os
import socket
import ssl
from pathlib import Path
from typing import Self

import aiomqtt
from pydantic import Field, model_validator

from bms_drivers import InputError
from bms_drivers.toml_file import Table, read_text

MAX_QUEUED_MESSAGES = 2000
KEEPALIVE_S = 5
TIMEOUT_S = 5.0


class MqttSettings(Table):
    host: str = Field(default="127.0.0.1", min_length=1)
    port: int = Field(default=1883, ge=1, le=65535)
    embedded: bool = False  # start a broker of our own on this port
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None
    tls: bool = False  # implied by any of the three files below
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    backfill_per_s: float = Field(default=500, gt=0, le=20_000)

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if self.password_file and self.password_env:
            raise ValueError("give password_file or password_env, not both")
        if (self.password_file or self.password_env) and self.username is None:
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.embedded and (self.host not in ("127.0.0.1", "localhost") or self.username or self.uses_tls):
            raise ValueError("the embedded broker listens on 127.0.0.1 with no login or TLS; use mosquitto for those")
        return self

    @property
    def uses_tls(self) -> bool:
        return self.tls or bool(self.ca_file or self.cert_file)


class Connector:
    """Reads the secrets once, so that a bad one is reported at the start, and makes a client for each attempt."""

    def __init__(self, settings: MqttSettings) -> None:
        self.address = f"{settings.host}:{settings.port}"
        self._settings = settings
        self._password = _read_password(settings)
        self._tls_context = _make_tls_context(settings) if settings.uses_tls else None

    def client(self, will: aiomqtt.Will | None = None, identifier: str | None = None) -> aiomqtt.Client:
        """Never reuse a client: it sends again what had already failed."""
        client = aiomqtt.Client(
            self._settings.host,
            self._settings.port,
            username=self._settings.username,
            password=self._password,
            identifier=identifier,
            tls_context=self._tls_context,
            will=will,
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
            max_inflight_messages=MAX_QUEUED_MESSAGES,
            max_queued_outgoing_messages=MAX_QUEUED_MESSAGES,
            max_queued_incoming_messages=MAX_QUEUED_MESSAGES,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        client.pending_calls_threshold = MAX_QUEUED_MESSAGES
        return client


def _read_password(settings: MqttSettings) -> str | None:
    if settings.password_file:
        return read_text(settings.password_file).strip("\n")
    if settings.password_env is None:
        return None
    if settings.password_env not in os.environ:
        raise InputError("mqtt.password_env: no such environment variable. Export it, or use password_file.")
    return os.environ[settings.password_env]


def _make_tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(f"mqtt.ca_file: {settings.ca_file}: {error.strerror}. Give a PEM certificate.") from None
    if settings.cert_file:
        try:
            # An empty passphrase makes an encrypted key fail, where OpenSSL would prompt on the terminal.
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")
        except OSError as error:
            raise InputError(
                f"mqtt.cert_file: {settings.cert_file}: {error.strerror}. "
                "Give a PEM certificate, and its unencrypted key as key_file."
            ) from None
    return context
