"""One simulated cell: the Thevenin equations, with hysteresis, heat and damage.

It shares the cell file's tables with the filter, but none of its code.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bms_daemon.cell.tables import likely_hysteresis
from bms_simulators.plant.faults import CapacityLoss, CellFault, InternalShort, Overheating, ResistanceRise, SocStep
from bms_simulators.plant.model import CellModel, Parameters

MAX_SOC_STEP = 0.002
MAX_TEMPERATURE_STEP_C = 0.2
MAX_SHORTED_STEP_S = 5.0


class CellState(NamedTuple):
    soc: float
    temperature_c: float
    hysteresis_v: float
    pair_v: list[float]
    parameters: Parameters


class VirtualCell:
    """`after` is pure, so that the plant can try a current before it commits to one by setting `state`."""

    def __init__(
        self, model: CellModel, soc: float, temperature_c: float, capacity_factor: float, resistance_factor: float
    ) -> None:
        self._model = model
        self.tap_a = 0.0
        self._sound_capacity_factor = capacity_factor
        self._sound_resistance_factor = resistance_factor
        parameters = model.at(soc, temperature_c)
        hysteresis_v = float(likely_hysteresis(soc)) * parameters.hysteresis_v
        self.state = CellState(soc, temperature_c, hysteresis_v, [0.0] * len(parameters.pair_ohm), parameters)
        self._soc_change = 0.0
        self.suffer(())

    def suffer(self, faults: Sequence[CellFault]) -> None:
        """Take on these faults in place of the earlier ones."""
        self._capacity_factor = self._sound_capacity_factor
        self._resistance_factor = self._sound_resistance_factor
        self._short_siemens = 0.0
        self._overheating: Overheating | None = None
        for fault in faults:
            match fault:
                case CapacityLoss():
                    self._capacity_factor = max(self._capacity_factor * (1 - fault.share), 1e-4)
                case ResistanceRise():
                    self._resistance_factor = min(self._resistance_factor * (1 + fault.share), 1e9)
                case InternalShort():
                    self._short_siemens += 1 / (fault.resistance_ohm or self._model.one_c_ohm)
                case Overheating():
                    self._overheating = fault
        change = sum(fault.change for fault in faults if isinstance(fault, SocStep))
        if change != self._soc_change:
            soc = min(max(self.state.soc + change - self._soc_change, 0.0), 1.0)
            self.state = self.state._replace(soc=soc, parameters=self._model.at(soc, self.state.temperature_c))
            self._soc_change = change

    @property
    def capacity_ah(self) -> float:
        return self.state.parameters.capacity_ah * self._capacity_factor

    @property
    def r0_ohm(self) -> float:
        return self.state.parameters.r0_ohm * self._resistance_factor

    def voltage_v(self, state: CellState, current_a: float) -> float:
        r0_ohm = state.parameters.r0_ohm * self._resistance_factor
        source_v = state.parameters.ocv_v + state.hysteresis_v - sum(state.pair_v)
        return (source_v - r0_ohm * (current_a + self.tap_a)) / (1 + r0_ohm * self._short_siemens)

    def longest_step_s(self, current_a: float) -> float:
        """A step is exact for constant parameters, so it is bounded only by how fast they change."""
        step_s = math.inf
        if self._short_siemens:
            step_s = MAX_SHORTED_STEP_S
            current_a += self.voltage_v(self.state, current_a) * self._short_siemens
        current_a += self.tap_a
        if current_a:
            step_s = min(step_s, MAX_SOC_STEP * 3600 * self.capacity_ah / abs(current_a))
        if self._keeps_its_temperature():
            return step_s
        rate_c_per_s = abs(self._temperature_after_c(current_a, 1.0) - self.state.temperature_c)
        return min(step_s, MAX_TEMPERATURE_STEP_C / rate_c_per_s) if rate_c_per_s > 1e-9 else step_s

    def after(self, current_a: float, step_s: float) -> CellState:
        soc, temperature_c, hysteresis_v, pair_v, before = self.state
        current_a += self.tap_a
        if self._short_siemens:
            current_a += self._leak_a(current_a, step_s)
        efficiency = self._model.discharge_efficiency if current_a > 0 else self._model.charge_efficiency
        soc_drop = efficiency * current_a * step_s / (3600 * before.capacity_ah * self._capacity_factor)
        if not self._keeps_its_temperature():
            temperature_c = self._temperature_after_c(current_a, step_s)
        after = self._model.at(soc - soc_drop, temperature_c)

        settled_v = -math.copysign((before.hysteresis_v + after.hysteresis_v) / 2, current_a)
        hysteresis_v -= (settled_v - hysteresis_v) * math.expm1(-self._model.hysteresis_rate * abs(soc_drop))

        new_pair_v = []
        for pair, old_v in enumerate(pair_v):
            # Exact where the voltage that the pair tends to changes linearly over the step.
            from_v = _settled_v(before, pair, current_a) * self._resistance_factor
            to_v = _settled_v(after, pair, current_a) * self._resistance_factor
            taus = 2 * step_s / (before.pair_tau_s[pair] + after.pair_tau_s[pair])
            settled = -math.expm1(-taus)
            new_pair_v.append(old_v + (from_v - old_v) * settled + (to_v - from_v) * (1 - settled / taus))
        return CellState(soc - soc_drop, temperature_c, hysteresis_v, new_pair_v, after)

    def _leak_a(self, current_a: float, step_s: float) -> float:
        """The current through the short at the step's end, which keeps a hard short stable."""
        parameters = self.state.parameters
        source_v = parameters.ocv_v + self.state.hysteresis_v
        source_ohm = self.r0_ohm
        for pair_v, ohm, tau_s in zip(self.state.pair_v, parameters.pair_ohm, parameters.pair_tau_s, strict=True):
            left = math.exp(-step_s / tau_s)
            source_v -= pair_v * left
            source_ohm += ohm * self._resistance_factor * (1 - left)
        return (source_v - source_ohm * current_a) / (source_ohm + 1 / self._short_siemens)

    def _keeps_its_temperature(self) -> bool:
        thermal = self._model.thermal
        return self.state.temperature_c == thermal.ambient_c and not (thermal.self_heating or self._overheating)

    def _temperature_after_c(self, cell_current_a: float, step_s: float) -> float:
        state, thermal, overheating = self.state, self._model.thermal, self._overheating
        if overheating and state.temperature_c <= overheating.temperature_c:
            return min(state.temperature_c + overheating.rate_c_per_s * step_s, overheating.temperature_c)
        settled_c = thermal.ambient_c
        if thermal.self_heating:
            drop_v = self.r0_ohm * cell_current_a + sum(state.pair_v)
            terminal_v = state.parameters.ocv_v + state.hysteresis_v - drop_v
            settled_c += (drop_v * cell_current_a + terminal_v**2 * self._short_siemens) / thermal.cooling_w_per_k
        return state.temperature_c - (settled_c - state.temperature_c) * math.expm1(-step_s / thermal.tau_s)


def _settled_v(parameters: Parameters, pair: int, current_a: float) -> float:
    scale_a = parameters.pair_saturation_a[pair]
    return parameters.pair_ohm[pair] * (scale_a * math.asinh(current_a / scale_a) if scale_a else current_a)
