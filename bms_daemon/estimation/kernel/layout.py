"""The records and arrays that Python and the kernel share. Every field is a float64, so a record is also a vector."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cell import CellLimits
from bms_daemon.cell.arrhenius import EXTENDED_C
from bms_daemon.cell.curves import MAX_TEMPERATURES
from bms_daemon.cell.tables import MAX_RC_PAIRS
from bms_daemon.estimation.tuning import Tuning

Record: TypeAlias = Any  # an element of an array of one of the dtypes below
Records: TypeAlias = NDArray[np.void]

_CACHE_LINE = 64

JOINT, AEKF, EKF, COULOMB = range(4)  # as in names.FILTERS

# The circuit's state, which moves at each sample. `ekf` and `aekf` have a covariance over SOC and their RC voltages.
SOC, RC = 0, 1
HYSTERESIS_V, CIRCUIT_STATES = RC + MAX_RC_PAIRS, RC + MAX_RC_PAIRS + 1
# What a snapshot calls each state. A state whose meaning changes needs a new name.
CIRCUIT_NAMES = ("soc", *(f"rc{pair + 1}_v" for pair in range(MAX_RC_PAIRS)), "hysteresis_v")

# The state of each of `joint`'s filters. Those from SWING on belong to the present SOC, and the others outlast it.
(
    CURRENT_OFFSET,  # what the sensor adds, in amperes
    INVERSE_SOH,  # nominal over true capacity, in which SOC is linear
    VOLTAGE_OFFSET,
    RESISTANCE,  # true over nominal resistance
    CHARGE_RESISTANCE,  # what is added to that while charging
    OCV_SHIFT,  # how far along SOC the OCV curve lies at empty
    SWING,  # model error that follows the drop across the resistances; this and the next two have a sigma of 1
    LOAD_ERROR,  # that which comes with a load beyond the fit
    SLOW_ERROR,  # that of the OCV
    PAST_CURRENT,  # by how much the current before the start differed from the guess
    PAST_HYSTERESIS,  # and the hysteresis then, as a share
    STATES,
) = range(1, 13)
STATE_NAMES = (
    "soc", "current_offset_a", "inverse_soh", "voltage_offset_v", "resistance_factor", "charge_resistance",
    "ocv_shift", "swing_error", "uncovered_error", "ocv_error", "past_current_a", "past_hysteresis",
)  # fmt: skip

# `joint`'s filters, by what each takes to be in error: next to nothing; the sensors and the cell's health; the
# model too, as in a worn cell; and the whole model, as in a cell of another kind.
MEMBER_NAMES = ("sound", "rough", "worn", "foreign")
SOUND, ROUGH, WORN, FOREIGN, MEMBERS = range(5)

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
    "current_accuracy_a",  # infinite if nobody has said
    "offset_sigma_a",  # of a rough meter
    "rest_sigma_a",  # the least to which a rest shows it
    "least_current_a",  # less may be the meter's noise
    "initial_soc_sigma",
    "soc_noise",
    "usual_c_rate",
    # The settings of the plain filters.
    "initial_rc_sigma_v",
    "rc_noise_v",
    "voltage_sigma_v",
    "rc_error",
    "voltage_error",
    "noise_ceiling",
    # And those of `joint`, after their factors.
    "current_offset_noise",
    "capacity_drift",
    "resistance_swing",
    "white_error",
    "slow_error",
    "slow_error_soc",
    # What the model was fitted to.
    "covered_discharge_a",
    "covered_charge_a",
    "coldest_c",
    "warmest_c",
    *LIMITS,
    *Tuning._fields,
    prior_variance=(MEMBERS, WIDTH),
    doubt=(MEMBERS,),  # how poor each filter takes the model to be: 0 for as good as its fit, 1 for a datasheet's
    prior_log_weight=(MEMBERS,),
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
    "current_activity",  # the squared steps of current in the last second, or the last few samples
    "current_offset_a",  # pooled over the cells
    "quiet_until_s",  # the present episode of inconsistency lasts until then
    "mismatch_until_s",  # and that of a model which does not fit
    # The window of samples that `joint`'s next update is for: its length, and its charge.
    "window_s",
    "window_current_as",
    "sustained_a",
    # The discharge that `time_to_cutoff_s` is for.
    "steady_a",
    "steady_s",
    "has_changed",  # the current has not been steady ever since the start
    "from_load",  # the steady current began with a fall that no offset could be
    "last_rest_a",  # the size of the current that was read at the last rest, or else at the start
    "drawn_as",
    "drawn_s",
    "peak_a",
    # What the cells' `cutoff_soc` was last found for.
    "forecast_load_a",
    "forecast_cutoff_v",
    "forecast_until_s",
    # The present steady discharge: how it began, and how long it took to the cut-off, once it has got there.
    "start_soc",
    "start_c",
    "reached_s",
    # The same of the last one that got there.
    "last_start_soc",
    "last_reached_s",
    "last_load_a",
    "last_cutoff_v",
    "last_c",
    # The 10 s limits, as last found.
    "limits_until_s",
    "discharge_limit_a",
    "discharge_limit_w",
    "charge_limit_a",
    "charge_limit_w",
    # The variance of one cell's innovation, and its two parts: in V^2, and as a share of a step's drop, squared.
    "cell_variance",
    "steady_variance",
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
    "unseen_a",  # the doubt about the current during a gap
    "uncounted_variance",  # of SOC, from what the current may have done unseen
    "sustained_a",
    "unobserved",
    "weight",  # a sample's share of a second, at most 1
    "has_siblings",  # the cell is one of a string
    "is_idle",  # no charge has moved for long, as in storage or on float
    "cold_layer",
    "warm_layer",
    "warmth",
    "capacity_ah",  # nominal, at this temperature
    # What a voltage is compared with: the circuit's drop, and what is left in it of the unknown past.
    "drop_v",
    "past_ohm",
    "past_hysteresis_v",
    "uncovered_a",
    value=(WIDTH,),  # the parameters at one SOC, in the order of the tables
    slope=(WIDTH,),
    decay=(WIDTH,),  # F's diagonal
    by_soc=(WIDTH,),  # and its first column, off the diagonal
    by_current=(WIDTH,),
    noise=(WIDTH,),  # Q's diagonal
    h=(WIDTH,),
    ph=(WIDTH,),
    gain=(WIDTH,),
    excess=(WIDTH,),
    identity=(STATES, WIDTH),
    x=(WIDTH,),  # a copy of a state, to try out
    pair_tau_s=(MAX_RC_PAIRS,),  # the last time constant and interval, with their exponential
    pair_dt_s=(MAX_RC_PAIRS,),
    pair_decay=(MAX_RC_PAIRS,),
)

# What a cell adds up for `joint`'s next update: its count, and sums over the time for which it had a voltage.
WINDOW_SUMS = (
    "counted_soc", "soc_per_offset_a", "moved_soc", "seen_s", "residual_vs", "drop_vs", "voltage_vs",
    "cutoff_drop_v",  # the drop at which the voltage reached `empty_v`, if it did
)  # fmt: skip

CELL = _record(
    "uninitialised",  # the past is unknown, so the next voltage starts the filter
    "no_initial_soc",  # no one has said what the SOC is
    "voltage_v",
    "innovation_v",
    "innovation_variance",
    "misfit_s",  # for how long the voltage has not fitted
    "since_symmetrised_s",
    # The rest is `joint`'s. First what its filters come to together; SOC and its variance are in `x` and `p`.
    "current_offset_a",
    "offset_variance",
    "inverse_soh",
    "inverse_soh_variance",
    "resistance",
    "resistance_variance",
    "model_error_v",
    "r0_ohm",  # nominal, at this SOC and temperature
    "mean_square_v",  # of recent innovations
    *WINDOW_SUMS,
    # The last window, and the regression of the changes from one to the next.
    "last_drop_v",
    "last_residual_v",
    "step_weight",
    "step_sum",
    # The last voltage that was believed, and how far from it a run of others has been.
    "believed_innovation_v",
    "believed_drop_v",
    "jump_bound_v",
    "is_stuck",
    "unexplained_s",
    "trial_s",  # for how much longer a confident start may be given up
    "cutoff_soc",  # where the present load will bring the voltage to the cut-off
    x=(WIDTH,),
    past=(WIDTH,),  # the share of each of the circuit's states that is still owed to the time before the start
    p=(CIRCUIT_STATES, WIDTH),
    bank_x=(MEMBERS, WIDTH),
    bank_p=(MEMBERS, STATES, WIDTH),
    log_weight=(MEMBERS,),
    weight=(MEMBERS,),
    peak_weight=(MEMBERS,),  # the most that each has had of late
)
