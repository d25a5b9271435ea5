"""One of `joint`'s filters: an EKF of SOC, the sensors' offsets, the cell's health and the model's error.

The circuit's own voltages run open loop, outside the covariance. docs/filters.md has the equations.
"""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, MAX_RC_PAIRS, OCV, PER_PAIR, R0, RC_OHM
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import SOC_MARGIN, clip, ocv_at
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.kalman import correct, project
from bms_daemon.estimation.kernel.layout import CURRENT_OFFSET, INVERSE_SOH, RESISTANCE, SOC, STATES, Record
from bms_daemon.estimation.kernel.vectors import add, multiply

NARROWEST_SECANT = 0.01  # a few steps of the tables
OVERFULL_SOC = 1.003  # a voltage above the curve is a fresh charge, and not more of it
# No cell is outside these ranges.
LEAST_INVERSE_SOH, LARGEST_INVERSE_SOH = 0.3, 4.0
LEAST_RESISTANCE, LARGEST_RESISTANCE = 0.1, 10.0


@part
def predict(setup: Record, step: Record, cell: Record, member: int, window_s: float) -> None:
    """Count the window's charge, and let the model's error fade."""
    x, p, decay, noise, moved = cell.bank_x[member], cell.bank_p[member], step.excess, step.noise, cell.moved_soc
    by_offset = cell.soc_per_offset_a * x[INVERSE_SOH]
    by_inverse_soh = cell.counted_soc + cell.soc_per_offset_a * x[CURRENT_OFFSET]
    x[SOC] = clip(x[SOC] + by_inverse_soh * x[INVERSE_SOH], -SOC_MARGIN, 1.0 + SOC_MARGIN)
    for state in range(STATES):
        decay[state], noise[state] = 1.0, 0.0
    decay[at.SWING] = decay[at.LOAD_ERROR] = 1.0 / (1.0 + moved / setup.load_error_soc + window_s / setup.load_error_s)
    # Where the curve is steep, its error changes as quickly as it does.
    steepness = max(step.slope[OCV] / (setup.full_v - setup.empty_v), 1.0)
    decay[at.SLOW_ERROR] = 1.0 / (1.0 + steepness * moved / setup.slow_error_soc)
    for state in range(at.SWING, at.PAST_CURRENT):
        noise[state] = 1.0 - decay[state] ** 2
    noise[SOC] = setup.soc_noise**2 * window_s
    noise[CURRENT_OFFSET] = setup.prior_variance[member, CURRENT_OFFSET] * moved / setup.offset_drift_soc
    noise[CURRENT_OFFSET] += (setup.current_offset_noise * setup.capacity_ah) ** 2 * window_s
    noise[INVERSE_SOH] = noise[RESISTANCE] = setup.capacity_drift**2 * moved
    multiply(x, 1.0, decay, STATES)
    add(p[SOC], by_offset, p[CURRENT_OFFSET], STATES)
    add(p[SOC], by_inverse_soh, p[INVERSE_SOH], STATES)
    for state in range(STATES):
        row = p[state]
        add(row, by_offset * row[CURRENT_OFFSET] + by_inverse_soh * row[INVERSE_SOH], step.identity[SOC], STATES)
        multiply(row, decay[state], decay, STATES)
        add(row, noise[state], step.identity[state], STATES)


