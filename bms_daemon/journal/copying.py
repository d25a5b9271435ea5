"""A copy of a journal that a daemon may be writing.

SQLite's backup call either starts again at each commit, or holds one transaction throughout, which fails a journal that
is at its cap. But records are only added at one end and dropped at the other. So they are copied in short transactions,
and the last one takes all else: the copy is the journal as it then stood.
"""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

from bms_daemon.core.errors import RunError
from bms_daemon.core.progress import Progress, silent
from bms_daemon.core.toml_file import refuse_newer
from bms_daemon.journal import schema
from bms_daemon.journal.database import LOG_BYTES
from bms_daemon.journal.files import LOG, JournalFiles
from bms_daemon.journal.reading import IDS_PER_READ

FOLDING_S = 1.0  # a few of the daemon's commits


def copy_journal(source: Path, target: Path, progress: Progress = silent) -> None:
    """`target` is a new file, and needs no other beside it. Raises `sqlite3.Error` for a damaged source."""
    source = source.resolve()  # the log lies beside the file, and not beside a link to it

    def state_at_rest() -> tuple[int, int] | None:
        status = source.stat()
        return None if Path(f"{source}{LOG}").exists() else (status.st_ino, status.st_mtime_ns)

    # Nothing has it open. Even a reader would make a log beside it, unless told that it cannot change.
    if before := state_at_rest():
        try:
            _copy(source, "immutable=1", target, progress)
        except sqlite3.Error:
            if state_at_rest() == before:
                raise
        if state_at_rest() == before:
            return
        target.unlink()  # a daemon has started meanwhile
    _copy(source, "mode=ro", target, progress)


def _copy(source: Path, access: str, target: Path, progress: Progress) -> None:
    with closing(sqlite3.connect(target.absolute().as_uri(), uri=True, isolation_level=None)) as copy:
        copy.executescript("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF")  # the caller syncs or deletes it
        copy.execute("ATTACH ? AS live", (f"{source.as_uri()}?{access}",))
        copy.execute("BEGIN")
        (version,) = copy.execute("PRAGMA live.user_version").fetchone()
        listing = "SELECT type, name, sql FROM live.sqlite_master WHERE sql IS NOT NULL AND name NOT GLOB 'sqlite_*'"
        parts = copy.execute(listing).fetchall()
        refuse_newer(version, schema.VERSION, source)
        copy.execute(f"PRAGMA main.user_version = {version}")
        tables = {name: sql for kind, name, sql in parts if kind == "table"}
        for sql in tables.values():
            copy.execute(sql)
        if "records" in tables:
            _copy_records(copy, JournalFiles(source), progress)
        if copy.execute(listing).fetchall() != parts:
            raise RunError(f"{source}: a daemon has upgraded it during the copy. Try again.")
        for name in tables.keys() - {"records"}:
            quoted = name.replace('"', '""')
            copy.execute(f'INSERT INTO main."{quoted}" SELECT * FROM live."{quoted}"')
        for kind, _, sql in parts:
            if kind != "table":  # such as an index that a user has added
                copy.execute(sql)
        copy.execute("COMMIT")


def _copy_records(copy: sqlite3.Connection, files: JournalFiles, progress: Progress) -> None:
    """Leaves open the transaction in which it caught up."""
    ends = "SELECT (SELECT ifnull(min(id), 0) FROM {0}.records), (SELECT ifnull(max(id), 0) FROM {0}.records)"
    some = "INSERT INTO main.records SELECT * FROM live.records WHERE id > ? ORDER BY id LIMIT ?"
    copied_id, is_log_stuck = 0, False
    while copy.execute(some, (copied_id, IDS_PER_READ)).rowcount == IDS_PER_READ:
        first_id, last_id = copy.execute(ends.format("live")).fetchone()
        _, copied_id = copy.execute(ends.format("main")).fetchone()
        copy.execute("COMMIT")
        progress("copying the journal", (copied_id - first_id) / (last_id - first_id))
        # Waiting again would not help a log that something else keeps long.
        is_log_stuck = not _is_log_folded(files, 0 if is_log_stuck else FOLDING_S)
        copy.execute("BEGIN")
    # What a full journal has dropped meanwhile goes here too, or the copy might have a hole after it.
    copy.execute("DELETE FROM main.records WHERE id < (SELECT min(id) FROM live.records)")


def _is_log_folded(files: JournalFiles, within_s: float) -> bool:
    """The daemon can begin a long write-ahead log again only while nobody reads, however short each read is."""
    deadline_s = time.monotonic() + within_s
    while (is_long := files.size_bytes(LOG) > LOG_BYTES) and time.monotonic() < deadline_s:
        time.sleep(0.01)
    return not is_long
