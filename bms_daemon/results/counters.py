"""Each step's charge as the cycler or the daemon counted it. They saw every sample, and a log keeps only some."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.columns.layout import COUNTERS
from bms_daemon.logs.runs import Mask, Rows, run_of, spread
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.integration import HOUR_S, Flow, Timing
from bms_daemon.results.remarks import Caveat
from bms_daemon.results.trace import Trace

TWO_WAY_SHARE = 0.01  # of a step's charge: if more flows against it, it goes both ways
WORST_RATIO = 2.0  # to what the currents on either side of a row allow: beyond this, a counter has stuck or leapt
SAME_SHARE, WARNING_SHARE = 0.001, 0.01  # of a step's charge
SMALL_STEP_SHARE = 0.2  # of the largest: for a warning, a smaller step is judged as one of this size
ROWS_FOR_DIGIT = 1000


def goes_both_ways(charge_ah: Floats, discharge_ah: Floats) -> Mask:
    return np.asarray(np.minimum(charge_ah, discharge_ah) > TWO_WAY_SHARE * np.maximum(charge_ah, discharge_ah))


def scale_to_counters(trace: Trace, steps: Steps, timing: Timing, charge: Flow, discharge: Flow) -> Iterator[str]:
    """Bring the flows that the current gave to what was counted, step by step, and say how the two differ."""
    log, starts = trace.log, steps.starts
    if log.step_ah is not None:
        _scale_to_records(trace, steps, timing.gap_rows, charge, discharge)
    if log.counters_ah is None:
        return
    row_ah, own_ah = charge.row_ah + discharge.row_ah, charge.step_ah + discharge.step_ah
    rises_ah = [_rises_ah(counter_ah, starts, row_ah) for counter_ah in log.counters_ah.T]
    if len(rises_ah) == 1 and np.count_nonzero(rises_ah[0]) <= len(starts):  # such as a label of each cycle's capacity
        yield "The file's column of capacity does not follow the current, and was not used."
        return
    digit_ah = max(_last_digit_ah(each[each > 0][:ROWS_FOR_DIGIT]) for each in rises_ah)
    in_gaps_ah = np.max([each[timing.gap_rows] for each in rises_ah], axis=0)
    for each in rises_ah:
        each[timing.gap_rows] = 0.0
    ways_ah = [np.add.reduceat(each, starts) for each in rises_ah]
    is_two_way = goes_both_ways(charge.step_ah, discharge.step_ah)
    counted_ah = np.where(is_two_way, np.sum(ways_ah, axis=0), np.max(ways_ah, axis=0))
    differs_ah = np.abs(own_ah - counted_ah)
    differs_ah[differs_ah <= digit_ah * (1 + is_two_way)] = 0.0  # the current is then the finer of the two
    if len(ways_ah) == 1:  # one counter cannot tell the two ways apart, and some count only one of them
        differs_ah[is_two_way | (counted_ah == 0)] = 0.0
    is_broken = _stray_ah(trace, steps, np.maximum.reduce(rises_ah), digit_ah, timing) > WARNING_SHARE * own_ah
    is_broken |= ~((counted_ah < WORST_RATIO * own_ah) & (own_ah < WORST_RATIO * counted_ah))
    with np.errstate(divide="ignore", invalid="ignore"):
        is_split = is_two_way & (np.sign(ways_ah[0] - ways_ah[-1]) == np.sign(discharge.step_ah - charge.step_ah))
        for flow, way_ah in ((discharge, ways_ah[0]), (charge, ways_ah[-1])):
            factors = np.where(is_split, way_ah / flow.step_ah, counted_ah / own_ah)
            _scale(flow, steps, np.where((differs_ah > 0) & ~is_broken, factors, 1.0))
    # Of a gap between two steps, nothing says whose the charge is.
    is_bridged = ~np.isin(timing.gap_rows, starts) & ~(is_two_way | is_broken)[run_of(timing.gap_rows, starts)]
    is_bridged &= in_gaps_ah < WORST_RATIO * _row_bounds_ah(trace, timing.gap_rows)[1]
    _add(trace, steps, timing.gap_rows[is_bridged], in_gaps_ah[is_bridged], charge, discharge)
    yield from _differences(own_ah, counted_ah, differs_ah, is_broken, len(ways_ah))
    if (lost_ah := in_gaps_ah[~is_bridged].sum()) > digit_ah:
        yield f"In gaps, the counters show {lost_ah:.4g} Ah or more that is in no step's figures."


def _row_bounds_ah(trace: Trace, rows: Rows | slice) -> tuple[Floats, Floats]:
    """The least and the most that the currents on either side of an interval move in it."""
    after_a, before_a = np.abs(trace.log.current_a[rows]), np.abs(np.roll(trace.log.current_a, 1)[rows])
    hours = trace.interval_s[rows] / HOUR_S
    return np.minimum(before_a, after_a) * hours, np.maximum(before_a, after_a, out=before_a) * hours


def _stray_ah(trace: Trace, steps: Steps, rises_ah: Floats, digit_ah: float, timing: Timing) -> Floats:
    """By how much a counter sticks or leaps in each steady step. In any other, the rows do not show what flowed."""
    least_ah, most_ah = _row_bounds_ah(trace, slice(None))
    stray_ah = np.maximum(least_ah / WORST_RATIO - rises_ah, rises_ah - WORST_RATIO * most_ah, out=least_ah) - digit_ah
    stray_ah[steps.starts] = stray_ah[timing.gap_rows] = 0.0
    return np.asarray(np.add.reduceat(stray_ah.clip(0), steps.starts) * ~steps.is_dynamic)


def _differences(own_ah: Floats, counted_ah: Floats, differs_ah: Floats, is_broken: Mask, count: int) -> Iterator[str]:
    sizes_ah = np.maximum(own_ah, counted_ah)
    if not (is_other := differs_ah > SAME_SHARE * sizes_ah).any():
        yield "The current comes to the charge that the file's own counters show."
    shares = differs_ah / np.maximum(sizes_ah, SMALL_STEP_SHARE * np.minimum(own_ah, counted_ah).max()).clip(1e-30)
    ignoring = option("columns", dict.fromkeys(["capacity"] if count == 1 else COUNTERS, "none"))
    for among, outcome in (
        (is_other & ~is_broken, f"The counters' figures are given. For the current's, give {ignoring}"),
        (
            is_other & is_broken,
            f"The current's figures are given. Either a counter is faulty, or see {option('units')}",
        ),
    ):
        if among.any():
            worst = int(np.where(among, shares, 0).argmax())
            yield (Caveat if shares[worst] > WARNING_SHARE else str)(
                f"In {np.count_nonzero(among):,} step(s), the logged current differs from the counters: in step "
                f"{worst + 1}, {own_ah[worst]:.5g} Ah against {counted_ah[worst]:.5g}. {outcome}."
            )


def _scale_to_records(trace: Trace, steps: Steps, gap_rows: Rows, charge: Flow, discharge: Flow) -> None:
    """A procedure's `step_ah` is net, so any difference goes to the way that the step mostly went."""
    step_ah, starts = trace.log.step_ah, steps.starts
    assert step_ah is not None
    # A step that is resumed counts on from the row before, and so does one that the log begins in.
    first_ah, net_ah = step_ah[starts], discharge.step_ah - charge.step_ah
    ran_on_ah = first_ah - step_ah[np.maximum(starts - 1, 0)]
    lead_ah = _nearer(first_ah, ran_on_ah, discharge.row_ah[starts] - charge.row_ah[starts])
    is_driven, ends_driven = (
        trace.labels_at(at)["step_index"].is_not_null().to_numpy() for at in (starts, steps.lasts)
    )
    # One that was broken off under load has its whole count only in the pause after it, unless a skip has cleared that.
    paused_ah = np.where(steps.is_rest & ~is_driven, step_ah[steps.lasts], np.nan)
    paused_ah, last_ah = np.append(paused_ah[1:], np.nan), np.where(ends_driven, step_ah[steps.lasts], 0.0)
    last_ah = np.where(np.abs(paused_ah) > np.abs(last_ah), paused_ah, last_ah)
    extra_ah = np.sign(net_ah) * (last_ah - first_ah + lead_ah - net_ah)
    is_recorded = is_driven & (last_ah != 0) & (extra_ah > -np.abs(net_ah))
    # What a step counted beyond its records, it counted in their gaps.
    rows = gap_rows[(is_recorded & (extra_ah > 0))[run_of(gap_rows - 1, starts)]]
    holders = run_of(rows - 1, starts)
    shares = trace.interval_s[rows] / np.bincount(holders, trace.interval_s[rows])[holders]
    is_recorded[holders] = False
    for flow, way in ((discharge, 1), (charge, -1)):
        is_main = is_recorded & (way * net_ah > 0)
        _scale(flow, steps, 1 + np.divide(extra_ah, flow.step_ah, out=np.zeros(len(net_ah)), where=is_main))
    _add(trace, steps, rows, extra_ah[holders] * shares, charge, discharge)


def _add(trace: Trace, steps: Steps, rows: Rows, moved_ah: Floats, charge: Flow, discharge: Flow) -> None:
    """What moved in these gaps, to the step that each began in, and the way that it mostly went."""
    holders = run_of(rows - 1, steps.starts)
    ways, mean_v = np.sign(discharge.step_ah - charge.step_ah)[holders], trace.voltage_v[[rows - 1, rows]].mean(axis=0)
    for flow, way in ((discharge, 1), (charge, -1)):
        flow.row_ah[rows] = moved_ah * (ways == way)
        np.add.at(flow.step_ah, holders, flow.row_ah[rows])
        np.add.at(flow.step_wh, holders, flow.row_ah[rows] * np.abs(mean_v))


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
