"""`joint`: an adaptive EKF that identifies the cell and its sensors along with SOC."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, HYSTERESIS, OCV, R0
from bms_daemon.estimation.kernel.circuit import SOC_MARGIN, clip, look_up, ocv_at, pairs_of, relax, soc_per_ampere
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.doubt import load_sigma_v, ocv_sigma_v
from bms_daemon.estimation.kernel.kalman import correct, project, propagate
from bms_daemon.estimation.kernel.layout import (
    CURRENT_OFFSET,
    FAST_ERROR,
    HYSTERESIS_V,
    INVERSE_SOH,
    LOAD_ERROR,
    POLARISATION,
    RC,
    RESISTANCE,
    RESISTANCE_SWING,
    SLOW_ERROR,
    SOC,
    STATES,
    VOLTAGE_OFFSET,
    Record,
)
from bms_daemon.estimation.kernel.sigma_floor import lower_floor, raise_floor
from bms_daemon.estimation.kernel.top_knee import is_above_typical_curve, keep_near_full

GATE = 4.0  # sigmas
TIGHTEST_GATE = 0.35  # the share of that which is left where innovations have been far smaller than allowed
STRAIN = 6.0  # sigmas of their priors, for the states that soak up error
LEAST_RESISTANCE = 0.15  # below this the voltage is not following the current
NOISE_MEMORY = 100.0  # samples, or seconds if there are fewer of those
SLOW_ERROR_S = 2e4  # at rest the slow error fades too, in the end
SLOWEST_POLL_S = 16.0  # beyond this a sample stands for no more time
NARROWEST_SECANT = 0.006
RC_SLOPE_TRUST = 0.75  # a fitted resistance's slope in SOC is less sure than its value
WIDEST_SECANT = 0.3
TYPICAL_MISFIT = 0.04  # of full_v
OVERFULL_SOC = 1.002
GAP_SECANT = 0.03
BEND_WEIGHT = 2.0  # of the squared distance between the OCV curve and its secant
STEP_SHARE = 0.5  # of a step of current: the doubt about what drove the pairs over its interval
GATE_SLACK = 4.0  # times the variance that innovations have had
# No cell is outside these ranges.
LEAST_INVERSE_SOH, LARGEST_INVERSE_SOH = 0.3, 4.0
LEAST_LASTING_RESISTANCE, LARGEST_LASTING_RESISTANCE = 0.1, 10.0
LEAST_WHOLE_RESISTANCE = 0.05
LOAD_ERROR_SOC = 0.031  # the SOC, and the time, over which the load error fades
LOAD_ERROR_S = 3000.0


@part
def predict_joint(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    x, noise = cell.x, step.noise
    counted_a = step.counted_a - x[CURRENT_OFFSET]
    per_ampere = soc_per_ampere(setup, step, counted_a)
    if step.unobserved and step.counted_a == 0:  # nothing was read, so no offset was either
        per_ampere = 0.0
    soc_change = -counted_a * per_ampere * x[INVERSE_SOH]
    x[SOC] = clip(x[SOC] + soc_change, -SOC_MARGIN, 1.0 + SOC_MARGIN)
    step.by_offset[SOC], step.by_inverse_soh[SOC] = per_ampere * x[INVERSE_SOH], -counted_a * per_ampere
    look_up(tables, step, x[SOC])
    relax(setup, step, x, step.current_a - x[CURRENT_OFFSET], soc_change)

    slow_decay = 1.0 / (1.0 + abs(soc_change) / setup.slow_error_soc + step.dt_s * (1.0 / SLOW_ERROR_S))
    step.decay[RESISTANCE_SWING], step.decay[FAST_ERROR], step.decay[SLOW_ERROR] = (
        step.swing_decay,
        step.fast_decay,
        slow_decay,
    )
    x[RESISTANCE_SWING] *= step.swing_decay
    x[FAST_ERROR] *= step.fast_decay
    x[SLOW_ERROR] *= slow_decay
    step.decay[LOAD_ERROR] = 1.0 / (1.0 + abs(soc_change) / LOAD_ERROR_SOC + step.dt_s / LOAD_ERROR_S)
    x[LOAD_ERROR] *= step.decay[LOAD_ERROR]

    current_variance = (STEP_SHARE * step.current_step_a) ** 2 + step.unseen_a**2
    for state in range(RC, RC + pairs_of(setup)):
        step.by_soc[state] *= RC_SLOPE_TRUST
        noise[state] = (setup.polarisation_swing * x[state]) ** 2 * (1.0 - step.decay[state] ** 2)
        noise[state] += step.by_offset[state] ** 2 * current_variance
    noise[HYSTERESIS_V] = (setup.hysteresis_swing * step.value[HYSTERESIS]) ** 2 * (1.0 - step.decay[HYSTERESIS_V] ** 2)
    noise[SOC] = setup.soc_noise**2 * step.dt_s + step.uncounted_variance
    noise[CURRENT_OFFSET] = (setup.current_offset_noise * setup.capacity_ah) ** 2 * step.dt_s
    noise[INVERSE_SOH] = setup.capacity_drift**2 * abs(soc_change)
    noise[RESISTANCE] = noise[POLARISATION] = setup.resistance_noise**2 * step.dt_s
    noise[RESISTANCE_SWING] = setup.resistance_swing**2 * (1.0 - step.swing_decay**2)
    noise[FAST_ERROR] = setup.fast_error**2 * (1.0 - step.fast_decay**2)
    noise[SLOW_ERROR] = setup.slow_error**2 * (1.0 - slow_decay**2)
    noise[LOAD_ERROR] = 1.0 - step.decay[LOAD_ERROR] ** 2
    propagate(cell.p, STATES, step)

    raise_floor(setup, step, cell, soc_change)
    cell.counted_down = max(cell.counted_down - soc_change, 0.0)
    cell.counted_up = max(cell.counted_up + soc_change, 0.0)
    cell.distrust_soc = max(cell.distrust_soc - abs(soc_change), 0.0)


@inlined
def _secant(tables: Floats, step: Record, soc: float, soc_variance: float) -> tuple[float, float]:
    """The OCV's slope across a sigma of SOC either way, and how far the curve bends away from that line."""
    reach = clip(math.sqrt(soc_variance), NARROWEST_SECANT, WIDEST_SECANT)
    low = max(soc - reach, min(soc - NARROWEST_SECANT, 0.0))
    high = min(soc + reach, max(soc + NARROWEST_SECANT, 1.0))
    low_v = ocv_at(tables, step, low)
    slope = (ocv_at(tables, step, high) - low_v) / (high - low)
    return slope, low_v + slope * (soc - low) - step.value[OCV]


