"""Finding SOC from one voltage, when it is too unsure for a tangent to the OCV curve to be trusted."""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR, HYSTERESIS, OCV, PER_PAIR, R0, RC_OHM, SATURATION, TAU, likely_hysteresis
from bms_daemon.estimation.kernel.circuit import INTERVALS, clip, drive, look_up
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.doubt import load_sigma_v, ocv_sigma_v
from bms_daemon.estimation.kernel.layout import JOINT, Record

# What the load seems to have been before a start: long at rest, at rest for now, as it is now, or ever changing.
RESTED, IDLE, STEADY, DYNAMIC = 0.0, 1.0, 2.0, 3.0
DYNAMIC_S = 5.0  # how long a changing current is likely to have been what it is
STEADY_S = 1000.0  # and a steady one
PAUSE_S = 400.0
# The doubt about the current that went before, as shares of the usual one or of the present one.
RESTED_SHARE, PAUSE_SHARE, SHARED_SHARE, PRESENT_SHARE = 0.15, 0.5, 0.5, 0.5
FULL_SLACK, LEAST_LOAD_S = 0.002, 100.0  # how much SOC, over how long at least, a full cell may have moved
HYSTERESIS_SPREAD, DYNAMIC_HYSTERESIS_SPREAD = 0.6, 0.04  # variances, over the hysteresis voltage's square
START_ERROR = 2.0  # times the error map
PRIOR_FREEDOM = 3.0  # the degrees of freedom of the Student's t that stands for a guess at SOC
FULL_START_SHARE = 1.3  # the odds that a start is at full
START_DROP = 0.2  # the doubt about the voltage across the resistances, as a share

_likely_hysteresis = part(likely_hysteresis)


@part
def likely_polarisation(setup: Record, step: Record, soc: float, pair: int, past: float) -> tuple[float, float, float]:
    """An RC voltage whose past is unknown: its mean, its own sigma, and the sigma that it shares with the other pairs.

    `step` holds the parameters at this SOC.
    """
    at = PER_PAIR * pair
    r_ohm, tau_s, saturation_a = step.value[at + RC_OHM], step.value[at + TAU], step.value[at + SATURATION]
    usual_a, recent = setup.usual_c_rate * setup.capacity_ah, DYNAMIC_S / (DYNAMIC_S + tau_s)
    mean_a, sigma_a, shared_a = 0.0, RESTED_SHARE * usual_a, 0.0
    if past == IDLE:  # as likely a pause in a test as a long rest, and a slow pair outlasts a pause
        mean_a, sigma_a = PAUSE_SHARE * usual_a * tau_s / (tau_s + PAUSE_S), usual_a
    elif past == STEADY:
        mean_a, sigma_a = step.current_a * STEADY_S / (STEADY_S + tau_s), usual_a + PRESENT_SHARE * abs(step.current_a)
    elif past == DYNAMIC:
        mean_a, sigma_a, shared_a = usual_a, usual_a * math.sqrt(recent), SHARED_SHARE * usual_a * (1.0 - recent)
    # A cell that is nearly full cannot have been discharging for long, nor charging hard.
    most_a = (1.0 + FULL_SLACK - min(soc, 1.0)) * 3600.0 * setup.capacity_ah / (tau_s + LEAST_LOAD_S)
    mean_a = (1.0 - recent) * clip(mean_a, -most_a, most_a) + recent * step.current_a
    sigma_a = min(sigma_a, most_a) + PRESENT_SHARE * recent * abs(step.current_a)
    mean_a, sigma_a = drive(mean_a / setup.parallel, saturation_a)[0], drive(sigma_a / setup.parallel, saturation_a)[0]
    return r_ohm * mean_a, r_ohm * sigma_a, r_ohm * min(shared_a, most_a) / setup.parallel


@part
def likely_hysteresis_v(setup: Record, step: Record, soc: float, past: float) -> tuple[float, float]:
    """The mean and variance of the hysteresis voltage, likewise."""
    share, spread = _likely_hysteresis(soc), HYSTERESIS_SPREAD
    if past == DYNAMIC:
        share, spread = share - setup.usual_net_share * (1.0 - abs(share)), DYNAMIC_HYSTERESIS_SPREAD
    return share * step.value[HYSTERESIS], spread * (1.0 - share**2) * step.value[HYSTERESIS] ** 2


@part
def search_soc(
    tables: Floats, setup: Record, step: Record, soc: float, soc_variance: float, voltage_v: float, past: float
) -> tuple[float, float, float]:
    """Weigh every SOC by the prior and by how well it explains the voltage.

    Returns the mean and variance of the result, and the least squared misfit of any SOC, in sigmas.
    """
    best, least_misfit, total, first, second = math.inf, math.inf, 0.0, 0.0, 0.0
    is_joint = setup.filter == JOINT
    for point in range(INTERVALS + 1):
        candidate = point / INTERVALS
        look_up(tables, step, candidate)
        hysteresis_v, variance = likely_hysteresis_v(setup, step, candidate, past)
        pairs_v = all_shared_v = 0.0
        for pair in range(int(setup.pairs)):
            mean_v, sigma_v, shared_v = likely_polarisation(setup, step, candidate, pair, past)
            pairs_v, variance, all_shared_v = pairs_v + mean_v, variance + sigma_v**2, all_shared_v + shared_v
        drop_v = pairs_v + step.value[R0] * step.current_a / setup.parallel
        variance += all_shared_v**2 + (START_ERROR * step.value[ERROR]) ** 2 + (START_DROP * drop_v) ** 2
        variance += load_sigma_v(setup, step) ** 2
        variance += (setup.slow_error * ocv_sigma_v(setup, step, candidate, step.slope[OCV])) ** 2
        variance += (0.5 * step.slope[OCV] / INTERVALS) ** 2
        miss_v, is_full = voltage_v - step.value[OCV] - hysteresis_v + drop_v, point == INTERVALS and is_joint
        if is_full and miss_v > 0:  # just off its charger, a full cell is anywhere up to the charge voltage
            miss_v = max(min(miss_v, voltage_v - setup.full_v), 0.0)
        misfit = miss_v**2 / variance
        least_misfit = min(least_misfit, misfit)
        # The prior has heavy tails, because a guess at SOC is often far worse than its sigma says.
        remoteness = math.log1p((candidate - soc) ** 2 / (PRIOR_FREEDOM * soc_variance))
        cost = 0.5 * (misfit + math.log(variance) + PRIOR_FREEDOM * remoteness)
        if is_full:  # far more tests start full than at any other one SOC
            cost -= math.log1p(FULL_START_SHARE * INTERVALS)
        if cost < best:
            shrink = math.exp(cost - best)
            best, total, first, second = cost, total * shrink, first * shrink, second * shrink
        weight = math.exp(best - cost)
        total, first, second = total + weight, first + weight * candidate, second + weight * candidate**2
    mean = first / total
    return mean, max(second / total - mean**2, 0.0) + (0.5 / INTERVALS) ** 2, least_misfit
