"""A config's device table, and what else a driver is given to make a device."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ConfigDict

from bms_drivers.toml_file import Table


class DeviceSettings(Table):
    """Keys beyond these belong to the profile's driver, which refuses those that it does not know."""

    model_config = ConfigDict(extra="allow")

    profile: str
    port: str | None = None


@dataclass(frozen=True)
class DeviceContext:
    """Where a device table stands, and the channel that it serves."""

    config_path: Path  # relative paths start at its folder
    key: tuple[str, ...]  # the table's place in that file, for messages
    cell: str  # a preset's name or an absolute path
    cells: int | None = None  # None where the config does not say
    period_s: float = 1.0
    monotonic_s: Callable[[], float] = time.monotonic
    shared: dict[Any, Any] = field(default_factory=dict)  # one for each rig, so that channels can share a link
