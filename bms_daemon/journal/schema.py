"""The journal's tables, and payloads turned into rows and back."""

import math
import sqlite3
import struct
from collections.abc import Sequence
from operator import attrgetter
from pathlib import Path
from typing import Any

from bms_daemon.core.records import Event, Record, TripReading
from bms_daemon.core.toml_file import refuse_newer
from bms_daemon.journal import cell_tests

FILE_NAME = "journal.sqlite3"
VERSION = 4
TESTS_SINCE_VERSION = 3

# The first version, which `upgrade` takes further. Records and events draw their ids from one counter, so
# `undelivered` can name either.
_TABLES = """
BEGIN;
CREATE TABLE records (
    id INTEGER PRIMARY KEY, channel TEXT NOT NULL, boot TEXT NOT NULL, seq INTEGER NOT NULL,
    time_unix_s REAL NOT NULL, time_s REAL NOT NULL, current_a REAL, voltage_v REAL, temperature_c REAL,
    soc REAL, soc_sigma REAL, innovation_v REAL, innovation_sigma_v REAL, nis REAL,
    r0_ohm REAL, capacity_ah REAL, soh REAL, current_offset_a REAL, time_to_empty_s REAL,
    step TEXT, step_index INTEGER, tripped INTEGER, simulated INTEGER, cell_voltage_v BLOB, cell_soc BLOB
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, channel TEXT NOT NULL, boot TEXT NOT NULL, seq INTEGER NOT NULL,
    time_unix_s REAL NOT NULL, kind TEXT NOT NULL, message TEXT NOT NULL
);
CREATE TABLE undelivered (id INTEGER PRIMARY KEY);
CREATE TABLE states (channel TEXT PRIMARY KEY, last_id INTEGER NOT NULL, state TEXT NOT NULL);
CREATE TABLE retired_states (channel TEXT NOT NULL, state TEXT NOT NULL);
PRAGMA user_version = 1;
COMMIT;
"""

# The columns of `records` that each later version adds. Adding one takes no time, however large the file.
_ADDED_COLUMNS = {
    2: dict.fromkeys(
        (
            "time_to_cutoff_s",
            "discharge_limit_a",
            "charge_limit_a",
            "discharge_limit_w",
            "charge_limit_w",
            "capacity_sigma_ah",
        ),
        "REAL",
    ),
    3: {"test": "TEXT", "cell_id": "TEXT", "cycle": "INTEGER"}
    | dict.fromkeys(("step_ah", "step_wh", "set_point_a", "reported_soc"), "REAL"),
    4: {"block": "TEXT", "block_path": "TEXT", "block_capacity_ah": "REAL", "polls": "INTEGER"},
}
_ADDED_EVENT_COLUMNS = {3: {"reading": "TEXT"}, 4: {"step_end": "TEXT", "step_index": "INTEGER"}}

ARRAYS = ("cell_voltage_v", "cell_soc")
_SCALARS = tuple(name for name in Record.model_fields if name not in ("schema_version", *ARRAYS))
RECORD_COLUMNS = (*_SCALARS, *ARRAYS)
EVENT_COLUMNS = tuple(name for name in Event.model_fields if name != "schema_version")

_scalars_of = attrgetter(*_SCALARS)


def version_of(connection: sqlite3.Connection, path: Path) -> int:
    """0 for a file that has no tables yet."""
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    refuse_newer(version, VERSION, path)
    return version


def upgrade(connection: sqlite3.Connection, version: int) -> None:
    """Bring a file from `version`, which is 0 for an empty one, to the present one. Each step is done whole or not."""
    if not version:
        with connection:
            connection.executescript(_TABLES)
    for later, columns in _ADDED_COLUMNS.items():
        if later <= version:
            continue
        additions = "".join(
            f"ALTER TABLE {table} ADD COLUMN {name} {kind};"
            for table, added in (("records", columns), ("events", _ADDED_EVENT_COLUMNS.get(later, {})))
            for name, kind in added.items()
        )
        if later == TESTS_SINCE_VERSION:
            additions += cell_tests.TABLES
        with connection:
            connection.executescript(f"BEGIN; {additions} PRAGMA user_version = {later};")
            if later == TESTS_SINCE_VERSION:
                cell_tests.write_tests(connection, cell_tests.tests_from_events(connection))


def tests_of(connection: sqlite3.Connection, version: int) -> list[cell_tests.CellTest]:
    """Of a file that may not have been upgraded."""
    if version >= TESTS_SINCE_VERSION:
        return cell_tests.stored_tests(connection)
    return cell_tests.tests_from_events(connection) if version else []


def event_selection(version: int, names: Sequence[str] = EVENT_COLUMNS) -> str:
    """Columns of `events`, likewise."""
    return _selection(_ADDED_EVENT_COLUMNS, version, names)


def record_selection(version: int, names: Sequence[str] = RECORD_COLUMNS) -> str:
    """Columns of `records`, likewise."""
    return _selection(_ADDED_COLUMNS, version, names)


def _selection(added: dict[int, dict[str, str]], version: int, names: Sequence[str]) -> str:
    missing = {name for later, columns in added.items() if later > version for name in columns}
    return ",".join("NULL" if name in missing else name for name in names)


def record_to_row(record: Record) -> tuple[Any, ...]:
    """SQLite stores NaN as NULL, and `sqlite3` passes it on in a tenth of the time that None takes."""
    scalars = [math.nan if value is None else value for value in _scalars_of(record)]
    return (*scalars, _pack(record.cell_voltage_v), _pack(record.cell_soc))


def row_to_fields(row: Sequence[Any]) -> dict[str, Any]:
    fields = dict(zip(RECORD_COLUMNS, row, strict=True))
    for name in ARRAYS:
        fields[name] = unpack(fields[name])
    for name in ("tripped", "simulated"):
        fields[name] = bool(fields[name])
    return fields


def row_to_record(row: Sequence[Any]) -> Record:
    return Record(**row_to_fields(row))


def event_to_row(event: Event) -> tuple[Any, ...]:
    fields = dict(event) | {"reading": event.reading and event.reading.model_dump_json()}
    return tuple(fields[name] for name in EVENT_COLUMNS)


def row_to_event(row: Sequence[Any]) -> Event:
    fields = dict(zip(EVENT_COLUMNS, row, strict=True))
    return Event(**fields | {"reading": fields["reading"] and TripReading.model_validate_json(fields["reading"])})


def _pack(values: Sequence[float | None] | None) -> bytes | None:
    if values is None:
        return None
    return struct.pack(f"<{len(values)}d", *[math.nan if value is None else value for value in values])


def unpack(packed: bytes | None) -> list[float | None] | None:
    if packed is None:
        return None
    return [None if math.isnan(value) else value for (value,) in struct.iter_unpack("<d", packed)]
