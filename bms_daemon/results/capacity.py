"""Which of a cell's discharges measure its capacity: those from its usual full charge to its usual cut-off."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_high, median_low

from bms_daemon.results.gaps import TAIL_SHARE
from bms_daemon.results.legs import BALANCED_SHARE, TAPER_RATIO, Leg

# Shares of the log's span of voltage:
OTHER_CUT_OFF = 0.15
OTHER_TOP = 0.03
OTHER_REST = 0.1
OTHER_AMOUNT = 0.05  # a share
SHORT_SHARE = 0.98  # of the nearest discharge from full
CUT_HOLD_RATIO = 2.0  # to the current at which charges usually end
MOST_REFERENCES_TRIED = 10

PARTIAL_CHARGE_REMARK = "discharge follows a partial charge"
OTHER_CUT_OFF_REMARK = "discharge to another cut-off"


@dataclass(frozen=True)
class Discharge:
    leg: Leg
    charge: Leg | None  # the one just before it


def judge(
    discharges: Sequence[Discharge], span_v: float, chosen: Discharge | None
) -> tuple[Leg | None, dict[int, str]]:
    """The discharge that retention is counted from, and by cycle, why any is no measure of capacity."""
    remarks = dict.fromkeys(_not_from_full(discharges, span_v, chosen), PARTIAL_CHARGE_REMARK)
    from_full = [one for one in discharges if one.leg.cycle not in remarks]
    reference = chosen.leg if chosen else _reference(from_full, span_v)
    for leg in (one.leg for one in from_full):
        if reference is None:
            remarks[leg.cycle] = "discharge stops before the cell is empty"
        elif differ(reference, leg, reference, span_v):
            remarks[leg.cycle] = OTHER_CUT_OFF_REMARK
    return reference, remarks


def differ(earlier: Leg, leg: Leg, equal: Leg, span_v: float) -> bool:
    """Sparse rows and drive cycles scatter the last voltage, so the charge has to differ from `equal`'s as well."""
    is_other_amount = abs(leg.net_ah - equal.net_ah) > OTHER_AMOUNT * equal.net_ah
    return is_other_amount and abs(leg.end_v - earlier.end_v) > OTHER_CUT_OFF * span_v


def is_open(before: Leg, out: Leg, back: Leg, span_v: float) -> bool:
    """Whether a cycle ends at another state of charge than `before` left, so that its sums cannot balance.

    One cut-off voltage is reached sooner at a higher current, or in the cold.
    """
    if before.test != back.test or before.direction != back.direction:
        return False
    if abs(back.net_ah - out.net_ah) <= OTHER_AMOUNT * out.net_ah:
        return False
    lower_a, higher_a = sorted((before.end_a, back.end_a))
    rests_v = [leg.rest_after_v for leg in (before, back) if leg.rest_after_v is not None]
    return (
        differ(before, back, out, span_v)
        or higher_a > TAPER_RATIO * lower_a
        or (len(rests_v) == 2 and abs(rests_v[0] - rests_v[1]) > OTHER_REST * span_v)
        or (back.direction > 0 and back.net_ah > (1 + OTHER_AMOUNT) * max(out.net_ah, before.net_ah))
    )


def _not_from_full(discharges: Sequence[Discharge], span_v: float, chosen: Discharge | None) -> list[int]:
    """The cycles whose discharge began lower than the cell's others, and moved less than the nearest of those."""
    charges = [one.charge for one in discharges if one.charge and not one.charge.is_broken_off]
    top_v = max(median_high(charge.end_v for charge in charges), charges[0].end_v) if charges else 0.0
    end_a = median_low(charge.end_a for charge in charges) if charges else 0.0
    if chosen and chosen.charge:
        top_v, end_a = chosen.charge.end_v, chosen.charge.end_a
    rested_v = median_high([one.leg.rest_before_v for one in discharges if one.leg.rest_before_v is not None] or [0.0])

    ends_a = sorted(charge.end_a for charge in charges)

    def is_hold_cut(charge: Leg) -> bool:
        """A tail at which another hold ends too is a protocol's own, as where ageing follows a slower formation."""
        alike = bisect(ends_a, TAPER_RATIO * charge.end_a) - bisect(ends_a, charge.end_a / TAPER_RATIO)
        return charge.end_a > CUT_HOLD_RATIO * end_a and (alike < 2 or charge.end_a > TAIL_SHARE * charge.peak_a)

    def begins_low(one: Discharge) -> bool:
        if (charge := one.charge) is None:
            return one.leg.rest_before_v is not None and one.leg.rest_before_v < rested_v - OTHER_REST * span_v
        return charge.is_broken_off or charge.end_v < top_v - OTHER_TOP * span_v or is_hold_cut(charge)

    is_low = [one is not chosen and begins_low(one) for one in discharges]
    full = [at for at, low in enumerate(is_low) if not low]
    cycles = []
    for at, one in enumerate(discharges):
        if is_low[at]:
            after = bisect(full, at)
            nearest_ah = [discharges[other].leg.net_ah for other in full[max(after - 1, 0) : after + 1]]
            if not nearest_ah or one.leg.net_ah < SHORT_SHARE * min(nearest_ah):
                cycles.append(one.leg.cycle)
    return cycles


def _reference(discharges: Sequence[Discharge], span_v: float) -> Leg | None:
    """The first discharge whose cut-off is used again, or else the deepest that shows by itself that it is whole."""
    legs = [one.leg for one in discharges]
    for at, leg in enumerate(legs[:MOST_REFERENCES_TRIED]):
        if any(not differ(leg, later, leg, span_v) for later in legs[at + 1 :]):
            return leg
    whole = [one.leg for one in discharges if one.leg.ends_empty or _undoes_its_charge(one)]
    return min(whole, key=lambda leg: leg.end_v, default=None)


def _undoes_its_charge(one: Discharge) -> bool:
    return one.charge is not None and not one.charge.fault and one.charge.net_ah > BALANCED_SHARE * one.leg.net_ah
