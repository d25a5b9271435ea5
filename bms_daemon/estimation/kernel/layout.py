"""The records and arrays that Python and the kernel share. Every field is a float64, so a record is also a vector."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cell import CellLimits, JointSettings
from bms_daemon.cell.arrhenius import EXTENDED_C
from bms_daemon.cell.curves import MAX_TEMPERATURES
from bms_daemon.cell.tables import MAX_RC_PAIRS

Record: TypeAlias = Any  # an element of an array of one of the dtypes below
Records: TypeAlias = NDArray[np.void]

_CACHE_LINE = 64

JOINT, AEKF, EKF, COULOMB = range(4)  # as in names.FILTERS

# `joint` runs two filters on each cell. They are the rows of `cells`, and each has its own setup.
TRUSTING, CAUTIOUS = range(2)

# A cell's state vector. `ekf` and `aekf` have a covariance over SOC and their RC voltages only.
SOC, RC = 0, 1
(
    HYSTERESIS_V,
    CURRENT_OFFSET,  # what the sensor adds, in amperes
    INVERSE_SOH,  # nominal over true capacity, in which SOC is linear
    RESISTANCE,  # true over nominal resistance: the lasting part
    POLARISATION,  # what the RC pairs have of that beyond R0
    RESISTANCE_SWING,  # and the part that comes and goes
    VOLTAGE_OFFSET,
    FAST_ERROR,  # model error that fades with time, in units of the error map
    SLOW_ERROR,  # model error that fades as SOC moves, likewise
    LOAD_ERROR,  # model error that comes with the load, in units of its own sigma
    STATES,
) = range(RC + MAX_RC_PAIRS, RC + MAX_RC_PAIRS + 11)
# What a snapshot calls each state. A state whose meaning changes needs a new name.
STATE_NAMES = (
    "soc",
    *(f"rc{pair + 1}_v" for pair in range(MAX_RC_PAIRS)),
    "hysteresis_v",
    "current_offset_a",
    "inverse_soh",
    "resistance_factor",
    "polarisation_factor",
    "resistance_swing",
    "voltage_offset_v",
    "fast_error",
    "slow_error",
    "load_error",
)
CASES = 12  # of model averaging
WIDTH = 16  # vectors are padded to this, for SIMD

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
    "time_to_cutoff_s",
    "discharge_limit_a",
    "charge_limit_a",
    "discharge_limit_w",
    "charge_limit_w",
    "capacity_sigma_ah",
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
    OUT_TIME_TO_CUTOFF,
    OUT_DISCHARGE_LIMIT_A,
    OUT_CHARGE_LIMIT_A,
    OUT_DISCHARGE_LIMIT_W,
    OUT_CHARGE_LIMIT_W,
    OUT_CAPACITY_SIGMA,
    OUT_ALERTS,
    OUT_CELL_SOC,
) = range(len(RESULTS) + 2)

INCONSISTENT, SIGN_WRONG, MODEL_MISMATCH = 1, 2, 4  # bits of OUT_ALERTS

# Each is infinite where there is none.
LIMITS = tuple(name for name in CellLimits.model_fields if name.startswith(("min_", "max_")))


def _record(*names: str, **arrays: tuple[int, ...]) -> np.dtype[np.void]:
    """The arrays come first and the whole is padded, so that vectors lie on cache lines."""
    fields = [(name, "f8", shape) for name, shape in arrays.items()] + [(name, "f8", ()) for name in names]
    padding = -np.dtype(fields).itemsize % _CACHE_LINE // 8
    return np.dtype(fields + [(f"unused{index}", "f8", ()) for index in range(padding)], align=True)


def zeros(count: int, dtype: np.dtype[np.void]) -> Records:
    """Records that start on a cache line."""
    raw = np.zeros(count * dtype.itemsize + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][: count * dtype.itemsize].view(dtype)


# What the kernel never changes.
SETUP = _record(
    "filter",
    "pairs",
    "capacity_ah",  # as configured
    "capacity_scale",  # that over the cell file's
    "parallel",  # how many of the file's cells share the current
    "empty_v",
    "full_v",
    "cutoff_v",
    "charge_efficiency",
    "discharge_efficiency",
    "hysteresis_rate",
    "initial_rc_sigma_v",
    "rc_noise_v",
    "voltage_sigma_v",
    "rc_error",
    "voltage_error",
    "noise_ceiling",
    "current_accuracy_a",  # infinite if nobody has said
    "is_datasheet",
    "capacity_odds",  # that the capacity is as configured
    # What the model was fitted to.
    "covered_discharge_a",
    "covered_charge_a",
    "coldest_c",
    "warmest_c",
    # How far this filter doubts the model beyond its error map: see `trust.ModelUncertainty`.
    "ocv_error",
    "ocv_soc_error",
    "polarisation_error",
    "uncovered_load_error",
    "uncovered_error_per_c",
    "fast_load_share",
    "floor_factor",
    *LIMITS,
    *JointSettings.model_fields,
    prior_mean=(WIDTH,),
    prior_variance=(WIDTH,),
    temperature_c=(MAX_TEMPERATURES + len(EXTENDED_C),),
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
    "current_activity",  # the squared steps of current in the last second or so
    "current_offset_a",  # pooled over the cells
    "quiet_until_s",  # the present episode of inconsistency lasts until then
    "mismatch_until_s",  # and that of a model which does not fit
    "sustained_a",  # a slower mean of the current, and its weight
    "sustained_weight",
    "uncovered_a",  # by how much the recent load has passed those that the model was fitted to
    # The present stretch of steady current, and the reading at the likeliest rest so far.
    "steady_a",
    "steady_s",
    "steady_rows",
    "steady_from_step",
    "has_been_loaded",
    "rest_a",
    "has_rested",
    # The load that `time_to_cutoff_s` is for, and what the cells' `cutoff_soc` was last found for.
    "load_a",
    "load_weight",
    "forecast_load_a",
    "forecast_cutoff_v",
    "forecast_until_s",
    # The present steady discharge half-way to the cut-off, and by what factor the forecast there has proved wrong.
    "halfway_s",
    "halfway_left_s",
    "halfway_c",
    "proven_factor",
    # The same of the last one that reached the cut-off.
    "last_factor",
    "last_load_a",
    "last_cutoff_v",
    "last_c",
    # The published innovation's variance, and how large its two parts have proved to be.
    "innovation_variance",
    "steady_variance_scale",
    "step_variance_scale",
    # Evidence on the current's sign.
    "voltage_v",
    "step_product",
    "step_current_square",
    "step_voltage_square",
    "step_count",
    "window_as",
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
    "current_activity",
    "unseen_a",  # the doubt about the current during a gap
    "uncounted_variance",  # of SOC, from what the current may have done unseen
    "unobserved",
    "weight",  # a sample's share of a second, at most 1
    "cold_layer",
    "warm_layer",
    "warmth",
    "capacity_ah",  # nominal, at this temperature
    "swing_decay",
    "fast_decay",
    "sustained_a",
    "uncovered_a",
    "uncovered_c",  # how far the temperature is outside those that the model was fitted to
    "surprise",  # the last innovation's square over its variance
    "variance",
    "cells_differ",  # a string whose cells have each their own voltage
    "shared_error_v",  # the error map at the trusting filter's SOC
    value=(WIDTH,),  # the parameters at one SOC, in the order of the tables
    slope=(WIDTH,),
    decay=(WIDTH,),  # F's diagonal
    by_soc=(WIDTH,),  # and three of its columns, off the diagonal
    by_offset=(WIDTH,),
    by_inverse_soh=(WIDTH,),
    noise=(WIDTH,),  # Q's diagonal
    h=(WIDTH,),
    ph=(WIDTH,),
    gain=(WIDTH,),
    excess=(WIDTH,),
    identity=(STATES, WIDTH),
    x=(WIDTH,),  # a copy of a cell's state, to run ahead
    case_mean=(CASES, 4),  # for model averaging
    case_covariance=(CASES, 4, 4),
    case_log_weight=(CASES,),
    pair_tau_s=(MAX_RC_PAIRS,),  # the last time constant and interval, with their exponential
    pair_dt_s=(MAX_RC_PAIRS,),
    pair_decay=(MAX_RC_PAIRS,),
)

CELL = _record(
    "uninitialised",  # the past is unknown, so the next voltage starts the filter
    "no_initial_soc",  # no one has said what the SOC is
    "watch_s",  # for how much longer the start may be done again, from the next three
    "first_soc",
    "first_variance",
    "first_current_a",
    "trial_s",  # for how much longer a confident start is on trial
    "first_misfit",  # the squared innovation at the start, in sigmas
    "corrected",  # how far the voltage has moved SOC since the start
    "gated_variance",  # the least innovation variance in the present run of outliers, or 0
    "innovation_scale",  # how large innovations really are, beside what the cautious noise settings allow
    "misfit_s",  # for how long the voltage has not fitted
    "since_symmetrised_s",
    "mean_square_v",  # of recent innovations
    "voltage_v",
    "innovation_v",
    "innovation_variance",
    "r0_ohm",  # nominal, at this SOC and temperature
    "least_soc_sigma",
    "floor_soc",  # the part of that which has been counted, as SOC
    "settling_s",  # for how much longer, after a start, the resistance may be yet to show
    "counted_down",  # how far SOC has been counted below its highest since the start, and above its lowest
    "counted_up",
    "open_circuit_v",  # what the last voltage implies, and the variance of that
    "open_circuit_variance",
    "model_error_v",  # what the slow and the load error come to
    "soc_shift",  # from model averaging, as are the next five
    "variance_factor",
    "offset_shift_a",
    "inverse_soh_shift",
    "inverse_soh_variance_factor",
    "log_evidence",
    # The rest is kept by the trusting filter, for both.
    "log_likelihood_ratio",  # for the cautious filter
    "caution",  # that filter's share of the estimate
    "distrust_soc",  # how much charge must yet pass before the trusting filter is heard again
    "hold_s",  # a charge held at the full voltage: the time since its current was `hold_a`
    "hold_v",
    "hold_a",
    "cutoff_soc",  # where the present load will bring the voltage to the cut-off
    x=(WIDTH,),
    p=(STATES, WIDTH),
)
