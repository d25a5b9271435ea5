"""The end of a CC-CV charge, which defines SOC 1 and so is a measurement that needs no model."""

import math

from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.joint import GATE, keep_possible
from bms_daemon.estimation.kernel.kalman import measure_state
from bms_daemon.estimation.kernel.layout import SOC, Record

BELOW_FULL = 0.006  # of full_v: a hold that is lower than this is a partial charge
HOLD_BAND = 0.004  # of full_v: how far a held voltage may wander
SHORTEST_HOLD_S = 120.0  # braking can hold a full cell at its limit for less
TAPERED_C_RATE = 0.15
END_C_RATE = 0.02  # where a charge usually ends
TAIL_DOUBT = 0.7  # a share of the charge in the tail
LEAST_C_RATE = 0.008  # less is a rest
TAPER_STEP = 0.7  # SOC is measured each time that the current has fallen to this share
SOC_PER_SHORTFALL = 3.0  # the doubt that a hold below full_v adds, over that as a share of full_v
FULL_SIGMA = 0.003  # of SOC, after however long a hold


@inlined
def taper_s(setup: Record, step: Record, cell: Record, voltage_v: float, charge_a: float) -> float:
    """Follow a hold at the full voltage. Each time that a small current has fallen further, give its time constant.

    At all other times, give 0.
    """
    is_held = voltage_v > (1.0 - BELOW_FULL) * setup.full_v and charge_a > LEAST_C_RATE * setup.capacity_ah
    if not is_held or step.unobserved:
        cell.hold_s = cell.hold_a = 0.0
        return 0.0
    if cell.hold_a == 0 or abs(voltage_v - cell.hold_v) > HOLD_BAND * setup.full_v:
        cell.hold_s, cell.hold_v, cell.hold_a = 0.0, voltage_v, charge_a
        return 0.0
    cell.hold_s += step.dt_s
    if cell.hold_s < SHORTEST_HOLD_S or charge_a > TAPER_STEP * cell.hold_a:
        return 0.0
    tau_s = cell.hold_s / math.log(cell.hold_a / charge_a)
    cell.hold_s, cell.hold_a = 0.0, charge_a
    return float(tau_s) if charge_a < TAPERED_C_RATE * setup.capacity_ah else 0.0


@part
def measure_full(setup: Record, step: Record, cell: Record, voltage_v: float, charge_a: float, tau_s: float) -> None:
    """The cell lacks what the tail of the current has yet to bring, which in a cold or old cell is a good deal."""
    soc_per_a = tau_s / (3600.0 * setup.capacity_ah)
    full_soc = 1.0 - soc_per_a * max(charge_a - END_C_RATE * setup.capacity_ah, 0.0)
    shortfall = SOC_PER_SHORTFALL * max(1.0 - voltage_v / setup.full_v, 0.0)
    noise, miss = FULL_SIGMA**2 + (TAIL_DOUBT * soc_per_a * charge_a) ** 2 + shortfall**2, full_soc - cell.x[SOC]
    if miss**2 > GATE**2 * (cell.p[SOC, SOC] + noise):  # SOC was wrong, for a reason that no other state explains
        cell.p[SOC, SOC] += miss**2
    measure_state(cell, step, SOC, full_soc, noise)
    keep_possible(cell.x)
    cell.trial_s = 0.0
    if noise < cell.least_soc_sigma**2:
        cell.least_soc_sigma, cell.floor_soc = math.sqrt(noise), 0.0
