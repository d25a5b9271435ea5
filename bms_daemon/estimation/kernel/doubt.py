"""The model's error beyond its error map, which was measured only at the loads and temperatures of the fit."""

import math

from bms_daemon.cell.tables import PER_PAIR, R0, RC_OHM
from bms_daemon.estimation.kernel.circuit import clip, pairs_of
from bms_daemon.estimation.kernel.compiling import inlined
from bms_daemon.estimation.kernel.layout import Record

SETTLED_WEIGHT = 0.5  # until the mean current has this weight, it is little more than the last few samples
FARTHEST_C = 40.0


@inlined
def measure_uncovered(setup: Record, channel: Record, step: Record) -> None:
    """Say how far the load and the temperature are beyond those of the fit. Polarisation outlasts its load."""
    mean_a = channel.mean_current_a / channel.mean_weight if channel.mean_weight else channel.current_a
    excess_a = mean_a - clip(mean_a, -setup.covered_charge_a, setup.covered_discharge_a)
    fading_a = channel.uncovered_a * setup.UNCOVERED_S / (setup.UNCOVERED_S + step.dt_s)
    outlasts = abs(fading_a) > abs(excess_a) and channel.mean_weight > SETTLED_WEIGHT
    step.uncovered_a = channel.uncovered_a = fading_a if outlasts else excess_a
    beyond_c = max(setup.coldest_c - channel.temperature_c, channel.temperature_c - setup.warmest_c)
    step.uncovered_c = clip(beyond_c, 0.0, FARTHEST_C)


@inlined
def load_sigma_v(setup: Record, step: Record, pairs_v: float, drop_v: float) -> float:
    """The sigma of the error that comes with the load, with the load's sign."""
    whole_ohm = step.value[R0]
    for pair in range(pairs_of(setup)):
        whole_ohm += step.value[RC_OHM + PER_PAIR * pair]
    return float(
        setup.polarisation_error * pairs_v
        + setup.uncovered_load_error * whole_ohm * step.uncovered_a / setup.parallel
        + setup.uncovered_error_per_c * step.uncovered_c * drop_v
    )


@inlined
def ocv_sigma_v(setup: Record, soc: float, ocv_slope: float) -> float:
    """The sigma of the OCV's error: up or down, and along SOC. Neither remains at full, which a voltage defines."""
    depth = clip(1.0 - soc, 0.0, 1.0)
    level_v = setup.ocv_error * setup.full_v * min(depth / setup.NEAR_FULL_SOC, 1.0)
    return math.sqrt(level_v**2 + (setup.ocv_soc_error * depth * ocv_slope) ** 2)
