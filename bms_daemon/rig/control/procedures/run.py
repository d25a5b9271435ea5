"""A procedure under way: each record in, the next set point out."""

import math
from dataclasses import dataclass

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.cell.tables import ROOM_TEMPERATURE_C
from bms_daemon.core.records import Record
from bms_daemon.rig.control.procedures.procedure import Procedure
from bms_daemon.rig.control.procedures.steps import Step
from bms_daemon.rig.control.procedures.vetting import hold_direction
from bms_daemon.rig.protection.limits import Limits
from bms_drivers import ControlRange

HOLD_GAIN = 0.5  # of the step that the model calls for; halved whenever the voltage swings ever wider
HOLD_BAND_V = 0.005
TAPER_BAND_V = 0.02


@dataclass(frozen=True)
class Bench:
    """What a procedure runs on."""

    cell: Cell
    capacity_ah: float
    limits: Limits
    period_s: float


class ProcedureRun:
    def __init__(self, procedure: Procedure, bench: Bench, index: int = 0, elapsed_s: float = 0.0) -> None:
        self.procedure = procedure
        self.index = index
        self.elapsed_s = elapsed_s  # in this step, pauses left out
        self._bench = bench
        self._driven_since_s: float | None = None
        self._began: Record | None = None
        self._current_a = 0.0
        self._hold_gain = HOLD_GAIN
        self._hold_error_v = 0.0

    @property
    def is_done(self) -> bool:
        return self.index >= len(self.procedure.steps)

    @property
    def step(self) -> Step:
        return self.procedure.steps[self.index]

    @property
    def is_driving(self) -> bool:
        """Whether this step's set point has been given, and so drove the interval that the next record ends."""
        return self._driven_since_s is not None

    def pause(self) -> None:
        self._driven_since_s = None
        self._current_a = 0.0

    def advance(self, record: Record, now_s: float) -> list[tuple[Step, str]]:
        """Move past the steps that this record ends, and return each with the reason."""
        if self._driven_since_s is not None:
            self.elapsed_s += now_s - self._driven_since_s
        ended = []
        while not self.is_done and (reason := self._end_reason(record)):
            ended.append((self.step, reason))
            self.index += 1
            self.elapsed_s, self._driven_since_s, self._began = 0.0, None, None
            self._hold_gain, self._hold_error_v = HOLD_GAIN, 0.0
            if len(ended) >= 100:  # the rest waits for the next record, so that other channels get their turn
                break
        return ended

    def set_point_a(self, record: Record, now_s: float, instrument: ControlRange) -> float:
        step, limits = self.step, self._bench.limits
        self._driven_since_s = now_s
        self._began = self._began or record
        if step.kind == "current":
            wanted_a = step.level
        elif step.kind == "follow":
            wanted_a = self.procedure.profiles[step.file].mean_current_a(self.elapsed_s, self._bench.period_s)
        elif step.kind == "power":
            wanted_a = step.level / record.voltage_v if record.voltage_v else self._current_a
        else:
            wanted_a = self._hold_current_a(record)
        most_discharge_a = min(limits.max_discharge_a, instrument.max_discharge_a)
        self._current_a = min(max(wanted_a, -min(limits.max_charge_a, instrument.max_charge_a)), most_discharge_a)
        return self._current_a

    def _end_reason(self, record: Record) -> str | None:
        step, began = self.step, self._began or record
        if step.duration_s is not None and self.elapsed_s >= step.duration_s - self._bench.period_s / 2:
            return "its time is up"
        direction = self._direction()
        if step.until_soc is not None:
            falling = direction > 0 if direction else began.soc > step.until_soc
            if record.soc <= step.until_soc if falling else record.soc >= step.until_soc:
                return f"SOC is {100 * record.soc:.1f}%"
        # A gentler step after a harder one gets its chance: the voltage in this record is the harder one's.
        previous_level = record.current_a * ((record.voltage_v or 0) if step.kind == "power" else 1)
        eases = not self.is_driving and direction * previous_level > abs(step.level)
        if step.until_v is not None and not eases and (voltages_v := _cell_voltages_v(record)):
            falling = direction > 0 if direction else min(_cell_voltages_v(began) or voltages_v) > step.until_v
            leading_v = min(voltages_v) if falling else max(voltages_v)
            to_go_v = leading_v - step.until_v if falling else step.until_v - leading_v
            if to_go_v <= 0 or (to_go_v < TAPER_BAND_V and self._instrument_tapers(record, leading_v)):
                return f"a cell is at {leading_v:.4f} V"
        if step.until_a is not None and self.is_driving and (error_v := self._hold_error(record)) is not None:
            has_arrived = direction * error_v < HOLD_BAND_V
            if has_arrived and min(abs(record.current_a), abs(self._current_a)) <= step.until_a:
                return f"the current is {abs(record.current_a):.4g} A"
        return None

    def _instrument_tapers(self, record: Record, cell_v: float) -> bool:
        """An instrument that guards a limit itself cuts its current there, so the voltage may never get past it."""
        limits = self._bench.limits
        is_at_limit = min(cell_v - limits.min_cell_v, limits.max_cell_v - cell_v) < TAPER_BAND_V
        return is_at_limit and self.is_driving and abs(record.current_a) < 0.9 * abs(self._current_a)

    def _direction(self) -> int:
        """+1 on discharge, -1 on charge, and 0 where the step does not say."""
        if self.step.kind == "hold":
            return hold_direction(self.procedure.steps, self.index, self._bench.limits)
        return int(np.sign(self.step.level))

    def _hold_error(self, record: Record) -> float | None:
        """How far the cell nearest its limit is above the held voltage."""
        voltages_v = _cell_voltages_v(record)
        return (min if self._direction() > 0 else max)(voltages_v) - self.step.level if voltages_v else None

    def _hold_current_a(self, record: Record) -> float:
        """Integral control, which needs no voltage mode in the instrument and can hold one cell of a string."""
        error_v = self._hold_error(record)
        if error_v is None:
            return self._current_a
        if error_v * self._hold_error_v < 0 and abs(error_v) > 0.8 * abs(self._hold_error_v) > HOLD_BAND_V:
            self._hold_gain /= 2
        self._hold_error_v = error_v
        direction, before = self._direction(), self.procedure.steps[self.index - 1]
        continues = self.index > 0 and before.kind == "current" and before.until_v == self.step.level and before.level
        most_a = abs(before.level) if continues else self._bench.capacity_ah
        wanted_a = self._current_a + self._hold_gain * error_v / self._one_poll_ohm(record)
        return direction * min(max(direction * wanted_a, 0.0), most_a)

    def _one_poll_ohm(self, record: Record) -> float:
        """How far the voltage moves in one poll for each ampere."""
        bench = self._bench
        soc = (min if self._direction() > 0 else max)(record.cell_soc or [record.soc])
        temperature_c = ROOM_TEMPERATURE_C if record.temperature_c is None else record.temperature_c
        circuit = bench.cell.tables.at([soc - 0.005, soc + 0.005], temperature_c)
        rc_ohm = np.sum(circuit.rc_ohm[0] * -np.expm1(-bench.period_s / circuit.tau_s[0]))
        ocv_ohm = abs(circuit.ocv_v[1] - circuit.ocv_v[0]) / 0.01 * bench.period_s / (3600 * bench.capacity_ah)
        return max(float(circuit.r0_ohm[0] + rc_ohm + ocv_ohm), math.ulp(1.0))


def _cell_voltages_v(record: Record) -> list[float]:
    known_v = [voltage_v for voltage_v in record.cell_voltage_v or () if voltage_v is not None]
    if known_v or record.voltage_v is None:
        return known_v
    return [record.voltage_v / len(record.cell_soc or [record.soc])]
