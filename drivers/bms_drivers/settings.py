"""A config's device table, and what else a driver is given to make a device."""

import socket
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from pydantic import ConfigDict

from bms_drivers.errors import InputError
from bms_drivers.toml_file import Model, Table, validate


class DeviceSettings(Table):
    """Keys beyond these belong to the profile's driver, which refuses those that it does not know."""

    model_config = ConfigDict(extra="allow")

    profile: str
    port: str | None = None


@dataclass(frozen=True)
class Takeover:
    """How a second process reaches an instrument whose link a stalled daemon still holds."""

    on_connect: Callable[[str, socket.socket], None] | None = None  # the daemon's side: shown each new TCP connection
    ignore_lock: bool = False  # the other side: open a serial port even if it is locked


class Wire(Protocol):
    """Stands in for an open port."""

    def write(self, data: bytes) -> None: ...

    def close(self) -> None: ...


Dial = Callable[[str, Callable[[bytes], None]], Wire]
"""Takes a port's name, and what to call with each arrival, which is empty at a hang-up. Raises `DeviceError`."""


@dataclass(frozen=True)
class DeviceContext:
    """Where a device table stands, and the channel that it serves."""

    config_path: Path  # relative paths start at its folder
    key: tuple[str, ...]  # the table's place in that file, for messages
    cell: Any  # a preset's name or an absolute path; or the daemon's `Cell`, where the config has it inline
    cells: int | None = None  # None where the config does not say
    period_s: float = 1.0
    monotonic_s: Callable[[], float] = time.monotonic
    shared: dict[Any, Any] = field(default_factory=dict)  # one for each rig, so that channels can share a link
    takeover: Takeover = Takeover()
    needs_current: bool = False  # whether the channel takes its current from this table
    dial: Dial | None = None  # opens serial and TCP ports in the system's place, for emulators in this process

    def path(self, text: str | Path) -> Path:
        return self.config_path.parent / text

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.config_path}: {'.'.join((*self.key, key))}: {message}")

    def options(self, model: type[Model], settings: DeviceSettings, defaults: Mapping[str, Any] | None = None) -> Model:
        """Validate the keys of the table that belong to its driver, laid over a profile's `defaults`."""
        return validate(model, {**(defaults or {}), **(settings.model_extra or {})}, self.config_path, self.key)
