"""The journal's list of tests: what ran on which cell, and how it ended."""

import json
import sqlite3
import sys
import time
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from itertools import chain, count
from typing import Any, Literal, NamedTuple

Status = Literal["running", "paused", "tripped", "done", "stopped", "replaced", "abandoned", "unfinished"]

SET_UP = ("cell_id", "steps", "capacity_ah", "cell_file")

# Many tests share a cell file, which may be larger than a short test's records.
TABLES = """
CREATE TABLE cell_files (id INTEGER PRIMARY KEY, content TEXT NOT NULL UNIQUE);
CREATE TABLE tests (
    first_id INTEGER PRIMARY KEY, last_id INTEGER, channel TEXT NOT NULL, name TEXT NOT NULL, cell_id TEXT,
    start_unix_s REAL NOT NULL, end_unix_s REAL, status TEXT NOT NULL, trip TEXT, procedure TEXT, steps TEXT,
    capacity_ah REAL, earlier TEXT, cell_file INTEGER REFERENCES cell_files
);
"""


class Note(NamedTuple):
    time_unix_s: float
    text: str


@dataclass(frozen=True, kw_only=True)
class CellTest:
    """Its records are those of its channel whose ids lie between its own two."""

    first_id: int
    last_id: int | None = None
    channel: str
    name: str
    cell_id: str | None = None
    start_unix_s: float
    end_unix_s: float | None = None
    status: Status = "running"
    trip: str | None = None  # the last one
    procedure: str | None = None  # None for a test that was begun by command
    steps: str | None = field(default=None, repr=False)  # a procedure file, as JSON
    capacity_ah: float | None = None
    earlier: str | None = field(default=None, repr=False)  # as JSON: its `SET_UP` before each edit, and until when
    cell_file: str | None = field(default=None, repr=False)  # as JSON
    # These have no column: `with_events` finds them.
    auto_resumes_unix_s: tuple[float, ...] = ()
    notes: tuple[Note, ...] = ()

    @property
    def outcome(self) -> str:
        status = f"{self.status}, edited part-way" if self.earlier else self.status
        if times := len(self.auto_resumes_unix_s):
            status += f", resumed by itself {'once' if times == 1 else f'{times} times'}"
        if self.trip is None:
            return status
        return f"{status}: {self.trip}" if self.status == "tripped" else f"{status}, after a trip: {self.trip}"

    @property
    def ids(self) -> range:
        return range(self.first_id, self.last_id or sys.maxsize)

    @property
    def earlier_parts(self) -> list["CellTest"]:
        """The test as it stood before each edit, ending there."""
        return [replace(self, earlier=None, **part) for part in json.loads(self.earlier or "[]")]

    def going_on_with(self, set_up: Mapping[str, Any], unix_s: float) -> "CellTest":
        before = {name: getattr(self, name) for name in SET_UP}
        if self.cell_file is None or before == set_up:  # the first release did not keep what a run began with
            return replace(self, steps=set_up["steps"])
        earlier = [*json.loads(self.earlier or "[]"), before | {"end_unix_s": unix_s}]
        return replace(self, earlier=json.dumps(earlier), **set_up)

    def with_cell_id(self, cell_id: str) -> "CellTest":
        """From its start, as against an edit part-way."""
        earlier = self.earlier and json.dumps([part | {"cell_id": cell_id} for part in json.loads(self.earlier)])
        return replace(self, cell_id=cell_id, earlier=earlier)

    def ended(self, status: Status, last_id: int, unix_s: float) -> "CellTest":
        """One that never got past its trip has ended by that, whatever clears it away."""
        status = "tripped" if self.status == "tripped" else status
        return replace(self, status=status, last_id=last_id, end_unix_s=unix_s)

    def shifted(self, ids: int) -> "CellTest":
        last_id = None if self.last_id is None else self.last_id + ids
        return replace(self, first_id=self.first_id + ids, last_id=last_id)


_NAMES = [each.name for each in fields(CellTest) if each.name not in ("auto_resumes_unix_s", "notes")]


def free_name(wanted: str | None, channel: str, start_unix_s: float, taken: Container[str]) -> str:
    name = wanted or f"{channel}-{time.strftime('%Y%m%d-%H%M%S', time.localtime(start_unix_s))}"
    return next(each for each in chain([name], (f"{name}-{number}" for number in count(2))) if each not in taken)


def write_tests(connection: sqlite3.Connection, tests: Iterable[CellTest]) -> None:
    marks = "?," * (len(_NAMES) - 1) + "(SELECT id FROM cell_files WHERE content = ?)"
    for test in tests:
        if test.cell_file is not None:
            connection.execute("INSERT OR IGNORE INTO cell_files (content) VALUES (?)", (test.cell_file,))
        values = [getattr(test, name) for name in _NAMES]
        connection.execute(f"REPLACE INTO tests ({','.join(_NAMES)}) VALUES ({marks})", values)


