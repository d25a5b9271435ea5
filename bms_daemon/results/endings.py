"""How each step ended, as a daemon's own records tell: by its text, by the step after it, and by a trip."""

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.runs import Mask, Rows
from bms_daemon.results.trace import Trace

LAST_ROWS = 3  # a procedure's step ends on two readings of three
MET_V = 0.002
STRING_RATIO = 1.9  # to a step's voltage, which is one cell's

_PROCEDURE_STEP = r"(?i)^((discharge|charge|hold) at|follow) "
_END_VOLTAGE = re.compile(r"(?i) (?:until|or|for) ([\d.]{1,20}(?:e[-+]?\d{1,2})?) ?(m?)v\b")


@dataclass(frozen=True)
class Endings:
    """An entry for each step."""

    is_known: Mask  # it is a procedure's, under load
    until_v: Floats  # the voltage that its text names, or NaN
    is_met: Mask  # it reached that voltage
    is_broken_off: Mask  # nothing but that voltage could end it, and it ended elsewhere
    is_tripped: Mask  # a trip ended it


def find_endings(trace: Trace, steps: Steps, table: pl.DataFrame) -> Endings:
    texts = table["step_name"].fill_null("")
    is_known = texts.str.contains(_PROCEDURE_STEP).to_numpy() & ~steps.is_rest
    known = texts.filter(is_known).unique()
    until_v = texts.replace_strict(known, [*map(_end_voltage_v, known)], default=np.nan, return_dtype=pl.Float64)
    until = until_v.to_numpy()

    rows = np.maximum(steps.lasts[:, None] - np.arange(LAST_ROWS), steps.starts[:, None])
    cells_v = trace.log.cell_voltage_v
    last_v = trace.voltage_v[rows] if cells_v is None else cells_v[rows].reshape(len(rows), -1)
    lowest_v, highest_v = np.fmin.reduce(last_v, axis=1), np.fmax.reduce(last_v, axis=1)
    until = np.where(lowest_v < STRING_RATIO * until, until, np.nan)  # a string whose cells were not measured
    charges = (table["charge_ah"] > table["discharge_ah"]).to_numpy()
    is_met = np.where(charges, highest_v >= until - MET_V, lowest_v <= until + MET_V)

    index = pl.col("step_index").cast(pl.Int64, strict=False)
    moves_on = (index.shift(-1).backward_fill() > index).over("test").fill_null(False)
    has_moved_on = table.select(moves_on).to_series().to_numpy() & is_known
    is_open = ~is_met & ~has_moved_on
    has_one_end = (texts.str.count_matches(r"(?i) (or until|or for|until|for|or) ") == 1).to_numpy()
    has_one_end = has_one_end & ~texts.str.contains("(?i)^follow ").to_numpy()  # which also ends with its file
    trips = trip_rows(trace)
    # The output goes off within a poll or two of the record that tripped.
    is_near_trip = np.searchsorted(trips, steps.lasts + 1, "right") > np.searchsorted(trips, rows[:, -1])
    is_broken_off = is_open & has_one_end & ~np.isnan(until)
    return Endings(is_known, until, is_met, is_broken_off, is_open & is_near_trip & ~steps.is_rest)


def trip_rows(trace: Trace) -> Rows:
    """The first row of each trip."""
    if (tripped := trace.label("tripped")) is None:
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero(tripped.fill_null(False).to_numpy() & trace.label_changes("tripped"))


def _end_voltage_v(text: str) -> float:
    match = _END_VOLTAGE.search(text)
    try:
        return float(match[1]) * (1e-3 if match[2] else 1.0) if match else np.nan
    except ValueError:
        return np.nan
