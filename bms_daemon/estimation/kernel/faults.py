"""Voltages that no model error explains: an open lead, a stuck reading, a spike, or the jump of a swapped cell."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.circuit import ocv_at
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.joint import LARGEST_RESISTANCE, local_error_v
from bms_daemon.estimation.kernel.layout import RESISTANCE, ROUGH, SOC, Record

GATE = 4.0  # sigmas
LOST_AFTER_S = 20.0
UNEXPLAINED_S = 600.0
LEAST_BAD_READINGS = 4.0  # however slow the polls, one is never enough
FORGIVEN_SHARE = 0.5  # of a second of misfit, for each that fits
LEAST_VOLTAGE, LARGEST_VOLTAGE = 0.5, 1.5  # of empty_v and of full_v: no cell reads outside these
LEAST_JUMP = 0.01  # of full_v: more than the last digit of any meter


@part
def has_misfitted_for_long(step: Record, cell: Record, misfits: bool) -> bool:
    stands_for_s = min(step.dt_s, LOST_AFTER_S / LEAST_BAD_READINGS)
    cell.misfit_s = max(cell.misfit_s + (1.0 if misfits else -FORGIVEN_SHARE) * stands_for_s, 0.0)
    if cell.misfit_s < LOST_AFTER_S:
        return False
    cell.misfit_s = 0.0
    return True


@part
def is_no_reading(setup: Record, step: Record, cell: Record, last_voltage_v: float) -> bool:
    """Whether the voltage is one that no cell has, or has stayed just the same through a step of current."""
    step_v = cell.resistance * cell.r0_ohm * step.current_step_a / setup.parallel
    cell.is_stuck = cell.voltage_v == last_voltage_v and (cell.is_stuck > 0 or abs(step_v) > LEAST_JUMP * setup.full_v)
    return bool(cell.is_stuck or not LEAST_VOLTAGE * setup.empty_v < cell.voltage_v < LARGEST_VOLTAGE * setup.full_v)


@part
def has_jumped(tables: Floats, setup: Record, channel: Record, step: Record, cell: Record) -> bool:
    """Whether the voltage has left the last believed one by more than a poor model would, however poor.

    A model's error grows by degrees, or with a step of current. A jump is neither.
    """
    jump_v = cell.innovation_v - cell.believed_innovation_v
    if not cell.jump_bound_v:
        # Until a step has shown the resistance, it may be any.
        resistance = GATE * cell.resistance * math.sqrt(setup.prior_variance[ROUGH, RESISTANCE])
        resistance += LARGEST_RESISTANCE / (1.0 + cell.step_weight)
        cell.jump_bound_v = LEAST_JUMP * setup.full_v + GATE * math.sqrt(channel.cell_variance)
        cell.jump_bound_v += abs(cell.believed_innovation_v) + resistance * abs(step.drop_v - cell.believed_drop_v)
        # The error that had been identified may go or turn over at any time, as a charger's overpotential does.
        cell.jump_bound_v += 2.0 * abs(cell.model_error_v) if jump_v * cell.model_error_v < 0 else 0.0
        if abs(jump_v) > cell.jump_bound_v:
            # Between slow polls the cell may have met a steep end of its curve, which the estimate has yet to reach.
            moved = -step.counted_a * step.dt_s / (3600.0 * setup.capacity_ah)
            soc = cell.x[SOC] + math.copysign(GATE * math.sqrt(abs(cell.p[SOC, SOC])), moved)
            cell.jump_bound_v += abs(ocv_at(tables, step, soc + moved) - ocv_at(tables, step, soc))
    if abs(jump_v) > cell.jump_bound_v:
        return True
    cell.believed_innovation_v, cell.believed_drop_v, cell.jump_bound_v = cell.innovation_v, step.drop_v, 0.0
    return False


@part
def stays_unexplained(setup: Record, step: Record, cell: Record) -> bool:
    """Whether the voltage has long been far off while no current is read, as when the meter is dead."""
    error_v = local_error_v(setup, step, cell) + setup.doubt[ROUGH] * setup.doubted_ocv * setup.full_v
    is_far = abs(cell.innovation_v) > LEAST_JUMP * setup.full_v + GATE * error_v
    is_far = is_far and abs(step.current_a - cell.current_offset_a) < setup.offset_sigma_a
    cell.unexplained_s = cell.unexplained_s + min(step.dt_s, UNEXPLAINED_S / LEAST_BAD_READINGS) if is_far else 0.0
    if cell.unexplained_s < UNEXPLAINED_S:
        return False
    cell.unexplained_s = 0.0
    return True
