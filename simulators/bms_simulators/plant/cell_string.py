"""The cells of a plant, as the rows that the equations work on."""

import operator
import random
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache

import numpy as np

from bms_daemon.cell import Cell, Tables
from bms_daemon.cell.tables import likely_hysteresis
from bms_simulators.plant import equations as eq
from bms_simulators.plant.equations import Row, Rows
from bms_simulators.plant.faults import (
    CapacityLoss,
    CellFault,
    InternalShort,
    Overheating,
    ResistanceRise,
    SocStep,
    VoltageStep,
)
from bms_simulators.plant.settings import PlantSettings

LEAST_CELLS_COMPILED = 8  # fewer do not repay the second that numba takes to load
HYSTERESIS_RATE = 50.0
# An 18650 in still air. Other cells scale from it by their energy, as mass and as surface.
REFERENCE_WH = 11.0
REFERENCE_J_PER_K = 45.0
REFERENCE_W_PER_K = 0.08
GAS_J_PER_MOL_K = 8.314
FADE_CYCLES = 100  # that the keys of fade are given for

Equations = tuple[Callable[..., float], Callable[..., float]]


class CellString:
    """`attempt` changes nothing, so that the plant can try several currents before it commits to the last."""

    def __init__(self, cell: Cell, settings: PlantSettings, chance: random.Random) -> None:
        self.cells = settings.count_cells()
        self.one_c_a = cell.capacity_ah * settings.parallel
        middle_v = float(cell.ocv_v(0.5))
        self._one_c_ohm = middle_v / self.one_c_a
        starts = _starts(settings, self.cells, chance)
        self._sound_factors = [(capacity, resistance) for _, capacity, resistance in starts]

        self._is_compiled = self.cells >= LEAST_CELLS_COMPILED
        equations: Equations = _compiled() if self._is_compiled else (eq.step, eq.longest_step_s)
        self._step, self._longest_step_s = equations
        rows: Callable[[Rows], Rows] = (lambda given: np.array(given, float)) if self._is_compiled else list
        # A layer at the ambient spares most steps the blending of two.
        known_c = tuple(sorted({*cell.tables.temperature_c.tolist(), settings.ambient_c}))
        self._tables = _tables(cell.tables, known_c, settings.parallel, settings.hysteresis_v, self._is_compiled)
        self._known_c = rows(known_c)
        self._shared = rows(_shared(cell, settings, middle_v * self.one_c_a))
        start_c = settings.ambient_c if settings.initial_temperature_c is None else settings.initial_temperature_c
        states = [self._at_rest(soc, start_c, cell.tables.rc_pairs) for soc, _, _ in starts]
        self._states, self._afters = rows(states), rows([list(state) for state in states])
        self._traits = rows([[0.0] * eq.TRAIT_COLUMNS for _ in states])
        if settings.capacity_loss_per_100_cycles or settings.resistance_rise_per_100_cycles:
            for trait, (capacity, _) in zip(self._traits, self._sound_factors, strict=True):
                trait[eq.WEAR_PER_AS] = 1 / (FADE_CYCLES * 2 * 3600 * self.one_c_a * capacity)  # out and in again
        self._soc_changes = [0.0] * self.cells
        self.suffer(())

    @property
    def ambient_c(self) -> float:
        return float(self._shared[eq.AMBIENT_C])

    @ambient_c.setter
    def ambient_c(self, ambient_c: float) -> None:
        self._shared[eq.AMBIENT_C] = ambient_c

    def attempt(self, current_a: float, step_s: float) -> float:
        """The string's voltage after this step."""
        return self._string_shift_v + self._step(
            self._states, self._afters, self._traits, self._shared, self._tables, self._known_c, current_a, step_s
        )

    def commit(self) -> None:
        self._states, self._afters = self._afters, self._states

    def longest_step_s(self, current_a: float) -> float:
        return self._longest_step_s(self._states, self._traits, self._shared, current_a)

    def set_taps(self, taps_a: Iterable[float]) -> None:
        for trait, tap_a in zip(self._traits, taps_a, strict=True):
            trait[eq.TAP_A] = tap_a

    def suffer(self, faults: Sequence[CellFault]) -> None:
        """Take on these faults in place of the earlier ones."""
        shifts_v = [0.0] * self.cells
        for index, (capacity, resistance) in enumerate(self._sound_factors):
            short_siemens = overheat_c = overheat_c_per_s = soc_change = 0.0
            for fault in faults:
                match fault if fault.reaches(index) else None:
                    case CapacityLoss(share=share):
                        capacity = max(capacity * (1 - share), eq.LEAST_CAPACITY_SHARE)
                    case ResistanceRise(share=share):
                        resistance = min(resistance * (1 + share), 1e9)
                    case InternalShort(resistance_ohm=ohm):
                        short_siemens += 1 / (ohm or self._one_c_ohm)
                    case SocStep(change=change):
                        soc_change += change
                    case VoltageStep(change_v=change_v):
                        shifts_v[index] += change_v
                    case Overheating(temperature_c=overheat_c, rate_c_per_s=overheat_c_per_s):
                        pass
            self._traits[index][: eq.TAP_A] = capacity, resistance, short_siemens, overheat_c, overheat_c_per_s
            if jump := soc_change - self._soc_changes[index]:
                state, self._soc_changes[index] = self._states[index], soc_change
                state[eq.SOC] = min(max(state[eq.SOC] + jump, 0.0), 1.0)
                eq.look_up(state, self._shared, self._tables, self._known_c)
        self._shifts_v, self._string_shift_v = shifts_v if any(shifts_v) else None, sum(shifts_v)

    def socs(self) -> list[float]:
        return self._column(self._states, eq.SOC)

    def voltages_v(self) -> list[float]:
        voltages_v = self._column(self._states, eq.VOLTAGE)
        return list(map(operator.add, voltages_v, self._shifts_v)) if self._shifts_v else voltages_v

    def temperatures_c(self) -> list[float]:
        return self._column(self._states, eq.TEMPERATURE)

    def taps_a(self) -> list[float]:
        return self._column(self._traits, eq.TAP_A)

    def capacities_ah(self) -> list[float]:
        return self._product(eq.CAPACITY, eq.CAPACITY_FACTOR)

    def r0s_ohm(self) -> list[float]:
        return self._product(eq.R0, eq.RESISTANCE_FACTOR)

    def _column(self, rows: Rows, column: int) -> list[float]:
        values: list[float] = rows[:, column].tolist() if self._is_compiled else [row[column] for row in rows]
        return values

    def _product(self, column: int, factor: int) -> list[float]:
        return list(map(operator.mul, self._column(self._states, column), self._column(self._traits, factor)))

    def _at_rest(self, soc: float, temperature_c: float, pairs: int) -> Row:
        state = [0.0] * (eq.FIRST_PAIR + (eq.PER_PAIR + 1) * pairs + eq.STATE_COLUMNS)
        state[eq.SOC], state[eq.TEMPERATURE] = soc, temperature_c
        eq.look_up(state, self._shared, self._tables, self._known_c)
        state[eq.HYSTERESIS] = float(likely_hysteresis(soc)) * state[eq.FULL_HYSTERESIS]
        return state


