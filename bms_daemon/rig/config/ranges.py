"""A channel table that stands for several of a cycler's channels, such as `device.channel = "1..16"`."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

MAX_CHANNELS = 256
_RANGE = re.compile(r"(?P<prefix>(?:\d{1,9}-)*)(?P<first>\d{1,9}) *\.\. *(?P<last>\d{1,9})", re.ASCII)


def expand_ranges(channels: Mapping[str, Any]) -> dict[str, Any]:
    """Each is named after its table and its number, as `cell-3` is. Raises `ValueError`."""
    expanded: dict[str, Any] = {}
    for name, table in _each_channel(channels):
        if name in expanded:
            raise ValueError(f"{name} is named twice, by a range of channels too. Rename one, or part the ranges.")
        if len(expanded) == MAX_CHANNELS:
            raise ValueError(f"more than the limit of {MAX_CHANNELS} channels. Share them out among several rigs.")
        expanded[name] = table
    return expanded


def _each_channel(channels: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, table in channels.items():
        device = table.get("device") if isinstance(table, dict) else None
        given = device.get("channel") if isinstance(device, dict) else None
        if not isinstance(device, dict) or not (isinstance(given, list) or (isinstance(given, str) and ".." in given)):
            yield name, table
            continue
        if not given:
            raise ValueError(f"{name}.device.channel: the list is empty. Name a channel, or remove the table.")
        for part in given if isinstance(given, list) else [given]:
            for channel in _channels_in(part, name):
                yield f"{name}-{channel}", table | {"device": device | {"channel": channel}}


def _channels_in(part: object, name: str) -> Iterator[object]:
    if not isinstance(part, str) or ".." not in part:
        yield part
        return
    match = _RANGE.fullmatch(part.strip())
    if match is None or int(match["first"]) > int(match["last"]):
        raise ValueError(
            f'{name}.device.channel: not a range. Write the lower end first, like "1..16", '
            'and one range for each unit, like ["21-1-1..8", "21-2-1..8"].'
        )
    for number in range(int(match["first"]), int(match["last"]) + 1):
        yield f"{match['prefix']}{number}" if match["prefix"] else number