@inlined
def _observe(tables: Floats, setup: Record, step: Record, cell: Record) -> tuple[float, float, float]:
    """Set H. Returns the expected voltage, the model's error here, and the voltage across the resistances."""
    x, h = cell.x, step.h
    current_a, r0_ohm = step.current_a - x[CURRENT_OFFSET], step.value[R0] / setup.parallel
    resistance, pairs_v = x[RESISTANCE] + x[RESISTANCE_SWING], 0.0
    for state in range(RC, RC + pairs_of(setup)):
        pairs_v += x[state]
        h[state] = -resistance - x[POLARISATION]
    drop_v = r0_ohm * current_a + pairs_v
    ocv_slope, bend_v = _secant(tables, step, x[SOC], cell.p[SOC, SOC])
    mapped_variance = step.value[ERROR] ** 2 + BEND_WEIGHT * bend_v**2
    h[LOAD_ERROR] = load_sigma_v(setup, step)
    h[SLOW_ERROR] = math.sqrt(mapped_variance + ocv_sigma_v(setup, step, x[SOC], ocv_slope) ** 2)
    h[FAST_ERROR] = error_v = math.sqrt(mapped_variance + (setup.fast_load_share * h[LOAD_ERROR]) ** 2)
    h[SOC] = ocv_slope - resistance * step.slope[R0] / setup.parallel * current_a
    h[HYSTERESIS_V] = h[VOLTAGE_OFFSET] = 1.0
    h[CURRENT_OFFSET] = resistance * r0_ohm
    h[RESISTANCE] = h[RESISTANCE_SWING] = -drop_v
    h[POLARISATION] = -pairs_v
    lasting_error_v = h[SLOW_ERROR] * x[SLOW_ERROR] + h[LOAD_ERROR] * x[LOAD_ERROR]
    open_v = step.value[OCV] + x[HYSTERESIS_V] + x[VOLTAGE_OFFSET] + error_v * x[FAST_ERROR] + lasting_error_v
    return open_v - resistance * drop_v - x[POLARISATION] * pairs_v, error_v, drop_v


