"""Bayesian model averaging over which of current offset, capacity and voltage offset are really in error.

The filter must allow for all three at once, and so spreads any one fault, or plain model error, across them. But most
benches have none of them, or one. The posterior under a narrower prior follows from the filter's own in closed form,
and so does its evidence. So the combinations are weighed here at a small part of the cost of a filter for each.
The current offset may also be what the meter read during what seemed to be a rest.
"""

import math

from bms_daemon.estimation.kernel.circuit import clip
from bms_daemon.estimation.kernel.compiling import inlined, part
from bms_daemon.estimation.kernel.layout import CURRENT_OFFSET, INVERSE_SOH, SOC, VOLTAGE_OFFSET, Record
from bms_daemon.estimation.kernel.load import SMALL_C_RATE

REST_SIGMAS = 3.0  # of the offset: a larger reading is a load
GAINED_CAPACITY = 0.01  # a case with this much more than the configured one has the least weight
LARGEST_CAPACITY_SHIFT = 0.5
NOMINAL_SHARE = 0.02  # the sigma of a state that is nominal, over that of one that is in error
STRING_SHARE = 0.25  # the same of a capacity in a string, whose cells cannot all have the configured one
ZERO_REST_ODDS = 20.0  # what a reading of zero at rest multiplies the odds of a sound meter by
REST_ODDS = 3.0  # that the reading in a long rest is the offset, over the odds of a sound meter
SHARPNESS = 5.7  # the power of the weights in the estimate
GAINED_CAPACITY_SHARE = 0.047  # the weight of a case with more capacity than is configured
_STATES = (SOC, CURRENT_OFFSET, INVERSE_SOH, VOLTAGE_OFFSET)
_SOC, _OFFSET, _INVERSE_SOH, _VOLTAGE_OFFSET = range(4)
_TINY = 1e-30


@part
def _narrow(
    setup: Record, step: Record, cases: int, into: int, parameter: int, value: float, share: float, odds: float
) -> int:
    """Copy the first `cases` to `into`, with this parameter at `value` to within a `share` of its prior sigma.

    Returns the new count.
    """
    mean, covariance, log_weight = step.case_mean, step.case_covariance, step.case_log_weight
    wide = setup.prior_variance[_STATES[parameter]]
    if wide == 0 or odds == 0:
        return into
    # Narrowing a prior is the same as measuring the state, with this noise.
    noise = wide * share**2 / (1.0 - share**2)
    for case in range(cases):
        new, total = into + case, max(covariance[case, parameter, parameter], 0.0) + noise
        miss = mean[case, parameter] - value
        log_weight[new] = log_weight[case] + 0.5 * (
            math.log(odds**2 * (wide + noise) / total) - miss**2 / total + value**2 / (wide + noise)
        )
        for row in range(4):
            gain = covariance[case, row, parameter] / total
            mean[new, row] = mean[case, row] - gain * miss
            for column in range(4):
                covariance[new, row, column] = (
                    covariance[case, row, column] - gain * covariance[case, parameter, column]
                )
    return into + cases


@inlined
def _list_cases(setup: Record, channel: Record, step: Record) -> int:
    sound_odds = setup.sound_odds
    is_small = channel.has_rested > 0 and abs(channel.rest_a) < SMALL_C_RATE * setup.capacity_ah
    odds = sound_odds * (ZERO_REST_ODDS if is_small else 1.0)
    cases = _narrow(setup, step, 1, 1, _OFFSET, 0.0, NOMINAL_SHARE, odds)
    if 0 < channel.rest_a**2 < REST_SIGMAS**2 * setup.prior_variance[CURRENT_OFFSET]:
        cases = _narrow(setup, step, 1, cases, _OFFSET, channel.rest_a, NOMINAL_SHARE, odds * REST_ODDS)
    capacity_share = STRING_SHARE if step.cells_differ else NOMINAL_SHARE
    cases = _narrow(setup, step, cases, cases, _INVERSE_SOH, 0.0, capacity_share, setup.capacity_odds)
    return _narrow(setup, step, cases, cases, _VOLTAGE_OFFSET, 0.0, NOMINAL_SHARE, sound_odds)


@part
def average_models(setup: Record, channel: Record, step: Record, cell: Record) -> None:
    """Set what the cell's reported SOC, offset and inverse_soh, and their variances, differ by from the filter's."""
    mean, covariance, log_weight = step.case_mean, step.case_covariance, step.case_log_weight
    for row in range(4):
        mean[0, row] = cell.x[_STATES[row]] - setup.prior_mean[_STATES[row]]
        for column in range(4):
            covariance[0, row, column] = cell.p[_STATES[row], _STATES[column]]
    log_weight[0] = best = 0.0
    cases = _list_cases(setup, channel, step)
    for case in range(cases):
        best = max(best, log_weight[case])
    total = soc = soc_square = inverse_soh = inverse_soh_square = 0.0
    sharp_total = soc_shift = offset_shift_a = inverse_soh_shift = 0.0
    for case in range(cases):
        weight = math.exp(log_weight[case] - best)
        of_soc, of_soh = mean[case, _SOC] - mean[0, _SOC], mean[case, _INVERSE_SOH] - mean[0, _INVERSE_SOH]
        total, soc, inverse_soh = total + weight, soc + weight * of_soc, inverse_soh + weight * of_soh
        soc_square += weight * (max(covariance[case, _SOC, _SOC], 0.0) + of_soc**2)
        inverse_soh_square += weight * (max(covariance[case, _INVERSE_SOH, _INVERSE_SOH], 0.0) + of_soh**2)
        # The estimate leans to the likeliest cases, while the variance about it allows for all.
        sharp = math.exp(SHARPNESS * (log_weight[case] - best)) * _fade_weight(mean[case, _INVERSE_SOH])
        sharp_total, soc_shift = sharp_total + sharp, soc_shift + sharp * of_soc
        offset_shift_a += sharp * (mean[case, _OFFSET] - mean[0, _OFFSET])
        inverse_soh_shift += sharp * of_soh
    cell.log_evidence = best + math.log(total)
    cell.soc_shift, cell.offset_shift_a = soc_shift / sharp_total, offset_shift_a / sharp_total
    cell.inverse_soh_shift = max(inverse_soh_shift / sharp_total, -LARGEST_CAPACITY_SHIFT * cell.x[INVERSE_SOH])
    cell.variance_factor = _factor(soc / total, soc_square / total, cell.soc_shift, covariance[0, _SOC, _SOC])
    cell.inverse_soh_variance_factor = _factor(
        inverse_soh / total,
        inverse_soh_square / total,
        cell.inverse_soh_shift,
        covariance[0, _INVERSE_SOH, _INVERSE_SOH],
    )


@inlined
def _fade_weight(lost: float) -> float:
    """Cells lose capacity far more often than they gain it."""
    return float(GAINED_CAPACITY_SHARE + (1.0 - GAINED_CAPACITY_SHARE) * clip(1.0 + lost / GAINED_CAPACITY, 0.0, 1.0))


@inlined
def _factor(mean: float, square: float, estimate: float, own_variance: float) -> float:
    """The mean square error of `estimate`, over the filter's own variance."""
    return max(square - 2.0 * mean * estimate + estimate**2, _TINY) / max(own_variance, _TINY)
