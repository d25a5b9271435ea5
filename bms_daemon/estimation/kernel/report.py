"""From the cells' states to a row of results."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import clip
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.layout import ROUGH, SOC, Record, Records

LEAST_DISCHARGE_C_RATE = 0.005
LARGEST_SOC_SIGMA = 0.5
_TINY = 1e-30


@inlined
def report_soc(setup: Record, channel: Record, step: Record, cells: Records, out: Floats) -> None:
    """A string can give what its emptiest cell holds, and take what its fullest has room for."""
    held_ah = room_ah = least_ah = math.inf
    held_variance = room_variance = soc = 0.0
    for index in range(len(cells)):
        cell: Record = cells[index]
        out[at.OUT_CELL_SOC + index] = soc = clip(cell.x[SOC], 0.0, 1.0)
        capacity_ah = step.capacity_ah / cell.inverse_soh
        if soc * capacity_ah < held_ah:
            held_ah, held_variance = soc * capacity_ah, cell.p[SOC, SOC]
        if (1.0 - soc) * capacity_ah < room_ah:
            room_ah, room_variance = (1.0 - soc) * capacity_ah, cell.p[SOC, SOC]
        least_ah = min(least_ah, capacity_ah)
    soc_sigma = math.sqrt(abs(held_variance))
    if len(cells) > 1:
        usable_ah = max(held_ah + room_ah, 1e-9 * least_ah)
        soc = held_ah / usable_ah
        soc_sigma = ((1.0 - soc) * soc_sigma + soc * math.sqrt(abs(room_variance))) * least_ah / usable_ah
    out[at.OUT_SOC], out[at.OUT_SOC_SIGMA] = soc, min(soc_sigma, LARGEST_SOC_SIGMA)
    load_a = channel.mean_current_a / channel.mean_weight if channel.mean_weight else channel.current_a
    load_a -= channel.current_offset_a
    discharging = load_a > LEAST_DISCHARGE_C_RATE * setup.capacity_ah
    out[at.OUT_TIME_TO_EMPTY] = 3600.0 * held_ah / load_a if discharging else math.nan


@part
def report_identified(setup: Record, channel: Record, step: Record, cells: Records, out: Floats) -> None:
    """There is one current sensor, so the cells' views of its offset are pooled by their certainty."""
    r0_ohm = inverse_soh = inverse_soh_variance = offset_a = certainty = 0.0
    for index in range(len(cells)):
        cell: Record = cells[index]
        cell_certainty = 1.0 / (cell.offset_variance + _TINY)
        certainty, offset_a = certainty + cell_certainty, offset_a + cell_certainty * cell.current_offset_a
        r0_ohm += cell.r0_ohm * cell.resistance
        if cell.inverse_soh > inverse_soh:
            inverse_soh, inverse_soh_variance = cell.inverse_soh, cell.inverse_soh_variance
    out[at.OUT_CURRENT_OFFSET] = channel.current_offset_a = offset_a / certainty
    out[at.OUT_R0], out[at.OUT_SOH] = r0_ohm / setup.parallel, setup.capacity_scale / (setup.parallel * inverse_soh)
    out[at.OUT_CAPACITY] = step.capacity_ah / inverse_soh
    # A capacity is charge over the SOC that the curve gives, and the curve errs alike in every cycle.
    variance = inverse_soh_variance / inverse_soh**2 + (setup.doubt[ROUGH] * setup.doubted_capacity) ** 2
    out[at.OUT_CAPACITY_SIGMA] = math.sqrt(abs(variance)) * out[at.OUT_CAPACITY]
