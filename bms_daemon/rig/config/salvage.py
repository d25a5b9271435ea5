"""The little that stopping needs from a config, read so that a mistake elsewhere in the file does not matter."""

import os
import re
from contextlib import suppress
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import chain, islice
from pathlib import Path
from typing import Any

from bms_daemon.rig.config.output_list import ADDRESSING_KEYS, FILE_NAME, ListedOutput, saved_outputs
from bms_daemon.rig.config.ranges import expand_ranges
from bms_drivers import InputError
from bms_drivers.toml_file import parse_toml, read_text, read_toml

SERVICE_STATE_DIR = Path("/var/lib/bms-daemon")
MOST_FOLDERS_SEARCHED = 100
MOST_LINES, MOST_KEY_CHARACTERS = 10_000, 200  # an output may be on while these are read
_OUTPUT_KEYS = ("channels", "control", "device", "control_device", "charge_device", "profile", *ADDRESSING_KEYS)
_SPELT_RIGHT = (*_OUTPUT_KEYS, "chambers", "chamber", "current_device", "temperature_device")


@dataclass(frozen=True)
class Salvage:
    path: Path
    rig: str | None
    state_dir: Path
    channels: list[str]
    outputs: list[ListedOutput]
    doubts: list[str]  # mistakes that may hide an output


def salvage_config(path: Path) -> Salvage:
    """Raises `InputError` only if the file cannot be read at all."""
    doubts: list[str] = []
    try:
        data = read_toml(path)
    except InputError:
        data = _line_by_line(read_text(path), doubts)
    doubts += _misspelt(data, "")
    channels: dict[str, Any] = {}
    for name, table in _table(data.get("channels")).items():
        try:
            channels |= expand_ranges({name: _table(table)})
        except ValueError as error:
            doubts.append(f"channels.{error}")
    if not channels:
        doubts.append("it names no channel")
    listed = [each for name, table in channels.items() for each in _outputs_of(path.absolute(), name, table, doubts)]
    rig = data["rig"] if isinstance(data.get("rig"), str) else None
    return Salvage(path.absolute(), rig, _find_state_dir(path.absolute(), data), list(channels), listed, doubts)


def _outputs_of(path: Path, name: str, channel: dict[str, Any], doubts: list[str]) -> list[ListedOutput]:
    doubts += _misspelt(channel, f"channels.{name}.")
    if channel.get("control", False) is False:
        return []
    roles = ["control_device" if "control_device" in channel else "device", "charge_device"]
    devices = {role: device for role in roles if (device := _table(channel.get(role))).keys() & {"port", "profile"}}
    if channel["control"] is not True or not devices:
        doubts.append(f"channels.{name} does not say plainly what it controls")
        return []
    cell = str(channel.get("cell", ""))
    return [
        ListedOutput(config_path=path, channel=name, role=role, device=each, cell=cell)
        for role, each in devices.items()
    ]


def _misspelt(table: dict[str, Any], under: str) -> list[str]:
    return [f"{under}{key} seems misspelt" for key in table if key not in _SPELT_RIGHT and _is_like_output_key(key)]


def _is_like_output_key(word: str) -> bool:
    return bool(get_close_matches(word[:40].lower(), _OUTPUT_KEYS, cutoff=0.75))


def _find_state_dir(path: Path, data: dict[str, Any]) -> Path:
    """The config's; or, as that key may be the mistake, a folder in which a daemon has listed this config's outputs."""

    def folders_under(keys: list[str]) -> list[Path]:
        texts = [text for key in keys if isinstance(text := data.get(key), str) and "\0" not in text]
        return [path.parent / os.path.expanduser(text) for text in texts]  # noqa: PTH111 - Path's may raise

    (stated,) = folders_under(["state_dir"]) or [path.parent / "state"]
    nearby = (file.parent for pattern in ("*/", "*/*/") for file in path.parent.glob(pattern + FILE_NAME))
    folders = chain([stated, *folders_under(list(data)), SERVICE_STATE_DIR], nearby)
    with suppress(OSError):
        for folder in islice(folders, MOST_FOLDERS_SEARCHED):
            if any(each.config_path.resolve() == path.resolve() for each in saved_outputs(folder)):
                return folder
    return stated


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _line_by_line(text: str, doubts: list[str]) -> dict[str, Any]:
    """Each line that is valid by itself, under its own table. What follows a broken header is left out."""
    data: dict[str, Any] = {}
    header: str | None = ""
    lines = ((number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip()[:1] not in ("", "#"))
    for number, line in islice(lines, MOST_LINES):
        is_header = line.startswith("[") or line.lstrip().startswith("[channels")
        if is_header:
            header = None if _parsed(line[:MOST_KEY_CHARACTERS]) is None else line[:MOST_KEY_CHARACTERS]
        parsed = None if header is None else _parsed(header if is_header else f"{header}\n{line}")
        is_understood = parsed is not None and _merge(data, parsed)
        words = re.findall(r"\w+", line.partition("=")[0].lstrip()[:MOST_KEY_CHARACTERS])
        if not is_understood and any(map(_is_like_output_key, words)):
            doubts.append(f"line {number} is not valid TOML, or repeats a key")
    if next(lines, None):
        doubts.append(f"only its first {MOST_LINES:,} lines were read")
    return data


def _parsed(text: str) -> dict[str, Any] | None:
    with suppress(InputError):
        return parse_toml(text)
    return None


def _merge(into: dict[str, Any], new: dict[str, Any]) -> bool:
    """Returns whether it agrees with what is there."""
    agrees = True
    for key, value in new.items():
        if isinstance(value, dict) and isinstance(into.get(key), dict):
            agrees &= _merge(into[key], value)
        else:
            agrees &= into.setdefault(key, value) == value
    return agrees
