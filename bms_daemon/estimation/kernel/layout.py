"""The records and arrays that Python and the kernel share. Every field is a float64, so a record is also a vector."""

from typing import Any, TypeAlias

import numpy as np

from bms_daemon.cell import JointSettings
from bms_daemon.cell.curves import MAX_TEMPERATURES
from bms_daemon.cell.tables import MAX_RC_PAIRS

Record: TypeAlias = Any  # an element of an array of one of the dtypes below

JOINT, AEKF, EKF, COULOMB = range(4)  # as in names.FILTERS

# A cell's state vector. `ekf` and `aekf` have a covariance over SOC and their RC voltages only.
SOC, RC = 0, 1
(
    HYSTERESIS_V,
    CURRENT_OFFSET,  # what the sensor adds, in amperes
    DRAIN,  # nominal over true capacity
    RESISTANCE,  # true over nominal resistance: the lasting part
    SWING,  # and the part that comes and goes
    VOLTAGE_OFFSET,
    FAST_ERROR,  # model error that fades with time, in units of the error map
    SLOW_ERROR,  # model error that fades as SOC moves, likewise
    STATES,
) = range(RC + MAX_RC_PAIRS, RC + MAX_RC_PAIRS + 9)

# Rows of `samples`; cell k's voltage is in row IN_VOLTAGE + k.
IN_TIME, IN_CURRENT, IN_TEMPERATURE, IN_VOLTAGE = range(4)

# Rows of `results`; cell k's SOC is in row OUT_CELL_SOC + k.
RESULTS = (
    "soc",
    "soc_sigma",
    "innovation_v",
    "innovation_sigma_v",
    "nis",
    "r0_ohm",
    "capacity_ah",
    "soh",
    "current_offset_a",
    "time_to_empty_s",
)
(
    OUT_SOC,
    OUT_SOC_SIGMA,
    OUT_INNOVATION,
    OUT_INNOVATION_SIGMA,
    OUT_NIS,
    OUT_R0,
    OUT_CAPACITY,
    OUT_SOH,
    OUT_CURRENT_OFFSET,
    OUT_TIME_TO_EMPTY,
    OUT_ALERTS,
    OUT_CELL_SOC,
) = range(len(RESULTS) + 2)

INCONSISTENT, SIGN_WRONG = 1, 2  # bits of OUT_ALERTS


def _record(*names: str, **arrays: tuple[int, ...]) -> np.dtype[np.void]:
    fields = [(name, "f8", ()) for name in names] + [(name, "f8", shape) for name, shape in arrays.items()]
    return np.dtype(fields, align=True)


# What never changes.
SETUP = _record(
    "filter",
    "pairs",
    "capacity_ah",  # as configured
    "capacity_scale",  # that over the cell file's
    "parallel",  # how many of the file's cells share the current
    "full_v",
    "charge_efficiency",
    "discharge_efficiency",
    "hysteresis_rate",
    "initial_rc_sigma_v",
    "rc_noise_v",
    "voltage_sigma_v",
    "noise_ceiling",
    *JointSettings.model_fields,
    temperature_c=(MAX_TEMPERATURES,),
)

# What a channel remembers from sample to sample, beside its cells.
CHANNEL = _record(
    "started",
    "time_s",
    "current_a",
    "temperature_c",
    "unobserved",  # the next interval is a gap
    "mean_current_a",
    "mean_weight",
    "quiet_until_s",  # the present episode of inconsistency lasts until then
    # Evidence on the current's sign.
    "voltage_v",
    "step_product",
    "step_current_square",
    "step_voltage_square",
    "step_count",
    "window_soc",
    "window_voltage_v",
    "window_current_a",
    "contrary_windows",
    "sign_wrong",
)

# One sample as every cell sees it, and scratch space. Nothing here outlives the sample.
STEP = _record(
    "dt_s",
    "current_a",
    "counted_a",  # the mean current over the interval
    "current_step_a",
    "uncounted_variance",  # of SOC, from what the current may have done unseen
    "unobserved",
    "weight",  # a sample's share of a second, at most 1
    "cold_layer",
    "warm_layer",
    "warmth",
    "decay_dt_s",  # the interval that the next three are for
    "swing_decay",
    "fast_decay",
    "mean_decay",
    decay=(STATES,),  # F's diagonal
    by_soc=(STATES,),  # F's SOC column, off the diagonal
    by_current=(STATES,),  # each state's gain from the current
    noise=(STATES,),  # Q's diagonal
    h=(STATES,),
    ph=(STATES,),
    gain=(STATES,),
    pair_tau_s=(MAX_RC_PAIRS,),  # the last time constant and interval, with their exponential
    pair_dt_s=(MAX_RC_PAIRS,),
    pair_decay=(MAX_RC_PAIRS,),
)

CELL = _record(
    "searching",  # SOC is too unsure to linearise about: the next voltage is matched against the whole OCV curve
    "unhinted",  # no one has said what the SOC is
    "misfit_s",  # for how long the voltage has not fitted
    "noise_variance",  # white voltage noise as learned, in V^2
    "last_residual_v",
    "soc",
    "soc_variance",
    "innovation_v",
    "innovation_variance",
    "r0_ohm",
    "capacity_ah",
    "current_offset_a",
    "adapted_variance",
    x=(STATES,),
    p=(STATES, STATES),
)
