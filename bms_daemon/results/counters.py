"""Each step's charge as the cycler or the daemon counted it. They saw every sample, and a log keeps only some."""

import numpy as np
import polars as pl

from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.runs import Mask, Rows, run_of, spread
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.integration import Flow, Timing
from bms_daemon.results.remarks import Caveat
from bms_daemon.results.trace import Trace

TWO_WAY_SHARE = 0.01  # of a step's charge: if more flows against it, it goes both ways
WORST_RATIO = 2.0  # to what the current gives: beyond this, a counter has stuck or counts something else
WARNING_SHARE = 0.01  # of a step's charge
SMALL_STEP_SHARE = 0.2  # of the largest: a smaller step is judged as one of this size
ROWS_FOR_DIGIT = 1000


def goes_both_ways(charge_ah: Floats, discharge_ah: Floats) -> Mask:
    return np.asarray(np.minimum(charge_ah, discharge_ah) > TWO_WAY_SHARE * np.maximum(charge_ah, discharge_ah))


def scale_to_counters(trace: Trace, steps: Steps, timing: Timing, charge: Flow, discharge: Flow) -> str | None:
    """Bring the flows that the current gave to what was counted, step by step, and say how the two differ."""
    if trace.log.step_ah is not None:
        _scale_to_records(trace, steps, charge, discharge)
    if trace.log.counters_ah is None:
        return None
    row_ah, own_ah = charge.row_ah + discharge.row_ah, charge.step_ah + discharge.step_ah
    by_step, (bridged_ah, leap_ah), digit_ah = [], np.zeros((2, len(own_ah))), 0.0
    inside = np.setdiff1d(timing.gap_rows, steps.starts)
    for counter_ah in trace.log.counters_ah.T:
        rises_ah = _rises_ah(counter_ah, steps.starts, row_ah)
        digit_ah = max(digit_ah, _last_digit_ah(rises_ah[rises_ah > 0][:ROWS_FOR_DIGIT]))
        # A counter runs on through a gap, but its rise is one step's only if it lies inside that, and did not restart.
        rises_ah[np.intersect1d(timing.gap_rows, steps.starts)] = 0.0
        rises_ah[inside[np.abs(counter_ah[inside]) < np.abs(counter_ah[inside - 1]) / 2]] = 0.0
        by_step.append(np.add.reduceat(rises_ah, steps.starts))
        bridged_ah += np.bincount(run_of(inside, steps.starts), rises_ah[inside], len(own_ah))
        rises_ah[inside] = 0.0
        leap_ah = np.maximum(leap_ah, np.maximum.reduceat(rises_ah - row_ah, steps.starts))
    is_two_way = goes_both_ways(charge.step_ah, discharge.step_ah)
    counted_ah = np.where(is_two_way, np.sum(by_step, axis=0), np.max(by_step, axis=0))
    seen_ah, is_pair = counted_ah - bridged_ah, len(by_step) > 1
    is_sound = (seen_ah < WORST_RATIO * own_ah) & (own_ah < WORST_RATIO * seen_ah)
    is_sound &= WORST_RATIO * leap_ah < seen_ah  # a label, such as each cycle's capacity, moves in one leap
    if not is_pair and own_ah[is_sound].sum() <= own_ah.sum() / 2:
        return "The file's column of capacity does not follow the current, and was not used."
    # One counter cannot tell the two ways apart, and some count only one of them.
    is_witnessed = (is_pair | ~is_two_way) & (is_pair | (counted_ah > 0))
    differs_ah = np.where(is_witnessed, np.abs(own_ah - seen_ah), 0.0)
    differs_ah[differs_ah <= digit_ah * (1 + is_two_way)] = 0.0  # the current is then the finer of the two
    is_taken = is_sound & is_witnessed & ((differs_ah > 0) | (bridged_ah > 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        is_split = is_two_way & (np.sign(by_step[0] - by_step[-1]) == np.sign(discharge.step_ah - charge.step_ah))
        for flow, way_ah in ((discharge, by_step[0]), (charge, by_step[-1])):
            factors = np.where(is_split, way_ah / flow.step_ah, counted_ah / own_ah)
            _scale(flow, steps, np.where(is_taken, factors, 1.0))
    return _difference(own_ah, seen_ah, differs_ah, is_taken)


def _difference(own_ah: Floats, counted_ah: Floats, differs_ah: Floats, is_taken: Mask) -> str:
    if not differs_ah.any():
        return "The current comes to the charge that the file's own counters show."
    sizes_ah = np.maximum(own_ah, counted_ah)
    shares = differs_ah / np.maximum(sizes_ah, SMALL_STEP_SHARE * sizes_ah.max())
    worst, far = shares.argmax(), np.count_nonzero(shares > WARNING_SHARE)
    used = "The counters' figures are given"
    if kept := np.count_nonzero((shares > WARNING_SHARE) & ~is_taken):
        used = f"The current's is given in {kept:,} of them, as the two are so far apart. Check {option('units')}"
    return (Caveat if far else str)(
        f"In {far or np.count_nonzero(shares):,} step(s), the logged current differs from the counters: "
        f"in step {worst + 1}, {own_ah[worst]:.5g} Ah against {counted_ah[worst]:.5g}. {used}."
    )


def _scale_to_records(trace: Trace, steps: Steps, charge: Flow, discharge: Flow) -> None:
    """A procedure's `step_ah` is net, so any difference goes to the way that the step mostly went."""
    step_ah, starts = trace.log.step_ah, steps.starts
    assert step_ah is not None
    # A step that is resumed counts on from the row before, and so does one that the log begins in.
    first_ah, net_ah = step_ah[starts], discharge.step_ah - charge.step_ah
    ran_on_ah = first_ah - step_ah[np.maximum(starts - 1, 0)]
    lead_ah = _nearer(first_ah, ran_on_ah, discharge.row_ah[starts] - charge.row_ah[starts])
    extra_ah = step_ah[steps.lasts] - first_ah + lead_ah - net_ah
    is_recorded = trace.labels_at(starts)["step_index"].is_not_null().to_numpy()
    for flow, way in ((discharge, 1), (charge, -1)):
        is_main = is_recorded & (way * net_ah > 0) & (way * (net_ah + extra_ah) > 0)
        _scale(flow, steps, 1 + np.divide(way * extra_ah, flow.step_ah, out=np.zeros(len(net_ah)), where=is_main))


def _rises_ah(counter_ah: Floats, starts: Rows, expected_ah: Floats) -> Floats:
    """What each row adds. Where a step begins or the count falls, it either ran on or began again from zero.

    Cyclers do both, with or without a sign, so whichever is nearer to what the current gives is taken.
    """
    if not np.isfinite(counter_ah).all():
        known = pl.Series(np.where(np.isfinite(counter_ah), counter_ah, np.nan), nan_to_null=True)
        counter_ah = known.forward_fill().backward_fill().fill_null(0).to_numpy()
    rises_ah = np.abs(np.diff(counter_ah, prepend=counter_ah[0]))
    rows = np.union1d(starts, np.flatnonzero(np.abs(counter_ah[1:]) < np.abs(counter_ah[:-1]) / 2) + 1)
    rows = rows[(rises_ah[rows] > 0) | (rows == 0)]
    rises_ah[rows] = _nearer(np.abs(counter_ah[rows]), rises_ah[rows], expected_ah[rows])
    return rises_ah


def _nearer(anew_ah: Floats, ran_on_ah: Floats, expected_ah: Floats) -> Floats:
    return np.asarray(np.where(np.abs(ran_on_ah - expected_ah) <= np.abs(anew_ah - expected_ah), ran_on_ah, anew_ah))


def _scale(flow: Flow, steps: Steps, factors: Floats) -> None:
    flow.row_ah[:] *= spread(factors, steps.starts, len(flow.row_ah))
    flow.step_ah[:] *= factors
    flow.step_wh[:] *= factors


def _last_digit_ah(rises_ah: Floats) -> float:
    """What the counter was rounded to, and a hair more."""
    for digit_ah in 10.0 ** -np.arange(0, 9):
        digits = rises_ah / digit_ah
        if len(digits) and np.allclose(digits, digits.round().clip(1), rtol=0, atol=0.02):
            return 1.001 * float(digit_ah)
    return 1e-9
