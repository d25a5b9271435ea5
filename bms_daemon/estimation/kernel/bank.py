"""`joint` on one cell: the circuit at each sample, and at the end of each window four filters weighed by likelihood."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, HYSTERESIS, OCV, PER_PAIR, R0, RC_OHM
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import SOC_MARGIN, clip, drop_v, look_up, pairs_of, relax, soc_per_ampere
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.joint import (
    log_likelihood,
    observe,
    predict,
    update,
)
from bms_daemon.estimation.kernel.kalman import symmetrise
from bms_daemon.estimation.kernel.landmarks import take_landmarks
from bms_daemon.estimation.kernel.layout import (
    CURRENT_OFFSET,
    HYSTERESIS_V,
    INVERSE_SOH,
    MEMBERS,
    OCV_SHIFT,
    RC,
    ROUGH,
    SOC,
    STATES,
    Record,
)
from bms_daemon.estimation.kernel.step_resistance import follow_steps, publish_resistance

WINDOW_S = 10.0


@part
def run_circuit(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    """Move the circuit over the interval, and leave its parameters in `step`."""
    x, true_a = cell.x, step.counted_a - cell.current_offset_a
    # Where nothing was read, no offset was either.
    per_ampere = 0.0 if step.unobserved and step.counted_a == 0 else soc_per_ampere(setup, step, true_a)
    soc_change = -true_a * per_ampere * cell.inverse_soh
    x[SOC] = clip(x[SOC] + soc_change, -SOC_MARGIN, 1.0 + SOC_MARGIN)
    cell.counted_soc -= step.counted_a * per_ampere
    cell.soc_per_offset_a += per_ampere
    # The meter's noise at rest would add up, over days, to a charge that wipes out hysteresis.
    soc_change = soc_change if abs(true_a) > setup.least_current_a else 0.0
    cell.moved_soc += abs(soc_change)
    look_up(tables, step, x[SOC])
    relax(setup, step, x, step.current_a - cell.current_offset_a, soc_change)
    for state in range(RC, at.CIRCUIT_STATES):
        cell.past[state] = cell.past[state] * step.decay[state] if cell.past[state] > 1e-12 else 0.0
    cell.r0_ohm = step.value[R0]


@part
def expected_voltage(setup: Record, step: Record, cell: Record, x: Floats, current_a: float) -> float:
    """Of the circuit state `x`, whose parameters are in `step`, with the resistance and error that were identified."""
    step.drop_v = drop_v(setup, step, x, current_a)
    return float(step.value[OCV] + x[HYSTERESIS_V] - cell.resistance * step.drop_v + cell.model_error_v)


@part
def describe_circuit(setup: Record, step: Record, cell: Record, sustained_a: float) -> None:
    """Tell `observe` what it needs beside the parameters and the drop."""
    step.past_ohm, step.past_hysteresis_v = 0.0, cell.past[HYSTERESIS_V] * step.value[HYSTERESIS]
    for pair in range(pairs_of(setup)):
        step.past_ohm += cell.past[RC + pair] * step.value[RC_OHM + PER_PAIR * pair] / setup.parallel
    step.uncovered_a = sustained_a - clip(sustained_a, -setup.covered_charge_a, setup.covered_discharge_a)


@part
def close_window(tables: Floats, setup: Record, channel: Record, step: Record, cell: Record) -> None:
    """Update each filter with the window's mean voltage, and weigh it by how well it foretold that."""
    for member in range(MEMBERS):
        predict(setup, step, cell, member, channel.window_s)
    seen_s, freedom, mean_square_v = cell.seen_s, setup.freedom, 0.0
    step.is_idle = not cell.moved_soc and channel.steady_s > setup.load_error_s
    describe_circuit(setup, step, cell, channel.sustained_a)
    if seen_s > 0:
        step.drop_v = cell.drop_vs / seen_s
        # The model's error is not white, so it is overstated; and the more, the larger innovations have been.
        noise = (setup.white_error * step.value[ERROR]) ** 2 + setup.adaptive_noise**2 * cell.mean_square_v
        noise /= min(seen_s, setup.settling_s)
        for member in range(MEMBERS):
            x, p = cell.bank_x[member], cell.bank_p[member]
            depth = clip(1.0 - x[SOC], 0.0, 1.0)
            soc_variance = p[SOC, SOC] + depth * (2.0 * p[SOC, OCV_SHIFT] + depth * p[OCV_SHIFT, OCV_SHIFT])
            miss_v = step.value[OCV] + cell.residual_vs / seen_s - observe(tables, setup, step, x, member, soc_variance)
            variance = update(setup, step, cell, member, miss_v, noise, freedom)
            cell.log_weight[member] += log_likelihood(setup.sharpness * miss_v**2, variance, freedom)
            believed = min((freedom + 1.0) / (freedom + miss_v**2 / variance), 1.0)
            mean_square_v += cell.weight[member] * believed * miss_v**2
            symmetrise(p, STATES)
        take_landmarks(tables, setup, channel, step, cell)
        follow_steps(setup, step, cell, cell.residual_vs / seen_s)
        cell.mean_square_v += (mean_square_v - cell.mean_square_v) * seen_s / (seen_s + setup.settling_s)
    publish(tables, setup, step, cell)


