"""What a daemon shares through `state_dir` with its guard, with `off` and with the next daemon.

That is the list of its outputs, so that they can be reached without it, and marks on single channels.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from pydantic import BaseModel

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.core.output_files import written_whole
from bms_drivers.registry import load_profile

FILE_NAME = "outputs.json"  # there from a start until every output is known to be off
ADDRESSING_KEYS = ("address", "channel", "port")

# A mark is an empty file, so a full disk has room for it. Its time of modification holds a number.
#   stopped, paused   `stop` or `off` was given
#   off               when the output was switched off behind the daemon's back
#   unsaved           a revision of the channel's state that could not be written
Mark = Literal["stopped", "paused", "off", "unsaved"]


class ListedOutput(BaseModel):
    config_path: Path
    channel: str
    role: str
    device: dict[str, Any]
    cell: str = ""
    cells: int | None = None
    period_s: float = 1.0
    profile_text: str | None = None  # the user's own profile as it was at the start, since the file may be edited


class OutputList(BaseModel):
    state_dir: Path
    outputs: list[ListedOutput]

    def save(self) -> None:
        """Only `off` needs it, and only if the config is broken too, so a full disk is no reason to fail."""
        with suppress(InputError, RunError), written_whole(self.state_dir / FILE_NAME) as scratch:
            scratch.write_text(self.model_dump_json(indent=1))


def saved_outputs(state_dir: Path) -> list[ListedOutput]:
    with suppress(OSError, ValueError):
        if (path := state_dir / FILE_NAME).is_file():  # a pipe would hang a stop
            return OutputList.model_validate_json(path.read_bytes()).outputs
    return []


def forget_outputs(state_dir: Path) -> None:
    with suppress(OSError):
        (state_dir / FILE_NAME).unlink()


def leave_mark(state_dir: Path, mark: Mark, channel: str, number: float | None = None) -> bool:
    """With no `number`, it has the time at which it was first left. Returns whether it is there."""
    try:
        with suppress(FileExistsError):
            (path := state_dir / f"{mark}.{channel}").touch(exist_ok=False)
        if number is not None:
            os.utime(path, (number, number))
    except (OSError, ValueError):
        return False
    return True


def marks_of(state_dir: Path, channel: str) -> dict[Mark, float]:
    marks: dict[Mark, float] = {}
    for mark in get_args(Mark):
        with suppress(OSError):
            marks[mark] = (state_dir / f"{mark}.{channel}").stat().st_mtime
    return marks


def remove_marks(state_dir: Path, channel: str, marks: Iterable[Mark] = get_args(Mark)) -> None:
    for mark in marks:
        with suppress(OSError, ValueError):
            (state_dir / f"{mark}.{channel}").unlink()


class Address(NamedTuple):
    instrument: str
    control: str  # what is written to it, as two profiles may reach the two outputs of one instrument


def plain_url(port: str) -> str:
    return port.lower().rstrip("/").replace("//localhost:", "//127.0.0.1:")


def addresses_of(outputs: Iterable[ListedOutput]) -> list[tuple[ListedOutput, Address]]:
    """Of those that have a port. They are equal however the port is spelt."""

    @cache
    def defaults_of(name: str, folder: Path) -> tuple[object, str]:
        profile = None
        with suppress(InputError):  # making the device says what is wrong, and where
            profile = load_profile(name, folder)
        return getattr(getattr(profile, "link", None), "address", 1), repr(getattr(profile, "control", name))

    addresses = []
    for each in outputs:
        if port := str(each.device.get("port") or "").strip().replace("\0", ""):
            folder = each.config_path.parent
            where = re.sub(":0+", ":", plain_url(port)) if "://" in port else os.path.realpath(folder / port)
            address, control = defaults_of(str(each.device.get("profile")), folder)
            unit = each.device.get("address", address), each.device.get("channel")
            addresses.append((each, Address(f"{where} {unit}", control)))
    return addresses
