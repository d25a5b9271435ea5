"""A table's rows as arrays of numbers: which rows are samples, and what each field says."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bms_daemon.core.errors import InputError
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.headings import recognise, tidy
from bms_daemon.logs.reading.columns.layout import COUNTERS, TIMES, Column, Layout
from bms_daemon.logs.reading.columns.units import find_unit
from bms_daemon.logs.reading.columns.vocabulary import (
    CHARGE_STATE,
    COLUMNS,
    DISCHARGE_STATE,
    OPEN_CIRCUIT_MODE,
    SUMMARY_LABEL,
)
from bms_daemon.logs.reading.files.table import ROW, Table
from bms_daemon.logs.reading.limits import check_size
from bms_daemon.logs.reading.times.stamps import LOOKS_LIKE_STAMP, is_compact_stamp, read_stamps
from bms_daemon.logs.reading.values.labels import LabelCollector
from bms_daemon.logs.reading.values.numbers import NumberReader, is_blank
from bms_daemon.logs.reading.values.polls import PollCollector

Mask = NDArray[np.bool_]

TEXTS_KEPT = 100
MOST_IDS = 1024  # a column with more numbers the rows, and not the cells
_COMMENT = r"^\s*(#[^A-Z]|#$|~|//|```)"  # but not a spreadsheet's #N/A
NO_SAMPLE = "with no sample"
STEP_STATE = Column(-1, "Step Type", "state", 0, None)


@dataclass
class Samples:
    """The rows of a log so far. In `values`, a blank is NaN and unreadable text is infinite.

    A state is 1 for discharge, -1 for charge and 0 for any other. A step or a boot is a number that changes with it.
    In a log with no current, a state is 0 at open circuit and otherwise 1. An id is its index in `ids`.
    """

    layout: Layout
    rows: NDArray[np.int32] = field(default_factory=lambda: np.empty(0, np.int32))  # numbered on through the sheets
    values: dict[Column, Floats] = field(default_factory=dict)
    dates: dict[Column, Floats] = field(default_factory=dict)  # of the time columns that have any
    stamped: dict[Column, bool] = field(default_factory=dict)  # those with colons, and whether only one
    unreadable: dict[Column, dict[int, str]] = field(default_factory=lambda: defaultdict(dict))  # the first, by row
    sheets: dict[int, str] = field(default_factory=dict)  # by the number of rows before each
    misshapen_rows: list[int] = field(default_factory=list)
    ids: dict[Column, list[str]] = field(default_factory=lambda: defaultdict(list))
    labels: LabelCollector = field(default_factory=LabelCollector)
    polls: PollCollector = field(default_factory=PollCollector)
    has_dotted_dates: bool = False
    pause_rows: list[int] = field(default_factory=list)  # indices, set once no more rows are dropped
    unused: list[Column] = field(default_factory=list)  # read, and then found to be of no use
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, list[NDArray[np.int32]]] = field(default_factory=lambda: defaultdict(list))  # rows, by why

    def place(self, index: int) -> str:
        return self._name(self.rows[index : index + 1])

    def name_rows(self, which: Mask) -> str:
        return self._name(self.rows[which])

    def _name(self, rows: NDArray[np.int32]) -> str:
        before = max(start for start in self.sheets if start < rows[0])
        first = f"row {rows[0] - before}" + (f" of the sheet '{self.sheets[before]}'" if len(self.sheets) > 1 else "")
        return first if len(rows) == 1 else f"{len(rows):,} rows, from {first}"

    def is_date_alone(self, column: Column) -> bool:
        if column.quantity != "clock" or column not in self.dates:
            return False
        return not self.values[column][np.isfinite(self.values[column])].any()

    def drop(self, which: Mask, reason: str) -> None:
        if which.any():
            self.left_out[reason].append(self.rows[which])
            self.rows = self.rows[~which]
            for arrays in (self.values, self.dates):
                for column in arrays:
                    arrays[column] = arrays[column][~which]

    def account(self) -> list[str]:
        """The one note for all rows that are neither headings, samples nor wholly empty."""
        parts = [f"{self._name(np.sort(np.concatenate(rows)))}, {why}" for why, rows in self.left_out.items()]
        return [f"Left out {'; '.join(parts)}."] if parts else []


def collect(tables: Iterable[Table], options: ReadOptions) -> Samples:
    collector = None
    for table in tables:
        collector = collector or _Collector(table, options)
        collector.add(table)
    assert collector
    return collector.finish()


class _Collector:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._samples = Samples(table.layout)
        self._numbers = NumberReader(options.decimal, table.separator)
        self._rows: list[NDArray[np.int32]] = []
        self._values: dict[Column, list[Floats]] = defaultdict(list)
        self._dates: dict[Column, dict[int, Floats]] = defaultdict(dict)  # by chunk
        self._last_row = 0
        self._step_state = 0.0

    def add(self, table: Table) -> None:
        rows_before = self._last_row
        self._samples.sheets[rows_before] = table.sheet
        for row, is_like_sample in table.layout.rows_above.items():
            why = "above the headings" + ", though like samples (to read them, move the headings up)" * is_like_sample
            self._samples.left_out[why].append(np.array([rows_before + row], dtype=np.int32))
        self._last_row += table.layout.first_data_row
        for chunk in table.chunks:
            if chunk.is_empty():
                continue
            self._last_row = rows_before + chunk[ROW][-1]
            check_size(self._last_row - table.layout.first_data_row, len(table.layout.columns))
            chunk = chunk.with_columns(pl.col(ROW) + rows_before)
            self._samples.labels.add(chunk, table.layout)
            self._samples.polls.add(chunk, table.layout)
            if table.layout.trip_and_seq:
                chunk = self._without_trip_readings(chunk, table.layout)
            # Whatever has not become a sample is counted here, so that no rule below can lose a row.
            if len(kept := self._add_chunk(chunk, table.layout)) < len(chunk):
                self._samples.left_out[NO_SAMPLE].append(np.setdiff1d(chunk[ROW].to_numpy().astype(np.int32), kept))
        self._samples.notes += table.notes
        self._samples.misshapen_rows += table.misshapen_rows

    def finish(self) -> Samples:
        samples = self._samples
        if not sum(map(len, self._rows)):
            raise InputError("has headings but no rows of data. Export it again, with a number alone in each field.")
        samples.rows = np.concatenate(self._rows)
        for column, chunks in self._dates.items():
            parts = [chunks.get(number, np.full(len(rows), np.nan)) for number, rows in enumerate(self._rows)]
            samples.dates[column] = np.concatenate(parts)
        while self._values:  # one at a time, so that only one column is ever held twice
            column, parts = self._values.popitem()
            samples.values[column] = np.concatenate(parts)
        return samples

    def _add_chunk(self, chunk: pl.DataFrame, layout: Layout) -> NDArray[np.int32]:
        if layout.indent:
            chunk = self._without_outer_rows(chunk, layout)
        chunk = _without_remarks(chunk, layout)
        if chunk.is_empty():
            return np.empty(0, np.int32)
        values = self._read(chunk, layout)
        measured = [values[column] for column in layout.columns if column.quantity in ("current", "voltage")]
        times = [values[column] for column in layout.columns if column.quantity in TIMES]
        is_filled = ~np.logical_and.reduce([np.isnan(part) for part in (values[layout.lead], *measured, *times)])
        rows = chunk[ROW].to_numpy().astype(np.int32)
        for column, part in values.items():
            self._values[column].append(part[is_filled])
            if column != STEP_STATE and len(self._samples.unreadable[column]) < TEXTS_KEPT:
                for index in np.flatnonzero(np.isinf(part))[:TEXTS_KEPT].tolist():
                    self._samples.unreadable[column][int(rows[index])] = tidy(str(chunk[column.key][index]))
        for chunks in self._dates.values():
            if len(self._rows) in chunks:
                chunks[len(self._rows)] = chunks[len(self._rows)][is_filled]
        self._rows.append(rows[is_filled])
        return self._rows[-1]

    def _read(self, chunk: pl.DataFrame, layout: Layout) -> dict[Column, Floats]:
        values = {STEP_STATE: chunk[STEP_STATE.key].to_numpy()} if STEP_STATE.key in chunk.columns else {}
        numeric, stamps = {}, {}
        for column in layout.columns:
            fields = chunk[column.key]
            if column.quantity == "state" and layout.lead.quantity not in ("current", "dq", *COUNTERS):
                values[column] = _roughly(fields).ne_missing(OPEN_CIRCUIT_MODE).cast(pl.Float32).to_numpy()
            elif column.quantity == "state":
                values[column] = _directions(fields).to_numpy()
            elif column.quantity in (*COUNTERS, "capacity"):  # a doubt about a counter must not stop the reading
                values[column] = _roughly(fields).to_numpy()
            elif column.quantity == "id":
                values[column] = _indices(fields, self._samples.ids[column])
            elif not COLUMNS[column.quantity].dimension:
                values[column] = fields.cast(pl.String).str.strip_chars().hash().to_numpy().astype(np.float32)
            elif column.quantity in TIMES and (rows := _rows_with_stamps(fields)) is not None:
                stamps[column] = rows
                numeric[column] = fields.clone().scatter(rows, None)
            else:
                numeric[column] = fields
        values |= {column: part.to_numpy(writable=True) for column, part in self._numbers.read(numeric).items()}
        for column in layout.of("charge_current"):
            values[layout.lead] = _net_current(values[layout.lead], values[column])
        for column, rows in stamps.items():
            read = read_stamps(chunk[column.key].gather(rows), column)
            values[column][rows] = read.seconds
            self._samples.stamped[column] = self._samples.stamped.get(column, False) or read.has_two_fields
            self._samples.has_dotted_dates |= read.has_dotted_dates
            if not np.isnan(read.dates).all():
                dates = self._dates[column][len(self._rows)] = np.full(len(chunk), np.nan)
                dates[rows] = read.dates
        return values

    def _without_trip_readings(self, chunk: pl.DataFrame, layout: Layout) -> pl.DataFrame:
        """A reading that was too implausible to become a record is exported with its reason, and with no `seq`."""
        trip, seq = (chunk[str(at)] for at in layout.trip_and_seq)
        if trip.null_count() == len(trip):
            return chunk
        is_reading = ~is_blank(trip.cast(pl.String)) & is_blank(seq.cast(pl.String))
        if is_reading.any():
            why = "with a reading that tripped the channel and was not believed"
            self._samples.left_out[why].append(chunk[ROW].filter(is_reading).to_numpy().astype(np.int32))
        return chunk.filter(~is_reading)

    def _without_outer_rows(self, chunk: pl.DataFrame, layout: Layout) -> pl.DataFrame:
        """Drop the rows of cycles and steps, and hand each step's state down to its records."""
        blanks = (is_blank(chunk[str(at)].cast(pl.String)) for at in layout.indent)
        is_outer = ~chunk.select(pl.all_horizontal(blanks)).to_series()
        if layout.step_state_position is not None:
            states = _directions(chunk[str(layout.step_state_position)]).scatter((~is_outer).arg_true(), None)
            states = states.forward_fill().fill_null(self._step_state)
            self._step_state = states[-1]
            chunk = chunk.with_columns(states.alias(STEP_STATE.key))
        return chunk.filter(~is_outer)


