"""Rows that a faulty meter or logger wrote, and what they show of it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bms_daemon.logs.flags import flagged_runs
from bms_daemon.logs.gaps import GAP_RATIO, GAP_S
from bms_daemon.logs.log import Log, rows_of
from bms_daemon.logs.strays import stray_current_rows
from bms_daemon.results.runs import Mask, Rows
from bms_daemon.results.trace import Trace

SAME_LOAD_SHARE = 0.1  # of the current
REST_SHARE = 0.15  # of the voltage: how far it may move from one load to the next, across a rest
DRIVEN_SHARE = 0.002  # of the voltage
SLOPE_ROWS = 3
FROZEN_SHARE = 0.05  # of the span of voltage


def without_stray_currents(log: Log) -> Log:
    rows = stray_current_rows(log.current_a, log.voltage_v)
    if log.polls is not None:  # beside means, a true sample may stand alone, and a mean has no voltage of its own
        rows = rows[log.polls[rows] == 0]
    if not len(rows):
        return log
    current_a = log.current_a.copy()
    current_a[rows] = current_a[rows - 1]
    note = (
        f"{len(rows):,} lone row(s) have a huge current that the voltage does not follow, the first "
        f"{log.current_a[rows[0]]:.5g} A at {log.time_s[rows[0]]:.0f} s. The current before each was used."
    )
    return replace(log, current_a=current_a, notes=(*log.notes, note))


def without_blind_rows(log: Log) -> Log:
    """A long run of rows with exactly no current may hide a load. It is then judged as a hole is."""
    log = _without(log, *_dead_runs(log), "where both current and voltage drop out")
    return _without(log, *_unmetered_runs(log), "where the current drops out while the voltage shows the load")


def frozen_readings(trace: Trace) -> Iterator[str]:
    """A logger that repeats its last reading: the voltage stops dead on a slope, and later leaps."""
    log = trace.log
    is_repeat = np.append(False, (np.diff(log.voltage_v) == 0) & (np.diff(log.current_a) == 0))
    if log.polls is not None:
        is_repeat &= log.polls <= 1
    starts, ends = _long_runs(log, is_repeat & (np.abs(log.current_a) > trace.rest_a))
    before, least_v = np.maximum(starts[:, None] - np.arange(1, SLOPE_ROWS + 1), 1), FROZEN_SHARE * trace.span_v
    with np.errstate(divide="ignore", invalid="ignore"):
        slopes_v_per_s = np.abs(log.voltage_v[before] - log.voltage_v[before - 1]) / trace.interval_s[before]
    is_frozen = slopes_v_per_s.min(axis=1) * (log.time_s[ends] - log.time_s[starts]) > least_v
    is_frozen &= (starts > SLOPE_ROWS) & (np.abs(log.voltage_v[ends] - log.voltage_v[starts]) > least_v)
    if is_frozen.any():
        first = is_frozen.argmax()
        yield (
            f"Current and voltage stand still under load {np.count_nonzero(is_frozen):,} time(s), first from "
            f"{log.time_s[starts[first] - 1]:.0f} to {log.time_s[ends[first] - 1]:.0f} s. "
            "If the logger had frozen, the charge counted there is wrong."
        )


def _dead_runs(log: Log) -> tuple[Rows, Rows]:
    is_blank = np.isnan(log.voltage_v)
    starts, ends = _long_runs(log, is_blank & (log.current_a == 0) & (is_blank.mean() <= 0.5))  # or it is seldom logged
    if log.labels is None or "step_index" not in log.labels:
        return starts, ends
    # Some programs write 0 V for each step that is a rest.
    index, before_v = log.labels["step_index"], log.voltage_v[starts - 1]
    is_step = (index[starts].ne_missing(index[starts - 1]) & index[ends].ne_missing(index[starts])).to_numpy()
    is_step = is_step & index[starts].eq_missing(index[ends - 1]).to_numpy()
    is_rest = is_step & (np.abs(log.voltage_v[ends] - before_v) < REST_SHARE * np.abs(before_v))
    return starts[~is_rest], ends[~is_rest]


def _unmetered_runs(log: Log) -> tuple[Rows, Rows]:
    """Between two rows of one load, the voltage goes on as that drives it. In a rest it would turn back."""
    starts, ends = _long_runs(log, log.current_a == 0)
    load_a, voltage_v = log.current_a[starts - 1], log.voltage_v
    is_unmetered = np.abs(log.current_a[ends] - load_a) < SAME_LOAD_SHARE * np.abs(load_a)
    middles, least_v = (starts + ends) // 2, DRIVEN_SHARE * np.abs(voltage_v[starts - 1])
    for earlier, later in ((starts - 1, middles), (middles, ends - 1)):
        is_unmetered &= np.sign(load_a) * (voltage_v[earlier] - voltage_v[later]) > least_v
    return starts[is_unmetered], ends[is_unmetered]


def _long_runs(log: Log, flags: Mask) -> tuple[Rows, Rows]:
    """The first row of each, and the row after it. Those at an end of the log are left out."""
    starts, ends = flagged_runs(flags)
    is_long = (ends - starts >= GAP_RATIO) & (log.time_s[ends - 1] - log.time_s[starts] > GAP_S)
    is_long &= (starts > 0) & (ends < len(flags))
    return starts[is_long], ends[is_long]


def _without(log: Log, starts: Rows, ends: Rows, why: str) -> Log:
    if not len(starts):
        return log
    edges = np.zeros(len(log.time_s), dtype=np.int8)
    edges[starts], edges[ends] = 1, -1
    rows = np.flatnonzero(np.cumsum(edges, dtype=np.int8) == 0)
    note = f"Left out {(ends - starts).sum():,} rows from {log.time_s[starts[0]]:.0f} s, {why}."
    gap_rows = tuple(np.searchsorted(rows, log.gap_rows).tolist())
    labels = None if log.labels is None else log.labels[rows]
    return replace(rows_of(log, rows), gap_rows=gap_rows, labels=labels, notes=(*log.notes, note))
