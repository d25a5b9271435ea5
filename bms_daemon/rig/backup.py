"""A copy of `state_dir` from which a daemon can start, made while one runs there."""

import json
import os
import shutil
import sqlite3
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.core.output_files import check_outputs
from bms_daemon.core.progress import Progress, silent
from bms_daemon.history.cache import FOLDER_NAME as HISTORY
from bms_daemon.journal.copying import copy_journal
from bms_daemon.journal.files import SUFFIXES
from bms_daemon.journal.room import spare_bytes
from bms_daemon.journal.schema import FILE_NAME as JOURNAL
from bms_daemon.rig.channel.store import FILE_NAME as INTERLOCK
from bms_daemon.rig.channel.store import VERSION as INTERLOCK_VERSION
from bms_daemon.rig.config.output_list import FILE_NAME as OUTPUTS
from bms_daemon.rig.config.output_list import Mark, leave_mark

_UNSAVED = f"{INTERLOCK}.unsaved"
# `stop` and `off` would take a folder that holds the list of outputs for the daemon's own.
_NOT_COPIED_AS_FILES = {OUTPUTS, INTERLOCK, _UNSAVED, *(JOURNAL + suffix for suffix in SUFFIXES)}
_MARKS = tuple(f"{mark}." for mark in get_args(Mark))


def back_up(state_dir: Path, out: Path, progress: Progress = silent) -> int:
    """Make the folder `out`, whole or not at all. Returns its size in bytes."""
    target = Path(os.path.realpath(out))
    try:
        _check(state_dir, out, target)
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".backup.", suffix=".part", dir=target.parent) as scratch:
            (copy := Path(scratch, "state")).mkdir()
            _fill(copy, state_dir, progress)
            copy.chmod(state_dir.stat().st_mode | 0o700)
            made = [*copy.rglob("*"), copy]
            size_bytes = sum(path.stat().st_size for path in made if path.is_file())
            for path in made:
                _sync(path)
            copy.rename(target)  # which takes the place of an empty folder, and of nothing else
        _sync(target.parent)
    except OSError as error:
        raise RunError(f"{error.filename or out}: {error.strerror or error}. No backup was made.") from None
    except sqlite3.Error as error:
        raise RunError(
            f"{state_dir / JOURNAL}: could not be copied ({error}). No backup was made. Check its permissions and the "
            "room for the copy; sqlite3's .recover command can salvage a damaged file."
        ) from None
    return size_bytes


def _check(state_dir: Path, out: Path, target: Path) -> None:
    if not (state_dir / JOURNAL).is_file():
        raise InputError(f"{state_dir}: there is no journal yet. Run the daemon first, or check state_dir.")
    if any(folder.exists() and folder.samefile(state_dir) for folder in (target, *target.parents)):
        raise InputError(f"{out}: is inside state_dir. Choose another place.")
    if target.exists() and (not target.is_dir() or target.is_mount() or any(target.iterdir())):
        raise InputError(f"{out}: is there already, and a backup overwrites nothing. Name a new folder.")
    check_outputs([target.with_name(f"{target.name}.part")])  # it is made beside its place
    # On the journal's own disk, a copy that filled it would cost the daemon records.
    needed_bytes = 0
    for path in _files_in(state_dir):
        with suppress(FileNotFoundError):
            needed_bytes += path.stat().st_size
    if needed_bytes > spare_bytes(target):
        raise InputError(f"{out}: its disk has no room for {needed_bytes / 1e6:,.0f} MB. Choose another place.")


def _fill(copy: Path, state_dir: Path, progress: Progress) -> None:
    """The order matters, as each part may change while the next is copied.

    A history must not be ahead of its journal. A mark goes only once the interlock file says as much. And that file has
    the last word on trips, so it must not be behind the journal.
    """
    for path in _files_in(state_dir):
        if path.name not in _NOT_COPIED_AS_FILES and not _is_mark(path, state_dir):
            _copy_file(path, copy / path.relative_to(state_dir))
    copy_journal(state_dir / JOURNAL, copy / JOURNAL, progress)
    shutil.copymode(state_dir / JOURNAL, copy / JOURNAL)
    for path in _files_in(state_dir):
        if _is_mark(path, state_dir):
            _copy_file(path, copy / path.name)
    # While a trip is being saved, the file goes by the second name.
    name = next((each for each in (INTERLOCK, _UNSAVED, INTERLOCK) if _copy_file(state_dir / each, copy / each)), None)
    _hold_every_channel(copy, copy / (name or INTERLOCK))


def _hold_every_channel(copy: Path, interlock: Path) -> None:
    """A daemon that starts from the copy cannot know of a later trip, nor of what has flowed since."""
    made = time.strftime("%Y-%m-%d %H:%M")
    trip = {"reason": f"the past is unknown, as state_dir is a backup of {made}. Inspect the cell"}
    with suppress(ValueError, LookupError, TypeError, AttributeError):  # a damaged file trips every channel as it is
        content: Any = {"version": INTERLOCK_VERSION, "memories": []}
        content = json.loads(interlock.read_bytes()) if interlock.exists() else content
        entries: list[dict[str, Any]] = content["memories"]
        # The empty one is for any channel that is added later.
        content["memories"] = [entry | {"trip": entry.get("trip") or trip} for entry in [*entries, {}]]
        interlock.write_text(json.dumps(content, indent=1), encoding="utf-8")
        for entry in entries:
            # `auto_resume` would clear a trip whose cause was lost contact.
            if entry.get("procedure") and entry.get("channel") and not leave_mark(copy, "paused", entry["channel"]):
                raise OSError(f"the mark paused.{entry['channel']} could not be made")


def _files_in(state_dir: Path) -> list[Path]:
    """Without the socket, and the scratch files of writes that are under way."""
    paths = [*state_dir.iterdir(), *state_dir.glob(f"{HISTORY}/*")]
    return [path for path in paths if path.is_file() and path.suffix != ".part"]


def _is_mark(path: Path, state_dir: Path) -> bool:
    return path.parent == state_dir and path.name.startswith(_MARKS)


def _copy_file(source: Path, target: Path) -> bool:
    """Returns whether it was still there. A mark's number is its time of modification."""
    target.parent.mkdir(exist_ok=True)
    try:
        shutil.copy2(source, target)
    except FileNotFoundError:
        target.unlink(missing_ok=True)
        return False
    return True


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