def _net_current(discharge: Floats, charge: Floats) -> Floats:
    """The one that does not flow may be left blank."""
    net = np.where(np.isnan(discharge), 0.0, np.abs(discharge)) - np.where(np.isnan(charge), 0.0, np.abs(charge))
    return np.where(np.isnan(discharge) & np.isnan(charge), np.nan, net)


def _rows_with_stamps(fields: pl.Series) -> pl.Series | None:
    if is_compact_stamp(fields):
        return fields.is_not_null().arg_true()
    if fields.dtype != pl.String or fields.cast(pl.Float64, strict=False).null_count() == fields.null_count():
        return None
    rows = fields.str.contains(LOOKS_LIKE_STAMP).arg_true()
    return None if rows.is_empty() else rows


def _roughly(fields: pl.Series) -> pl.Series:
    numbers = fields.cast(pl.Float64, strict=False)
    if numbers.null_count() == fields.null_count():
        return numbers
    return fields.str.strip_chars().str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _indices(fields: pl.Series, ids: list[str]) -> Floats:
    """Each field's index in `ids`, to which new ones are added. NaN for a blank."""
    if len(fields) > 1 and fields.eq_missing(fields[0]).all():
        return np.repeat(_indices(fields.head(1), ids), len(fields))
    spellings = fields.drop_nulls().unique(maintain_order=True).head(MOST_IDS + 1)
    names = [tidy(text).removesuffix(".0") for text in spellings.cast(pl.String)] if len(ids) <= MOST_IDS else []
    ids += [name for name in dict.fromkeys(names) if name and name not in ids]
    if not names or len(ids) > MOST_IDS:
        return np.full(len(fields), np.nan)
    indices = pl.Series([ids.index(name) if name else None for name in names], dtype=pl.Float32)
    return fields.replace_strict(spellings, indices, default=None, return_dtype=pl.Float32).to_numpy()


