"""Records and tests out of a journal that a daemon may be writing."""

import math
import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from bms_daemon.core.records import Event
from bms_daemon.journal import schema
from bms_daemon.journal.cell_tests import CellTest, corrected_cell_ids, with_events
from bms_daemon.journal.connecting import connect
from bms_daemon.journal.step_ends import read_step_ends

IDS_PER_READ = 10_000  # short reads bound the memory, and let the daemon recycle its write-ahead log

Row = dict[str, Any]


class Span(NamedTuple):
    """As many records as are read at once."""

    ids: range
    amended: Row  # fields that all of them have, whatever is stored
    condition: str  # chooses among the ids, with the `values`
    values: tuple[Any, ...]

    def select(
        self, connection: sqlite3.Connection, columns: str, rest: str = "ORDER BY id", values: Sequence[Any] = ()
    ) -> sqlite3.Cursor:
        query = f"SELECT {columns} FROM records WHERE id >= ? AND id < ? AND {self.condition} {rest}"
        return connection.execute(query, (self.ids.start, self.ids.stop, *self.values, *values))


def read_tests(path: Path) -> list[CellTest]:
    """Oldest first."""
    with connect(path) as connection:
        tests = schema.tests_of(connection, schema.version_of(connection, path))
        return tests and with_events(connection, tests)


def read_channels(path: Path) -> list[str]:
    """Those that have ever run: each has saved a state."""
    with connect(path) as connection:
        query = "SELECT channel FROM states ORDER BY channel"
        return [name for (name,) in connection.execute(query)] if schema.version_of(connection, path) else []


def read_channels_of_cell(path: Path, cell_id: str) -> set[str]:
    """Those with a record that was stored with this cell id. It may have been corrected since."""
    with connect(path) as connection:
        stored = schema.record_selection(version := schema.version_of(connection, path), ["cell_id"])
        query = f"SELECT DISTINCT channel FROM records WHERE id >= ? AND id < ? AND {stored} = ?"
        return {
            channel
            for start in _record_ids(connection, version)[::IDS_PER_READ]
            for (channel,) in connection.execute(query, (start, start + IDS_PER_READ, cell_id))
        }


def _record_ids(connection: sqlite3.Connection, version: int) -> range:
    ends = "SELECT (SELECT min(id) FROM records), (SELECT max(id) FROM records)"
    first_id, last_id = connection.execute(ends).fetchone() if version else (None, None)
    return range(0) if last_id is None else range(first_id or 0, last_id + 1)


