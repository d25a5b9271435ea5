"""From the cells' states to a row of results."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import clip
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import (
    CURRENT_OFFSET,
    INVERSE_SOH,
    JOINT,
    RESISTANCE,
    RESISTANCE_SWING,
    SOC,
    Record,
    Records,
)

LEAST_DISCHARGE_C_RATE = 0.005
LARGEST_SOC_SIGMA = 0.5


@inlined
def report(setup: Record, channel: Record, step: Record, cells: Records, out: Floats) -> None:
    """A string can give what its emptiest cell holds, and take what its fullest has room for."""
    held_ah = room_ah = least_ah = math.inf
    held_variance = room_variance = innovation_v = sigma_v = soc = 0.0
    for index in range(len(cells)):
        cell: Record = cells[index]
        out[at.OUT_CELL_SOC + index] = soc = clip(cell.x[SOC] + cell.soc_shift, 0.0, 1.0)
        variance = cell.p[SOC, SOC] * cell.variance_factor
        capacity_ah = step.capacity_ah / (cell.x[INVERSE_SOH] + cell.inverse_soh_shift)
        if soc * capacity_ah < held_ah:
            held_ah, held_variance = soc * capacity_ah, variance
        if (1.0 - soc) * capacity_ah < room_ah:
            room_ah, room_variance = (1.0 - soc) * capacity_ah, variance
        least_ah = min(least_ah, capacity_ah)
        # Cells of one kind under one current share their model error, so their sigmas add.
        innovation_v, sigma_v = innovation_v + cell.innovation_v, sigma_v + math.sqrt(cell.innovation_variance)
    soc_sigma = math.sqrt(abs(held_variance))
    if len(cells) > 1:
        usable_ah = max(held_ah + room_ah, 1e-9 * least_ah)
        soc = held_ah / usable_ah
        soc_sigma = ((1.0 - soc) * soc_sigma + soc * math.sqrt(abs(room_variance))) * least_ah / usable_ah
    out[at.OUT_SOC], out[at.OUT_SOC_SIGMA] = soc, min(soc_sigma, LARGEST_SOC_SIGMA)
    out[at.OUT_INNOVATION], out[at.OUT_NIS] = innovation_v, (innovation_v / sigma_v) ** 2
    out[at.OUT_INNOVATION_SIGMA] = math.nan if math.isnan(innovation_v) else sigma_v
    load_a = channel.mean_current_a / channel.mean_weight if channel.mean_weight else channel.current_a
    if setup.filter == JOINT:
        out[at.OUT_CAPACITY] = least_ah
        load_a -= _report_identified(setup, channel, cells, out)
    discharging = load_a > LEAST_DISCHARGE_C_RATE * setup.capacity_ah
    out[at.OUT_TIME_TO_EMPTY] = 3600.0 * held_ah / load_a if discharging else math.nan


@inlined
def _report_identified(setup: Record, channel: Record, cells: Records, out: Floats) -> float:
    """Returns the current offset. There is one sensor, so the cells' views of it are pooled by their certainty."""
    r0_ohm = inverse_soh = offset_a = shift_a = certainty = 0.0
    for index in range(len(cells)):
        cell: Record = cells[index]
        r0_ohm += cell.r0_ohm * (cell.x[RESISTANCE] + cell.x[RESISTANCE_SWING])
        inverse_soh = max(inverse_soh, cell.x[INVERSE_SOH] + cell.inverse_soh_shift)
        weight = 1.0 / (cell.p[CURRENT_OFFSET, CURRENT_OFFSET] + 1e-30)
        offset_a, shift_a = offset_a + weight * cell.x[CURRENT_OFFSET], shift_a + weight * cell.offset_shift_a
        certainty += weight
    channel.current_offset_a = offset_a / certainty
    out[at.OUT_R0], out[at.OUT_SOH] = r0_ohm / setup.parallel, setup.capacity_scale / (setup.parallel * inverse_soh)
    out[at.OUT_CURRENT_OFFSET] = (offset_a + shift_a) / certainty
    return float(out[at.OUT_CURRENT_OFFSET])
