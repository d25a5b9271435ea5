"""Which half-cycles are whole: which cycles have an efficiency, and which discharges measure the cell's capacity."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.gaps import SAME_VOLTAGE
from bms_daemon.logs.log import Log
from bms_daemon.results.legs import AT_VOLTAGE, END_SHARE, Leg

OTHER_AMOUNT = 0.05  # a share
OTHER_CURRENT = 1.3  # a ratio
OTHER_REST = 0.1  # of the log's span of voltage
METER_SHARE = 0.005  # of a voltage
HALF_CELL_V = 0.5  # only an anode against lithium goes lower, and its first discharge does exceed its charge

PARTIAL_CHARGE = "discharge follows a partial charge"
OTHER_CUT_OFF = "discharge to another cut-off"
_FILLING = ("", "starts part-way")  # the faults with which a charge may still have filled the cell


@dataclass(frozen=True)
class Choices:
    """What the user has said. The rest is found from the log."""

    rest_current_a: float | None = None
    reference_cycle: int | None = None
    empty_v: float | None = None
    full_v: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("rest_current_a", 0), ("empty_v", -math.inf), ("full_v", -math.inf)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and math.isfinite(value) and float(value) >= least):
                raise InputError(
                    f"{option(name, value)}: give a number of {'volts' if least else 'amperes, 0 or more'}."
                )
        if self.empty_v is not None and self.full_v is not None and self.empty_v >= self.full_v:
            raise InputError(f"{option('empty_v', self.empty_v)} is not below {option('full_v')}. Swap the two.")

    def check_against(self, log: Log) -> None:
        voltage_v = log.voltage_v if log.cell_voltage_v is None else log.cell_voltage_v
        if self.empty_v is not None and self.empty_v > (highest_v := np.fmax.reduce(voltage_v, axis=None)):
            whose = "it" if log.cell_voltage_v is None else "one cell's"
            above = f"is above every voltage of {log.name}, the highest being {highest_v:.4g}"
            raise InputError(f"{option('empty_v', self.empty_v)} {above}. Give {whose} in volts.")

    def is_met_by(self, leg: Leg) -> bool | None:
        """Whether it reaches the cut-off that was given, or would have in the next row. A meter may be a little out."""
        if (given_v := self.empty_v if leg.direction > 0 else self.full_v) is None:
            return None
        next_v = leg.voltage.far - leg.voltage.near if math.isfinite(leg.current.near) else 0.0  # not of a drive cycle
        return bool(leg.voltage.far + next_v >= -leg.direction * given_v - METER_SHARE * abs(given_v))


def usual_end(legs: Sequence[Leg]) -> Leg | None:
    """The one rule for a cut-off that nobody has given: the furthest end that two half-cycles share."""
    ranked = sorted(legs, key=lambda leg: -leg.voltage.far)
    return next((leg for leg, other in pairwise(ranked) if other.voltage.reaches(leg.voltage)), None)


def mark_cut_ends(legs: Sequence[Leg], choices: Choices, span_v: float) -> None:
    """Of one test, whose first and last half-cycles may have begun before it or been left undone."""
    first, last = legs[0], legs[-1]
    if not last.fault and last.step_end is None and _ends_early(last, legs[-3:-1][::-1], choices):
        last.fault = "runs to the end of the log" if first is last and last.ends_log else "is unfinished"
    if not first.fault and _starts_late(first, legs[1:3], choices, span_v):
        first.fault = "starts part-way"


def _is_less(leg: Leg, other: Leg) -> bool:
    return leg.net_ah < (1 - END_SHARE) * other.net_ah


def _tapers_as_far(leg: Leg, other: Leg) -> bool:
    return leg.current.far >= OTHER_CURRENT * other.current.near


def _ends_early(leg: Leg, earlier: Sequence[Leg], choices: Choices) -> bool:
    like = next((other for other in earlier if other.direction == leg.direction), None)
    is_cut_hold = like and (leg.ends_log or leg.direction < 0) and not _tapers_as_far(leg, like) and _is_less(leg, like)
    if (is_met := choices.is_met_by(leg)) is not None:
        return not is_met or bool(is_cut_hold)
    if like:
        return bool(is_cut_hold) or (
            not leg.voltage.reaches(like.voltage) and (_is_less(leg, like) or bool(like.fault))
        )
    if not earlier:
        return leg.ends_log
    return _is_less(leg, earlier[0]) and (leg.direction < 0 or not leg.looks_empty)


def _starts_late(leg: Leg, following: Sequence[Leg], choices: Choices, span_v: float) -> bool:
    """It moved less than the half-cycles after it, and from a voltage that was further on."""
    began_v = leg.start_v if leg.rest_before_v is None else leg.rest_before_v
    like = next((other for other in following if other.direction == leg.direction and not other.fault), None)
    if like:
        if leg.rest_before_v is None or like.rest_before_v is None:
            return _is_less(leg, like) and leg.direction * (like.start_v - leg.start_v) > 0
        return _is_less(leg, like) and leg.direction * (like.rest_before_v - began_v) >= SAME_VOLTAGE * span_v
    if not following or following[0].direction == leg.direction:
        return leg.direction > 0 and choices.full_v is not None and began_v < (1 - OTHER_REST) * choices.full_v
    back = following[0]
    ended_v = math.inf if back.rest_after_v is None else back.rest_after_v
    return _is_less(leg, back) and (
        leg.direction < 0 or min(ended_v, back.voltage.far) - began_v >= OTHER_REST * span_v
    )


def is_closed(before: Leg | None, out: Leg, back: Leg, usual: Leg | None, choices: Choices, span_v: float) -> bool:
    """Whether a cycle ends at the state of charge at which it began, so that its two sums are an efficiency.

    One voltage is reached sooner at a higher current, or in the cold.
    """
    if not _is_less(out, back) and not _is_less(back, out):
        return True
    if before is None or before.test != back.test or before.direction != back.direction:
        discharge = out if out.direction > 0 else back
        if discharge is out and out.net_ah > back.net_ah and abs(out.voltage.far) > HALF_CELL_V:
            return False
        if (is_met := choices.is_met_by(back)) is not None:
            return is_met
        return (
            back.voltage.reaches(usual.voltage) if usual else discharge.looks_empty or discharge.step_end in AT_VOLTAGE
        )
    rests_v = [leg.rest_after_v for leg in (before, back) if leg.rest_after_v is not None]
    return (
        back.voltage.meets(before.voltage)
        and _tapers_as_far(back, before)
        and _tapers_as_far(before, back)
        and not (len(rests_v) == 2 and abs(rests_v[0] - rests_v[1]) > OTHER_REST * span_v)
        and not (back.direction > 0 and back.net_ah > (1 + OTHER_AMOUNT) * max(out.net_ah, before.net_ah))
    )


def unfit_discharges(
    discharges: Sequence[tuple[Leg | None, Leg]], chosen: int | None, choices: Choices, span_v: float
) -> dict[int, str]:
    """By cycle, why any of a cell's discharges does not run from full to empty. Each comes with the charge before it.

    The cycle in the row `chosen` shows what full and empty are.
    """
    charge_of = {leg.cycle: charge for charge, leg in discharges}
    legs, remarks = [leg for _, leg in discharges], {}
    # A procedure's discharge that ended on its time or its charge has not found the cell's end.
    ended = [leg for leg in legs if leg.step_end in (None, *AT_VOLTAGE)]
    emptied = [leg for leg in ended if leg.step_end or leg.looks_empty]
    foot = next((leg for leg in legs if leg.cycle == chosen), None) or usual_end(emptied or ended) or _furthest(emptied)
    for leg in legs:
        if (is_met := choices.is_met_by(leg)) is False or (is_met is None and foot is None):
            remarks[leg.cycle] = "discharge stops before the cell is empty"
        elif is_met is None and foot and not leg.knee.meets(foot.knee):
            remarks[leg.cycle] = OTHER_CUT_OFF

    legs = [leg for leg in legs if leg.cycle not in remarks]
    charged = [leg for leg in legs if (charge := charge_of[leg.cycle]) and charge.fault in _FILLING]
    charges = list(filter(None, (charge_of[leg.cycle] for leg in charged)))
    top = hold = charge_of.get(-1 if chosen is None else chosen)
    if charges and not top:
        largest = max(charged, key=lambda leg: leg.net_ah)
        top = _furthest([charges[0], usual_end(charges) or charge_of[largest.cycle]])
        held = [charge for charge in charges if top and charge.voltage.reaches(top.voltage)]
        hold = sorted(held, key=lambda charge: charge.current.near)[len(held) // 2]
    whole_ah, rested_v = math.inf, max((leg.rest_before_v or -math.inf for leg in legs), default=0.0)
    for leg in legs:
        if (charge := charge_of[leg.cycle]) is None or leg.cycle == chosen:
            is_full = leg.cycle == chosen or (leg.rest_before_v or math.inf) >= rested_v - OTHER_REST * span_v
        elif (is_met := choices.is_met_by(charge)) is not None:
            is_full = is_met and charge.fault in _FILLING
        else:
            is_full = bool(top and hold and charge.voltage.reaches(top.voltage) and _tapers_as_far(charge, hold))
        if choices.full_v is None or charge is None:
            is_full = is_full or leg.net_ah >= (1 - 2 * END_SHARE) * whole_ah  # as good as full
        whole_ah = leg.net_ah if is_full else whole_ah
        if not is_full:
            remarks[leg.cycle] = PARTIAL_CHARGE
    return remarks


def _furthest(legs: Sequence[Leg | None]) -> Leg | None:
    return max(filter(None, legs), key=lambda leg: leg.voltage.far, default=None)
