"""The innovation that `joint` publishes, with the sigma that innovations really have.

The filters overstate their noise, because model error is not white. So their own variance only gives the shape: it and
the part that a step of current adds are each scaled until NIS averages 1.
"""

import math

from bms_daemon.cell.curves import Floats
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.bank import leader_of
from bms_daemon.estimation.kernel.circuit import clip
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import Record, Records

FIRST_SCALE = 0.015
LEAST_SCALE, LARGEST_SCALE = 1e-6, 100.0
LEARNING_RATE = 0.04  # for each sample
LARGEST_LEARNT_NIS = 50.0  # so that one spike does not widen the band for long


@inlined
def report_innovation(setup: Record, channel: Record, step: Record, cells: Records, is_new: bool, out: Floats) -> None:
    innovation_v = sigma_v = r0_ohm = 0.0
    for index in range(cells.shape[1]):
        cell: Record = cells[leader_of(cells, index), index]
        innovation_v, sigma_v = innovation_v + cell.innovation_v, sigma_v + math.sqrt(cell.innovation_variance)
        r0_ohm += cell.r0_ohm / setup.parallel
    if is_new and not math.isnan(innovation_v):
        steady = channel.steady_variance_scale * sigma_v**2
        stepped = channel.step_variance_scale * r0_ohm**2 * step.current_activity
        channel.innovation_variance = variance = steady + stepped
        change = LEARNING_RATE * (min(innovation_v**2 / variance, LARGEST_LEARNT_NIS) - 1.0) / variance
        channel.steady_variance_scale = _scaled(channel.steady_variance_scale, change * steady)
        channel.step_variance_scale = _scaled(channel.step_variance_scale, change * stepped)
    out[at.OUT_INNOVATION], out[at.OUT_NIS] = innovation_v, innovation_v**2 / channel.innovation_variance
    out[at.OUT_INNOVATION_SIGMA] = math.nan if math.isnan(innovation_v) else math.sqrt(channel.innovation_variance)


@inlined
def _scaled(scale: float, change: float) -> float:
    return clip(scale * (1.0 + change), LEAST_SCALE, LARGEST_SCALE)
