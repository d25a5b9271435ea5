"""Records and tests out of a journal that a daemon may be writing."""

import math
import sqlite3
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from bms_daemon.core.errors import InputError
from bms_daemon.core.records import Event
from bms_daemon.journal import schema
from bms_daemon.journal.cell_tests import CellTest, corrected_cell_ids, with_events
from bms_daemon.journal.database import FAILURES
from bms_daemon.journal.step_ends import read_step_ends

IDS_PER_READ = 10_000  # short reads bound the memory, and let the daemon recycle its write-ahead log
IDS_PER_COLUMN_READ = 250  # so few rows are freed before the garbage collector comes to walk through them
# These seldom change, so they are fetched only where one does: a read's time goes by the number of its columns.
_LABELS = (
    *("boot", "step", "step_index", "test", "cell_id", "cycle", "tripped"),
    *("block_path", "block_capacity_ah", "polls"),
)
_CHOSEN = "id >= ? AND id < ? AND channel = ? AND time_unix_s >= ? AND time_unix_s < ?"

Row = dict[str, Any]


def read_tests(path: Path) -> list[CellTest]:
    """Oldest first."""
    with _connect(path) as connection:
        tests = schema.tests_of(connection, schema.version_of(connection, path))
        return tests and with_events(connection, tests)


def read_channels(path: Path) -> list[str]:
    """Those that have ever run: each has saved a state."""
    with _connect(path) as connection:
        query = "SELECT channel FROM states ORDER BY channel"
        return [name for (name,) in connection.execute(query)] if schema.version_of(connection, path) else []


