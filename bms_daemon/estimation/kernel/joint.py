"""`joint`: an adaptive EKF that identifies the cell and its sensors along with SOC."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, HYSTERESIS, OCV, R0
from bms_daemon.estimation.kernel.circuit import clip, locate, read, relax, soc_per_ampere
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.kalman import correct, couple, fade, project
from bms_daemon.estimation.kernel.layout import (
    CURRENT_OFFSET,
    DRAIN,
    FAST_ERROR,
    HYSTERESIS_V,
    RC,
    RESISTANCE,
    SLOW_ERROR,
    SOC,
    STATES,
    SWING,
    VOLTAGE_OFFSET,
    Record,
)
from bms_daemon.estimation.kernel.plain import SOC_MARGIN

GATE = 4.0  # sigmas
NOISE_MEMORY = 100.0  # samples, or seconds if there are more of those


@part
def predict_joint(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    x, p, pairs = cell.x, cell.p, int(setup.pairs)
    counted_a = step.counted_a - x[CURRENT_OFFSET]
    per_ampere = (
        0.0 if step.unobserved and step.counted_a == 0 else soc_per_ampere(tables, setup, step, x[SOC], counted_a)
    )
    soc_change = -counted_a * per_ampere * x[DRAIN]
    x[SOC] = clip(x[SOC] + soc_change, -SOC_MARGIN, 1.0 + SOC_MARGIN)
    couple(p, STATES, SOC, CURRENT_OFFSET, per_ampere * x[DRAIN])
    couple(p, STATES, SOC, DRAIN, -counted_a * per_ampere)
    relax(tables, setup, step, x, step.current_a - x[CURRENT_OFFSET], soc_change)

    slow_decay = math.exp(-abs(soc_change) / setup.slow_error_soc - step.dt_s / setup.k1)
    step.decay[SWING], step.decay[FAST_ERROR], step.decay[SLOW_ERROR] = step.swing_decay, step.fast_decay, slow_decay
    x[SWING] *= step.swing_decay
    x[FAST_ERROR] *= step.fast_decay
    x[SLOW_ERROR] *= slow_decay
    fade(p, STATES, step)
    for state in range(RC, RC + pairs):
        couple(p, STATES, state, CURRENT_OFFSET, -step.by_current[state])
        couple(p, STATES, state, SOC, setup.k2 * step.by_soc[state])
        p[state, state] += (setup.polarisation_error * x[state]) ** 2 * (1.0 - step.decay[state] ** 2)
        p[state, state] += (setup.k3 * step.by_current[state] * step.current_step_a) ** 2
    if setup.hysteresis_rate > 0:
        sigma_v = setup.hysteresis_error * read(tables, locate(step, x[SOC]), HYSTERESIS)[0]
        p[HYSTERESIS_V, HYSTERESIS_V] += sigma_v**2 * (1.0 - step.decay[HYSTERESIS_V] ** 2)
    p[SOC, SOC] += setup.soc_noise**2 * step.dt_s + step.uncounted_variance
    p[CURRENT_OFFSET, CURRENT_OFFSET] += (setup.current_offset_noise * setup.capacity_ah) ** 2 * step.dt_s
    p[DRAIN, DRAIN] += setup.capacity_noise**2 * abs(soc_change)
    p[RESISTANCE, RESISTANCE] += setup.resistance_noise**2 * step.dt_s
    p[SWING, SWING] += setup.resistance_swing**2 * (1.0 - step.swing_decay**2)
    p[FAST_ERROR, FAST_ERROR] += setup.fast_error**2 * (1.0 - step.fast_decay**2)
    p[SLOW_ERROR, SLOW_ERROR] += setup.slow_error**2 * (1.0 - slow_decay**2)


@part
def update_joint(tables: Floats, setup: Record, step: Record, cell: Record, voltage_v: float) -> None:
    x, h, pairs = cell.x, step.h, int(setup.pairs)
    place = locate(step, x[SOC])
    current_a = (step.current_a - x[CURRENT_OFFSET]) / setup.parallel
    resistance = x[RESISTANCE] + x[SWING]
    r0_ohm, r0_slope = read(tables, place, R0)
    error_v = read(tables, place, ERROR)[0]
    drop_v = r0_ohm * current_a
    for state in range(RC, RC + pairs):
        drop_v += x[state]
        h[state] = -resistance
    ocv_v = read(tables, place, OCV)[0]
    reach = clip(setup.k4 * math.sqrt(cell.p[SOC, SOC]), setup.k5, 0.3)
    low, high = max(x[SOC] - reach, min(x[SOC] - 0.005, 0.0)), min(x[SOC] + reach, max(x[SOC] + 0.005, 1.0))
    low_v, high_v = read(tables, locate(step, low), OCV)[0], read(tables, locate(step, high), OCV)[0]
    slope = (high_v - low_v) / (high - low)
    bend_v = low_v + slope * (x[SOC] - low) - ocv_v
    error_v = math.sqrt(error_v**2 + setup.k6 * bend_v**2)
    h[SOC] = slope - setup.k7 * resistance * r0_slope * current_a
    h[HYSTERESIS_V] = h[VOLTAGE_OFFSET] = 1.0
    h[CURRENT_OFFSET] = resistance * r0_ohm / setup.parallel
    h[RESISTANCE] = h[SWING] = -drop_v
    h[FAST_ERROR] = h[SLOW_ERROR] = error_v
    expected_v = ocv_v + x[HYSTERESIS_V] + x[VOLTAGE_OFFSET] - resistance * drop_v
    innovation_v = voltage_v - expected_v - error_v * (x[FAST_ERROR] + x[SLOW_ERROR])

    state_variance = project(cell.p, STATES, step)
    step_v = setup.current_step_error * r0_ohm * step.current_step_a / setup.parallel
    noise = max((setup.white_error * error_v) ** 2, cell.noise_variance) + step_v**2
    cell.innovation_v, cell.innovation_variance = innovation_v, state_variance + noise
    if step.weight == 0:
        return
    excess = innovation_v**2 / (GATE**2 * cell.innovation_variance)
    learned = innovation_v**2 / max(excess, 1.0) - state_variance - step_v**2
    cell.noise_variance = max(cell.noise_variance + (learned - cell.noise_variance) * step.weight / NOISE_MEMORY, 0.0)
    if excess > 1:
        return
    correct(cell, STATES, step, innovation_v, state_variance, noise / step.weight)
    x[SOC] = clip(x[SOC], -SOC_MARGIN, 1.0 + SOC_MARGIN)
    x[DRAIN] = clip(x[DRAIN], 0.3, 4.0)
    x[RESISTANCE] = clip(x[RESISTANCE], 0.1, 10.0)
    x[SWING] = max(x[SWING], 0.05 - x[RESISTANCE])