def stored_tests(connection: sqlite3.Connection) -> list[CellTest]:
    """Oldest first."""
    cell_files = dict(connection.execute("SELECT id, content FROM cell_files"))
    tests: list[CellTest] = []
    latest: dict[str, int] = {}
    for row in connection.execute(f"SELECT {','.join(_NAMES)} FROM tests ORDER BY first_id"):
        test = replace(CellTest(**dict(zip(_NAMES, row, strict=True))), cell_file=cell_files.get(row[-1]))
        # A daemon that could not read the journal at its start did not know that this one was open.
        if (place := latest.get(test.channel)) is not None and tests[place].last_id is None:
            tests[place] = tests[place].ended("abandoned", test.first_id, test.start_unix_s)
        latest[test.channel] = len(tests)
        tests.append(test)
    return tests


def with_events(connection: sqlite3.Connection, tests: Iterable[CellTest]) -> list[CellTest]:
    events = defaultdict(list)
    for channel, kind, *event in connection.execute(
        "SELECT channel, kind, id, time_unix_s, message FROM events WHERE kind IN ('auto_resumed', 'note') ORDER BY id"
    ):
        events[channel, kind].append(event)

    def during(test: CellTest, kind: str) -> tuple[Note, ...]:
        return tuple(Note(*event) for event_id, *event in events[test.channel, kind] if event_id in test.ids)

    return [
        replace(
            test,
            auto_resumes_unix_s=tuple(each.time_unix_s for each in during(test, "auto_resumed")),
            notes=during(test, "note"),
        )
        for test in tests
    ]


def corrected_cell_ids(connection: sqlite3.Connection, channel: str) -> dict[range, str | None]:
    """The ids of the records that a test had made before its cell id was last corrected, and the right cell id."""
    query = "SELECT id FROM events WHERE kind = 'cell_id_corrected' AND channel = ?"
    event_ids = [event_id for (event_id,) in connection.execute(query, (channel,))]
    corrected = {}
    for test in stored_tests(connection) if event_ids else ():
        if test.channel == channel and (own := [each for each in event_ids if each in test.ids]):
            # A correction reaches every part so far. A later edit may give the last part another cell.
            corrected[range(test.first_id, max(own))] = (*test.earlier_parts, test)[0].cell_id
    return corrected


def tests_from_events(connection: sqlite3.Connection) -> list[CellTest]:
    """The procedure runs of a journal from before it listed tests."""
    tests: list[CellTest] = []
    running: dict[str, CellTest] = {}
    steps_done: dict[int, list[str]] = {}
    names: set[str] = set()
    for event_id, channel, unix_s, kind, message in connection.execute(
        "SELECT id, channel, time_unix_s, kind, message FROM events ORDER BY id"
    ):
        test = running.get(channel)
        if test and (status := _ending(kind, message)):
            tests.append(running.pop(channel).ended(status, event_id, unix_s))
            test = None
        if test is None and kind in ("procedure_started", "procedure_resumed"):
            names.add(name := free_name(None, channel, unix_s, names))
            procedure = message.partition(", step ")[0]
            running[channel] = CellTest(
                first_id=event_id, channel=channel, name=name, start_unix_s=unix_s, procedure=procedure
            )
        elif test and kind == "trip":
            running[channel] = replace(test, status="tripped", trip=message.partition(". The output")[0])
        elif test and kind == "procedure_resumed":
            running[channel] = replace(test, status="running")
        elif test and kind in ("output_off", "procedure_paused") and test.status == "running":
            running[channel] = replace(test, status="paused")
        elif test and kind == "step_done":
            steps_done.setdefault(test.first_id, []).append(message.rpartition(": ")[0])

    def with_steps(test: CellTest) -> CellTest:
        done = steps_done.get(test.first_id)
        saved = _saved_steps(connection, test.channel) if test.last_id is None else None
        return replace(test, steps=saved or (json.dumps({"steps": done}) if done else None))

    return sorted(map(with_steps, [*tests, *running.values()]), key=lambda test: test.first_id)


def _ending(kind: str, message: str) -> Status | None:
    if kind == "command" and '"command":"stop"' in message:
        return "stopped"
    return "done" if kind == "procedure_done" else "replaced" if kind == "procedure_started" else None


def _saved_steps(connection: sqlite3.Connection, channel: str) -> str | None:
    for (text,) in connection.execute("SELECT state FROM states WHERE channel = ?", (channel,)):
        with suppress(ValueError, KeyError, TypeError):
            outline = json.loads(text)["control"]["procedure"]["outline"]
            return outline if isinstance(outline, str) else json.dumps(outline)
    return None
