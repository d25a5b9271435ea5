"""The innovation that `joint` publishes at each sample, with the sigma that such innovations have lately had.

The filters' own variance is no use here: it is of a window's mean, and overstated because model error is not white.
"""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ERROR
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.circuit import clip
from bms_daemon.estimation.kernel.compiling import part
from bms_daemon.estimation.kernel.layout import Record, Records

FIRST_STEP_SCALE = 0.015
LEAST_VARIANCE, LARGEST_VARIANCE = 1e-12, 100.0
LEARNING_RATE = 0.04  # for each sample
LARGEST_LEARNT_NIS = 50.0  # so that one spike does not widen the band for long


@part
def report_innovation(setup: Record, channel: Record, step: Record, cells: Records, is_new: bool, out: Floats) -> None:
    """One part of the variance is steady, and one comes with a step of current. Each is scaled until NIS averages 1."""
    innovation_v = r0_ohm = 0.0  # of the mean cell: cells under one current share their model's error
    for index in range(len(cells)):
        innovation_v += cells[index].innovation_v / len(cells)
        r0_ohm += cells[index].r0_ohm / (setup.parallel * len(cells))
    if is_new and not math.isnan(innovation_v):
        steady = channel.steady_variance or step.value[ERROR] ** 2
        stepped = channel.step_variance_scale * r0_ohm**2 * channel.current_activity
        channel.cell_variance = variance = steady + stepped
        change = LEARNING_RATE * (min(innovation_v**2 / variance, LARGEST_LEARNT_NIS) - 1.0) / variance
        channel.steady_variance = clip(steady * (1.0 + change * steady), LEAST_VARIANCE, LARGEST_VARIANCE)
        scale = channel.step_variance_scale * (1.0 + change * stepped)
        channel.step_variance_scale = clip(scale, LEAST_VARIANCE, LARGEST_VARIANCE)
    sigma_v = math.nan if math.isnan(innovation_v) else math.sqrt(channel.cell_variance)
    out[at.OUT_INNOVATION], out[at.OUT_INNOVATION_SIGMA] = len(cells) * innovation_v, len(cells) * sigma_v
    out[at.OUT_NIS] = (innovation_v / sigma_v) ** 2