@part
def bound_unseen_charge(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> float:
    """After a gap, a voltage that is much as it was says that little charge went unseen. Returns that variance."""
    cell.p[SOC, SOC] -= step.uncounted_variance
    expected_v, error_v, _ = _observe(tables, setup, step, cell)
    slope = _secant(tables, step, cell.x[SOC], GAP_SECANT**2)[0]
    doubt = (voltage_v - expected_v) ** 2 + error_v**2 + step.h[POLARISATION] ** 2 + step.value[HYSTERESIS] ** 2
    variance = step.uncounted_variance if doubt > step.uncounted_variance * slope**2 else doubt / slope**2
    cell.p[SOC, SOC] = abs(cell.p[SOC, SOC]) + variance
    return float(variance)


@inlined
def _is_gated(setup: Record, step: Record, cell: Record, innovation_v: float, variance: float, persists: bool) -> bool:
    """Judge an innovation, and learn from it how noisy the sensor is."""
    # An error that showed while the voltage was well predicted is not excused by a load that blurs the prediction.
    judged = variance * clip(GATE_SLACK * cell.innovation_scale, 1.0 if setup.is_datasheet else TIGHTEST_GATE**2, 1.0)
    if persists and cell.gated_variance:
        judged = min(judged, cell.gated_variance)
    square, share = min(innovation_v**2, GATE**2 * judged), step.weight * (1.0 / NOISE_MEMORY)
    gated = square < innovation_v**2
    cell.gated_variance = judged if gated else 0.0
    if not (gated and persists):  # outliers that keep their sign mean a wrong state, not a noisy sensor
        cell.innovation_scale += (square / variance - cell.innovation_scale) * share
        cell.mean_square_v += (square - cell.mean_square_v) * share
    return gated


@part
def update_joint(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> None:
    expected_v, error_v, drop_v = _observe(tables, setup, step, cell)
    innovation_v, state_variance = voltage_v - expected_v, project(cell.p, STATES, step)
    # Current and voltage are not sampled at the same moment, so a step of current spoils the sample.
    step_variance = (setup.current_step_sigma * step.value[R0] / setup.parallel) ** 2 * step.current_activity
    model_variance = (setup.white_error * error_v) ** 2 + (setup.drop_sigma * drop_v) ** 2
    sensor_variance = cell.mean_square_v - state_variance - step_variance
    variance = state_variance + step_variance + max(model_variance, sensor_variance)
    persists, jump_v = innovation_v * cell.innovation_v > 0, innovation_v - cell.innovation_v
    cell.innovation_v, cell.innovation_variance = innovation_v, variance
    if step.weight == 0:
        return
    if setup.is_datasheet and is_above_typical_curve(tables, setup, step, cell, voltage_v):
        keep_near_full(tables, setup, step, cell, voltage_v, jump_v)
        keep_possible(cell.x)
        cell.x[SOC] = min(cell.x[SOC], OVERFULL_SOC)
        cell.gated_variance = cell.open_circuit_variance = step.surprise = 0.0
        step.variance = 1.0
        return
    cell.open_circuit_v = step.value[OCV] + cell.model_error_v
    cell.open_circuit_variance = variance - state_variance + step.value[ERROR] ** 2 + step.h[LOAD_ERROR] ** 2
    # The model's share is stated for one second, so a sample that stands for more of them has less of it.
    noise = (step_variance + max(model_variance / clip(step.dt_s, 1.0, SLOWEST_POLL_S), sensor_variance)) / step.weight
    step.variance = state_variance + noise
    step.surprise = min(innovation_v**2 / step.variance, GATE**2 * step.weight)
    if _is_gated(setup, step, cell, innovation_v, variance, persists):
        return
    correct(cell, STATES, step, innovation_v, state_variance, noise)
    moved = step.gain[SOC] * innovation_v
    cell.corrected += moved
    if moved > 0 and cell.x[SOC] > OVERFULL_SOC:  # a voltage above the curve is a fresh charge, and not more of it
        cell.x[SOC] = max(cell.x[SOC] - moved, OVERFULL_SOC)
    keep_possible(cell.x)
    cell.model_error_v = step.h[SLOW_ERROR] * cell.x[SLOW_ERROR] + step.h[LOAD_ERROR] * cell.x[LOAD_ERROR]
    lower_floor(setup, step, cell)


@inlined
def keep_possible(x: Floats) -> None:
    x[SOC] = clip(x[SOC], -SOC_MARGIN, 1.0 + SOC_MARGIN)
    x[INVERSE_SOH] = clip(x[INVERSE_SOH], LEAST_INVERSE_SOH, LARGEST_INVERSE_SOH)
    x[RESISTANCE] = clip(x[RESISTANCE], LEAST_LASTING_RESISTANCE, LARGEST_LASTING_RESISTANCE)
    x[POLARISATION] = max(x[POLARISATION], -x[RESISTANCE])
    x[RESISTANCE_SWING] = max(x[RESISTANCE_SWING], LEAST_WHOLE_RESISTANCE - x[RESISTANCE])


@inlined
def ignores_current(cell: Record) -> bool:
    return bool(cell.x[RESISTANCE] + cell.x[RESISTANCE_SWING] < LEAST_RESISTANCE)


@inlined
def misfits_joint(setup: Record, cell: Record) -> bool:
    """Whether the voltage was gated, or fits only because the error states went further than any real error would."""
    x, prior = cell.x, setup.prior_variance
    if setup.is_datasheet:  # any lesser misfit may be the model's
        return bool(cell.gated_variance > 0 and abs(cell.innovation_v) > TYPICAL_MISFIT * setup.full_v)
    return bool(
        cell.gated_variance > 0
        or (x[FAST_ERROR] + x[SLOW_ERROR]) ** 2 > STRAIN**2 * (prior[FAST_ERROR] + prior[SLOW_ERROR])
        or x[VOLTAGE_OFFSET] ** 2 > STRAIN**2 * prior[VOLTAGE_OFFSET]
        or ignores_current(cell)
    )
