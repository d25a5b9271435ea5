"""The model's error beyond its error map, which was measured only at the loads and temperatures of the fit."""

import math

from bms_daemon.cell.tables import PER_PAIR, R0, RC_OHM
from bms_daemon.estimation.kernel.circuit import clip, pairs_of
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import Record

SETTLED_WEIGHT = 0.5  # until the mean current has this weight, it is little more than the last few samples
FARTHEST_C = 40.0
SUSTAINED_S = 300.0  # the time constant of the sustained current
UNCOVERED_S = 600.0  # and that with which a load beyond the fit is forgotten
NEAR_FULL_SOC = 0.1  # over which the error of the OCV falls to nothing
OCV_ERROR_PER_C = 0.0001  # of full_v, for each degree beyond the fit


@inlined
def measure_uncovered(setup: Record, channel: Record, step: Record) -> None:
    """Say how far the load and the temperature are beyond those of the fit. Polarisation outlasts its load."""
    share = step.dt_s / (step.dt_s + SUSTAINED_S)
    channel.sustained_a += share * (step.counted_a - channel.sustained_a)
    channel.sustained_weight += share * (1.0 - channel.sustained_weight)
    mean_a = channel.sustained_a / channel.sustained_weight if channel.sustained_weight else channel.current_a
    step.sustained_a = mean_a
    excess_a = mean_a - clip(mean_a, -setup.covered_charge_a, setup.covered_discharge_a)
    fading_a = channel.uncovered_a * UNCOVERED_S / (UNCOVERED_S + step.dt_s)
    outlasts = abs(fading_a) > abs(excess_a) and channel.sustained_weight > SETTLED_WEIGHT
    step.uncovered_a = channel.uncovered_a = fading_a if outlasts else excess_a
    beyond_c = max(setup.coldest_c - channel.temperature_c, channel.temperature_c - setup.warmest_c)
    step.uncovered_c = clip(beyond_c, 0.0, FARTHEST_C)


@inlined
def load_sigma_v(setup: Record, step: Record) -> float:
    """The sigma of the error that comes with the load, with the load's sign.

    It follows only the sustained current. Steps of current show the quick resistances, and say nothing of this.
    """
    whole_ohm = step.value[R0]
    for pair in range(pairs_of(setup)):
        whole_ohm += step.value[RC_OHM + PER_PAIR * pair]
    share = setup.polarisation_error + setup.uncovered_error_per_c * step.uncovered_c
    doubted_a = share * step.sustained_a + setup.uncovered_load_error * step.uncovered_a
    return float(whole_ohm * doubted_a / setup.parallel)


@inlined
def ocv_sigma_v(setup: Record, step: Record, soc: float, ocv_slope: float) -> float:
    """The sigma of the OCV's error: up or down, and along SOC. Neither remains at full, which a voltage defines."""
    depth = clip(1.0 - soc, 0.0, 1.0)
    level_v = (setup.ocv_error + OCV_ERROR_PER_C * step.uncovered_c) * setup.full_v * min(depth / NEAR_FULL_SOC, 1.0)
    return math.sqrt(level_v**2 + (setup.ocv_soc_error * depth * ocv_slope) ** 2)
