"""The kernel's records, filled in from a cell file."""

import numpy as np
from numpy.typing import ArrayLike

from bms_daemon.cell import Cell, CellLimits, Coverage
from bms_daemon.cell.tables import ROOM_TEMPERATURE_C
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.innovation import FIRST_STEP_SCALE
from bms_daemon.estimation.kernel.layout import Records
from bms_daemon.estimation.names import FILTERS, FilterName
from bms_daemon.estimation.tuning import TUNED, Tuning

ACCURACY_SIGMAS = 2.0  # a meter's stated bound, in sigmas of its offset
PASSES_A_TEMPERATURE = 2.0  # assumed of a file that does not say what it was fitted to
STEPS = 3  # the sample's, and one for each forecast
_LEAST_ODDS = 1e-30


def new_setup(
    cell: Cell,
    filter_name: FilterName,
    capacity_ah: float,
    current_accuracy_a: float | None = None,
    limits: CellLimits | None = None,
    tuning: Tuning = TUNED,
) -> Records:
    tables, model, joint = cell.tables, cell.model, cell.filters.joint
    values = tuning._asdict() | {
        "filter": FILTERS.index(filter_name),
        "pairs": len(model.rc),
        "capacity_ah": capacity_ah,
        "capacity_scale": capacity_ah / cell.capacity_ah,
        "parallel": max(1, round(capacity_ah / cell.capacity_ah)),
        "empty_v": cell.empty_v,
        "full_v": cell.full_v,
        "cutoff_v": cell.empty_v,
        "charge_efficiency": model.charge_efficiency,
        "discharge_efficiency": model.discharge_efficiency,
        "hysteresis_rate": model.hysteresis.rate if model.hysteresis else 0.0,
        "initial_rc_sigma_v": -1.0,  # judged from the first current
        "rc_noise_v": -1.0,  # from the error map
        "voltage_sigma_v": 0.0,  # likewise
        "current_accuracy_a": np.inf if current_accuracy_a is None else current_accuracy_a,
        "offset_sigma_a": joint.current_offset_sigma * capacity_ah,
        "resistance_swing": tuning.resistance_swing_factor * joint.resistance_swing,
        "white_error": tuning.white_error_factor * joint.white_error,
        "slow_error_soc": tuning.slow_error_soc_factor * joint.slow_error_soc,
    }
    # The plain filters start as `joint` does, so they have its settings too.
    for name in (
        "initial_soc_sigma",
        "soc_noise",
        "usual_c_rate",
        "current_offset_noise",
        "capacity_drift",
        "slow_error",
    ):
        values[name] = getattr(joint, name)
    if filter_name != "joint":
        values |= getattr(cell.filters, "ekf" if filter_name == "coulomb" else filter_name).model_dump(
            exclude_none=True
        )
    for name in at.LIMITS:
        limit = getattr(limits or cell.limits, name)
        values[name] = limit if limit is not None else -np.inf if name.startswith("min_") else np.inf
    setup = np.zeros(1, at.SETUP)
    for name, value in values.items():
        setup[name] = value
    setup["temperature_c"][:, : len(tables.temperature_c)] = tables.temperature_c
    _set_coverage(setup, cell, tuning)
    _set_priors(setup, cell, tuning, current_accuracy_a)
    return setup


def new_channel() -> Records:
    channel = np.zeros(1, at.CHANNEL)
    channel["temperature_c"] = ROOM_TEMPERATURE_C
    channel["voltage_v"] = np.nan
    channel["quiet_until_s"] = channel["mismatch_until_s"] = channel["limits_until_s"] = -np.inf
    channel["step_variance_scale"] = FIRST_STEP_SCALE
    return channel


def new_steps() -> Records:
    steps = at.zeros(STEPS, at.STEP)
    steps["decay"] = 1.0
    steps["identity"] = np.eye(at.STATES, at.WIDTH)
    return steps


