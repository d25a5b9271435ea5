"""The kernel's records, filled in from a cell file."""

import numpy as np

from bms_daemon.cell import Cell, CellLimits, Coverage, JointSettings
from bms_daemon.cell.tables import ROOM_TEMPERATURE_C
from bms_daemon.estimation import trust
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.innovation import FIRST_SCALE
from bms_daemon.estimation.kernel.layout import Records
from bms_daemon.estimation.names import FILTERS, FilterName

ACCURACY_SIGMAS = 2.0  # a meter's stated bound, in sigmas of its offset
STEPS = 3  # the sample's, and one for each forecast


def new_setups(
    cell: Cell,
    filter_name: FilterName,
    capacity_ah: float,
    current_accuracy_a: float | None = None,
    limits: CellLimits | None = None,
) -> Records:
    """One for a plain filter, and one for each of `joint`'s two."""
    tables, model = cell.tables, cell.model
    values = {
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
    }
    values |= cell.filters.joint.model_dump(include={"usual_c_rate", "usual_net_share"})  # every filter starts alike
    values |= getattr(cell.filters, "ekf" if filter_name == "coulomb" else filter_name).model_dump(exclude_none=True)
    setups = np.zeros(2 if filter_name == "joint" else 1, at.SETUP)
    for name, value in values.items():
        setups[name] = value
    setups["temperature_c"][:, : len(tables.temperature_c)] = tables.temperature_c
    setups["prior_mean"][:, [at.INVERSE_SOH, at.RESISTANCE]] = 1.0
    if filter_name == "joint":
        _set_limits(setups, limits or cell.limits)
        _set_trust(setups, cell)
        _set_priors(setups)
    return setups


def new_channel() -> Records:
    channel = np.zeros(1, at.CHANNEL)
    channel["temperature_c"] = ROOM_TEMPERATURE_C
    channel["voltage_v"] = np.nan
    channel["quiet_until_s"] = channel["mismatch_until_s"] = -np.inf
    channel["steady_variance_scale"] = channel["step_variance_scale"] = FIRST_SCALE
    channel["innovation_variance"] = 1.0
    return channel


def new_steps() -> Records:
    steps = at.zeros(STEPS, at.STEP)
    steps["decay"] = 1.0
    steps["identity"] = np.eye(at.STATES, at.WIDTH)
    return steps


def new_cells(setups: Records, count: int) -> Records:
    """For each setup, a row of cells that match the file, with SOC yet to be set."""
    cells = at.zeros(len(setups) * count, at.CELL).reshape(len(setups), count)
    for name in ("uninitialised", "innovation_scale", "variance_factor", "inverse_soh_variance_factor"):
        cells[name] = 1.0
    for row, setup in zip(cells, setups, strict=True):
        row["x"], row["p"] = setup["prior_mean"], np.diag(setup["prior_variance"])[: at.STATES]
    return cells


def _set_limits(setups: Records, limits: CellLimits) -> None:
    for name in at.LIMITS:
        value = getattr(limits, name)
        setups[name] = value if value is not None else -np.inf if name.startswith("min_") else np.inf


def _set_trust(setups: Records, cell: Cell) -> None:
    is_datasheet, coverage, given_c = cell.is_datasheet, cell.model.coverage, cell.model.temperatures_c()
    for setup, doubt in zip(setups, trust.DATASHEET if is_datasheet else trust.MODELLED, strict=True):
        for name, value in doubt._asdict().items():
            setup[name] = setup[name] * value if name in JointSettings.model_fields else value
    setups["capacity_odds"] *= setups["sound_odds"]
    setups["is_datasheet"] = is_datasheet
    if coverage is None:
        usual_a = cell.filters.joint.usual_c_rate * cell.capacity_ah
        coverage = Coverage(discharge_a=usual_a, charge_a=usual_a, passes=trust.PASSES_A_TEMPERATURE * len(given_c))
    charge_a = max(coverage.charge_a, trust.MIRRORED_SHARE * coverage.discharge_a)
    setups["covered_discharge_a"] = coverage.discharge_a * setups["parallel"]
    setups["covered_charge_a"] = charge_a * setups["parallel"]
    setups["ocv_error"][at.TRUSTING] /= max(coverage.passes, 1.0)
    setups["coldest_c"], setups["warmest_c"] = given_c[0], given_c[-1]


def _set_priors(setups: Records) -> None:
    offset_sigma_a = setups["current_offset_sigma"] * setups["capacity_ah"]
    if np.isfinite(setups["current_accuracy_a"]).all():
        stated_a = setups["current_accuracy_a"] / ACCURACY_SIGMAS
        # A better meter also drifts less.
        setups["current_offset_noise"] *= stated_a / np.maximum(offset_sigma_a, stated_a)
        offset_sigma_a = stated_a
    sigmas = {
        at.CURRENT_OFFSET: offset_sigma_a,
        at.INVERSE_SOH: setups["capacity_sigma"],
        at.RESISTANCE: setups["resistance_sigma"],
        at.POLARISATION: setups["polarisation_sigma"],
        at.RESISTANCE_SWING: setups["resistance_swing"],
        at.VOLTAGE_OFFSET: setups["voltage_offset_sigma"] * setups["full_v"],
        at.FAST_ERROR: setups["fast_error"],
        at.SLOW_ERROR: setups["slow_error"],
        at.LOAD_ERROR: np.ones(len(setups)),
    }
    setups["prior_variance"][:, list(sigmas)] = np.column_stack(list(sigmas.values())) ** 2
