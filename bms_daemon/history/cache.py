"""Each channel's history in a file beside the journal, so that a start need read only the rows after it."""

from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.core.output_files import written_whole
from bms_daemon.history.past import History, Past

FOLDER_NAME = "history"


class Cached(BaseModel):
    version: Literal[1] = 1
    channel: str
    last_id: int  # the history holds all of the channel's rows of the journal up to this one
    boots: list[str]  # the journal's last record by then is of one of these, or it is another journal
    history: History


def load(state_dir: Path, channel: str) -> Cached | None:
    """None for a file that is missing, damaged or of another version: the journal has it all."""
    try:
        cached = Cached.model_validate_json(_path(state_dir, channel).read_bytes())
        Past.of(cached.history)
    except (OSError, ValueError):
        return None
    return cached if cached.channel == channel else None


def save(state_dir: Path, cached: Cached) -> None:
    """A disk that fails only makes the next start slower, and the journal reports it."""
    with suppress(InputError, RunError), written_whole(_path(state_dir, cached.channel)) as scratch:
        scratch.write_text(cached.model_dump_json(), encoding="utf-8")


def _path(state_dir: Path, channel: str) -> Path:
    return state_dir / FOLDER_NAME / f"{channel}.json"
