"""The least sigma of SOC that `joint` publishes.

The model errs alike on each visit to an SOC, so no number of visits makes SOC surer than one reading of it. But a
count from a better reading, or from a full charge, is surer for a while.
"""

import math

from bms_daemon.estimation.kernel.circuit import clip
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import LOAD_ERROR, RESISTANCE, RESISTANCE_SWING, SLOW_ERROR, SOC, Record

CAPACITY_SHARE = 0.77  # of `capacity_sigma`: how much of the counted SOC the floor rises by
NOISE_SHARE = 0.015  # of `soc_noise`: how much it rises by each second
SLOW_SHARE, LOAD_SHARE = 0.36, 0.57  # of those errors' weights, in the error of one reading
LIKE_RESISTANCE = 0.2  # a factor this near to 1 says nothing against the file
UNLIKE_ERROR = 0.13  # of full_v, for each unit by which it is further


@inlined
def raise_floor(setup: Record, step: Record, cell: Record, soc_change: float) -> None:
    """A wrong capacity miscounts a charge by as much as the discharge before it, so the floor then sinks again."""
    rise = CAPACITY_SHARE * setup.capacity_sigma * abs(soc_change)
    rise = -rise if soc_change * cell.floor_soc < 0 else rise
    cell.least_soc_sigma = max(cell.least_soc_sigma + rise, 0.0) + NOISE_SHARE * setup.soc_noise * step.dt_s
    cell.floor_soc += soc_change
    cell.settling_s = max(cell.settling_s - step.dt_s, 0.0)


@inlined
def lower_floor(setup: Record, step: Record, cell: Record) -> None:
    """To what the reading just taken could tell."""
    if cell.settling_s > 0:
        return
    error_v = math.sqrt((SLOW_SHARE * step.h[SLOW_ERROR]) ** 2 + (LOAD_SHARE * step.h[LOAD_ERROR]) ** 2)
    # A cell whose resistance is not the file's has aged, or is another. Its OCV curve is then not quite the file's.
    unlike = clip(abs(cell.x[RESISTANCE] + cell.x[RESISTANCE_SWING] - 1.0) - LIKE_RESISTANCE, 0.0, LIKE_RESISTANCE)
    error_v = setup.floor_factor * error_v + UNLIKE_ERROR * setup.full_v * unlike
    if error_v < cell.least_soc_sigma * abs(step.h[SOC]):
        cell.least_soc_sigma = error_v / abs(step.h[SOC])
        most = cell.least_soc_sigma / (CAPACITY_SHARE * setup.capacity_sigma)
        cell.floor_soc = clip(cell.floor_soc, -most, most)
