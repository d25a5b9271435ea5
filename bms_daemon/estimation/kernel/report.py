"""From the cells' states to a row of results."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import clip
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import (
    CAUTIOUS,
    CURRENT_OFFSET,
    INVERSE_SOH,
    JOINT,
    RESISTANCE,
    RESISTANCE_SWING,
    SOC,
    TRUSTING,
    Record,
    Records,
)

LEAST_DISCHARGE_C_RATE = 0.005
LARGEST_SOC_SIGMA = 0.5
TYPICAL_CAPACITY_ERROR = 0.1  # the least sigma of a capacity that is found with a typical curve, as a share
_TINY = 1e-30


@inlined
def _mixed(caution: float, mean: float, variance: float, other: float, other_variance: float) -> tuple[float, float]:
    """The mean and variance of the two filters' estimates together. Where they differ, that is doubt too."""
    spread = caution * (1.0 - caution) * (other - mean) ** 2
    return mean + caution * (other - mean), variance + caution * (other_variance - variance) + spread


@inlined
def _soc_variance(cell: Record) -> float:
    return float(max(cell.p[SOC, SOC] * cell.variance_factor, cell.least_soc_sigma**2))


@inlined
def soc_of(cells: Records, index: int) -> tuple[float, float]:
    """A cell's published SOC, before it is clipped, and its variance."""
    one: Record = cells[TRUSTING, index]
    other: Record = cells[len(cells) - 1, index]  # a plain filter is its own other
    return _mixed(
        one.caution,
        one.x[SOC] + one.soc_shift,
        _soc_variance(one),
        other.x[SOC] + other.soc_shift,
        _soc_variance(other),
    )


@inlined
def inverse_soh_of(cells: Records, index: int) -> tuple[float, float]:
    one: Record = cells[TRUSTING, index]
    other: Record = cells[len(cells) - 1, index]
    return _mixed(
        one.caution,
        one.x[INVERSE_SOH] + one.inverse_soh_shift,
        one.p[INVERSE_SOH, INVERSE_SOH] * one.inverse_soh_variance_factor,
        other.x[INVERSE_SOH] + other.inverse_soh_shift,
        other.p[INVERSE_SOH, INVERSE_SOH] * other.inverse_soh_variance_factor,
    )


@inlined
def report_soc(setup: Record, channel: Record, step: Record, cells: Records, out: Floats) -> None:
    """A string can give what its emptiest cell holds, and take what its fullest has room for."""
    held_ah = room_ah = least_ah = math.inf
    held_variance = room_variance = soc = 0.0
    for index in range(cells.shape[1]):
        soc, variance = soc_of(cells, index)
        out[at.OUT_CELL_SOC + index] = soc = clip(soc, 0.0, 1.0)
        capacity_ah = step.capacity_ah / inverse_soh_of(cells, index)[0]
        if soc * capacity_ah < held_ah:
            held_ah, held_variance = soc * capacity_ah, variance
        if (1.0 - soc) * capacity_ah < room_ah:
            room_ah, room_variance = (1.0 - soc) * capacity_ah, variance
        least_ah = min(least_ah, capacity_ah)
    soc_sigma = math.sqrt(abs(held_variance))
    if cells.shape[1] > 1:
        usable_ah = max(held_ah + room_ah, 1e-9 * least_ah)
        soc = held_ah / usable_ah
        soc_sigma = ((1.0 - soc) * soc_sigma + soc * math.sqrt(abs(room_variance))) * least_ah / usable_ah
    out[at.OUT_SOC], out[at.OUT_SOC_SIGMA] = soc, min(soc_sigma, LARGEST_SOC_SIGMA)
    load_a = channel.mean_current_a / channel.mean_weight if channel.mean_weight else channel.current_a
    if setup.filter == JOINT:
        load_a -= out[at.OUT_CURRENT_OFFSET]
    discharging = load_a > LEAST_DISCHARGE_C_RATE * setup.capacity_ah
    out[at.OUT_TIME_TO_EMPTY] = 3600.0 * held_ah / load_a if discharging else math.nan


@inlined
def report_identified(setup: Record, channel: Record, step: Record, cells: Records, out: Floats) -> None:
    """There is one current sensor, so the cells' views of its offset are pooled by their certainty."""
    r0_ohm = inverse_soh = inverse_soh_variance = offset_a = shift_a = certainty = 0.0
    for index in range(cells.shape[1]):
        caution = cells[TRUSTING, index].caution
        cell_certainty = 1.0 / (cells[TRUSTING, index].p[CURRENT_OFFSET, CURRENT_OFFSET] + _TINY)
        certainty += cell_certainty
        for member in range(2):
            cell: Record = cells[member, index]
            weight = caution if member == CAUTIOUS else 1.0 - caution
            r0_ohm += weight * cell.r0_ohm * (cell.x[RESISTANCE] + cell.x[RESISTANCE_SWING])
            offset_a += weight * cell_certainty * cell.x[CURRENT_OFFSET]
            shift_a += weight * cell_certainty * cell.offset_shift_a
        mean, variance = inverse_soh_of(cells, index)
        if mean > inverse_soh:
            inverse_soh, inverse_soh_variance = mean, variance
    channel.current_offset_a = offset_a / certainty
    out[at.OUT_R0], out[at.OUT_SOH] = r0_ohm / setup.parallel, setup.capacity_scale / (setup.parallel * inverse_soh)
    out[at.OUT_CURRENT_OFFSET] = (offset_a + shift_a) / certainty
    out[at.OUT_CAPACITY] = step.capacity_ah / inverse_soh
    # A capacity is charge over the SOC that the curve gives, and the curve errs alike in every cycle.
    least_share = TYPICAL_CAPACITY_ERROR if setup.is_datasheet else 0.0
    sigma_share = max(math.sqrt(abs(inverse_soh_variance)) / inverse_soh, least_share)
    out[at.OUT_CAPACITY_SIGMA] = sigma_share * out[at.OUT_CAPACITY]
