"""An SOC so unsure that a bell curve describes it badly, as on LFP's plateau after a start with no hint.

The filter's estimate then reaches beyond empty or full, and into parts of the OCV curve that the voltage rules out.
Cutting those away narrows what is published. The filter itself is left as it is, so nothing is counted twice over.
"""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel.circuit import clip, ocv_at
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.doubt import ocv_sigma_v
from bms_daemon.estimation.kernel.layout import SOC, Record

LEAST_SIGMA, WHOLE_SIGMA = 0.06, 0.12  # the cut is faded in between these
POINTS = 40
SURE_COUNT = 0.85  # the least share of the counted SOC that has really moved
VOLTAGE_SIGMAS = 1.5  # the voltage is in the filter's estimate already, so only a clear miss counts


@part
def cut_to_possible(tables: Floats, setup: Record, step: Record, cell: Record) -> None:
    """Adjust the shift and the variance factor that model averaging has just set."""
    soc, variance = cell.x[SOC] + cell.soc_shift, cell.p[SOC, SOC] * cell.variance_factor
    low, high = SURE_COUNT * cell.counted_up, 1.0 - SURE_COUNT * cell.counted_down
    if not (variance > LEAST_SIGMA**2 and low < high and cell.open_circuit_variance > 0):
        return
    stride, total, first, second = (high - low) / POINTS, 0.0, 0.0, 0.0
    below_v = ocv_at(tables, step, low)
    for point in range(POINTS):
        candidate, above_v = low + (point + 0.5) * stride, ocv_at(tables, step, low + (point + 1) * stride)
        doubt_v = setup.slow_error * ocv_sigma_v(setup, step, candidate, (above_v - below_v) / stride)
        spread = VOLTAGE_SIGMAS**2 * (cell.open_circuit_variance + doubt_v**2) + (above_v - below_v) ** 2
        misfit = (cell.open_circuit_v - 0.5 * (above_v + below_v)) ** 2 / spread + (candidate - soc) ** 2 / variance
        weight, below_v = math.exp(-0.5 * misfit) / math.sqrt(spread), above_v
        total, first, second = total + weight, first + weight * candidate, second + weight * candidate**2
    if total > 0:
        share = clip((math.sqrt(variance) - LEAST_SIGMA) / (WHOLE_SIGMA - LEAST_SIGMA), 0.0, 1.0)
        narrowed = max(second / total - (first / total) ** 2, LEAST_SIGMA**2)
        cell.soc_shift += share * (first / total - soc)
        cell.variance_factor *= 1.0 + share * (narrowed / variance - 1.0)
        if not setup.is_datasheet:  # whose curve is too rough for the cut to be sure
            cell.least_soc_sigma = min(cell.least_soc_sigma, math.sqrt(cell.p[SOC, SOC] * cell.variance_factor))
