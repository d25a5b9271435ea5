"""Where steps begin: as the log's own columns say, or else as its current shows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bms_daemon.logs.log import Floats
from bms_daemon.logs.runs import Mask, Rows, changes, flagged_runs, last_rows, spread
from bms_daemon.results.rests import are_level
from bms_daemon.results.trace import Trace

JUMP_SHARE = 0.1  # of the current: a larger change between two rows is a new level
BLIP_SHARE = 0.03  # of the working current: a row or two below this, in a rest, are noise
SLIGHT_SHARE = 0.05  # of the working current: a smaller jump has to move the voltage too
SETTLED_S = 4.0
RAMP_ROWS = 3  # that a cycler may log on its way to a new level
LONGEST_IDLE_S, LONGEST_CRUISE_S = 120.0, 300.0  # inside a drive cycle
SHORTEST_INNER_REST_S = 5.0  # for it to be split from a step that the log has numbered
FEWEST_DYNAMIC_LEVELS = 8
UNSETTLED_SHARE = 0.55  # of a drive cycle's levels; short pulses with rests between have half

_REST = "(?i)^(rest|pau|r$|[静靜搁擱]置)"  # what cyclers call one


@dataclass(frozen=True)
class Steps:
    starts: Rows
    lasts: Rows
    is_rest: Mask
    is_dynamic: Mask  # the current never settles, as in a drive cycle
    are_labelled: bool  # by the log, at least in part
    is_profile: Mask  # a daemon followed one, so that its current may have jumped at any poll
    is_thinned: Mask  # some of its rows stand for several samples


def find_steps(trace: Trace) -> Steps:
    is_start, is_dynamic, is_loaded = _by_current(trace)
    is_labelled = _labelled_rows(trace)
    is_start &= ~is_labelled
    if is_labelled.any():
        is_start |= trace.label_changes("step_index") | _restarts_of_step_time(trace)
        is_start |= _edges_of_open_circuit(trace, is_dynamic)
    is_start |= trace.label_changes("cycle", "test", "cell_id", "block_path")
    starts, current_a = np.flatnonzero(is_start), trace.log.current_a
    # A step that a daemon breaks off still flows for the poll or two until its output is off.
    is_tail = is_labelled[starts - 1] & ~is_labelled[starts] & (np.diff(starts, append=len(trace)) <= RAMP_ROWS)
    is_tail &= is_loaded[starts] & is_loaded[starts - 1] & (current_a[starts] * current_a[starts - 1] > 0)
    starts = starts[~is_tail | (starts == 0)]
    lasts = last_rows(starts, len(trace))

    def is_mostly(flags: Mask) -> Mask:
        return np.asarray(2 * np.add.reduceat(flags, starts, dtype=np.int32) > lasts + 1 - starts)

    # A step's first row may still show the current of the one before.
    size_a = np.abs(current_a)
    lags = (lasts > starts) & ((starts == 0) | is_loaded[starts - 1])
    loaded_rows = np.add.reduceat(is_loaded, starts, dtype=np.int32) - (is_loaded[starts] & lags)
    size_a[starts[lags]] = 0
    is_faint = np.maximum.reduceat(size_a, starts) < max(3 * trace.rest_a, BLIP_SHARE * trace.working_a)
    names = trace.labels_at((starts + lasts) // 2)["step"].fill_null("")
    is_rest = (loaded_rows == 0) | (is_faint & (~is_mostly(is_loaded) | names.str.contains(_REST).to_numpy()))
    is_profile = names.str.contains("(?i)^follow ").to_numpy() & (not trace.log.is_instantaneous)
    polls = trace.log.polls
    is_thinned = np.zeros(len(starts), dtype=bool) if polls is None else np.maximum.reduceat(polls, starts) > 1
    # Means do not show how the current varied, but the step's text does.
    is_rest &= ~(is_thinned & is_profile)
    is_dynamic = np.where(is_thinned, is_profile, is_mostly(is_dynamic) & ~is_rest)
    return Steps(starts, lasts, is_rest, is_dynamic, bool(is_labelled.any()), is_profile, is_thinned)


def _labelled_rows(trace: Trace) -> Mask:
    """A column that never changes, or that numbers the rows, says nothing of steps."""
    label = trace.label("step_index")
    is_telling = 1 < np.count_nonzero(trace.label_changes("step_index")) <= max(0.9 * len(trace), 2)
    if label is None or not (is_telling or trace.log.polls is not None):
        return np.zeros(len(trace), dtype=bool)
    return label.is_not_null().to_numpy()


def _restarts_of_step_time(trace: Trace) -> Mask:
    """A step that loops on itself keeps its number."""
    is_restart = np.zeros(len(trace), dtype=bool)
    if (step_time_s := trace.log.step_time_s) is not None:
        is_restart[1:] = (step_time_s[1:] < step_time_s[:-1] / 2) & (step_time_s[1:] <= trace.interval_s[1:] + 1)
    return is_restart


def _edges_of_open_circuit(trace: Trace, is_dynamic: Mask) -> Mask:
    """EC-Lab gives a load and its rest one number, and may loop on it."""
    is_edge = np.zeros(len(trace) + 1, dtype=bool)
    if trace.log.cycler == "BioLogic":
        is_open = (trace.log.current_a == 0) & ~is_dynamic
        starts, ends = flagged_runs(is_open)
        is_long = trace.log.time_s[ends - 1] - trace.log.time_s[starts] >= SHORTEST_INNER_REST_S
        starts, ends = starts[is_long], ends[is_long]
        # A numbered rest may begin or end a row apart from its zeros.
        numbered = np.append(np.flatnonzero(trace.label_changes("step_index")), len(trace))
        for rows in (starts, ends):
            is_near = np.searchsorted(numbered, rows + RAMP_ROWS) > np.searchsorted(numbered, rows - RAMP_ROWS, "right")
            is_edge[rows[~is_near]] = True
    return is_edge[:-1]


def _by_current(trace: Trace) -> tuple[Mask, Mask, Mask]:
    """For each row: whether it starts a step, lies in a dynamic one, and is under load."""
    direction, current_a = _directions(trace), trace.log.current_a
    starts = np.flatnonzero(changes(direction) | (_jumps(trace) & (direction != 0)))
    starts = starts[~_continues_a_ramp(trace, starts, direction[starts])]
    durations_s, is_settled = _levels(trace, starts)
    is_long = is_settled & (durations_s > np.where(direction[starts] == 0, LONGEST_IDLE_S, LONGEST_CRUISE_S))
    is_dynamic = _dynamic_levels(is_settled, is_long)
    is_start = np.zeros(len(trace), dtype=bool)
    # After an odd row or two, the current may be back where it was.
    settled_a = current_a[np.minimum(starts + RAMP_ROWS, last_rows(starts, len(trace)))]
    offs_a = np.abs(settled_a - current_a[np.maximum(starts - np.array([[1], [2]]), 0)]).min(axis=0)
    is_back = ~changes(direction[starts]) & (offs_a < JUMP_SHARE / 2 * np.abs(settled_a))
    is_start[starts[(~is_dynamic & ~is_back) | changes(is_dynamic)]] = True
    return is_start, spread(is_dynamic, starts, len(trace)), direction != 0


def _directions(trace: Trace) -> NDArray[np.int8]:
    current_a = trace.log.current_a
    direction = (current_a > trace.rest_a).astype(np.int8) - (current_a < -trace.rest_a)
    starts = np.flatnonzero(changes(direction))
    is_blip = np.diff(starts, append=len(trace)) <= 2
    is_blip &= np.maximum.reduceat(np.abs(current_a), starts) < max(BLIP_SHARE * trace.working_a, 1.5 * trace.rest_a)
    direction[spread(is_blip, starts, len(trace))] = 0
    return direction


def _jumps(trace: Trace) -> Mask:
    size_a = np.abs(trace.log.current_a)
    least_a = np.maximum(size_a[1:], size_a[:-1])
    least_a *= JUMP_SHARE
    is_jump = np.abs(np.diff(size_a)) > np.maximum(least_a, 2 * trace.rest_a, out=least_a)
    # In the tail of a hold, the current is small and may be noisy.
    rows = np.flatnonzero(is_jump)
    is_slight = np.abs(size_a[rows + 1] - size_a[rows]) < SLIGHT_SHARE * trace.working_a
    is_jump[rows[is_slight & are_level(trace.voltage_v[rows], trace.voltage_v[rows + 1])]] = False
    return np.append(False, is_jump & ~trace.is_taper[1:])


def _levels(trace: Trace, starts: Rows) -> tuple[Floats, Mask]:
    """How long each level of current lasts, and whether that is long enough for a step."""
    lasts, time_s = last_rows(starts, len(trace)), trace.log.time_s
    durations_s = time_s[lasts] - time_s[starts]
    return durations_s, durations_s >= SETTLED_S


def _continues_a_ramp(trace: Trace, starts: Rows, direction: NDArray[np.int8]) -> Mask:
    """The levels to join to the one before, since one of the two is only a few rows caught between settled ones."""
    is_settled = _levels(trace, starts)[1]
    groups = np.flatnonzero(is_settled | changes(is_settled) | changes(direction))
    rows = np.diff(starts[groups], append=len(trace))
    is_soft_start = (direction[groups - 1] == 0) & is_settled[groups - 1] & np.roll(is_settled[groups], -1)
    most_rows = np.where(is_soft_start, FEWEST_DYNAMIC_LEVELS - 1, RAMP_ROWS)
    is_ramp = spread(~is_settled[groups] & (rows <= most_rows), groups, len(starts))
    is_same_way = ~changes(direction)
    leads_on = is_ramp & np.append(is_same_way[1:], False)
    return np.asarray(is_same_way & (np.roll(leads_on, 1) | (is_ramp & ~leads_on)))


def _dynamic_levels(is_settled: Mask, is_long: Mask) -> Mask:
    """Between two long levels, those from the first unsettled one to the last, if they are many and mostly so."""
    stretches = np.flatnonzero(is_long | changes(is_long))
    levels = np.arange(len(is_long))
    first = np.minimum.reduceat(np.where(is_settled, len(levels), levels), stretches)
    last = np.maximum.reduceat(np.where(is_settled, -1, levels), stretches)
    count, unsettled = last + 1 - first, np.add.reduceat(~is_settled, stretches, dtype=np.intp)
    is_dynamic = (count >= FEWEST_DYNAMIC_LEVELS) & (unsettled > UNSETTLED_SHARE * count)
    sizes = np.diff(stretches, append=len(levels))
    is_inside = (levels >= np.repeat(first, sizes)) & (levels <= np.repeat(last, sizes))
    return np.asarray(np.repeat(is_dynamic, sizes) & is_inside)
