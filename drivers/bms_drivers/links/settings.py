"""The keys of a device table that say where a device is, and how to reach it."""

import os
from dataclasses import dataclass
from typing import Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator

from bms_drivers.settings import DeviceContext
from bms_drivers.toml_file import Table

PARITY_LETTERS = {"none": "N", "even": "E", "odd": "O", "n": "N", "e": "E", "o": "O"}
PORT_FORMS = 'Write a serial path such as "/dev/ttyUSB0", or "tcp://HOST:PORT".'


class SerialSettings(Table):
    baud: int = Field(default=9600, ge=50, le=12_000_000)
    data_bits: Literal[7, 8] = 8
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Literal[1, 2] = 1

    @field_validator("parity", mode="before")
    @classmethod
    def _spelled_out(cls, parity: object) -> object:
        return PARITY_LETTERS.get(parity.lower(), parity) if isinstance(parity, str) else parity


class LinkSettings(SerialSettings):
    """For a device that answers requests."""

    timeout_s: float = Field(default=1.0, ge=0.001, le=60)
    gap_s: float = Field(default=0.0, ge=0, le=5)  # silence before each request


@dataclass(frozen=True)
class TcpAddress:
    host: str
    port: int

    def __str__(self) -> str:
        return f"tcp://[{self.host}]:{self.port}" if ":" in self.host else f"tcp://{self.host}:{self.port}"


@dataclass(frozen=True)
class SerialLine:
    path: str
    baud: int
    data_bits: int
    parity: str
    stop_bits: int

    def __str__(self) -> str:
        return self.path

    @property
    def mode(self) -> str:
        return f"{self.baud} baud {self.data_bits}{self.parity}{self.stop_bits}"


Endpoint = TcpAddress | SerialLine


def endpoint_of(port: str | None, serial: SerialSettings, context: DeviceContext) -> Endpoint:
    port = (port or "").strip()
    if not port or not port.isprintable():
        raise context.error("port", f"{'not a port' if port else 'missing'}. {PORT_FORMS}")
    if port.lower().startswith("tcp://"):
        return TcpAddress(*host_and_port(port, context, PORT_FORMS))
    if "://" in port or port.isdigit() or (":" in port and "/" not in port):
        raise context.error("port", f"not a port. {PORT_FORMS}")
    path = context.path(port).absolute()
    return SerialLine(str(path), serial.baud, serial.data_bits, serial.parity, serial.stop_bits)


def host_and_port(url: str, context: DeviceContext, cure: str, default_port: int | None = None) -> tuple[str, int]:
    """The message leaves the URL out, as it may hold a password."""
    try:
        parts = urlsplit(url)
        port = default_port if parts.port is None else parts.port
        if parts.hostname and port and "@" not in url and not (parts.path.strip("/") or parts.query or parts.fragment):
            parts.hostname.encode("idna")
            return parts.hostname, port
    except ValueError:
        pass
    raise context.error("port", f"needs a host and a port from 1 to 65535, and nothing else. {cure}")


def sharing_key(endpoint: Endpoint) -> tuple[str, object]:
    """The same for all spellings of one serial port."""
    return "link", os.path.realpath(endpoint.path) if isinstance(endpoint, SerialLine) else endpoint
