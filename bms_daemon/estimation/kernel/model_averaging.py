"""Bayesian model averaging over which of current offset, capacity and voltage offset are really in error.

The filter must allow for all three at once, and so spreads any one fault, or plain model error, across them. But most
benches have none of them, or one. The posterior under a narrower prior follows from the filter's own in closed form,
and so does its evidence. So the eight combinations are weighed here at a small part of the cost of eight filters.
"""

import math

from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.layout import CURRENT_OFFSET, INVERSE_SOH, SOC, VOLTAGE_OFFSET, Record

NOMINAL_SHARE = 0.04  # the sigma of a state that is nominal, over that of one that is in error
_STATES = (SOC, CURRENT_OFFSET, INVERSE_SOH, VOLTAGE_OFFSET)


@part
def average_models(setup: Record, step: Record, cell: Record) -> None:
    """Set what the cell's reported SOC, variance, offset and inverse_soh differ by from the filter's own."""
    mean, covariance, log_weight = step.case_mean, step.case_covariance, step.case_log_weight
    for row in range(4):
        mean[0, row] = cell.x[_STATES[row]] - setup.prior_mean[_STATES[row]]
        for column in range(4):
            covariance[0, row, column] = cell.p[_STATES[row], _STATES[column]]
    log_weight[0], cases, best = 0.0, 1, 0.0
    for parameter in range(1, 4):
        wide = setup.prior_variance[_STATES[parameter]]
        if wide == 0 or setup.sound_odds == 0:
            continue
        # Narrowing a prior is the same as measuring the state as nominal, with this noise.
        noise = wide * NOMINAL_SHARE**2 / (1.0 - NOMINAL_SHARE**2)
        for case in range(cases):
            new, total = cases + case, max(covariance[case, parameter, parameter], 0.0) + noise
            log_weight[new] = log_weight[case] + 0.5 * (
                math.log(setup.sound_odds**2 * (wide + noise) / total) - mean[case, parameter] ** 2 / total
            )
            best = max(best, log_weight[new])
            for row in range(4):
                gain = covariance[case, row, parameter] / total
                mean[new, row] = mean[case, row] - gain * mean[case, parameter]
                for column in range(4):
                    covariance[new, row, column] = (
                        covariance[case, row, column] - gain * covariance[case, parameter, column]
                    )
        cases *= 2
    total = soc = square = offset_a = inverse_soh = 0.0
    for case in range(cases):
        weight, shift = math.exp(log_weight[case] - best), mean[case, 0] - mean[0, 0]
        total, soc = total + weight, soc + weight * shift
        square += weight * (max(covariance[case, 0, 0], 0.0) + shift * shift)
        offset_a, inverse_soh = (
            offset_a + weight * (mean[case, 1] - mean[0, 1]),
            inverse_soh + weight * (mean[case, 2] - mean[0, 2]),
        )
    cell.soc_shift, cell.offset_shift_a, cell.inverse_soh_shift = soc / total, offset_a / total, inverse_soh / total
    cell.inverse_soh_shift = max(cell.inverse_soh_shift, -0.5 * cell.x[INVERSE_SOH])
    cell.variance_factor = max(square / total - cell.soc_shift**2, 1e-30) / max(covariance[0, 0, 0], 1e-30)
