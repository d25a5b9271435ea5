"""The one way to open a journal for reading: while a daemon writes it, or where nothing may be written."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from bms_daemon.core.errors import InputError
from bms_daemon.journal.database import FAILURES, is_damage
from bms_daemon.journal.files import LOG, LOG_INDEX


@contextmanager
def connect(path: Path) -> Iterator[sqlite3.Connection]:
    """Whatever goes wrong in reading becomes an `InputError`."""
    if not os.path.isfile(path):  # noqa: PTH113 (never raises)
        raise InputError(f"{path}: there is no journal yet. Run the daemon first, or check state_dir.")
    try:
        with _open(path.resolve()) as connection:  # the log lies beside the file, and not beside a link to it
            yield connection
    except InputError:
        raise
    except FAILURES as error:
        cure = "sqlite3's .recover command can salvage a damaged file"
        if not is_damage(error):
            cure = f"Check that you may read it, and any {LOG} and {LOG_INDEX} files beside it"
        raise InputError(f"{path}: cannot be read ({error}). {cure}.") from None


@contextmanager
def _open(path: Path) -> Iterator[sqlite3.Connection]:
    """A reader shares the write-ahead log and its index with any daemon, and so makes them if they are missing."""
    has_log, has_index = (Path(f"{path}{suffix}").exists() for suffix in (LOG, LOG_INDEX))
    if (has_log and has_index) or (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)):
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as connection:
            yield connection
        return
    # No daemon has it open, so it is read without locks, and a log's index is built in memory.
    access, changed_ns = "mode=ro&vfs=unix-none" if has_log else "immutable=1", path.stat().st_mtime_ns
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?{access}", uri=True)) as connection:
            connection.execute("PRAGMA locking_mode = EXCLUSIVE")
            yield connection
    finally:
        if path.stat().st_mtime_ns != changed_ns:
            raise InputError(f"{path}: changed while it was being read, as when a daemon starts. Try again.")
