"""Intervals in which charge may have moved unseen, and how the interval between two steps is shared."""

import numpy as np

from bms_daemon.logs.log import Floats
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.holes import JITTER, STEADY_GAP_S, find_holes, skips_steps
from bms_daemon.results.runs import Mask, Rows, run_of, spread
from bms_daemon.results.trace import Trace

SPARSE_STEP_ROWS = 6  # a step with no more was logged that way on purpose
LATE_RATIO = 3.0  # to a step's own intervals: it had not begun so long before its first row
TAIL_SHARE = 0.2  # of the working current
NOISE_SHARE = 0.002  # of the voltage
FEWEST_REPEATS = 3  # of an interval, for it to be by design
DAY_S = 86400.0
# Shares of the log's span of voltage:
CUT_OFF_SHARE = 0.01
LEAST_RELAXATION, MOST_RELAXATION = 0.15, 0.6
MOST_DRIFT = 0.01  # against the relaxation
MOST_SELF_DISCHARGE = 0.05


def lead_times_s(trace: Trace, steps: Steps) -> Floats:
    """How long each step had run by its first row. The rest of that interval belongs to the step before."""
    interval_s = trace.interval_s[steps.starts]
    if not trace.log.is_instantaneous:
        return interval_s
    # Cyclers log the end of a step, so the whole interval is the new step's unless its own rows come far faster.
    own_s = np.max([trace.interval_s[np.minimum(steps.starts + ahead, steps.lasts)] for ahead in (1, 2, 3)], axis=0)
    is_late = ~steps.is_rest & (interval_s > LATE_RATIO * own_s) & (own_s > 0)
    stated_s = _stated_lead_times_s(trace, steps)
    return np.where(np.isnan(stated_s), np.where(is_late, own_s, interval_s), np.minimum(stated_s, interval_s))


def find_gap_rows(trace: Trace, steps: Steps) -> tuple[Rows, Rows]:
    """The rows that end a gap: those that the log names, and holes in time that may hide a load.

    Then those that end a hole which only the voltage shows to be a rest.
    """
    rows, usual_s = find_holes(trace, steps)
    step, step_before = run_of(rows, steps.starts), run_of(rows - 1, steps.starts)
    rests, rested = steps.is_rest[step], steps.is_rest[step_before]
    is_sparse = (steps.lasts - steps.starts)[step] < SPARSE_STEP_ROWS
    is_sparse &= ~trace.is_thinned(rows)
    # The step's own time may show that a hole between two steps lies in the one that is a rest.
    lead_s = _stated_lead_times_s(trace, steps)[step]
    loaded_s = np.where(rests, 0, lead_s) + np.where(rested, 0, trace.interval_s[rows] - lead_s)
    is_known = (loaded_s <= 2 * usual_s) | (is_sparse & (np.abs(trace.interval_s[rows] - lead_s) <= usual_s))
    # Whole steps may be missing all the same, if the voltage went neither as the load drives it nor as a rest does.
    is_relaxation = _is_relaxation(trace, steps, rows)
    is_driven = trace.log.current_a[rows] * (trace.voltage_v[rows] - trace.voltage_v[rows - 1]) < 0
    is_known &= ~rested | is_driven | is_relaxation
    # Some logs have each rest only at its end.
    is_one_row = steps.is_rest & (steps.lasts == steps.starts)
    is_usual_rest = is_one_row[step] & (2 * np.count_nonzero(is_one_row) > np.count_nonzero(steps.is_rest))
    has_ended = rested | ((_is_at_cut_off(trace, rows - 1) | is_usual_rest) & np.isnan(lead_s))
    is_harmless = np.where(step == step_before, is_sparse, is_known) & ~(rests & rested)
    is_plausible = (trace.interval_s[rows] <= STEADY_GAP_S) | is_relaxation | (is_driven & ~rests)
    is_harmless |= (rests | rested) & is_plausible & _is_period_of_rests(trace, steps, rows)
    is_rest = ~is_harmless & rests & has_ended & is_relaxation & ~skips_steps(trace, rows)
    gap_rows = np.union1d(rows[~is_harmless & ~is_rest], _named_gap_rows(trace, steps))
    return gap_rows, np.setdiff1d(rows[is_rest], gap_rows)


