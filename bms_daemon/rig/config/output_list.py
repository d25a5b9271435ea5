"""The outputs that a daemon drives, listed so that its guard, or `off`, can reach them without it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.core.output_files import written_whole

FILE_NAME = "outputs.json"  # there from a start until every output is known to be off
ADDRESSING_KEYS = ("address", "channel", "port")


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
    try:
        return OutputList.model_validate_json((state_dir / FILE_NAME).read_bytes()).outputs
    except (OSError, ValueError):
        return []


def forget_outputs(state_dir: Path) -> None:
    with suppress(OSError):
        (state_dir / FILE_NAME).unlink()
