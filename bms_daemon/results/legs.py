"""The charge or the discharge of each cycle, and whether the log holds the whole of it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bms_daemon.results.boundaries import Steps
from bms_daemon.results.endings import FULL_SHARE, Endings
from bms_daemon.results.half_cycles import SHALLOW_S, HalfCycle
from bms_daemon.results.integration import HOUR_S
from bms_daemon.results.runs import Mask, Rows, changes
from bms_daemon.results.trace import Trace

SLIVER_SHARE = 0.02  # of a half-cycle: so little of it in another cycle does not matter
BALANCED_SHARE = 0.95  # of the opposite half-cycle's
TAPER_RATIO = 1.3  # to the current at which a like half-cycle ended
EMPTY_SHARE = 0.8  # of its first voltage: a discharge that ends lower has emptied the cell
KNEE_SHARE, KNEE_FALL = 0.05, 0.025  # so has one whose voltage falls by that share in this last share of its charge
PULSE_SHARE = 0.1  # of its first voltage
# Shares of the log's span of voltage:
SAME_STATE = 0.01
SAME_FIRST_ROW = 0.002  # where the log begins under load, and so is likely to have missed the start
SAME_STATE_BOTH_WAYS = 0.1  # where one voltage is from before a load and the other from after one


@dataclass
class Leg:
    """The part of a half-cycle that lies in one cycle."""

    cycle: int  # the row of the table of cycles, or -1 outside any
    test: int
    cell_id: str | None
    direction: int
    first: int  # step
    last: int
    net_ah: float  # positive
    start_v: float
    end_v: float
    end_a: float
    peak_a: float
    rest_before_v: float | None
    rest_after_v: float | None
    is_cut_short: bool  # by the log's end, while under load
    ends_empty: bool  # by its voltage, if it is a discharge
    is_pulse: bool  # brief, and unlike a capacitor's half-cycle it hardly moves the voltage
    # What a daemon's records tell of its last step:
    until_v: float | None
    has_met_voltage: bool
    is_broken_off: bool
    is_tripped: bool
    ends_repeat: bool
    may_start_late: bool = False
    may_end_early: bool = False
    fault: str = ""  # why it is not a whole charge or discharge


def find_legs(
    trace: Trace,
    steps: Steps,
    table: pl.DataFrame,
    endings: Endings,
    halves: Sequence[HalfCycle],
    cycle_rows: Rows,
    is_new_test: Mask,
) -> list[Leg]:
    by_test: dict[int, list[Leg]] = defaultdict(list)
    cutter, span_v = _Cutter(trace, steps, table, endings, cycle_rows, is_new_test), trace.span_v
    for half in halves:
        for leg in cutter.legs_of(half):
            by_test[leg.test].append(leg)
    for legs in by_test.values():
        legs[0].may_start_late = legs[-1].may_end_early = True
        inside = [leg for leg in legs if leg.cycle >= 0]
        for at, leg in enumerate(inside):
            earlier = inside[max(at - 2, 0) : at][::-1]
            if leg.is_broken_off or (leg.may_end_early and not leg.ends_repeat and _ends_early(leg, earlier, span_v)):
                is_in_doubt = not at and not leg.is_broken_off and leg.until_v is None
                fault = "runs to the end of the log" if is_in_doubt else "is unfinished"
                leg.fault = leg.fault or ("was ended by a trip" if leg.is_tripped else fault)
            if leg.may_start_late and _starts_late(leg, inside[at + 1 : at + 3], span_v):
                leg.fault = leg.fault or "starts part-way"
        for leg in inside:
            leg.fault = leg.fault or ("is only a pulse" if leg.is_pulse else "")
    return [leg for legs in by_test.values() for leg in legs]


class _Cutter:
    def __init__(
        self, trace: Trace, steps: Steps, table: pl.DataFrame, endings: Endings, cycle_rows: Rows, is_new_test: Mask
    ) -> None:
        self._trace, self._steps, self._endings = trace, steps, endings
        self._cycle_rows, self._tests, self._cell_ids = cycle_rows, np.cumsum(is_new_test), table["cell_id"]
        self._net_ah = (table["discharge_ah"] - table["charge_ah"]).to_numpy()
        self._peak_a = np.maximum.reduceat(np.abs(trace.log.current_a), steps.starts)
        self._start_v, self._end_v, self._end_a, self._duration_s = (
            table[name].to_numpy() for name in ("start_voltage_v", "end_voltage_v", "end_current_a", "duration_s")
        )

    def legs_of(self, half: HalfCycle) -> list[Leg]:
        loaded = half.first + np.flatnonzero(self._net_ah[half.first : half.last + 1])
        parts = np.split(loaded, np.flatnonzero(changes(self._cycle_rows[loaded]))[1:])
        legs = [self._leg(half.direction, part) for part in parts]
        largest_ah = max(leg.net_ah for leg in legs)
        legs = [leg for leg in legs if leg.net_ah >= min(SLIVER_SHARE * largest_ah, largest_ah)]
        is_shared = sum(leg.cycle >= 0 for leg in legs) > 1
        for leg in legs:
            leg.may_start_late, leg.may_end_early = leg is not legs[0], leg is not legs[-1]
            leg.fault = "runs over several cycles" if is_shared else ""
        return legs

    def _leg(self, direction: int, loaded: Rows) -> Leg:
        first, last = int(loaded[0]), int(loaded[-1])
        test = int(self._tests[first])
        before_v, after_v = (
            float(self._end_v[step]) if 0 <= step < len(self._tests) and self._steps.is_rest[step] else None
            for step in (first - 1, last + 1)
        )
        net_ah, endings = direction * float(self._net_ah[loaded].sum()), self._endings
        # A poll or two may still be under load after a procedure has let go.
        is_late = direction * np.cumsum(self._net_ah[loaded]) >= (1 - SLIVER_SHARE) * net_ah
        known = loaded[is_late & endings.is_known[loaded] & (direction * self._net_ah[loaded] > 0)]
        end = int(known[-1]) if len(known) else last
        is_met, is_tripped = bool(endings.is_met[end]), bool(endings.is_tripped[end])
        swing_v, level_v = abs(self._end_v[last] - self._start_v[first]), abs(self._start_v[first])
        return Leg(
            cycle=int(self._cycle_rows[first]),
            test=test,
            cell_id=self._cell_ids[first],
            direction=direction,
            first=first,
            last=last,
            net_ah=net_ah,
            start_v=float(self._start_v[first]),
            end_v=float(self._end_v[last]),
            end_a=abs(float(self._end_a[last])),
            peak_a=float(self._peak_a[loaded].max()),
            rest_before_v=before_v,
            rest_after_v=after_v,
            is_cut_short=last + 1 == len(self._tests) and not is_met,
            ends_empty=direction > 0 and (is_met or self._ends_empty(first, last, net_ah)),
            is_pulse=self._duration_s[loaded].sum() < SHALLOW_S and not is_met and swing_v < PULSE_SHARE * level_v,
            until_v=None if np.isnan(endings.until_v[end]) else float(endings.until_v[end]),
            has_met_voltage=is_met,
            is_broken_off=bool(endings.is_broken_off[end] or (is_tripped and endings.is_known[end])),
            is_tripped=is_tripped,
            ends_repeat=bool(endings.ends_repeat[last]),
        )

    def _ends_empty(self, first: int, last: int, net_ah: float) -> bool:
        end_v, end_a = self._end_v[last], self._end_a[last]
        if end_v < EMPTY_SHARE * self._start_v[first]:
            return True
        if self._steps.is_dynamic[last] or end_a <= 0:
            return False
        rows = slice(self._steps.starts[last], self._steps.lasts[last] + 1)
        time_s, voltage_v = self._trace.log.time_s[rows], self._trace.voltage_v[rows]
        knee_s = time_s[-1] - KNEE_SHARE * HOUR_S * net_ah / end_a
        return bool(knee_s >= time_s[0] and end_v < (1 - KNEE_FALL) * np.interp(knee_s, time_s, voltage_v))


def _starts_late(leg: Leg, following: Sequence[Leg], span_v: float) -> bool:
    """It moved less than the next of its kind, and from a voltage that was further on."""
    like = next((other for other in following if other.direction == leg.direction), None)
    if like and like.net_ah * FULL_SHARE > leg.net_ah:
        if leg.rest_before_v is not None and like.rest_before_v is not None:
            return leg.direction * (like.rest_before_v - leg.rest_before_v) >= SAME_STATE * span_v
        least_v = (SAME_STATE if leg.first else SAME_FIRST_ROW) * span_v
        return leg.direction * (like.start_v - leg.start_v) >= least_v
    if (like and not like.may_end_early) or not following or following[0].direction == leg.direction:
        return False
    # With no whole one of its kind, it should have begun where the half-cycle after it ends.
    back = following[0]
    if leg.net_ah >= FULL_SHARE * back.net_ah:
        return False
    began_v = leg.start_v if leg.rest_before_v is None else leg.rest_before_v
    ended_v = back.end_v if back.rest_after_v is None else back.rest_after_v
    return leg.direction < 0 or ended_v - began_v >= SAME_STATE_BOTH_WAYS * span_v


def _ends_early(leg: Leg, earlier: Sequence[Leg], span_v: float) -> bool:
    """It moved less than the last of its kind, and stopped short of that one's voltage or current."""
    like = next((other for other in earlier if other.direction == leg.direction), None)
    if leg.until_v is not None and not like:
        return not leg.has_met_voltage
    if like and like.has_met_voltage and like.until_v == leg.until_v:
        return not leg.has_met_voltage
    if like:
        is_short = leg.direction * (leg.end_v - like.end_v) >= SAME_STATE * span_v
        # A hold that is cut short has reached its voltage, but not its current.
        is_short |= leg.end_a > TAPER_RATIO * like.end_a and (leg.is_cut_short or leg.direction < 0)
        return is_short and (leg.net_ah < FULL_SHARE * like.net_ah or bool(like.fault))
    if not earlier:
        return leg.is_cut_short
    # With none of its kind, it should end where the half-cycle before it began.
    out = earlier[0]
    if leg.net_ah >= FULL_SHARE * out.net_ah:
        return False
    if leg.is_cut_short and out.first == 0 and leg.net_ah < BALANCED_SHARE * out.net_ah:
        return True  # the log also begins under load, so no voltage shows where a half-cycle ends
    began_v = out.start_v if out.rest_before_v is None else out.rest_before_v
    return leg.direction * (leg.end_v - began_v) >= SAME_STATE * span_v or (leg.is_cut_short and leg.direction < 0)
