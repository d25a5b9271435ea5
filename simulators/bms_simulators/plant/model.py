"""A cell file's tables as plain floats, which are quicker than arrays for one point, with the plant's own additions."""

import bisect
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bms_daemon.cell import Cell, Tables
from bms_simulators.plant.settings import PlantSettings

OCV, R0, CAPACITY, HYSTERESIS, RC_OHM, TAU, SATURATION = range(7)  # the columns of `_as_lists`
PER_PAIR = 3

HYSTERESIS_RATE = 50.0
# An 18650 in still air. Other cells scale from it by their energy, as mass and as surface.
REFERENCE_WH = 11.0
REFERENCE_J_PER_K = 45.0
REFERENCE_W_PER_K = 0.08


class Parameters(NamedTuple):
    ocv_v: float
    r0_ohm: float
    capacity_ah: float
    hysteresis_v: float
    pair_ohm: list[float]
    pair_tau_s: list[float]
    pair_saturation_a: list[float]


class Thermal(NamedTuple):
    ambient_c: float
    self_heating: bool
    cooling_w_per_k: float
    tau_s: float


class CellModel:
    def __init__(self, cell: Cell, settings: PlantSettings) -> None:
        tables = cell.tables
        self._temperatures_c: list[float] = tables.temperature_c.tolist()
        self._layers = _as_lists(tables, settings.parallel)
        self._intervals = len(tables.soc) - 1
        self._line = lru_cache(self._intervals)(self._find_line)
        self._hysteresis_v = settings.hysteresis_v
        own_rate = cell.model.hysteresis.rate if cell.model.hysteresis else HYSTERESIS_RATE
        self.hysteresis_rate = own_rate if settings.hysteresis_rate is None else settings.hysteresis_rate
        self.charge_efficiency = cell.model.charge_efficiency
        self.discharge_efficiency = cell.model.discharge_efficiency
        middle_v = float(cell.ocv_v(0.5))
        self.one_c_a = cell.capacity_ah * settings.parallel
        self.one_c_ohm = middle_v / self.one_c_a
        size = middle_v * self.one_c_a / REFERENCE_WH
        cooling_w_per_k = settings.cooling_w_per_k or REFERENCE_W_PER_K * size ** (2 / 3)
        heat_capacity_j_per_k = settings.heat_capacity_j_per_k or REFERENCE_J_PER_K * size
        self.thermal = Thermal(
            settings.ambient_c, settings.self_heating, cooling_w_per_k, heat_capacity_j_per_k / cooling_w_per_k
        )

    def at(self, soc: float, temperature_c: float) -> Parameters:
        """Beyond the grid values hold, but the OCV continues along its slope in SOC."""
        position = soc * self._intervals
        left = 0 if position < 0 else self._intervals - 1 if position >= self._intervals else int(position)
        share = position - left
        held = 0.0 if share < 0 else 1.0 if share > 1 else share
        line = self._line(left, temperature_c)
        values = [start + rise * held for start, rise in line]
        start_v, rise_v = line[OCV]
        return Parameters(
            max(start_v + rise_v * share, 0.0),
            values[R0],
            values[CAPACITY],
            values[HYSTERESIS] if self._hysteresis_v is None else self._hysteresis_v,
            values[RC_OHM::PER_PAIR],
            values[TAU::PER_PAIR],
            values[SATURATION::PER_PAIR],
        )

    def _find_line(self, left: int, temperature_c: float) -> list[tuple[float, float]]:
        """Each parameter's value at the start of this SOC interval, and its rise over it."""
        known_c = self._temperatures_c
        cold = max(bisect.bisect(known_c, temperature_c) - 1, 0)
        below, above = self._layers[cold][left : left + 2]
        if known_c[cold] < temperature_c < known_c[-1]:
            warmth = (temperature_c - known_c[cold]) / (known_c[cold + 1] - known_c[cold])
            below, above = (
                [low + (high - low) * warmth for low, high in zip(row, warm_row, strict=True)]
                for row, warm_row in zip((below, above), self._layers[cold + 1][left : left + 2], strict=True)
            )
        return [(low, high - low) for low, high in zip(below, above, strict=True)]


@lru_cache(maxsize=8)
def _as_lists(tables: Tables, parallel: int) -> list[list[list[float]]]:
    """Temperature by SOC by parameter, for this many cells in parallel."""
    grid = tables.at(tables.soc[None, :], tables.temperature_c[:, None])
    columns = [grid.ocv_v, grid.r0_ohm / parallel, grid.capacity_ah * parallel, grid.hysteresis_v]
    for pair in range(tables.rc_pairs):
        columns += [grid.rc_ohm[..., pair] / parallel, grid.tau_s[..., pair], grid.saturation_a[..., pair] * parallel]
    layers: list[list[list[float]]] = np.stack(columns, axis=-1).tolist()
    return layers
