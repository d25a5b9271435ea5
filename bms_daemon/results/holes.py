"""Intervals that are far longer than the logger's habit explains."""

import numpy as np
import polars as pl

from bms_daemon.logs.gaps import GAP_RATIO, GAP_S
from bms_daemon.logs.log import Floats
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.runs import Mask, Rows, run_of
from bms_daemon.results.trace import Trace

NEIGHBOURS = 5  # intervals on each side that show how often rows were being logged
STEADY_GAP_RATIO, STEADY_GAP_S = 4.0, 120.0  # where rows come at one period on both sides
EVEN_RATIO = 1.25  # between the quartiles of values that are all alike
JITTER = 0.05  # of an interval, or of a current
PERIOD_ROWS = 4  # so many equal intervals running are by design
LEAST_TRIGGER_V = 0.001


def find_holes(trace: Trace, steps: Steps) -> tuple[Rows, Floats]:
    """The rows that end one, and the interval that is usual there."""
    rows, usual_s = _long_intervals(trace)
    step = run_of(rows, steps.starts)
    # A thinned step's rows say how often it was sampled, so no habit of the logger excuses a hole in it.
    is_steady_load = ~(steps.is_rest | steps.is_dynamic)[step] & ~trace.is_thinned(rows)
    inside = np.flatnonzero((rows > steps.starts[step]) & is_steady_load)
    is_due = np.zeros(len(rows), dtype=bool)
    is_due[inside] = _is_slow_logging(trace, steps, rows[inside])
    for own in np.split(inside, np.flatnonzero(np.diff(step[inside])) + 1) if len(inside) else ():
        trigger_v = _trigger_v(trace, slice(steps.starts[step[own[0]]], steps.lasts[step[own[0]]] + 1))
        is_due[own] |= np.abs(trace.voltage_v[rows[own]] - trace.voltage_v[rows[own] - 1]) < EVEN_RATIO * trigger_v
    return rows[~is_due], usual_s[~is_due]


def skips_steps(trace: Trace, rows: Rows) -> Mask:
    """Whether the log's numbers of step or cycle pass over some at each of these rows, as they do nowhere else."""
    if not len(rows) or not trace.log.is_instantaneous:
        return np.zeros(len(rows), dtype=bool)

    def moves(rows: Rows) -> pl.DataFrame:
        before, after = (trace.labels_at(at).cast({"step_index": pl.Int64}, strict=False) for at in (rows - 1, rows))
        steps, cycles = (after[name] - before[name] for name in ("step_index", "cycle"))
        return pl.DataFrame({"from": before["step_index"], "steps": steps, "cycles": cycles}).fill_null(0)

    elsewhere = np.setdiff1d(np.flatnonzero(trace.label_changes("step_index", "cycle"))[1:], rows)
    usual = moves(elsewhere).unique().with_columns(is_usual=True)
    steps, cycles = pl.col("steps"), pl.col("cycles")
    skips = (steps > 1) | (cycles > 1) | ((steps == 0) & (cycles > 0))
    found = moves(rows).join(usual, ["from", "steps", "cycles"], "left", maintain_order="left")
    is_skip = found.select(skips & pl.col("is_usual").is_null()).to_series().to_numpy()
    return np.asarray(is_skip & ~trace.label_changes("test", "cell_id")[rows])


def _is_slow_logging(trace: Trace, steps: Steps, rows: Rows) -> Mask:
    """A cycler may log a step's start quickly, and then a steady current or a hold only now and then."""
    if not len(rows) or not trace.log.is_instantaneous:
        return np.zeros(len(rows), dtype=bool)
    long = np.flatnonzero(trace.interval_s > GAP_S)
    long = long[~steps.is_rest[run_of(long, steps.starts)]]
    period_s, runs = 0.0, long[: 1 - PERIOD_ROWS][long[PERIOD_ROWS - 1 :] - long[: 1 - PERIOD_ROWS] == PERIOD_ROWS - 1]
    if len(runs):
        intervals_s = trace.interval_s[runs[:, None] + np.arange(PERIOD_ROWS)]
        period_s = intervals_s[np.ptp(intervals_s, axis=1) < JITTER * intervals_s[:, 0]].max(initial=0.0)
    current_a, is_taper = trace.log.current_a, trace.is_taper[rows]
    is_steady = np.abs(current_a[rows] - current_a[rows - 1]) < JITTER * np.abs(current_a[rows])
    most_s = np.where(is_taper, max(period_s, STEADY_GAP_S), period_s * is_steady)
    return np.asarray(trace.interval_s[rows] <= (1 + JITTER) * most_s)


def _trigger_v(trace: Trace, rows: slice) -> float:
    """The change of voltage at which a step's rows were logged, or 0 if they were logged by the clock."""
    intervals_s, changes_v = trace.interval_s[rows][1:], np.abs(np.diff(trace.voltage_v[rows]))
    if len(intervals_s) < 2 * NEIGHBOURS:
        return 0.0
    (short_s, long_s), (small_v, large_v) = (np.quantile(values, [0.25, 0.75]) for values in (intervals_s, changes_v))
    is_triggered = small_v >= LEAST_TRIGGER_V and large_v < EVEN_RATIO * small_v and long_s > EVEN_RATIO**2 * short_s
    return float(large_v) if is_triggered else 0.0


def _long_intervals(trace: Trace) -> tuple[Rows, Floats]:
    """The rows that end an interval far longer than is usual on either side, and what is usual there."""
    rows = np.flatnonzero(trace.interval_s > 0)
    interval_s = trace.poll_s[rows]
    if len(rows) <= NEIGHBOURS:
        return rows[:0], interval_s[:0]
    padded_s = np.pad(interval_s, NEIGHBOURS, mode="reflect")
    shortest_s = np.minimum(padded_s[NEIGHBOURS - 2 : -NEIGHBOURS - 2], padded_s[NEIGHBOURS + 2 : 2 - NEIGHBOURS])
    np.minimum(shortest_s, padded_s[NEIGHBOURS - 1 : -NEIGHBOURS - 1], out=shortest_s)
    at = np.flatnonzero((trace.interval_s > GAP_S)[rows] & (interval_s > STEADY_GAP_RATIO * shortest_s))
    sides = np.lib.stride_tricks.sliding_window_view(padded_s, NEIGHBOURS)
    before_s, after_s = np.median(sides[at], axis=1), np.median(sides[at + NEIGHBOURS + 1], axis=1)
    usual_s = np.maximum(before_s, after_s)
    is_steady = (np.abs(before_s - after_s) < 0.1 * usual_s) & (trace.interval_s[rows[at]] > STEADY_GAP_S)
    ratio = np.where(is_steady, STEADY_GAP_RATIO, GAP_RATIO)
    is_hole = interval_s[at] > ratio * usual_s
    return rows[at[is_hole]], usual_s[is_hole]
