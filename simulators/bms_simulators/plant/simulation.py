"""A string of virtual cells with its load, sensors and faults, as the `Terminals` of an instrument."""

import math
import operator
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bms_daemon.cell import Cell
from bms_drivers import InputError, Reading
from bms_drivers.toml_file import validate
from bms_simulators.plant.cell_string import CellString
from bms_simulators.plant.faults import MAX_TIME_S, TIME_TOLERANCE_S, CellFault, FaultSchedule
from bms_simulators.plant.load import is_pattern, load_segments
from bms_simulators.plant.sensors import SensorFaults, Sensors
from bms_simulators.plant.settings import LoadSettings, Setup, as_cell
from bms_simulators.plant.state import PlantState
from bms_simulators.plant.switches import Switches

COMPLIANCE = 1.5  # no source pushes a cell past this many times its full voltage
MAX_CURRENT_A = 1e5
MIN_STEP_S = 0.01
TAPER_SOC_STEP = 0.0003
MAX_TAPER_STEP_S = 30.0


class Plant:
    """A cell or string: `Plant("lg-hg2", cells=3, initial_soc=[0.5, 0.6, 0.5]).step(1.0, current_a=2.0)`.

    `setup` is a scenario's `plant`, `sensors`, `load`, `faults` and `seed`; with none, the plant rests. Keywords
    are keys of `[plant]`. `cell` is the plant's own, whatever `setup.plant.cell` says. `name` varies the seed.

    `step` moves its time on. Given a clock `now_s`, which counts from 0, each call brings it up to that instead.
    """

    def __init__(
        self,
        cell: str | Path | Cell | Mapping[str, Any],
        setup: Setup | Mapping[str, Any] | None = None,
        now_s: Callable[[], float] | None = None,
        name: str = "",
        output_on: bool = True,
        **plant: Any,
    ) -> None:
        cell = as_cell(cell)
        setup = validate(Setup, {"load": {"current_a": 0}} if setup is None else setup, "Plant")
        setup = validate(Setup, {"plant": plant}, "Plant").over(setup)

        def chance(purpose: str) -> random.Random:
            return random.Random(f"{setup.seed}/{name}/{purpose}")

        self._now_s = now_s
        self._time_s = self._stepped_s = 0.0
        self._string = string = CellString(cell, setup.plant, chance("spread"))
        self._sensors = Sensors(setup.sensors, string.one_c_a, chance("noise"))
        self._sensor_faults = SensorFaults()
        self.faults = FaultSchedule(self.cells)
        self.link_chance = chance("link")
        for fault in setup.faults:
            self.faults.add(fault)

        load = setup.load or LoadSettings()
        self._segments = load_segments(
            load, string.one_c_a, lambda: _usable(string.socs(), string.capacities_ah())[0], chance("load")
        )
        self._widest_v = (0.0, COMPLIANCE * cell.full_v * self.cells)
        low_v, high_v = (cell.empty_v, cell.full_v) if is_pattern(load) else (0.0, COMPLIANCE * cell.full_v)
        self._load_window_v = ((load.min_cell_v or low_v) * self.cells, (load.max_cell_v or high_v) * self.cells)
        self._switches = Switches(output_on)
        self._tapering = False
        self._current_a = 0.0
        self._load_end_s = self._load_a = 0.0
        self._cell_faults: Sequence[CellFault] = []
        self._jumped_s: float | None = None
        self.is_measured = False
        self._follow_load()

    @property
    def cells(self) -> int:
        return self._string.cells

    @property
    def output_on(self) -> bool:
        return self._switches.output_on

    @property
    def has_clock(self) -> bool:
        return self._now_s is not None

    @property
    def time_s(self) -> float:
        return self._now_s() if self._now_s else self._stepped_s

    def step(self, step_s: float, current_a: float | None = None) -> Reading:
        """Let this much time pass, and measure. `current_a` replaces the load, from the step's start on."""
        if self._now_s:
            raise InputError("step: this plant follows its clock. Make it without now_s to step it by hand.")
        if not 0 <= step_s <= MAX_TIME_S:
            raise InputError(f"step: {step_s} s is no time to step by. Give 0 to {MAX_TIME_S:g} s.")
        if current_a is not None:
            self.set_current(current_a)
        self._stepped_s += step_s
        return self.measure()

    def measure(self, sensor_faults: SensorFaults | None = None) -> Reading:
        """Each of several instruments brings its own `sensor_faults`, so that all see the same spike."""
        self.advance()
        string, self.is_measured = self._string, True
        reading = self._sensors.read(self._time_s, self._current_a, string.voltages_v(), max(string.temperatures_c()))
        return (sensor_faults or self._sensor_faults).spoil(reading, self.faults.active, self._time_s)

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        if not math.isfinite(current_a):
            raise InputError(f"set_current: {current_a} is no current. Give a finite number of amperes.")
        self.advance()
        self._demand_a, self._segment_end_s = current_a, math.inf
        self._window_v = self._widest_v if limit_v is None else (limit_v, limit_v)
        self._settle()

    def set_output(self, on: bool) -> None:
        self.advance()
        self._switches.output_on = on
        self._settle()

    def set_fets(self, charge: bool, discharge: bool) -> None:
        """Allow or block each direction, as a BMS's charge and discharge switches do."""
        self.advance()
        self._switches.charge_allowed, self._switches.discharge_allowed = charge, discharge
        self._settle()

    def set_contactor(self, closed: bool) -> None:
        """An open contactor blocks both directions. It is in series with the switches of `set_fets`."""
        self.advance()
        self._switches.contactor_closed = closed
        self._settle()

    def set_tap_currents(self, currents_a: Iterable[float]) -> None:
        """What each cell gives through its own taps, as to a balancing resistor. The current sensor sees none of it."""
        taps_a = [float(current_a) for current_a in currents_a]
        if len(taps_a) != self.cells or not all(abs(tap_a) <= MAX_CURRENT_A for tap_a in taps_a):
            raise InputError(
                f"set_tap_currents: give {self.cells} numbers, one for each cell, of at most {MAX_CURRENT_A:g} A."
            )
        self.advance()
        self._string.set_taps(taps_a)
        self._settle()

    def set_ambient_c(self, ambient_c: float) -> None:
        if not math.isfinite(ambient_c):
            raise InputError(f"set_ambient_c: {ambient_c} is no temperature. Give a finite number of degC.")
        if ambient_c != self._string.ambient_c:
            self.advance()
            self._string.ambient_c = ambient_c

    def start_load(self) -> None:
        """Switch the output on, and go on with the plant's own load in place of any set point."""
        self.advance()
        self._switches.output_on = True
        self._follow_load()

    def _follow_load(self) -> None:
        while self._load_end_s <= self._time_s:
            self._next_segment()
        self._demand_a, self._segment_end_s, self._window_v = self._load_a, self._load_end_s, self._load_window_v
        self._settle()

    def truth(self) -> PlantState:
        self.advance()
        string = self._string
        socs, capacities_ah = string.socs(), string.capacities_ah()
        voltages_v, temperatures_c = string.voltages_v(), string.temperatures_c()
        soc, capacity_ah = _usable(socs, capacities_ah)
        return PlantState(
            time_s=self._time_s,
            soc=soc,
            current_a=self._current_a,
            voltage_v=math.fsum(voltages_v),
            temperature_c=max(temperatures_c),
            capacity_ah=capacity_ah,
            r0_ohm=sum(string.r0s_ohm()),
            output_on=self._switches.live,
            switched_off_s=self._switches.switched_off_s,
            cell_soc=tuple(socs),
            cell_voltage_v=tuple(voltages_v),
            cell_temperature_c=tuple(temperatures_c),
            cell_capacity_ah=tuple(capacities_ah),
            tap_current_a=tuple(string.taps_a()),
            charge_cut_s=self._switches.charge_cut_s,
            discharge_cut_s=self._switches.discharge_cut_s,
            jumped_s=self._jumped_s,
        )

    def advance(self) -> None:
        """A fault acts from its instant on; a load step only after it, as the current of a log's row does."""
        now_s = self.time_s
        self._apply_faults()
        while now_s - self._time_s > TIME_TOLERANCE_S:
            while self._segment_end_s - self._time_s <= TIME_TOLERANCE_S:
                self._next_segment()
            end_s = min(now_s, self._segment_end_s, self.faults.next_change_s)
            if end_s > self._time_s + MIN_STEP_S:
                end_s = min(end_s, self._time_s + self._longest_step_s())
            self._flow(end_s - self._time_s)
            self._time_s = end_s
            self._apply_faults()

    def _apply_faults(self) -> None:
        if self.faults.update(self._time_s):
            faults = [fault for fault in self.faults.active if isinstance(fault, CellFault)]
            if faults != self._cell_faults:
                self._cell_faults, self._jumped_s = faults, self._time_s
            self._string.suffer(faults)
            self._string.attempt(self._current_a, 0.0)
            self._string.commit()

    def _next_segment(self) -> None:
        duration_s, load_a = next(self._segments)
        if load_a != self._load_a:
            self._load_a, self._jumped_s = load_a, self._time_s
        self._load_end_s += duration_s
        self._demand_a, self._segment_end_s = self._load_a, self._load_end_s
        self._switches.note(self._demand_a, self._time_s)

    def _settle(self) -> None:
        self._switches.note(self._demand_a, self._time_s)
        self._flow(0.0)

    def _longest_step_s(self) -> float:
        current_a = self._demand_a if self._switches.live else 0.0
        step_s = self._string.longest_step_s(self._current_a if self._tapering else current_a)
        if self._tapering:
            charge_as = TAPER_SOC_STEP * 3600 * self._string.capacities_ah()[0]
            step_s = min(step_s, charge_as / max(abs(self._current_a), charge_as / MAX_TAPER_STEP_S))
        return max(step_s, MIN_STEP_S)

    def _flow(self, step_s: float) -> None:
        """Pass the demanded current, or as much of it as keeps the voltage inside the window."""
        current_a = self._demand_a if self._switches.live else 0.0
        excess_v = self._try(current_a, step_s)
        self._tapering = bool(current_a) and excess_v > 0
        self._current_a = self._taper(current_a, excess_v, step_s) if self._tapering else current_a
        self._string.commit()

    def _taper(self, high_a: float, high_v: float, step_s: float) -> float:
        """Regula falsi between no current and one that passes the limit; the voltage is all but linear in it."""
        current_a = low_a = 0.0
        low_v = self._try(current_a, step_s)
        for _ in range(8 if low_v < 0 else 0):
            current_a = low_a + (high_a - low_a) * low_v / (low_v - high_v)
            excess_v = self._try(current_a, step_s)
            if abs(excess_v) < 1e-6:
                break
            if excess_v > 0:
                high_a, high_v = current_a, excess_v
            else:
                low_a, low_v = current_a, excess_v
        return current_a

    def _try(self, current_a: float, step_s: float) -> float:
        """How far the voltage after this step is past the limit in the demand's direction."""
        voltage_v = self._string.attempt(current_a, step_s)
        return self._window_v[0] - voltage_v if self._demand_a > 0 else voltage_v - self._window_v[1]


def _usable(socs: Sequence[float], capacities_ah: Sequence[float]) -> tuple[float, float]:
    """The SOC and the capacity between the emptiest cell's empty and the fullest cell's full."""
    can_give_ah = min(map(operator.mul, socs, capacities_ah))
    can_take_ah = min(map(operator.mul, [1 - soc for soc in socs], capacities_ah))
    capacity_ah = can_give_ah + can_take_ah
    return (can_give_ah / capacity_ah, capacity_ah) if capacity_ah > 0 else (0.0, 0.0)
