"""A datasheet cell's voltage above the top knee of its typical curve.

On charge or fresh from it, a cell may be anywhere from that knee to the charger's voltage. A typical model would
take that for SOC, capacity and a current offset. So such a voltage only says that a full cell stays so.
"""

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.circuit import clip, ocv_at
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.kalman import measure_state
from bms_daemon.estimation.kernel.layout import SOC, Record

KNEE_SOC = 0.96
NEAR_KNEE_SOC = 0.9  # below this, and not on charge, such a voltage is evidence against the estimate
ABOVE_KNEE_SOC, ABOVE_KNEE_SIGMA = 0.98, 0.02
CHARGING_C_RATE = 0.005
FLOAT_C_RATE = 0.05  # the most that a full cell seems to take, with the meter's offset
# Shares of full_v:
HIGHEST_CHARGE = 1.04
LOWEST_FLOAT = 0.97  # a charger may stop short of full_v, as one at 3.6 V does on an LFP cell of 3.65 V
STEADY = 0.003


@inlined
def is_above_typical_curve(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> bool:
    is_charged = step.current_a < -CHARGING_C_RATE * setup.capacity_ah or cell.x[SOC] > NEAR_KNEE_SOC
    return bool(is_charged and ocv_at(tables, step, KNEE_SOC) < voltage_v < HIGHEST_CHARGE * setup.full_v)


@part
def keep_near_full(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float, jump_v: float) -> None:
    """At rest or on float. It is one fact however often it is read, so it is used only while it adds something.

    `jump_v` is by how much the innovation differs from the last one.
    """
    soc, charge_c_rate = cell.x[SOC], -step.current_a / setup.capacity_ah
    is_floating = voltage_v > LOWEST_FLOAT * setup.full_v and abs(jump_v) < STEADY * setup.full_v
    if charge_c_rate > (FLOAT_C_RATE if soc > ABOVE_KNEE_SOC or is_floating else CHARGING_C_RATE):
        return
    if soc < KNEE_SOC or cell.p[SOC, SOC] > ABOVE_KNEE_SIGMA**2:
        knee_v = ocv_at(tables, step, KNEE_SOC)
        height = clip((voltage_v - knee_v) / (ocv_at(tables, step, 1.0) - knee_v), 0.0, 1.0)
        measure_state(
            cell, step, SOC, max(soc, ABOVE_KNEE_SOC, KNEE_SOC + height * (1.0 - KNEE_SOC)), ABOVE_KNEE_SIGMA**2
        )
    if cell.least_soc_sigma > ABOVE_KNEE_SIGMA:
        cell.least_soc_sigma, cell.floor_soc = ABOVE_KNEE_SIGMA, 0.0
