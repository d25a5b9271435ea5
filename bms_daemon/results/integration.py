"""The charge and the energy that the current shows to have moved in each interval of a log."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bms_daemon.logs.gaps import BRIEF_S, JITTER
from bms_daemon.logs.log import Floats, Quality
from bms_daemon.logs.runs import Mask, Rows, run_of, spread
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.trace import Trace

HOUR_S = 3600.0
LATE_RATIO = 3.0  # to a step's own intervals: it had not begun so long before its first row


@dataclass(frozen=True)
class Flow:
    """What moved one way, as positive numbers."""

    row_ah: Floats  # in the interval that ends at each row
    step_ah: Floats
    step_wh: Floats


@dataclass(frozen=True)
class Timing:
    """The time that is counted, around the rows of each step."""

    lead_s: Floats  # before its first row
    trail_s: Floats  # after its last
    gap_rows: Rows

    @classmethod
    def of(cls, trace: Trace, steps: Steps) -> "Timing":
        is_gap, rests = trace.log.marked(Quality.GAP), np.flatnonzero(trace.log.marked(Quality.UNLOGGED_REST))
        # More is known here: a small current may be a slow step, steps may be skipped, and a counter may have risen.
        is_slow = ~steps.is_rest[run_of(rests, steps.starts)] & ~steps.is_rest[run_of(rests - 1, steps.starts)]
        is_false = is_slow | _skips_steps(trace, steps, rests)
        if (counters_ah := trace.log.counters_ah) is not None:
            rise_ah = (np.abs(counters_ah[rests]) - np.abs(counters_ah[rests - 1])).max(axis=1)
            is_false |= steps.is_rest[run_of(rests, steps.starts)] & (rise_ah > trace.working_a * BRIEF_S / HOUR_S)
        is_gap[rests[is_false]] = True
        is_seen = ~is_gap[steps.starts]
        lead_s = _lead_times_s(trace, steps, np.isin(steps.starts, rests)) * is_seen
        left_s = (trace.interval_s[steps.starts] - lead_s) * is_seen
        return cls(lead_s, np.append(left_s[1:], 0.0), np.flatnonzero(is_gap[1:]) + 1)


def _skips_steps(trace: Trace, steps: Steps, rows: Rows) -> Mask:
    """Whether a cycler's step number goes, at each of these rows, neither to the next nor where it goes elsewhere."""
    numbers = trace.labels_at(steps.starts).select(number=pl.col("step_index").cast(pl.Int64, strict=False))["number"]
    moves = pl.DataFrame({"from": numbers.shift(), "to": numbers, "is_hole": np.isin(steps.starts, rows)})
    skips = moves.select((pl.col("to") != pl.col("from") + 1) & pl.col("is_hole").all().over("from", "to"))
    is_skip = skips.to_series().fill_null(False).to_numpy() & ~trace.changes_at(steps.starts, "test", "cell_id")
    return np.isin(rows, steps.starts[is_skip & trace.log.is_instantaneous])


def _lead_times_s(trace: Trace, steps: Steps, follows_hole: Mask) -> Floats:
    """How long each step had run by its first row. The rest of that interval belongs to the step before."""
    log, interval_s = trace.log, trace.interval_s[steps.starts]
    # Cyclers log the end of a step, so the whole interval is the new step's unless its own rows come far faster.
    own_s = np.max([trace.interval_s[np.minimum(steps.starts + ahead, steps.lasts)] for ahead in (1, 2, 3)], axis=0)
    is_late = ~steps.is_rest & (interval_s > LATE_RATIO * own_s) & (own_s > 0) & (log.is_instantaneous | follows_hole)
    lead_s = np.where(is_late, own_s, interval_s)
    # A logger that starts its clock with the load writes its first row a period later, as its counter then shows.
    has_counted = log.counters_ah is not None and log.counters_ah[0].any()
    if has_counted and not steps.is_rest[0] and 0 < log.time_s[0] <= (1 + JITTER) * own_s[0]:
        lead_s[0] = interval_s[0] = log.time_s[0]
    if log.step_time_s is None:
        return lead_s
    stated_s, run_s = log.step_time_s[steps.starts], log.time_s[steps.lasts] - log.time_s[steps.starts]
    keeps_time = np.abs(log.step_time_s[steps.lasts] - stated_s - run_s) <= 1 + 0.1 * run_s
    return np.where(
        keeps_time & (stated_s >= 0) & (stated_s <= interval_s + 1), np.minimum(stated_s, interval_s), lead_s
    )