def new_cells(setup: Records, count: int) -> Records:
    """Cells that match the file, with SOC yet to be set."""
    cells, variances = at.zeros(count, at.CELL), setup["prior_variance"][0]
    cells["uninitialised"] = cells["inverse_soh"] = cells["resistance"] = 1.0
    cells["believed_innovation_v"] = cells["last_drop_v"] = np.nan
    cells["bank_x"][..., [at.INVERSE_SOH, at.RESISTANCE]] = 1.0
    cells["bank_p"] = variances[:, None, :] * np.eye(at.STATES, at.WIDTH)
    cells["log_weight"] = setup["prior_log_weight"]
    cells["weight"] = np.exp(cells["log_weight"]) / np.exp(setup["prior_log_weight"]).sum()
    cells["offset_variance"] = variances[at.ROUGH, at.CURRENT_OFFSET]
    cells["inverse_soh_variance"] = variances[at.ROUGH, at.INVERSE_SOH]
    cells["resistance_variance"] = variances[at.ROUGH, at.RESISTANCE]
    return cells


def set_soc(cells: Records, soc: ArrayLike, sigma: ArrayLike) -> None:
    """Give each cell an SOC that is independent of all else, and drop what the window held of the old one."""
    for x, p in ((cells["x"][:, None], cells["p"][:, None]), (cells["bank_x"], cells["bank_p"])):
        p[..., at.SOC, :] = p[..., at.SOC] = 0.0
        x[..., at.SOC], p[..., at.SOC, at.SOC] = np.reshape(soc, (-1, 1)), np.reshape(sigma, (-1, 1)) ** 2
    for name in (*at.WINDOW_SUMS, "no_initial_soc", "misfit_s", "trial_s"):
        cells[name] = 0.0


def _set_coverage(setup: Records, cell: Cell, tuning: Tuning) -> None:
    """What the fit vouches for. A datasheet cell's has seen no load and no SOC, so its doubt is 1."""
    coverage, given_c = cell.model.coverage, cell.model.temperatures_c()
    if coverage is None:
        usual_a = cell.filters.joint.usual_c_rate * cell.capacity_ah
        coverage = Coverage(discharge_a=usual_a, charge_a=usual_a, passes=PASSES_A_TEMPERATURE * len(given_c))
    setup["covered_discharge_a"] = coverage.discharge_a * setup["parallel"]
    setup["covered_charge_a"] = max(coverage.charge_a, tuning.mirrored_share * coverage.discharge_a) * setup["parallel"]
    setup["coldest_c"], setup["warmest_c"] = given_c[0], given_c[-1]
    setup["doubt"] = tuning.worn_doubt / (tuning.worn_doubt + coverage.passes) + np.array([0, 0, tuning.worn_doubt, 1])


def _set_priors(setup: Records, cell: Cell, tuning: Tuning, current_accuracy_a: float | None) -> None:
    joint, doubt, offset_sigma_a = cell.filters.joint, setup["doubt"][0], float(setup["offset_sigma_a"][0])
    if current_accuracy_a is not None:
        stated_a = current_accuracy_a / ACCURACY_SIGMAS
        setup["current_offset_noise"] *= stated_a / max(offset_sigma_a, stated_a)  # a better meter also drifts less
        offset_sigma_a = stated_a
    setup["least_current_a"] = 2.0 * tuning.sound_share * setup["offset_sigma_a"]
    setup["rest_sigma_a"] = tuning.sound_share * offset_sigma_a
    roughness = np.array([tuning.sound_share, 1, 1, 1])
    meter_share = tuning.voltage_offset_factor * joint.voltage_offset_sigma
    sigmas = {
        at.CURRENT_OFFSET: roughness * offset_sigma_a,
        at.INVERSE_SOH: roughness * np.hypot(joint.capacity_sigma, doubt * tuning.doubted_capacity),
        at.VOLTAGE_OFFSET: cell.full_v * np.hypot(meter_share, doubt * tuning.doubted_level),
        at.RESISTANCE: np.hypot(roughness * joint.resistance_sigma, doubt * tuning.doubted_resistance),
        at.CHARGE_RESISTANCE: tuning.charge_sigma,
        at.OCV_SHIFT: doubt * tuning.doubted_shift,
        at.SWING: 1.0,
        at.LOAD_ERROR: 1.0,
        at.SLOW_ERROR: 1.0,
        at.PAST_HYSTERESIS: 3**-0.5,  # anywhere between its two sides
    }
    for state, sigma in sigmas.items():
        setup["prior_variance"][0, :, state] = np.square(sigma)
    sound_odds = max(tuning.sound_odds_factor * joint.sound_odds, _LEAST_ODDS)
    setup["prior_log_weight"] = np.log([sound_odds, 1, tuning.doubt_odds, tuning.doubt_odds**2])
