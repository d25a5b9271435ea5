"""Finding SOC from one voltage, when it is too unsure for a tangent to the OCV curve to be trusted."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, OCV, PER_PAIR, R0, RC_OHM, SATURATION, TAU
from bms_daemon.estimation.kernel.circuit import INTERVALS, Place, clip, drive, locate, read
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.layout import Record

REST_C_RATE = 0.05
UNKNOWN_C_RATE = 0.4  # the spread of loads that may have gone before a start
STEADY_S = 10.0  # how long a current is likely to have been what it is


@part
def likely_polarisation(
    tables: Floats, setup: Record, place: Place, pair: int, current_a: float
) -> tuple[float, float]:
    """The mean and sigma of an RC voltage whose past is unknown."""
    one_c_a = setup.capacity_ah / setup.parallel
    current_a /= setup.parallel
    r_ohm = read(tables, place, RC_OHM + PER_PAIR * pair)[0]
    saturation_a = read(tables, place, SATURATION + PER_PAIR * pair)[0]
    tau_s = read(tables, place, TAU + PER_PAIR * pair)[0]
    recent = STEADY_S / (STEADY_S + tau_s)
    load = clip(abs(current_a) / (REST_C_RATE * one_c_a), 0.0, 1.0) ** 2
    past_a = clip(current_a, -0.2 * one_c_a, UNKNOWN_C_RATE * one_c_a) * load
    mean_a = recent * current_a + (1.0 - recent) * past_a
    sigma_a = (setup.k0 + (1 - setup.k0) * load) * UNKNOWN_C_RATE * one_c_a + 0.5 * abs(current_a) * math.sqrt(recent)
    return r_ohm * drive(mean_a, saturation_a)[0], r_ohm * drive(sigma_a, saturation_a)[0]


@part
def search_soc(
    tables: Floats, setup: Record, step: Record, soc: float, soc_variance: float, voltage_v: float
) -> tuple[float, float, float]:
    """Weigh every SOC by the prior and by how well it explains the voltage.

    Returns the mean and variance of the result, and the least squared misfit of any SOC, in sigmas.
    """
    best, least_misfit, total, first, second = math.inf, math.inf, 0.0, 0.0, 0.0
    for point in range(INTERVALS + 1):
        candidate = point / INTERVALS
        place = locate(step, candidate)
        expected_v = read(tables, place, OCV)[0] - read(tables, place, R0)[0] * step.current_a / setup.parallel
        variance = 0.0
        for pair in range(int(setup.pairs)):
            mean_v, sigma_v = likely_polarisation(tables, setup, place, pair, step.current_a)
            expected_v -= mean_v
            variance += sigma_v * sigma_v
        ocv_v, ocv_slope = read(tables, place, OCV)
        variance += (2.0 * read(tables, place, ERROR)[0]) ** 2 + (0.2 * (ocv_v - expected_v)) ** 2
        variance += (0.5 * ocv_slope / INTERVALS) ** 2
        misfit = (voltage_v - expected_v) ** 2 / variance
        least_misfit = min(least_misfit, misfit)
        cost = 0.5 * (misfit + math.log(variance) + (candidate - soc) ** 2 / soc_variance)
        if cost < best:
            shrink = math.exp(cost - best)
            best, total, first, second = cost, total * shrink, first * shrink, second * shrink
        weight = math.exp(best - cost)
        total, first, second = total + weight, first + weight * candidate, second + weight * candidate * candidate
    mean = first / total
    return mean, max(second / total - mean * mean, 0.0) + (0.5 / INTERVALS) ** 2, least_misfit