@part
def _mix(setup: Record, step: Record, cell: Record) -> None:
    """Weigh the filters, and take the mean and the spread of their SOC, offset and capacity."""
    best, total, kept = -math.inf, 0.0, 1.0 / (1.0 + cell.moved_soc / setup.forgetting_soc)
    for member in range(MEMBERS):
        best = max(best, cell.log_weight[member])
    for member in range(MEMBERS):
        cell.log_weight[member] = kept * max(cell.log_weight[member] - best, -setup.largest_log_odds)
        cell.weight[member] = math.exp(cell.log_weight[member])
        total += cell.weight[member]
    mean, heard = step.x, 0.0
    for member in range(MEMBERS):
        cell.weight[member] /= total
        cell.peak_weight[member] = max(cell.weight[member], kept * cell.peak_weight[member])
        heard += cell.peak_weight[member]
    for state in range(INVERSE_SOH + 1):
        mean[state] = first = cell.bank_x[0, state]  # so that filters which agree give just that
        for member in range(1, MEMBERS):
            mean[state] += cell.weight[member] * (cell.bank_x[member, state] - first)
    # An error bar remembers each filter that has led of late. It never counts on a sound bench, which one test
    # cannot tell from a nearly sound one.
    spread = step.noise
    for state in range(INVERSE_SOH + 1):
        spread[state] = 0.0
        for member in range(MEMBERS):
            wary = max(member, ROUGH)
            square = cell.bank_p[wary, state, state] + (cell.bank_x[wary, state] - mean[state]) ** 2
            spread[state] += cell.peak_weight[member] / heard * square
    cell.x[SOC], cell.p[SOC, SOC] = mean[SOC], spread[SOC]
    cell.current_offset_a, cell.offset_variance = mean[CURRENT_OFFSET], spread[CURRENT_OFFSET]
    cell.inverse_soh, cell.inverse_soh_variance = mean[INVERSE_SOH], spread[INVERSE_SOH]


@part
def publish(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    """Make the cell's estimate, and begin a new window. `describe_circuit` comes first."""
    _mix(setup, step, cell)
    publish_resistance(setup, cell)
    cell.last_residual_v += step.value[OCV]
    look_up(tables, step, cell.x[SOC])
    cell.last_residual_v -= step.value[OCV]  # a correction of SOC is no change of the voltage
    # However sure they are of the curve, `full_v` may not fill a cell whose model is in doubt, nor `empty_v` empty it.
    doubted_soc = step.value[ERROR] / setup.full_v + setup.doubted_shift * clip(1.0 - cell.x[SOC], 0.0, 1.0)
    cell.p[SOC, SOC] = max(cell.p[SOC, SOC], (setup.doubt[ROUGH] * doubted_soc) ** 2)
    # Whatever the filters expect of the voltage beyond the circuit is the model's error, until the next update.
    circuit_drop_v = drop_v(setup, step, cell.x, step.current_a - cell.current_offset_a)
    cell.model_error_v = cell.resistance * circuit_drop_v - step.value[OCV]
    step.drop_v = drop_v(setup, step, cell.x, step.current_a)
    for member in range(MEMBERS):
        cell.model_error_v += cell.weight[member] * observe(tables, setup, step, cell.bank_x[member], member, 0.0)
    cell.counted_soc = cell.soc_per_offset_a = cell.moved_soc = 0.0
    cell.seen_s = cell.residual_vs = cell.drop_vs = cell.voltage_vs = cell.cutoff_drop_v = 0.0
