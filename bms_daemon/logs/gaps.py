"""Holes in a log's time, and which of them are gaps: those in which charge may have moved unseen."""

from typing import NamedTuple

import numpy as np

from bms_daemon.logs.log import Floats, Log
from bms_daemon.logs.runs import Mask, Rows, flagged_runs, thinned

HOLE_RATIO = 4.0  # to the intervals on either side
SHORTEST_GAP_S = 20.0
BRIEF_S, BRIEF_RATIO = 120.0, 10.0  # so short a hole has to lack more rows
JITTER = 0.05  # of an interval, or of a current
REPEATS = 3  # of an interval, for it to be the logger's habit
IDLE_SHARE = 0.02  # of the largest current; less may be a sensor's offset
TAIL_SHARE = 0.2  # likewise, at the end of a hold
# Shares of the log's span of voltage:
SAME_VOLTAGE = 0.01
LEAST_RELAXATION, MOST_RELAXATION = 0.15, 0.6
MOST_SELF_DISCHARGE = 0.05
NOISE_SHARE = 0.002  # of the voltage
DAY_S = 86400.0


class Holes(NamedTuple):
    """Each by the row that ends it."""

    gaps: Rows
    rests: Rows  # as only the voltage shows
    sparse_rests: Rows  # as the step's own time or the logger's habit shows


def long_intervals(interval_s: Floats, poll_s: Floats, shortest_s: float) -> tuple[Rows, Floats]:
    """Those far longer than is usual on both sides, since a cycler logs a pulse faster than a rest; and what is usual.

    `poll_s` is how far apart the samples were, which is less than the interval where a row stands for several.
    """
    rows = np.flatnonzero(interval_s > shortest_s)
    if not len(rows):
        return rows, poll_s[rows]
    moving = np.flatnonzero(interval_s > 0)
    padded_s, at = np.pad(poll_s[moving], 3, constant_values=np.nan), np.searchsorted(moving, rows) + 3

    def median_s(side: int) -> Floats:
        first, second, third = (padded_s[at + side * away] for away in (1, 2, 3))
        return np.asarray(np.fmax(np.fmin(first, second), np.fmin(np.fmax(first, second), third)))

    usual_s = np.fmax(median_s(-1), median_s(1))
    is_long = poll_s[rows] > HOLE_RATIO * usual_s
    return rows[is_long], usual_s[is_long]


def find_holes(log: Log) -> Holes:
    interval_s = np.diff(log.time_s, prepend=log.time_s[0])
    poll_s = log.poll_s(interval_s)
    rows, usual_s = long_intervals(interval_s, poll_s, SHORTEST_GAP_S)
    is_hole = (interval_s[rows] > BRIEF_S) | (poll_s[rows] > BRIEF_RATIO * usual_s)
    rows, usual_s, named = rows[is_hole], usual_s[is_hole], np.array([row for row in log.gap_rows if row], np.intp)
    if not len(rows) and not len(named):
        return Holes(rows, rows, rows)
    cell = _Cell(log)
    # A daemon's step with a period says how often it was sampled, so no habit excuses a hole in it.
    has_habit = np.ones(len(rows), dtype=bool) if log.polls is None else log.polls[rows] == 0
    is_lost = ~(has_habit & _is_sparse_load(log, cell, interval_s, rows))
    rows, usual_s, has_habit = rows[is_lost], usual_s[is_lost], has_habit[is_lost]

    rests, rested = cell.is_idle[rows], cell.is_idle[rows - 1]
    is_calm = cell.relaxes(rows)
    is_plausible = is_calm | (interval_s[rows] <= BRIEF_S) | (~rests & (cell.driven_v(rows) > 0))
    beside_rest = np.flatnonzero((interval_s > SHORTEST_GAP_S) & (cell.is_idle | np.roll(cell.is_idle, 1)))
    is_known = (
        has_habit & (rests | rested) & _is_habit(poll_s, beside_rest, rows, len(flagged_runs(cell.is_idle)[0]) / 4)
    )
    has_ended = rested | cell.is_at_cut_off(rows - 1)
    if log.step_time_s is not None:
        begun_s = np.minimum(log.step_time_s[rows], interval_s[rows])
        loaded_s = np.where(rests, 0, begun_s) + np.where(rested, 0, interval_s[rows] - begun_s)
        is_known |= (rests ^ rested) & (loaded_s <= 2 * usual_s)
    is_known &= is_plausible
    is_rest = ~is_known & rests & has_ended & is_calm
    # A cycler that pauses in a rest only makes it longer. A daemon that was away cannot say what happened.
    is_paused_rest = log.is_instantaneous & cell.is_idle[named] & cell.is_idle[named - 1] & cell.relaxes(named)
    gaps = np.union1d(rows[~is_known & ~is_rest], named[~is_paused_rest])
    return Holes(gaps, np.setdiff1d(rows[is_rest], gaps), np.setdiff1d(np.r_[rows[is_known], named], gaps))


def idle_rows(current_a: Floats) -> Mask:
    size_a = np.abs(current_a)
    return np.asarray(size_a <= IDLE_SHARE * size_a.max())


