"""Short reads of a journal by its ids, which are all that it has an index on."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from bms_daemon.journal import schema
from bms_daemon.journal.connecting import connect

IDS_PER_STRETCH = 5000  # short reads let the daemon recycle its write-ahead log
COUNTED_STRETCHES = 40

_STRETCH = "FROM records WHERE id >= ? AND id < ?"


class StoredEvent(NamedTuple):
    time_unix_s: float
    kind: str
    message: str


class Stretches:
    """A journal as it stands now. A stretch is a range of ids, whose records never change once they are written."""

    def __init__(self, connection: sqlite3.Connection, path: Path) -> None:
        self._connection = connection
        self._version = schema.version_of(connection, path)
        ends = "SELECT (SELECT min(id) FROM records), (SELECT max(id) FROM records), (SELECT min(id) FROM events)"
        first_id, last_id, first_event_id = connection.execute(ends).fetchone() if self._version else (0, 0, 0)
        self.kept_from_id: int = min(filter(None, (first_id, first_event_id)), default=0)
        self.ids = range(first_id, last_id + 1) if first_id else range(0)

    def within(self, ids: range) -> list[range]:
        """They begin at round numbers, so that each reading of a growing journal meets the same ones."""
        start, stop = max(ids.start, self.ids.start), min(ids.stop, self.ids.stop)
        starts = range(start - start % IDS_PER_STRETCH, stop, IDS_PER_STRETCH) if start < stop else ()
        return [range(max(each, start), min(each + IDS_PER_STRETCH, stop)) for each in starts]

    def identity(self, record_id: int) -> object:
        """Tells this journal from another that has taken its place."""
        query = "SELECT boot, channel, seq, time_unix_s FROM records WHERE id = ?"
        return self._connection.execute(query, (record_id,)).fetchone() if self.ids else None

    def extent_unix_s(self, stretch: range) -> tuple[float, float] | None:
        """The earliest and latest time of any channel. As a clock may be set back, neither need be at an end."""
        query = f"SELECT min(time_unix_s), max(time_unix_s) {_STRETCH}"
        first, last = self._connection.execute(query, (stretch.start, stretch.stop)).fetchone()
        return None if first is None else (first, last)

    def numbers(self, stretch: range, channel: str, fields: Sequence[str]) -> Iterator[tuple[Any, ...]]:
        """SQL has no NaN, so a null comes as an infinity."""
        columns = ",".join(f"ifnull({schema.record_selection(self._version, [name])},9e999)" for name in fields)
        query = f"SELECT {columns} {_STRETCH} AND channel = ? ORDER BY id"
        return self._connection.execute(query, (stretch.start, stretch.stop, channel))

    def about_how_many(self, ids: range, channel: str) -> int:
        """Records, from a count of some evenly spaced stretches."""
        stretches = self.within(ids)
        counted = stretches[:: len(stretches) // COUNTED_STRETCHES + 1]
        query = f"SELECT count(*) {_STRETCH} AND channel = ?"
        found: int = sum(
            self._connection.execute(query, (each.start, each.stop, channel)).fetchone()[0] for each in counted
        )
        return found and found * sum(map(len, stretches)) // sum(map(len, counted))

    def events(self, ids: range, channel: str, most_of_a_kind: int) -> list[StoredEvent]:
        """Oldest first. The event that ends a test is the first beyond its ids."""
        query = """
            SELECT time_unix_s, kind, message FROM (
                SELECT *, row_number() OVER (PARTITION BY kind ORDER BY id DESC) AS place
                FROM events WHERE id >= ? AND id <= ? AND channel = ?
            ) WHERE place <= ? ORDER BY id
        """
        rows = self._connection.execute(query, (ids.start, ids.stop, channel, most_of_a_kind))
        return [StoredEvent(*row) for row in rows]


@contextmanager
def open_stretches(path: Path) -> Iterator[Stretches]:
    with connect(path) as connection:
        yield Stretches(connection, path)
