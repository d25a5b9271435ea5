"""A `Log` straight from a journal: the same as that of its export, in a fraction of the time.

Fetching a value from SQLite costs far more than comparing it there. So only the measurements are fetched for each
record, and the labels once for each run of records that share them.
"""

import sqlite3
from array import array
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.journal import schema
from bms_daemon.journal.connecting import connect
from bms_daemon.journal.reading import RecordRange, Row, Span
from bms_daemon.logs.log import Floats, Log
from bms_daemon.logs.reading.values.polls import VARYING_STEP

_MEASURED = ("time_s", "current_a", "voltage_v", "temperature_c")
_MOVED = ("step_ah", "step_wh")
_LABELS: dict[str, Any] = {
    **dict.fromkeys(("step", "step_index"), pl.Categorical),
    "cycle": pl.Int32,
    **dict.fromkeys(("test", "cell_id"), pl.Categorical),
    "tripped": pl.Boolean,
    "block_path": pl.Categorical,
    "block_capacity_ah": pl.Float64,
    "step_end": pl.Categorical,
}
_SHARED = ("boot", *(name for name in _LABELS if name != "step_end"))
_RUN = {name: pl.String if kind is pl.Categorical else kind for name, kind in _LABELS.items()} | {
    "boot": pl.String,
    "rows": pl.Int64,
    **{f"{end}_{name}": pl.Float64 for end in ("first", "last") for name in _MOVED},
}


def log_of(records: RecordRange, has_labels: bool) -> Log:
    columns, table = _fetch(records, records.step_ends() if has_labels else {})
    if table.is_empty():
        raise InputError(f"{records.path}: the full journal has just deleted these records.")
    counts = table["rows"].to_numpy()
    starts = np.cumsum(counts) - counts
    fields: dict[str, Any] = {name: columns.floats(name) for name in (*_MEASURED, *_MOVED)}
    for name in _MOVED:
        fields[name][starts] = table[f"first_{name}"].to_numpy()
        fields[name][starts + counts - 1] = table[f"last_{name}"].to_numpy()
    fields["cell_voltage_v"] = columns.cell_voltages()
    fields |= {name: None for name in ("temperature_c", *_MOVED) if np.isnan(fields[name]).all()}
    if columns.has("polls"):
        varies = table["step"].str.contains(VARYING_STEP).fill_null(False).to_numpy()
        fields["polls"] = np.nan_to_num(columns.floats("polls"), copy=False).astype(np.int32)
        fields["is_unpaired"] = np.repeat(varies, counts) & (fields["polls"] > 1)
    restarts = starts[(table["boot"] != table["boot"].shift()).fill_null(False).to_numpy()]
    return Log("", gap_rows=tuple(restarts.tolist()), labels=_labels(table) if has_labels else None, **fields)


def _fetch(records: RecordRange, step_ends: dict[int, str]) -> tuple["_Columns", pl.DataFrame]:
    """The measurements, and a row for each run."""

    def runs_of(span: Span) -> list[tuple[Span, Row]]:
        with connect(records.path) as connection:
            return list(_runs(connection, span, records.version))

    columns, tables = _Columns(), []
    finder = ThreadPoolExecutor(1)  # SQLite searches without the interpreter's lock
    try:
        with connect(records.path) as connection:
            for parts in finder.map(runs_of, records.spans):
                runs = [
                    run | {"rows": rows, "step_end": step_ends.get(run["last_id"])}
                    for part, run in parts
                    if (rows := columns.add(connection, part, run))
                ]
                tables.append(pl.DataFrame({name: [run[name] for run in runs] for name in _RUN}, _RUN, strict=False))
    finally:
        finder.shutdown(cancel_futures=True)
    return columns, pl.concat(tables, rechunk=True)