class RecordRange:
    """One channel's records from `since_unix_s` up to `until_unix_s`, as the journal stands now.

    With `test` or `cell_id`, only those of that test or cell.
    """

    def __init__(
        self,
        path: Path,
        channel: str,
        since_unix_s: float = -math.inf,
        until_unix_s: float = math.inf,
        test: CellTest | None = None,
        cell_id: str | None = None,
    ) -> None:
        self.path, self.channel, self.test, self.cell_id = path, channel, test, cell_id
        self._times = (since_unix_s, until_unix_s)
        self._last_event_id = test.last_id if test and test.last_id else math.inf
        with connect(path) as connection:
            self.version = schema.version_of(connection, path)
            ids = _record_ids(connection, self.version)
            ids = range(max(ids.start, test.first_id), min(ids.stop, test.ids.stop)) if test else ids
            self.spans = [
                span
                for span in (self._spans(connection, ids) if ids else ())
                if span.select(connection, "id", "LIMIT 1").fetchone()
            ]
            self.has_lost_its_start = (
                test is not None
                and not connection.execute("SELECT id FROM events WHERE id <= ? LIMIT 1", [test.first_id]).fetchone()
            )
        self.is_empty = not self.spans

    def count_cells(self) -> int:
        with connect(self.path) as connection:
            widths = [span.select(connection, "max(length(cell_soc))").fetchone()[0] or 0 for span in self.spans]
        return max(max(widths, default=0) // 8, 1)

    def first_soc(self) -> float | None:
        with connect(self.path) as connection:
            row = self.spans[0].select(connection, "soc", "ORDER BY id LIMIT 1").fetchone()
        return row[0] if row else None

    def step_ends(self) -> dict[int, str]:
        """By the id of each step's last record."""
        if self.is_empty:
            return {}
        ids = range(self.spans[0].ids.start, self.spans[-1].ids.stop)
        with connect(self.path) as connection:
            return read_step_ends(connection, self.version, self.channel, ids, self._last_event_id)

    def batches(self) -> Iterator[list[Row]]:
        """A trip's reason is in the `trip` of its reading's row, or else of the next row, or else of the last."""
        trips, step_ends = self._trips(), self.step_ends()
        batch: list[Row] = []
        with connect(self.path) as connection:
            for span in self.spans:
                if not (stored := span.select(connection, f"id,{schema.record_selection(self.version)}").fetchall()):
                    continue  # a full journal has dropped them meanwhile
                previous = batch[-1] if batch else None
                if batch:
                    yield batch
                batch = []
                for record_id, *values in stored:
                    row = schema.row_to_fields(values)
                    row.update(span.amended, step_end=step_ends.get(record_id))
                    while trips and trips[0][0] < record_id:
                        batch += _mark_trip(trips.popleft()[1], previous, row)
                    batch.append(previous := row)
        if batch:
            for _, trip in trips:
                batch += _mark_trip(trip, batch[-1], None)
            yield batch

    def _spans(self, connection: sqlite3.Connection, ids: range) -> Iterator[Span]:
        """Every reading of records comes through here, so that none misses a correction."""
        amendments = [(its, "cell_id", text) for its, text in corrected_cell_ids(connection, self.channel).items()]
        for test in schema.tests_of(connection, self.version):
            if test.channel == self.channel and test.cell_file is None:  # the first release's records name no test
                amendments.append((test.ids, "test", test.name))
        edges = {edge for its, _, _ in amendments for edge in (its.start, its.stop) if edge in ids}
        for start, stop in pairwise(sorted({*ids[::IDS_PER_READ], *edges, ids.stop})):
            amended = {name: text for its, name, text in amendments if start in its}
            terms: Row = {"channel = ?": self.channel}
            if self._times != (-math.inf, math.inf):
                terms |= dict(zip(("time_unix_s >= ?", "time_unix_s < ?"), self._times, strict=True))
            if self.cell_id is not None and "cell_id" not in amended:
                terms[f"{schema.record_selection(self.version, ['cell_id'])} = ?"] = self.cell_id
            if self.cell_id in (None, amended.get("cell_id", self.cell_id)):
                yield Span(range(start, stop), amended, " AND ".join(terms), tuple(terms.values()))

    def _trips(self) -> deque[tuple[int, Event]]:
        if self.is_empty or self.cell_id is not None:  # an event does not say which cell it is of
            return deque()
        query = (
            f"SELECT id,{schema.event_selection(self.version)} FROM events WHERE id >= ? AND id <= ? AND kind = 'trip'"
            " AND channel = ? AND time_unix_s >= ? AND time_unix_s < ? ORDER BY id"
        )
        with connect(self.path) as connection:
            ids = self.test.first_id if self.test else 0, self._last_event_id
            rows = connection.execute(query, (*ids, self.channel, *self._times))
            return deque((event_id, schema.row_to_event(values)) for event_id, *values in rows)


def _mark_trip(trip: Event, previous: Row | None, following: Row | None) -> list[Row]:
    """Returns a row of its own for a reading that was not believed, and so is no record."""
    if trip.reading is None or trip.reading.is_recorded:
        (following or previous or {})["trip"] = trip.message
        return []
    near = previous or following or {}
    time_s = near["time_s"] + trip.time_unix_s - near["time_unix_s"]
    time_s = min(max(time_s, previous["time_s"] if previous else -math.inf), (following or {}).get("time_s", math.inf))
    labels = {name: near[name] for name in ("test", "cell_id", "simulated")}
    stamps = {"boot": trip.boot, "time_s": time_s, "time_unix_s": trip.time_unix_s}
    return [trip.reading.model_dump() | labels | stamps | {"tripped": True, "trip": trip.message}]
