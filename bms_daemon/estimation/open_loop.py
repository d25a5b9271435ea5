"""The model's own voltage under a given current."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from bms_daemon.cell import Cell, load_cell
from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import ROOM_TEMPERATURE_C, likely_hysteresis
from bms_daemon.estimation.kernel import layout as at
from bms_daemon.estimation.kernel.compiling import compile_entry
from bms_daemon.estimation.kernel.open_loop import run_model
from bms_daemon.estimation.kernel_records import new_setup, new_steps


def simulate(
    cell: Cell,
    time_s: ArrayLike,
    current_a: ArrayLike,
    temperature_c: ArrayLike | None = None,
    *,
    initial_soc: float = 1.0,
    soc: ArrayLike | None = None,
) -> tuple[Floats, Floats]:
    """Return SOC and terminal voltage, from a rested start. SOC is counted, unless `soc` gives it for each row."""
    rows = np.size(time_s)
    samples = np.empty((at.IN_VOLTAGE, rows))
    samples[at.IN_TIME], samples[at.IN_CURRENT] = time_s, current_a
    samples[at.IN_TEMPERATURE] = filled_temperature_c(temperature_c, rows)
    track, voltage_v, x = np.full(rows, np.nan if soc is None else soc, np.float64), np.empty(rows), np.zeros(at.WIDTH)
    if rows:
        x[at.SOC] = start = initial_soc if np.isnan(track[0]) else track[0]
        x[at.HYSTERESIS_V] = (
            likely_hysteresis(start) * cell.tables.at(start, samples[at.IN_TEMPERATURE, 0]).hysteresis_v
        )
        setup = new_setup(cell, "coulomb", cell.capacity_ah)
        _kernel()(cell.tables.values, setup, new_steps(), x, samples, track, voltage_v)
    return track, voltage_v


def filled_temperature_c(temperature_c: ArrayLike | None, rows: int) -> Floats:
    """A temperature for each row: a missing one is the last known, and before any is known the first."""
    given_c = np.full(rows, np.nan if temperature_c is None else temperature_c, np.float64)
    known = np.isfinite(given_c)
    if not known.any():
        return np.full(rows, ROOM_TEMPERATURE_C)
    return given_c[np.maximum.accumulate(np.where(known, np.arange(rows), known.argmax()))]


@cache
def _kernel() -> Callable[..., None]:
    tables, vector = load_cell("cell-b").tables.values, np.empty(1)
    return compile_entry(
        run_model, tables, np.zeros(1, at.SETUP), new_steps(), vector, np.empty((2, 2)), vector, vector
    )
