"""The journal's SQLite file. Every call blocks, so `Journal` makes them on its own thread."""

import math
import sqlite3
import struct
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, Literal, NamedTuple

from bms_daemon.core.records import Event, Record
from bms_daemon.journal import room, schema
from bms_daemon.journal.cell_tests import CellTest, write_tests
from bms_daemon.journal.files import LOG, LOG_INDEX, JournalFiles

FULL_CHECK_BELOW_BYTES = 64 * 2**20  # a larger file would delay the first sample; its damage shows when it is met
SYNC_PERIOD_S = 5.0
LOG_BYTES = 4 * 2**20  # a longer write-ahead log is folded into the file, and begun again
UNCOUNTED_LOG_BYTES = 5 * 2**20  # leaves a short read the time to end
IDS_KEPT_WITHOUT_ROOM = 20_000
MAX_TAIL_IDS = 200_000
MAX_IDS_DROPPED_AT_ONCE = 20_000
ROWS_PER_INSERT = 32  # sqlite3 hands the interpreter lock over for each statement, which costs more than a row


class Entry(NamedTuple):
    """`id` counts from this start of the daemon: what an earlier start wrote has a negative one."""

    id: int
    channel: str
    payload: Record | Event
    row: tuple[Any, ...] = ()  # of one that is yet to be written


class SavedState(NamedTuple):
    text: str
    later_records: list[Record]
    tests: Sequence[CellTest] = ()  # oldest first, with their ids counted as an entry's are


@dataclass
class Batch:
    last_id: int
    entries: list[Entry] = field(default_factory=list)
    undelivered: set[int] = field(default_factory=set)
    delivered: set[int] = field(default_factory=set)
    states: dict[str, str] = field(default_factory=dict)
    retired_states: list[tuple[str, str]] = field(default_factory=list)
    urgent: bool = False
    tests: dict[int, CellTest] = field(default_factory=dict)
    cannot_wait: bool = False  # so it is written even where a reader has made the log fill the journal's room


class DamageError(sqlite3.DatabaseError):
    """Damage that SQLite itself raises no error for."""


class HeldError(OSError):
    """Another program's transaction keeps the journal from being written."""


# What a damaged page or row can raise, beside SQLite's own errors.
FAILURES = (sqlite3.Error, OSError, ValueError, TypeError, struct.error)


def is_damage(error: Exception) -> bool:
    """As against a full or failing disk, which may recover."""
    if isinstance(error, OSError):
        return False
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)