def integrate(trace: Trace, steps: Steps, timing: Timing, direction: int) -> Flow:
    """`direction` is 1 for discharge and -1 for charge. Nothing is counted in a rest or across a gap."""
    current_a = np.maximum(direction * trace.log.current_a, 0.0)
    moved = _mean_currents_a(trace, steps, current_a) if trace.log.is_instantaneous else current_a.copy()
    leading = moved[steps.starts] * timing.lead_s
    moved *= trace.interval_s
    moved[timing.gap_rows] = 0.0
    moved[steps.starts] = leading
    moved[steps.lasts] += current_a[steps.lasts] * timing.trail_s
    moved[spread(steps.is_rest, steps.starts, len(trace))] = 0.0
    moved /= HOUR_S
    del current_a
    energy_wh = _means_within_steps(trace.voltage_v, steps)
    # A profile's voltage jumps with its current, as an interval begins. The daemon counts it so too.
    np.copyto(energy_wh, trace.voltage_v, where=spread(steps.is_profile, steps.starts, len(trace)))
    energy_wh *= moved
    rows, recorded_wh = _recorded_energy_wh(trace, steps, timing)
    energy_wh[rows] = np.maximum(direction * recorded_wh, 0.0)
    return Flow(moved, np.add.reduceat(moved, steps.starts), np.abs(np.add.reduceat(energy_wh, steps.starts)))


def _recorded_energy_wh(trace: Trace, steps: Steps, timing: Timing) -> tuple[Rows, Floats]:
    """The rows that stand for several samples, and what the daemon counted over those, positive on discharge."""
    log = trace.log
    if log.polls is None or log.step_wh is None:
        return np.empty(0, dtype=np.intp), np.empty(0)
    is_counted = (log.polls > 1) & ~spread(steps.is_rest, steps.starts, len(trace))
    is_counted[steps.starts] = is_counted[timing.gap_rows] = False
    rows = np.flatnonzero(is_counted & np.isfinite(np.diff(log.step_wh, prepend=np.nan)))
    # It takes each poll at its last voltage, which in all is half a poll off the trapezium rule.
    poll_ah = log.current_a[rows] * trace.interval_s[rows] / log.polls[rows] / HOUR_S
    lag_v = (trace.voltage_v[rows - 1] - trace.voltage_v[rows]) / 2 * ~steps.is_profile[run_of(rows, steps.starts)]
    return rows, log.step_wh[rows] - log.step_wh[rows - 1] + poll_ah * lag_v


def _means_within_steps(values: Floats, steps: Steps) -> Floats:
    """The trapezium rule, but not across the jump from one step to the next."""
    means = values.copy()
    means[1:] += values[:-1]
    means /= 2
    means[steps.starts] = values[steps.starts]
    return means


def _mean_currents_a(trace: Trace, steps: Steps, current_a: Floats) -> Floats:
    """Under a held voltage the current decays exponentially, which a straight line between sparse rows overstates."""
    mean_a = _means_within_steps(current_a, steps)
    rows = np.flatnonzero(trace.is_taper & (current_a > 0) & (trace.interval_s > 0))
    from_a, to_a = current_a[rows - 1], current_a[rows]
    decay = np.log(from_a / to_a)
    # The hold begins somewhere in its first interval: the rate of decay in the next shows where.
    share = np.ones(len(rows))
    firsts = np.flatnonzero(~trace.is_taper[rows[:-1] - 1] & (np.diff(rows) == 1))
    rate = decay / trace.interval_s[rows]
    share[firsts] = np.minimum(rate[firsts] / rate[firsts + 1], 1.0)
    mean_a[rows] = (1 - share) * from_a + share * (from_a - to_a) / decay
    return mean_a
