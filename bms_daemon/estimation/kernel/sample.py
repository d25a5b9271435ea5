"""`joint`'s work at each sample: run the circuit, judge the voltage, and add it to the window."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, HYSTERESIS, OCV, R0
from bms_daemon.estimation.kernel.bank import close_window, expected_voltage, run_circuit
from bms_daemon.estimation.kernel.circuit import ocv_at
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.faults import has_jumped, has_misfitted_for_long, is_no_reading, stays_unexplained
from bms_daemon.estimation.kernel.landmarks import UNKNOWN_SOC_SIGMA
from bms_daemon.estimation.kernel.layout import CURRENT_OFFSET, FOREIGN, HYSTERESIS_V, MEMBERS, SOC, Record
from bms_daemon.estimation.kernel.load import SETTLED_S
from bms_daemon.estimation.kernel.start import SURE_SOC_SIGMA, begin_joint


@part
def advance_joint(
    tables: Floats, setup: Record, channel: Record, step: Record, cell: Record, last_voltage_v: float, closes: bool
) -> bool:
    """Take one cell's `voltage_v`, which may be NaN. Returns whether it has stopped fitting."""
    run_circuit(tables, setup, step, cell)
    true_a = step.current_a - cell.current_offset_a
    cell.innovation_v = cell.voltage_v - expected_voltage(setup, step, cell, cell.x, true_a)
    is_blind = math.isnan(cell.voltage_v) or is_no_reading(setup, step, cell, last_voltage_v)
    is_new_start = step.unobserved > 0 or cell.uninitialised > 0
    is_believed = not (is_blind or is_new_start or has_jumped(tables, setup, channel, step, cell))
    if is_believed:
        _add_to_window(setup, channel, step, cell, last_voltage_v)
    misfits = is_blind or not (is_believed or is_new_start)
    is_lost = not math.isnan(cell.voltage_v) and has_misfitted_for_long(step, cell, misfits)
    is_lost |= is_believed and stays_unexplained(setup, step, cell)

    unseen_variance = UNKNOWN_SOC_SIGMA**2 if is_lost and not is_blind else step.uncounted_variance
    if unseen_variance and not is_blind:
        unseen_variance = min(unseen_variance, _moved_variance(tables, step, cell))
        cell.believed_innovation_v, cell.jump_bound_v = math.nan, 0.0
    if unseen_variance > SURE_SOC_SIGMA**2 or (is_lost and not is_blind):
        cell.uninitialised = 1.0
    if closes or (cell.uninitialised and not is_blind):
        for member in range(MEMBERS):
            cell.bank_p[member, SOC, SOC] += unseen_variance
            if not cell.seen_s and step.has_siblings:  # they see the offset that this cell cannot
                cell.bank_x[member, CURRENT_OFFSET] = channel.current_offset_a
        close_window(tables, setup, channel, step, cell)
        if not is_believed:
            cell.last_drop_v = math.nan
        is_lost |= _fails_trial(setup, channel, cell)
        if is_lost:  # it may be another cell
            cell.step_weight = cell.step_sum = 0.0
        begins = cell.uninitialised > 0 and not is_blind
        if begins:
            is_lost |= begin_joint(tables, setup, step, cell)
        innovation_v = cell.voltage_v - expected_voltage(setup, step, cell, cell.x, true_a)
        cell.believed_innovation_v += innovation_v - cell.innovation_v  # an update is no jump
        if begins:
            cell.innovation_v = innovation_v
    if is_blind:
        cell.innovation_v = math.nan
    return is_lost


@part
def _add_to_window(setup: Record, channel: Record, step: Record, cell: Record, last_voltage_v: float) -> None:
    cell.seen_s += step.dt_s
    cell.voltage_vs += step.dt_s * cell.voltage_v
    cell.residual_vs += step.dt_s * (cell.voltage_v - step.value[OCV] - cell.x[HYSTERESIS_V])
    cell.drop_vs += step.dt_s * (step.drop_v + step.value[R0] / setup.parallel * cell.current_offset_a)
    reaches_cutoff = cell.voltage_v < setup.empty_v + setup.landmark_band * setup.full_v <= last_voltage_v
    is_discharging = step.current_a > setup.least_current_a and step.drop_v > 0
    if reaches_cutoff and is_discharging and channel.steady_s >= SETTLED_S:  # a pulse gets there far from empty
        cell.cutoff_drop_v = step.drop_v


@part
def _moved_variance(tables: Floats, step: Record, cell: Record) -> float:
    """How far SOC may have moved unseen, by the voltage. On a flat curve that is far, however little it shows."""
    span_v = ocv_at(tables, step, cell.x[SOC] + SURE_SOC_SIGMA) - ocv_at(tables, step, cell.x[SOC] - SURE_SOC_SIGMA)
    square_v = min(cell.innovation_v**2, (cell.innovation_v + cell.model_error_v) ** 2)  # that error may have gone
    square_v += step.value[ERROR] ** 2 + step.value[HYSTERESIS] ** 2 + step.drop_v**2
    return float(square_v * (2.0 * SURE_SOC_SIGMA / span_v) ** 2)


@part
def _fails_trial(setup: Record, channel: Record, cell: Record) -> bool:
    """A sure start that missed the first voltage is likelier to be wrong than the whole model is."""
    cell.trial_s = max(cell.trial_s - channel.window_s, 0.0)
    if not (cell.trial_s > 0 and cell.weight[FOREIGN] > 0.5):
        return False
    cell.uninitialised, cell.trial_s = 1.0, 0.0
    cell.p[SOC, SOC] = UNKNOWN_SOC_SIGMA**2
    for member in range(MEMBERS):
        cell.bank_p[member, SOC, SOC] = UNKNOWN_SOC_SIGMA**2
        cell.log_weight[member], cell.peak_weight[member] = setup.prior_log_weight[member], 0.0
    return True