def is_same_load(current_a: Floats, rows: Rows, others: Rows) -> Mask:
    return np.abs(current_a[rows] - current_a[others]) < JITTER * np.abs(current_a[rows])


def _is_sparse_load(log: Log, cell: "_Cell", interval_s: Floats, rows: Rows) -> Mask:
    """A cycler may log a steady step at its two ends alone, by change of voltage, or quickly only at its start."""
    around = np.clip(rows[:, None] + np.array([-3, -2, -1, 1, 2]), 1, len(interval_s) - 1)
    is_alone = ~is_same_load(log.current_a, around[:, [0, -1]], rows[:, None]).any(axis=1) & ~cell.is_idle[rows]
    is_due = (cell.driven_v(rows) > 0) & (cell.driven_v(rows) < (1 + 5 * JITTER) * cell.driven_v(around).min(axis=1))
    under_load = np.flatnonzero((interval_s > SHORTEST_GAP_S) & ~cell.is_idle & ~np.roll(cell.is_idle, 1))
    is_usual = _is_habit(interval_s, under_load, rows)
    is_held = np.abs(cell.driven_v(rows)) < NOISE_SHARE * np.abs(log.voltage_v[rows])
    is_held &= (log.current_a[rows] * log.current_a[rows - 1] > 0) & ~cell.is_idle[rows - 1]
    is_held &= np.abs(log.current_a[rows]) < (1 - JITTER) * np.abs(log.current_a[rows - 1])
    is_steady = is_same_load(log.current_a, rows, rows - 1)
    return np.asarray(is_steady & (is_alone | is_due | is_usual) | is_held & (is_usual | (interval_s[rows] <= BRIEF_S)))


def _is_habit(interval_s: Floats, among: Rows, rows: Rows, often: float = np.inf) -> Mask:
    """Whether each interval is no longer than one that comes several times running, or else itself comes `often`."""
    is_running = among[REPEATS - 1 :] - among[: 1 - REPEATS] == REPEATS - 1
    runs_s = interval_s[among[: 1 - REPEATS][is_running][:, None] + np.arange(REPEATS)]
    period_s = runs_s[np.ptp(runs_s, axis=1) < JITTER * runs_s[:, 0]].max(initial=0.0)
    alike = np.searchsorted(np.sort(interval_s[among]), interval_s[rows, None] * np.array([1 - JITTER, 1 + JITTER]))
    return np.asarray((interval_s[rows] <= (1 + JITTER) * period_s) | (np.ptp(alike, axis=1) >= max(often, REPEATS)))


class _Cell:
    """What the rows on either side of a hole show."""

    def __init__(self, log: Log) -> None:
        self._time_s, self._current_a, self._voltage_v = log.time_s, log.current_a, log.filled_voltage_v()
        self._largest_a = max(log.current_a.max(), -log.current_a.min())
        self.is_idle = idle_rows(log.current_a)
        self._lowest_v, self._highest_v = np.quantile(thinned(self._voltage_v), [0.001, 0.999])
        self._span_v = self._highest_v - self._lowest_v

    def driven_v(self, rows: Rows) -> Floats:
        """How far the voltage went since the row before, as the current would drive it."""
        return np.asarray(np.sign(self._current_a[rows]) * (self._voltage_v[rows - 1] - self._voltage_v[rows]))

    def relaxes(self, rows: Rows) -> Mask:
        """Whether the voltage changed as a resting cell's may."""
        lasts = flagged_runs(~self.is_idle)[1] - 1
        latest = np.searchsorted(lasts, rows)
        way = np.append(0.0, np.sign(self._current_a[lasts]))[latest]  # upwards after a discharge
        loaded, before_v = np.append(0, lasts)[latest], self._voltage_v[rows - 1]
        rise_v = self._voltage_v[rows] - before_v
        # What is still to come is in proportion to what has been seen, if anything has.
        seen_v = np.where(loaded == rows - 1, np.inf, np.abs(before_v - self._voltage_v[loaded]))
        along_v = np.clip(2 * seen_v, LEAST_RELAXATION * self._span_v, MOST_RELAXATION * self._span_v)
        may_sink = (self._time_s[rows] - self._time_s[rows - 1] > DAY_S) | (way == 0)
        against_v = np.where(may_sink, MOST_SELF_DISCHARGE, SAME_VOLTAGE) * self._span_v
        most_v = np.maximum(np.where(rise_v * way > 0, along_v, against_v), NOISE_SHARE * np.abs(before_v))
        return np.asarray(~(np.abs(rise_v) > most_v))

    def is_at_cut_off(self, rows: Rows) -> Mask:
        """Whether a load had nothing left to do: a discharge at the lowest voltage, or a hold's tail at the highest."""
        current_a, voltage_v, near_v = self._current_a[rows], self._voltage_v[rows], SAME_VOLTAGE * self._span_v
        is_tail = (voltage_v >= self._highest_v - near_v) & (-current_a < TAIL_SHARE * self._largest_a)
        return np.asarray(np.where(current_a > 0, voltage_v <= self._lowest_v + near_v, is_tail))