def _directions(states: pl.Series) -> pl.Series:
    text = pl.first().cast(pl.String).str.strip_chars().str.to_lowercase()
    direction = pl.when(text.str.contains(DISCHARGE_STATE)).then(1).when(text.str.contains(CHARGE_STATE)).then(-1)
    return states.to_frame().select(direction.otherwise(0).cast(pl.Float32)).to_series()


def _may_head(column: Column, text: str) -> bool:
    if column.heading != f"column {column.position + 1}":
        return column.heading.casefold() == text.casefold()
    return not (meaning := recognise(text)) or COLUMNS[meaning.quantity].dimension == COLUMNS[column.quantity].dimension


def _without_remarks(chunk: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Drop comments, totals and repeated headings. Other headings mean that another table has begun."""
    if chunk["0"].dtype == pl.String:
        is_remark = chunk["0"].str.contains(f"{_COMMENT}|{SUMMARY_LABEL}").fill_null(False)
        if is_remark.any():  # a spreadsheet fills a column that is too narrow with #
            is_remark &= ~(chunk["0"].str.contains("^###+$") & chunk[layout.lead.key].is_not_null())
            chunk = chunk.filter(~is_remark)
    texts = chunk[layout.lead.key]
    if texts.dtype != pl.String:
        return chunk
    words = texts.filter(texts.str.contains(r"^[^\d]+$")).unique(maintain_order=True).head(TEXTS_KEPT)
    dimension = COLUMNS[layout.lead.quantity].dimension
    headings = [word for word in words if recognise(word) or find_unit(dimension, word) or word == layout.lead.heading]
    for row in chunk.filter(texts.is_in(headings)).head(TEXTS_KEPT).iter_rows(named=True):
        found = {column: tidy(str(row[column.key] or "")) for column in layout.columns if not column.is_guess}
        is_units = not any(recognise(text) for column, text in found.items() if column.quantity in TIMES)  # such as mA
        if not is_units and not all(_may_head(column, text) for column, text in found.items()):
            raise InputError(f"row {row[ROW]}: a table with other columns begins. Put it in a file of its own.")
    return chunk.filter(~texts.is_in(headings).fill_null(False)) if headings else chunk
