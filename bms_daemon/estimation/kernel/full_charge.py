"""The end of a CC-CV charge, which defines SOC 1 and so is a measurement that needs no model."""

from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.joint import GATE, keep_possible
from bms_daemon.estimation.kernel.kalman import measure_state
from bms_daemon.estimation.kernel.layout import CURRENT_OFFSET, SOC, Record

BELOW_FULL = 0.006  # of full_v: a hold that is lower than this is a partial charge
HOLD_BAND = 0.004  # of full_v: how far a held voltage may wander
SHORTEST_HOLD_S = 120.0  # braking can hold a full cell at its limit for less
TAPERED_C_RATE = 0.15
LEAST_C_RATE = 0.008  # less is a rest
TAPER_STEP = 0.7  # SOC is measured each time that the current has fallen to this share
SOC_PER_SHORTFALL = 3.0  # the doubt that a hold below full_v adds, over that as a share of full_v


@inlined
def has_tapered(setup: Record, step: Record, cell: Record, voltage_v: float, charge_a: float) -> bool:
    """Follow a hold at the full voltage. True each time that its current has fallen a good deal further."""
    is_held = voltage_v > (1.0 - BELOW_FULL) * setup.full_v and charge_a > LEAST_C_RATE * setup.capacity_ah
    if not is_held or step.unobserved:
        cell.hold_s = cell.hold_a = 0.0
        return False
    if cell.hold_a == 0 or abs(voltage_v - cell.hold_v) > HOLD_BAND * setup.full_v:
        cell.hold_s, cell.hold_v, cell.hold_a = 0.0, voltage_v, charge_a
        return False
    cell.hold_s += step.dt_s
    if cell.hold_s < SHORTEST_HOLD_S or charge_a > min(TAPER_STEP * cell.hold_a, TAPERED_C_RATE * setup.capacity_ah):
        return False
    cell.hold_a = charge_a
    return True


@part
def measure_full(setup: Record, step: Record, cell: Record, voltage_v: float) -> None:
    """The cell lacks what the tail of the current has yet to bring."""
    charge_a = max(cell.x[CURRENT_OFFSET] + cell.offset_shift_a - step.current_a, 0.0)
    lacking = charge_a * setup.TAPER_S / (3600.0 * setup.capacity_ah)
    shortfall = SOC_PER_SHORTFALL * max(1.0 - voltage_v / setup.full_v, 0.0)
    noise, miss = setup.FULL_SIGMA**2 + lacking**2 + shortfall**2, 1.0 - lacking - cell.x[SOC]
    if miss**2 > GATE**2 * (cell.p[SOC, SOC] + noise):  # SOC was wrong, for a reason that no other state explains
        cell.p[SOC, SOC] += miss**2
    measure_state(cell, step, SOC, 1.0 - lacking, noise)
    keep_possible(cell.x)
    cell.trial_s = cell.floor_soc = 0.0
    cell.least_soc_sigma = min(cell.least_soc_sigma, setup.FULL_SIGMA)