class RecordRange:
    """One channel's records from `since_unix_s` up to `until_unix_s`, or a test's, as the journal stands now."""

    def __init__(
        self,
        path: Path,
        channel: str,
        since_unix_s: float = -math.inf,
        until_unix_s: float = math.inf,
        test: CellTest | None = None,
    ) -> None:
        self.channel, self.test = channel, test
        self._path = path
        self._choice = (channel, since_unix_s, until_unix_s)
        with _connect(path) as connection:
            ends = "SELECT (SELECT min(id) FROM records), (SELECT max(id) FROM records), (SELECT min(id) FROM events)"
            self._version = schema.version_of(connection, path)
            first_id, last_id, first_event_id = connection.execute(ends).fetchone() if self._version else (0, 0, 0)
            self._cell_id_sql = _corrected_cell_id_sql(connection, channel) if first_id else None
        self._last_event_id = test.last_id if test and test.last_id else math.inf
        self._ids = range(first_id, last_id + 1) if first_id else range(0)
        if test:
            self._ids = range(max(self._ids.start, test.first_id), min(self._ids.stop, test.last_id or self._ids.stop))
        self.has_lost_its_start = test is not None and (first_event_id is None or first_event_id > test.first_id)
        sizes = [size for (size,) in self._select("ifnull(max(length(cell_soc)), 0), count(*)", IDS_PER_COLUMN_READ)]
        self._counts = [count for _, count in sizes]  # in each short read
        self.is_empty = not any(self._counts)
        self.cells = max(max((width for width, _ in sizes), default=0) // 8, 1)

    def batches(self) -> Iterator[list[Row]]:
        """A trip's reason is in the `trip` of its reading's row, or else of the next row, or else of the last."""
        trips, step_ends = self._trips(), self._step_ends()
        batch: list[Row] = []
        name = self.test.name if self.test else None  # the records of an older journal lack it
        for stored in filter(None, self._select(f"id,{self._selection(schema.RECORD_COLUMNS)}")):
            previous = batch[-1] if batch else None
            if batch:
                yield batch
            batch = []
            for record_id, *values in stored:
                row = schema.row_to_fields(values)
                row["test"], row["step_end"] = row["test"] or name, step_ends.get(record_id)
                while trips and trips[0][0] < record_id:
                    batch += _mark_trip(trips.popleft()[1], previous, row)
                batch.append(previous := row)
        if batch:
            for _, trip in trips:
                batch += _mark_trip(trip, batch[-1], None)
            yield batch

    def columns(self, names: Sequence[str]) -> Iterator[dict[str, list[Any]]]:
        """Some fields of the records alone, which is several times as fast. A lone cell has no arrays."""
        labels = [name for name in names if name in _LABELS]
        varying = [name for name in names if name not in _LABELS and (self.cells > 1 or name not in schema.ARRAYS)]
        varying = ["id" if name == "step_end" else name for name in varying]
        step_ends = self._step_ends() if "step_end" in names else {}
        columns: dict[str, list[Any]] = defaultdict(list)
        for rows, label_values in self._runs(varying, labels):
            for name, values in zip(varying, zip(*rows, strict=True), strict=True):
                if name == "id":
                    columns["step_end"].extend(map(step_ends.get, values))
                else:
                    columns[name].extend(map(schema.unpack, values) if name in schema.ARRAYS else values)
            for name, value in zip(labels, label_values, strict=True):
                columns[name].extend([value] * len(rows))
            if len(columns[varying[0]]) >= IDS_PER_READ:
                yield columns
                columns = defaultdict(list)
        if columns:
            yield columns

    def _runs(self, varying: Sequence[str], labels: Sequence[str]) -> Iterator[tuple[list[Any], Sequence[Any]]]:
        """Rows of `varying`, a few at a time, with the labels that they share."""
        plain, joined = self._selection(varying), self._selection(labels)
        marks = ",".join("?" * len(labels))
        alike = f"SELECT {plain} FROM records WHERE {_CHOSEN} AND ({joined}) IS ({marks}) ORDER BY id"
        whole = f"SELECT {plain},{joined} FROM records WHERE {_CHOSEN} ORDER BY id"
        counts = zip(self._ids[::IDS_PER_COLUMN_READ], self._counts, strict=True)
        shared: Sequence[Any] = [None] * len(labels)
        with _connect(self._path) as connection:
            for start, count in counts:
                choice = (start, min(start + IDS_PER_COLUMN_READ, self._ids.stop), *self._choice)
                if count and len(rows := connection.execute(alike, (*choice, *shared)).fetchall()) == count:
                    yield rows, shared
                elif count:
                    stored = connection.execute(whole, choice).fetchall()
                    for shared, run in groupby(stored, itemgetter(slice(len(varying), None))):
                        yield [row[: len(varying)] for row in run], shared

    def _selection(self, names: Sequence[str]) -> str:
        """Every reading of a column comes through here, so that none misses a correction."""
        corrected = {"cell_id": self._cell_id_sql}
        return ",".join(corrected.get(name) or schema.record_selection(self._version, [name]) for name in names)

    def _step_ends(self) -> dict[int, str]:
        with _connect(self._path) as connection:
            choice = self._version, self.channel, self._ids, self._last_event_id
            return read_step_ends(connection, *choice) if self._ids else {}

    def _trips(self) -> deque[tuple[int, Event]]:
        if not self._ids:
            return deque()
        query = (
            f"SELECT id,{schema.event_selection(self._version)} FROM events WHERE id >= ? AND id <= ? AND kind = 'trip'"
            " AND channel = ? AND time_unix_s >= ? AND time_unix_s < ? ORDER BY id"
        )
        with _connect(self._path) as connection:
            ids = self.test.first_id if self.test else 0, self._last_event_id
            rows = connection.execute(query, (*ids, *self._choice))
            return deque((event_id, schema.row_to_event(values)) for event_id, *values in rows)

    def _select(self, columns: str, ids_per_read: int = IDS_PER_READ) -> Iterator[list[Any]]:
        query = f"SELECT {columns} FROM records WHERE {_CHOSEN} ORDER BY id"
        with _connect(self._path) as connection:
            for start in self._ids[::ids_per_read]:
                stop = min(start + ids_per_read, self._ids.stop)
                yield connection.execute(query, (start, stop, *self._choice)).fetchall()


def _corrected_cell_id_sql(connection: sqlite3.Connection, channel: str) -> str | None:
    cases = [
        f"WHEN id >= {ids.start} AND id < {ids.stop} THEN {connection.execute('SELECT quote(?)', [text]).fetchone()[0]}"
        for ids, text in corrected_cell_ids(connection, channel).items()
    ]
    return f"CASE {' '.join(cases)} ELSE cell_id END" if cases else None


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


@contextmanager
def _connect(path: Path) -> Iterator[sqlite3.Connection]:
    if not path.is_file():
        raise InputError(f"{path}: there is no journal yet. Run the daemon first, or check state_dir.")
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)) as connection:
            yield connection
    except InputError:
        raise
    except FAILURES as error:
        raise InputError(
            f"{path}: cannot be read ({error}). Check its permissions; "
            "sqlite3's .recover command can salvage a damaged file."
        ) from None