def _runs(connection: sqlite3.Connection, span: Span, version: int) -> Iterator[tuple[Span, Row]]:
    """Each part of the span whose records have the same labels; with those, and what had moved at its two ends."""
    polls = schema.record_selection(version, ["polls"])
    shared = f"{schema.record_selection(version, _SHARED)}, {polls} NOT NULL, length(cell_voltage_v)"
    names, moved = (*_SHARED, "has_polls", "cell_bytes"), schema.record_selection(version, _MOVED)
    differs = f"AND ({shared}) IS NOT ({','.join('?' * len(names))}) ORDER BY id LIMIT 1"
    first = span.select(connection, f"id,{moved},{shared}", "ORDER BY id LIMIT 1").fetchone()
    while first:
        first_id, first_ah, first_wh, *values = first
        rest = span._replace(ids=range(first_id, span.ids.stop))
        first = rest.select(connection, f"id,{moved},{shared}", differs, values).fetchone()
        part = span._replace(ids=range(first_id, first[0] if first else span.ids.stop))
        if last := part.select(connection, f"id,{moved}", "ORDER BY id DESC LIMIT 1").fetchone():
            ends = dict(zip(("last_id", "last_step_ah", "last_step_wh"), last, strict=True))
            ends |= {"first_step_ah": first_ah, "first_step_wh": first_wh}
            yield part, dict(zip(names, values, strict=True)) | span.amended | ends


class _Columns:
    """Each grows in place, so none is ever held twice."""

    def __init__(self) -> None:
        self._rows = 0
        self._arrays: dict[str | int, array[float]] = {}  # a cell's by its number

    def add(self, connection: sqlite3.Connection, part: Span, run: Row) -> int:
        """Returns the number of records."""
        names = (*_MEASURED, *(("polls", *_MOVED) if run["has_polls"] else ()))
        selection = ",".join(names)
        cells, values = (run["cell_bytes"] or 0) // 8, {}
        if cells:
            rows = part.select(connection, f"{selection},cell_voltage_v").fetchall()
            cell_v = np.frombuffer(b"".join(row[-1] for row in rows), "<f8").reshape(-1, cells)
            values, numbers = dict(enumerate(cell_v.T)), chain.from_iterable(row[:-1] for row in rows)
        else:
            numbers = chain.from_iterable(part.select(connection, selection))
        block = np.fromiter(numbers, np.float64).reshape(-1, len(names))  # None becomes NaN
        for name, column in (*zip(names, block.T, strict=True), *values.items()):
            self._filled(name).frombytes(np.asarray(column, np.float64).tobytes())
        self._rows += len(block)
        return len(block)

    def has(self, name: str) -> bool:
        return name in self._arrays

    def floats(self, name: str | int) -> Floats:
        """Call it once for each."""
        self._filled(name)
        return np.frombuffer(self._arrays.pop(name), np.float64)

    def cell_voltages(self) -> Floats | None:
        cells = sum(isinstance(name, int) for name in self._arrays)
        if cells < 2:
            return None
        cell_v = np.empty((self._rows, cells), order="F")  # memory is taken up as each column is given back
        for cell in range(cells):
            cell_v[:, cell] = self.floats(cell)
        return cell_v

    def _filled(self, name: str | int) -> "array[float]":
        """With NaN for the records that had none."""
        column = self._arrays.setdefault(name, array("d"))
        column.extend(array("d", [np.nan]) * (self._rows - len(column)))
        return column


def _labels(runs: pl.DataFrame) -> pl.DataFrame:
    """For each record, less the columns that are empty."""
    runs = runs.with_columns(pl.col("step").str.strip_chars())
    labels = runs.select(pl.col(name).cast(kind) for name, kind in _LABELS.items())
    # A step's end is on its last record alone, so each run is given twice: without it, and then with it.
    both = pl.concat([labels.with_columns(step_end=pl.lit(None, pl.Categorical)), labels])
    counts = runs["rows"].to_numpy()
    rows = np.repeat(np.arange(len(runs), dtype=np.uint32), counts)
    rows[np.cumsum(counts) - 1] += len(runs)
    return both.select(column.name for column in both if column.null_count() < len(column))[rows]