def _starts(settings: PlantSettings, count: int, chance: random.Random) -> list[tuple[float, float, float]]:
    """Each cell's SOC, and its factors of capacity and resistance."""

    def each(given: float | tuple[float, ...], half_width: float) -> Iterable[tuple[float, float]]:
        """Each cell's value and offset. Offsets are evenly spaced and shuffled, so even two span the whole range."""
        offsets = [half_width * (2 * index - count + 1) / max(count - 1, 1) for index in range(count)]
        return zip(given if isinstance(given, tuple) else [given] * count, chance.sample(offsets, count), strict=True)

    socs = [min(max(soc + offset, 0.0), 1.0) for soc, offset in each(settings.initial_soc, settings.soc_spread)]
    capacities = [factor * (1 + share) for factor, share in each(settings.capacity_factor, settings.capacity_spread)]
    ohms = [factor * (1 + share) for factor, share in each(settings.resistance_factor, settings.resistance_spread)]
    return list(zip(socs, capacities, ohms, strict=True))


def _shared(cell: Cell, settings: PlantSettings, energy_wh: float) -> list[float]:
    own_rate = cell.model.hysteresis.rate if cell.model.hysteresis else HYSTERESIS_RATE
    size = energy_wh / REFERENCE_WH
    cooling_w_per_k = settings.cooling_w_per_k or REFERENCE_W_PER_K * size ** (2 / 3)
    by_column = {
        eq.PAIRS: cell.tables.rc_pairs,
        eq.HYSTERESIS_RATE: own_rate if settings.hysteresis_rate is None else settings.hysteresis_rate,
        eq.CHARGE_EFFICIENCY: cell.model.charge_efficiency,
        eq.DISCHARGE_EFFICIENCY: cell.model.discharge_efficiency,
        eq.AMBIENT_C: settings.ambient_c,
        eq.SELF_HEATING: settings.self_heating,
        eq.COOLING: cooling_w_per_k,
        eq.THERMAL_TAU: (settings.heat_capacity_j_per_k or REFERENCE_J_PER_K * size) / cooling_w_per_k,
        eq.CAPACITY_KEPT: 1 - settings.capacity_loss_per_100_cycles,
        eq.RESISTANCE_RISE: settings.resistance_rise_per_100_cycles,
        eq.FADE_ACTIVATION_K: settings.fade_activation_j_per_mol / GAS_J_PER_MOL_K,
    }
    return [float(by_column[column]) for column in range(len(by_column))]


@lru_cache(maxsize=8)
def _tables(
    tables: Tables, known_c: tuple[float, ...], parallel: int, hysteresis_v: float | None, as_array: bool
) -> Rows:
    """Temperature by SOC by parameter, for this many cells in parallel."""
    grid = tables.at(tables.soc[None, :], np.array(known_c)[:, None])
    full_hysteresis_v = grid.hysteresis_v if hysteresis_v is None else np.full_like(grid.ocv_v, hysteresis_v)
    columns = [grid.ocv_v, grid.r0_ohm / parallel, grid.capacity_ah * parallel, full_hysteresis_v]
    for pair in range(tables.rc_pairs):
        columns += [grid.rc_ohm[..., pair] / parallel, grid.tau_s[..., pair], grid.saturation_a[..., pair] * parallel]
    stacked = np.ascontiguousarray(np.stack(columns, axis=-1), float)
    return stacked if as_array else stacked.tolist()


@cache
def _compiled() -> Equations:
    from numba.extending import register_jitable

    from bms_daemon.estimation.kernel.compiling import compile_entry

    for part in eq.PARTS:
        register_jitable(error_model="numpy", _nrt=False)(part)
    row, rows, tables = np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1, 1))
    return (
        compile_entry(eq.step, rows, rows, rows, row, tables, row, 0.0, 0.0),
        compile_entry(eq.longest_step_s, rows, rows, row, 0.0),
    )