def is_held(error: Exception) -> bool:
    return isinstance(error, HeldError) or getattr(error, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


class Database:
    def __init__(self, path: Path, max_size_mb: float | None = None) -> None:
        self.path = path
        self.used_bytes = 0
        self.held_bytes = 0  # of the write-ahead log, beyond its usual size, that a reader keeps from being folded in
        self.was_lost = False  # set once the folder is there again; for the caller to clear
        self.was_cut_short = False  # likewise, if only the end of a lost journal could be kept
        self.disk_bytes = math.inf
        self.backlog = 0
        self._cap_bytes = math.inf if max_size_mb is None else max_size_mb * 1e6
        self._size_bytes = 0  # of the file, once the log is folded in
        self._files = JournalFiles(path)
        self._is_displaced = False  # what is open is not what lies at `path`
        self._connection: sqlite3.Connection | None = None
        self._prepared = False
        self.first_id: int | None = None
        self._holds_unread_states = False
        self._synced_s = time.monotonic()

    def _connect(self) -> tuple[sqlite3.Connection, int]:
        """The connection, opened if need be, and the stored id of this start's first entry."""
        if self._is_displaced:
            self._put_back()
        if self._connection is None:
            self._files.note_folder()
            self._connection = sqlite3.connect(self.path, timeout=1)
            self._prepared = False
        if not self._prepared:
            self._prepare(self._connection)
            self._prepared = True
        if self.first_id is None:
            self.first_id = self._last_stored_id(self._connection) + 1
        return self._connection, self.first_id

    def _prepare(self, connection: sqlite3.Connection) -> None:
        version = schema.version_of(connection, self.path)
        if version == 0 and connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
            raise DamageError("it holds another program's tables")
        if self.path.stat().st_size < FULL_CHECK_BELOW_BYTES:
            verdict = connection.execute("PRAGMA quick_check(1)").fetchone()[0]
            if verdict != "ok":
                raise DamageError(" ".join(verdict.split()))
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = NORMAL")
        connection.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
        connection.execute("PRAGMA wal_autocheckpoint = 0")  # `write` does it, and so learns of a reader in the way
        schema.upgrade(connection, version)
        self.backlog = connection.execute("SELECT count(*) FROM undelivered").fetchone()[0]
        self._files.note_files()
        self._measure(connection)

    @staticmethod
    def _last_stored_id(connection: sqlite3.Connection) -> int:
        maxima = "SELECT max(id) FROM records", "SELECT max(id) FROM events", "SELECT max(last_id) FROM states"
        return int(max(connection.execute(query).fetchone()[0] or 0 for query in maxima))

    def _measure(self, connection: sqlite3.Connection, must_sync: bool = False) -> None:
        """Fold the log into the file if that is due, and see what room both take."""
        log_bytes = self._files.size_bytes(LOG)
        long_log_bytes = max(log_bytes - UNCOUNTED_LOG_BYTES, 0)
        self.held_bytes = long_log_bytes if self.held_bytes else 0
        self.used_bytes, self._size_bytes = connection.execute(
            "SELECT (page_count - freelist_count) * page_size, page_count * page_size"
            " FROM pragma_page_count, pragma_freelist_count, pragma_page_size"
        ).fetchone()
        self.disk_bytes = room.disk_bytes(self.path, self._size_bytes + long_log_bytes)
        is_due = time.monotonic() - self._synced_s > SYNC_PERIOD_S
        if must_sync or is_due or (log_bytes > LOG_BYTES and not self.held_bytes):
            with suppress(sqlite3.Error, OSError):  # a full disk may still have room in the log
                self.held_bytes = 0 if self._sync(connection) else long_log_bytes

    def _sync(self, connection: sqlite3.Connection) -> bool:
        """Make all that is committed outlive a power cut. Returns whether the whole log is now in the file."""
        self._synced_s = time.monotonic()
        is_busy, pages, folded_pages = connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
        if not is_busy and folded_pages == pages:
            return True
        with suppress(FileNotFoundError):  # `look` sees to that
            self._files.sync_log()  # SQLite syncs it only if it can fold some of it in
        return False

    def _require_room_for_log(self, connection: sqlite3.Connection) -> None:
        """Dropping old entries would be no help: that too only adds to the log."""
        if not self.held_bytes:
            return
        unfolded_bytes = max(self._size_bytes - self._files.size_bytes(""), 0)
        is_at_cap = self.used_bytes + self.held_bytes >= self._cap_bytes
        if is_at_cap or room.spare_bytes(self.path) <= unfolded_bytes:
            if not self._sync(connection):
                raise HeldError(f"its write-ahead log has filled {'journal.max_size_mb' if is_at_cap else 'the disk'}")
            self.held_bytes = 0

    def read_states(self) -> dict[str, SavedState]:
        self._holds_unread_states = True
        try:
            connection, first_id = self._connect()
            states = _read_states(connection, schema.VERSION, first_id)
        except sqlite3.Error as error:
            if is_damage(error) or self._is_displaced:
                raise
            self.close()
            # A full disk has no room for the shared index of the write-ahead log. This mode keeps that in memory.
            with closing(sqlite3.connect(self.path, timeout=1)) as connection:
                connection.execute("PRAGMA locking_mode = EXCLUSIVE")
                version = schema.version_of(connection, self.path)
                if version and self.first_id is None:
                    self.first_id = self._last_stored_id(connection) + 1
                states = _read_states(connection, version, self.first_id or 0) if version else {}
        self._holds_unread_states = False
        return states

    def write(self, batch: Batch) -> Literal[True]:
        """All of the batch, or none of it."""
        connection, first_id = self._connect()
        if not batch.cannot_wait:
            self._require_room_for_log(connection)
        records: list[tuple[Any, ...]] = []
        events: list[tuple[Any, ...]] = []
        for entry_id, channel, payload, row in batch.entries:
            (records if isinstance(payload, Record) else events).append((first_id + entry_id, channel, *row))
        states = [(channel, first_id + batch.last_id, text) for channel, text in batch.states.items()]
        with connection:
            _insert(connection, f"INSERT INTO records (id,channel,{','.join(schema.RECORD_COLUMNS)})", records)
            _insert(connection, f"INSERT INTO events (id,channel,{','.join(schema.EVENT_COLUMNS)})", events)
            if self._holds_unread_states:
                connection.execute("INSERT INTO retired_states SELECT channel, state FROM states")
            _insert(connection, "REPLACE INTO states", states)
            _insert(connection, "INSERT INTO retired_states", batch.retired_states)
            write_tests(connection, (test.shifted(first_id) for test in batch.tests.values()))
            added = _insert(
                connection, "INSERT OR IGNORE INTO undelivered", [(first_id + n,) for n in batch.undelivered]
            )
            delivered = str([first_id + n for n in batch.delivered])
            removal = "DELETE FROM undelivered WHERE id IN (SELECT value FROM json_each(?))"
            removed = connection.execute(removal, (delivered,)).rowcount if batch.delivered else 0
        self.backlog += added - removed
        self._holds_unread_states = False
        # The batch is committed whatever happens here, and the next write meets the same fault.
        with suppress(sqlite3.Error):
            self._measure(connection, must_sync=batch.urgent or batch.cannot_wait)
        return True

    def drop_oldest(self, share: float) -> None:
        connection, _ = self._connect()
        oldest_ids = [connection.execute(f"SELECT min(id) FROM {name}").fetchone()[0] for name in ("records", "events")]
        oldest = min((n for n in oldest_ids if n is not None), default=0)
        cut = oldest + min(int(share * (self._last_stored_id(connection) - oldest)), MAX_IDS_DROPPED_AT_ONCE)
        with connection:
            connection.execute("DELETE FROM records WHERE id <= ?", (cut,))
            connection.execute("DELETE FROM events WHERE id <= ?", (cut,))
            if connection.execute("DELETE FROM tests WHERE last_id <= ?", (cut,)).rowcount:
                connection.execute("DELETE FROM cell_files WHERE id NOT IN (SELECT ifnull(cell_file, 0) FROM tests)")
            removed = connection.execute("DELETE FROM undelivered WHERE id <= ?", (cut,)).rowcount
        self.backlog -= removed
        self._measure(connection)

    def read_undelivered(self, after: int | None, before: int, limit: int) -> list[Entry]:
        connection, first_id = self._connect()
        bounds = (0 if after is None else first_id + after, first_id + before, limit)
        wanted = "SELECT id FROM undelivered WHERE id > ? AND id < ? ORDER BY id LIMIT ?"
        entries = []
        for table, columns, to_payload in (
            ("records", schema.RECORD_COLUMNS, schema.row_to_record),
            ("events", schema.EVENT_COLUMNS, schema.row_to_event),
        ):
            rows = connection.execute(
                f"SELECT id,channel,{','.join(columns)} FROM {table} WHERE id IN ({wanted})", bounds
            )
            entries += [Entry(row[0] - first_id, row[1], to_payload(row[2:])) for row in rows]
        return entries

    def set_aside(self) -> Path:
        """Rename the files as they are; the next call starts a new journal."""
        # Renamed while open: closing would first fold the write-ahead log into the damaged file.
        kept = self._files.set_aside("damaged")
        self.close()
        return kept

    def look(self) -> None:
        """If the folder or the files have gone, make the folder again. The next call puts the journal back in it."""
        try:
            is_in_place = self._files.has_own_folder() and (self._is_displaced or self._files.has_own_files())
        except OSError:  # what cannot be seen may well be there
            return
        if not is_in_place:
            self._is_displaced = True
            self._files.make_folder()
            self.was_lost = True

    def _put_back(self) -> None:
        """A deleted file can be read for as long as it is open, so it stays open until all of it is safe."""
        self.look()
        if self._connection is not None and self._prepared:
            self._save(self._connection)
        self.close()

    def _save(self, lost: sqlite3.Connection) -> None:
        if self._files.holds_own(""):
            if lost.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                raise HeldError("its write-ahead log was deleted, and cannot be made again")
            for suffix in (LOG, LOG_INDEX):
                self._files.part(suffix).unlink(missing_ok=True)
        else:
            for suffix in filter(self._files.holds_own, (LOG, LOG_INDEX)):
                self._files.part(suffix).unlink()  # it would ruin any other file that it lay beside
            self._files.forget_files()
            self._files.set_aside("replaced")
            if self._size_bytes > room.spare_bytes(self.path):
                lost = self._keep_only_the_end(lost)
            _copy(lost, self.path)

    def _keep_only_the_end(self, lost: sqlite3.Connection) -> sqlite3.Connection:
        """In memory, since the disk has no room until the deleted file is closed."""
        cut = self._last_stored_id(lost) - IDS_KEPT_WITHOUT_ROOM
        end = sqlite3.connect(":memory:")
        schema.upgrade(end, 0)
        with end:
            for (table,) in end.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
                newest = f"WHERE id > {cut}" if table in ("records", "events", "undelivered") else ""
                rows = lost.execute(f"SELECT * FROM {table} {newest}")
                end.executemany(f"INSERT INTO {table} VALUES ({','.join('?' * len(rows.description))})", rows)
        self.was_cut_short = bool(lost.execute("SELECT 1 FROM records WHERE id <= ? LIMIT 1", (cut,)).fetchone())
        lost.close()
        self._connection, self._size_bytes = end, 0
        return end

    def close(self) -> None:
        self._files.forget_files()
        self._is_displaced, self.held_bytes = False, 0
        if self._connection is not None:
            self._connection.close()
            self._connection = None


def _copy(source: sqlite3.Connection, path: Path) -> None:
    """Whole or not at all."""
    scratch = path.with_name(f".{path.name}.part")
    try:
        scratch.unlink(missing_ok=True)
        with closing(sqlite3.connect(scratch)) as copy:
            copy.execute("PRAGMA journal_mode = OFF")
            source.backup(copy)
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _read_states(connection: sqlite3.Connection, version: int, first_id: int) -> dict[str, SavedState]:
    tail = f"SELECT {schema.record_selection(version)} FROM records WHERE id > ? AND id <= ? AND channel = ?"
    states = {}
    tests: dict[str, list[CellTest]] = {}
    for test in schema.tests_of(connection, version):
        tests.setdefault(test.channel, []).append(test.shifted(-first_id))
    for channel, last_id, text in connection.execute("SELECT channel, last_id, state FROM states").fetchall():
        rows = connection.execute(tail, (last_id, last_id + MAX_TAIL_IDS, channel))
        states[channel] = SavedState(text, [schema.row_to_record(row) for row in rows], tests.get(channel, ()))
    return states


def _insert(connection: sqlite3.Connection, head: str, rows: Sequence[tuple[Any, ...]]) -> int:
    inserted = 0
    for start in range(0, len(rows), ROWS_PER_INSERT):
        chunk = rows[start : start + ROWS_PER_INSERT]
        marks = ",".join([f"({','.join('?' * len(chunk[0]))})"] * len(chunk))
        inserted += connection.execute(f"{head} VALUES {marks}", list(chain.from_iterable(chunk))).rowcount
    return inserted
