"""The kernel's records, filled in from a cell file."""

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.cell.tables import ROOM_TEMPERATURE_C
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.layout import Records
from bms_daemon.estimation.names import FILTERS, FilterName


def new_setup(cell: Cell, filter_name: FilterName, capacity_ah: float) -> Records:
    tables, model = cell.tables, cell.model
    values = {
        "filter": FILTERS.index(filter_name),
        "pairs": len(model.rc),
        "capacity_ah": capacity_ah,
        "capacity_scale": capacity_ah / cell.capacity_ah,
        "parallel": max(1, round(capacity_ah / cell.capacity_ah)),
        "full_v": cell.full_v,
        "charge_efficiency": model.charge_efficiency,
        "discharge_efficiency": model.discharge_efficiency,
        "hysteresis_rate": model.hysteresis.rate if model.hysteresis else 0.0,
        "initial_rc_sigma_v": -1.0,  # judged from the first current
        "rc_noise_v": -1.0,  # from the error map
        "voltage_sigma_v": 0.0,  # likewise
    }
    values |= cell.filters.joint.model_dump(include={"usual_c_rate", "usual_net_share"})  # every filter starts alike
    values |= getattr(cell.filters, "ekf" if filter_name == "coulomb" else filter_name).model_dump(exclude_none=True)
    setup = np.zeros(1, at.SETUP)
    for name, value in values.items():
        setup[name] = value
    _set_priors(setup)
    setup["temperature_c"][0, : len(tables.temperature_c)] = tables.temperature_c
    return setup


def new_channel() -> Records:
    channel = np.zeros(1, at.CHANNEL)
    channel["temperature_c"] = ROOM_TEMPERATURE_C
    channel["voltage_v"] = np.nan
    channel["quiet_until_s"] = -np.inf
    return channel


def new_step() -> Records:
    step = at.zeros(1, at.STEP)
    step["decay"] = 1.0
    step["identity"] = np.eye(at.STATES, at.WIDTH)
    return step


def new_cells(setup: Records, count: int) -> Records:
    """Cells that match the file, with SOC yet to be set."""
    cells = at.zeros(count, at.CELL)
    cells["uninitialised"] = cells["innovation_scale"] = cells["variance_factor"] = 1.0
    cells["x"], cells["p"] = setup["prior_mean"], np.diag(setup["prior_variance"][0])[: at.STATES]
    return cells


def _set_priors(setup: Records) -> None:
    setup["prior_mean"][0, [at.INVERSE_SOH, at.RESISTANCE]] = 1.0
    if setup["filter"][0] == at.JOINT:
        sigmas = {
            at.CURRENT_OFFSET: setup["current_offset_sigma"] * setup["capacity_ah"],
            at.INVERSE_SOH: setup["capacity_sigma"],
            at.RESISTANCE: setup["resistance_sigma"],
            at.POLARISATION: setup["polarisation_sigma"],
            at.RESISTANCE_SWING: setup["resistance_swing"],
            at.VOLTAGE_OFFSET: setup["voltage_offset_sigma"] * setup["full_v"],
            at.FAST_ERROR: setup["fast_error"],
            at.SLOW_ERROR: setup["slow_error"],
        }
        setup["prior_variance"][0, list(sigmas)] = np.concatenate(list(sigmas.values())) ** 2