def _named_gap_rows(trace: Trace, steps: Steps) -> Rows:
    """A cycler that pauses in a rest only makes it longer. A daemon that was away cannot say what happened."""
    rows = np.array([row for row in trace.log.gap_rows if row], dtype=np.intp)
    is_in_rest = steps.is_rest[run_of(rows, steps.starts)] & steps.is_rest[run_of(rows - 1, steps.starts)]
    return rows[~(trace.log.is_instantaneous & is_in_rest & _is_relaxation(trace, steps, rows))]


def _is_period_of_rests(trace: Trace, steps: Steps, rows: Rows) -> Mask:
    """Whether each interval is no more than rests are logged at, which may be far slower than the pulses are."""
    interval_s = trace.interval_s[rows]
    if not len(rows) or not steps.is_rest.any():
        return np.zeros(len(rows), dtype=bool)
    is_inside = spread(steps.is_rest, steps.starts, len(trace))
    is_inside[steps.starts] = False
    inside_s = trace.poll_s[is_inside]
    period_s = np.median(inside_s) if len(inside_s) >= FEWEST_REPEATS else 0.0
    # Short rests have too few rows to show their period, but each begins with the same wait.
    waits_s = np.sort(trace.interval_s[steps.starts[steps.is_rest]])
    least, most = (np.searchsorted(waits_s, share * interval_s) for share in (1 - JITTER, 1 + JITTER))
    return np.asarray((interval_s <= (1 + JITTER) * period_s) | (most - least >= max(FEWEST_REPEATS, len(waits_s) / 4)))


def _stated_lead_times_s(trace: Trace, steps: Steps) -> Floats:
    """From the log's column of step time, where that fits the interval. NaN elsewhere."""
    if trace.log.step_time_s is None:
        return np.full(len(steps.starts), np.nan)
    stated_s = trace.log.step_time_s[steps.starts]
    run_s = trace.log.time_s[steps.lasts] - trace.log.time_s[steps.starts]
    keeps_time = np.abs(trace.log.step_time_s[steps.lasts] - stated_s - run_s) <= 1 + 0.1 * run_s
    return np.where(keeps_time & (stated_s >= 0) & (stated_s <= trace.interval_s[steps.starts] + 1), stated_s, np.nan)


def _is_relaxation(trace: Trace, steps: Steps, rows: Rows) -> Mask:
    """Whether the voltage changed across each hole as a resting cell's may."""
    loaded_lasts = steps.lasts[~steps.is_rest]
    latest = np.searchsorted(loaded_lasts, rows)
    relaxes = np.append(0.0, np.sign(trace.log.current_a[loaded_lasts]))[latest]  # upwards after a discharge
    loaded_row = np.append(0, loaded_lasts)[latest]
    before_v = trace.voltage_v[rows - 1]
    rise_v = trace.voltage_v[rows] - before_v
    # What is still to come is in proportion to what has been seen, if anything has.
    seen_v = np.where(loaded_row == rows - 1, np.inf, np.abs(before_v - trace.voltage_v[loaded_row]))
    along_v = np.clip(2 * seen_v, LEAST_RELAXATION * trace.span_v, MOST_RELAXATION * trace.span_v)
    # Long after a discharge, relaxation is over and the cell may sink by itself.
    may_sink = (trace.interval_s[rows] > DAY_S) | (relaxes == 0)
    against_v = np.where(may_sink, MOST_SELF_DISCHARGE, MOST_DRIFT) * trace.span_v
    most_v = np.maximum(np.where(rise_v * relaxes > 0, along_v, against_v), NOISE_SHARE * np.abs(before_v))
    return np.asarray(~(np.abs(rise_v) > most_v))


def _is_at_cut_off(trace: Trace, rows: Rows) -> Mask:
    """Whether a load had nothing left to do: a discharge at the lowest voltage, or a hold's tail at the highest."""
    current_a, voltage_v, near_v = trace.log.current_a[rows], trace.voltage_v[rows], CUT_OFF_SHARE * trace.span_v
    is_tail = (voltage_v >= trace.lowest_v + trace.span_v - near_v) & (-current_a < TAIL_SHARE * trace.working_a)
    return np.where(current_a > 0, voltage_v <= trace.lowest_v + near_v, is_tail)