@part
def observe(tables: Floats, setup: Record, step: Record, x: Floats, member: int, soc_variance: float) -> float:
    """Set H, and return the voltage that state `x` expects, without the circuit's hysteresis."""
    h, doubt, depth = step.h, setup.doubt[member], clip(1.0 - x[SOC], 0.0, 1.0)
    # As in an unscented filter, three points stand for the OCV curve. What it bends away from their secant is error.
    soc, reach = x[SOC] + x[at.OCV_SHIFT] * depth, max(math.sqrt(3.0 * abs(soc_variance)), NARROWEST_SECANT)
    low, high = max(soc - reach, min(soc - NARROWEST_SECANT, 0.0)), min(soc + reach, max(soc + NARROWEST_SECANT, 1.0))
    low_v, ocv_v = ocv_at(tables, step, low), ocv_at(tables, step, soc)
    slope = (ocv_at(tables, step, high) - low_v) / (high - low)
    bend_v = low_v + slope * (soc - low) - ocv_v
    whole_ohm = step.value[R0]
    for pair in range(MAX_RC_PAIRS):
        whole_ohm += step.value[RC_OHM + PER_PAIR * pair]
    drop_v = step.drop_v - step.value[R0] / setup.parallel * x[CURRENT_OFFSET]

    h[at.VOLTAGE_OFFSET], h[RESISTANCE], h[at.CHARGE_RESISTANCE] = 1.0, -drop_v, max(-drop_v, 0.0)
    h[at.SWING] = -setup.resistance_swing * drop_v
    h[at.LOAD_ERROR] = setup.uncovered_error * step.uncovered_a * whole_ohm / setup.parallel
    h[at.SLOW_ERROR] = math.sqrt(
        (setup.slow_error * step.value[ERROR]) ** 2
        + (setup.ocv_shift * depth * slope) ** 2
        + (doubt * setup.doubted_ocv * setup.full_v) ** 2
        + setup.bend_weight * bend_v**2
    )
    h[at.PAST_CURRENT], h[at.PAST_HYSTERESIS] = -step.past_ohm, step.past_hysteresis_v
    h[at.OCV_SHIFT], expected_v = 0.0, ocv_v + bend_v / 3.0
    for state in range(at.VOLTAGE_OFFSET, STATES):
        expected_v += h[state] * x[state]
    h[SOC], h[at.OCV_SHIFT], h[INVERSE_SOH] = slope, slope * depth, 0.0
    h[CURRENT_OFFSET] = x[RESISTANCE] * step.value[R0] / setup.parallel
    return float(expected_v)


@part
def update(setup: Record, step: Record, cell: Record, member: int, miss: float, noise: float, freedom: float) -> float:
    """Correct by `step.h`, and return the innovation's variance. A large one counts for less, as in Student's t."""
    x, p = cell.bank_x[member], cell.bank_p[member]
    inverse_soh, inverse_soh_variance = x[INVERSE_SOH], p[INVERSE_SOH, INVERSE_SOH]
    state_variance = project(p, STATES, step)
    variance = state_variance + noise
    excess = max(miss**2 - variance, 0.0) / (freedom + 1.0)
    correct(x, p, STATES, step, miss, state_variance, noise + excess)
    # What was learnt only by way of an SOC that cannot be goes back with it.
    excess = x[SOC] - clip(x[SOC], -SOC_MARGIN, OVERFULL_SOC)
    if excess:
        add(x, -excess / p[SOC, SOC], p[SOC], STATES)
    if step.is_idle:  # as in Schmidt's filter, the capacity's doubt still counts, but nothing is learnt of it
        x[INVERSE_SOH], p[INVERSE_SOH, INVERSE_SOH] = inverse_soh, inverse_soh_variance
    x[SOC] = clip(x[SOC], -SOC_MARGIN, OVERFULL_SOC)
    x[CURRENT_OFFSET] = clip(x[CURRENT_OFFSET], -setup.current_accuracy_a, setup.current_accuracy_a)
    x[INVERSE_SOH] = clip(x[INVERSE_SOH], LEAST_INVERSE_SOH, LARGEST_INVERSE_SOH)
    x[RESISTANCE] = clip(x[RESISTANCE], LEAST_RESISTANCE, LARGEST_RESISTANCE)
    return float(variance)


@part
def local_error_v(setup: Record, step: Record, cell: Record) -> float:
    """The model's error at the cell's SOC. Where the curve is steep, a slight shift along SOC adds much to it."""
    return float(step.value[ERROR] + setup.ocv_shift * (1.0 - cell.x[SOC]) * step.slope[OCV])


@part
def log_likelihood(square: float, variance: float, freedom: float) -> float:
    """Of a squared miss under Student's t, but for a constant."""
    return -0.5 * (math.log(variance) + (freedom + 1.0) * math.log1p(square / (freedom * variance)))
