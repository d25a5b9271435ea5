"""How each step ended, as a daemon's own records tell: by its text, by the step after it, and by a trip."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.runs import Mask, Rows
from bms_daemon.results.step_order import StepOrder, find_order
from bms_daemon.results.trace import Trace

LAST_ROWS = 3  # a procedure's step ends on two readings of three
MET_V = 0.002
FULL_SHARE = 0.99  # of the charge of a like step or half-cycle
TAPER_BAND_V, TAPERED_SHARE = 0.02, 0.9  # it also ends this near its voltage, if the instrument cuts the current there
STRING_RATIO = 1.9  # to a step's voltage, which is one cell's: more is a string whose cells were not measured

_PROCEDURE_STEP = r"(?i)^((discharge|charge|hold) at|follow) "
_END_VOLTAGE = re.compile(r"(?i) (?:until|or|for) (?:(below|above|[<>]) ?)?([\d.]{1,20}(?:e[-+]?\d{1,2})?) ?(m?)v\b")
_PERIOD = r"(?i) ?\([^()]* period ?\)$"
_SIDES = {"below": "discharge", "<": "discharge", "above": "charge", ">": "charge"}  # the steps that head there


@dataclass(frozen=True)
class Endings:
    """An entry for each step."""

    order: StepOrder
    is_known: Mask  # it is a procedure's, under load
    until_v: Floats  # the voltage that its text names, or NaN
    is_met: Mask  # it reached that voltage
    is_broken_off: Mask  # nothing but that voltage could end it, and it ended elsewhere
    is_tripped: Mask  # a trip ended it
    is_cut: Mask  # it moved less than the others of its text
    ends_repeat: Mask  # and the procedure went straight on past the rest of a repeat, as at its `until`


def find_endings(trace: Trace, steps: Steps, table: pl.DataFrame) -> Endings:
    texts = table["step_name"].fill_null("").str.replace(_PERIOD, "")
    is_known = texts.str.contains(_PROCEDURE_STEP).to_numpy() & ~steps.is_rest
    known = texts.filter(texts.str.contains(_PROCEDURE_STEP)).unique()
    until_v = texts.replace_strict(known, [*map(_end_voltage_v, known)], default=np.nan, return_dtype=pl.Float64)
    stated_v = until_v.to_numpy()

    rows = np.maximum(steps.lasts[:, None] - np.arange(LAST_ROWS), steps.starts[:, None])
    cells_v = trace.log.cell_voltage_v
    last_v = trace.voltage_v[rows] if cells_v is None else cells_v[rows].reshape(len(rows), -1)
    lowest_v, highest_v = np.fmin.reduce(last_v, axis=1), np.fmax.reduce(last_v, axis=1)
    until = np.where(is_known & (lowest_v < STRING_RATIO * stated_v), stated_v, np.nan)
    charges = (table["charge_ah"] > table["discharge_ah"]).to_numpy()
    is_met = np.where(charges, highest_v >= until - MET_V, lowest_v <= until + MET_V)

    peak_a = np.maximum.reduceat(np.abs(trace.log.current_a), steps.starts)
    is_tapered = np.abs(np.where(charges, highest_v, lowest_v) - until) < TAPER_BAND_V
    is_tapered &= np.abs(trace.log.current_a[steps.lasts]) < TAPERED_SHARE * peak_a

    has_one_end = (texts.str.count_matches(r"(?i) (or until|or for|until|for|or) ") == 1).to_numpy()
    has_one_end = has_one_end & ~texts.str.contains("(?i)^follow ").to_numpy()  # which also ends with its file
    awaits_voltage = has_one_end & ~np.isnan(stated_v)
    order = find_order(table, trace.labels_at(steps.starts)["block_path"], awaits_voltage & ~is_met)
    # A `skip` or a `goto` switches off for a poll. The voltage of a block's `until` leads straight on.
    is_left = awaits_voltage & ~is_tapered & order.is_followed_by_pause
    has_moved_on = order.moves_on & is_known & ~is_left
    is_open = ~is_met & ~has_moved_on
    trips = trip_rows(trace)
    # The output goes off within a poll or two of the record that tripped.
    is_near_trip = np.searchsorted(trips, steps.lasts + 1, "right") > np.searchsorted(trips, rows[:, -1])
    moved_ah = pl.col("charge_ah") + pl.col("discharge_ah")
    is_cut = table.select(moved_ah < FULL_SHARE * moved_ah.median().over("test", "step_name")).to_series().to_numpy()
    return Endings(
        order=order,
        is_known=is_known,
        until_v=until,
        is_met=is_met,
        is_broken_off=is_open & has_one_end & ~np.isnan(until),
        is_tripped=is_open & is_near_trip & ~steps.is_rest,
        is_cut=is_cut,
        ends_repeat=is_cut & has_moved_on & order.leaps,
    )


def trip_rows(trace: Trace) -> Rows:
    """The first row of each trip."""
    if (tripped := trace.label("tripped")) is None:
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero(tripped.fill_null(False).to_numpy() & trace.label_changes("tripped"))


def _end_voltage_v(text: str) -> float:
    """The one that its current drives the cell to. A step may name one on the other side too."""
    verb = text.partition(" ")[0].lower()
    for side, number, milli in _END_VOLTAGE.findall(text):
        if not side or _SIDES[side.lower()] == verb or (verb == "follow" and _SIDES[side.lower()] == "discharge"):
            with suppress(ValueError):
                return float(number) * (1e-3 if milli else 1.0)
    return np.nan
