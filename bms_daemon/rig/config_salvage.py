"""The little that stopping needs from a config, read so that a mistake elsewhere in the file does not matter."""

import os
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bms_daemon.rig.channel_ranges import expand_ranges
from bms_daemon.rig.protection.outputs import ListedOutput
from bms_drivers import InputError
from bms_drivers.toml_file import read_text, read_toml

_DAMAGED = "(a line of this table is not valid TOML)"  # as a key, it makes the table's driver refuse it


@dataclass(frozen=True)
class Salvage:
    path: Path
    rig: str | None
    state_dir: Path
    channels: list[str]
    outputs: list[ListedOutput]
    problems: list[str]


def salvage_config(path: Path) -> Salvage:
    """Raises `InputError` only if the file cannot be read at all."""
    problems = []
    try:
        data = read_toml(path)
    except InputError as error:
        data, problems = _line_by_line(read_text(path)), [str(error)]
    path, state_dir = path.absolute(), data.get("state_dir")
    state_dir = state_dir if isinstance(state_dir, str) and "\0" not in state_dir else "state"
    channels: dict[str, Any] = {}
    for name, table in _table(data.get("channels")).items():
        try:
            channels |= expand_ranges({name: _table(table)})
        except ValueError as error:
            problems.append(f"{path}: channels.{error}")
    outputs = []
    for name, channel in channels.items():
        roles = ["control_device" if "control_device" in channel else "device", "charge_device"]
        devices = {role: device for role in roles if (device := _table(channel.get(role))).keys() & {"port", "profile"}}
        if channel.get("control") is True and devices:
            outputs += [
                ListedOutput(
                    config_path=path, channel=name, role=role, device=device, cell=str(channel.get("cell", ""))
                )
                for role, device in devices.items()
            ]
        elif channel.get("control") not in (None, False):
            problems.append(f"{path}: channels.{name} names no instrument to control.")
    rig = data["rig"] if isinstance(data.get("rig"), str) else None
    folder = path.parent / os.path.expanduser(state_dir)  # noqa: PTH111 - Path's raises for an unknown user
    return Salvage(path, rig, folder, list(channels), outputs, problems)


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _line_by_line(text: str) -> dict[str, Any]:
    """Each line that is valid by itself, under its own table. What follows a broken header is left out."""
    data: dict[str, Any] = {}
    header: str | None = ""
    for line in text.splitlines():
        if line.startswith("[") or line.lstrip().startswith("[channels"):
            header = None if _parsed(line) is None else line
        elif header is not None:
            parsed = _parsed(f"{header}\n{line}")
            _merge(data, _parsed(f'{header}\n"{_DAMAGED}" = true') or {} if parsed is None else parsed)
    return data


def _parsed(text: str) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        return tomllib.loads(text)
    return None


def _merge(into: dict[str, Any], new: dict[str, Any]) -> None:
    for key, value in new.items():
        if isinstance(value, dict) and isinstance(into.get(key), dict):
            _merge(into[key], value)
        else:
            into.setdefault(key, value)
