"""Holding a voltage by integral control, which needs no such mode in the instrument, and suits a string too."""

import math
from collections import deque

import numpy as np

from bms_daemon.cell.tables import ROOM_TEMPERATURE_C
from bms_daemon.core.records import Record
from bms_daemon.rig.control.procedures.context import RunContext
from bms_daemon.rig.control.procedures.ends import READINGS_KEPT, cell_voltages_v
from bms_daemon.rig.control.procedures.steps import Step
from bms_daemon.rig.control.procedures.vetting import hold_direction, led_to_hold

GAIN = 0.5  # of the step that the model calls for; halved whenever the voltage swings ever wider
BAND_V = 0.0055  # just over half a step of a meter that counts in 10 mV
LARGEST_ERROR_V = 0.02  # once it holds, a larger error is more likely an odd sample, and acts as this one


class Hold:
    """After a step that led to its voltage, it keeps that step's direction. Otherwise it finds the way itself."""

    def __init__(self, steps: tuple[Step, ...], index: int, context: RunContext) -> None:
        self._step = steps[index]
        self._before = led_to_hold(steps, index)
        self._context = context
        self._most_a = (
            abs(self._before.level) if self._before and self._before.kind == "current" else context.capacity_ah
        )
        self.direction = hold_direction(steps, index, context.limits)
        self._gain = GAIN
        self._error_v = 0.0
        self._has_arrived = False
        self._wrong_way = 0
        self._tapered_errors_v: deque[float] = deque(
            maxlen=READINGS_KEPT
        )  # of the last readings, if at the end current

    @property
    def is_done(self) -> bool:
        errors_v = self._tapered_errors_v
        return len(errors_v) == READINGS_KEPT and abs(sum(errors_v)) <= BAND_V * READINGS_KEPT

    def take(self, record: Record, set_point_a: float) -> None:
        """Note a record that this hold drove."""
        error_v, until_a = self._error_of(record), self._step.until_a
        if error_v is None:
            return
        if set_point_a == 0 and self.direction * error_v < 0:  # beyond the voltage, with no current left to cut
            voltages_v = cell_voltages_v(record)
            straddles = min(voltages_v) <= self._step.level <= max(voltages_v)
            error_v = 0.0 if self._before or straddles else error_v
            self._wrong_way = self._wrong_way + 1 if abs(error_v) > BAND_V else 0
        if until_a and min(abs(record.current_a), abs(set_point_a)) <= until_a and abs(error_v) <= LARGEST_ERROR_V:
            self._tapered_errors_v.append(error_v)
        else:
            self._tapered_errors_v.clear()

    def current_a(self, record: Record, present_a: float) -> float:
        voltages_v = cell_voltages_v(record)
        if not voltages_v:
            return present_a
        if not self.direction or self._wrong_way >= 2:
            self.direction = -self.direction or (1 if min(voltages_v) > self._step.level else -1)
            self._wrong_way, self._has_arrived = 0, False
        error_v = self._error_of(record) or 0.0
        if error_v * self._error_v < 0 and abs(error_v) > 0.8 * abs(self._error_v) > BAND_V:
            self._gain /= 2
        was_holding, self._error_v = self._has_arrived, error_v
        self._has_arrived = abs(error_v) <= LARGEST_ERROR_V
        if was_holding:
            error_v = min(max(error_v, -LARGEST_ERROR_V), LARGEST_ERROR_V)
        wanted_a = present_a + self._gain * error_v / self._one_poll_ohm(record)
        return self.direction * min(max(self.direction * wanted_a, 0.0), self._most_a) + 0.0

    def _error_of(self, record: Record) -> float | None:
        """How far the cell nearest its limit is above the held voltage."""
        voltages_v = cell_voltages_v(record)
        return (min if self.direction > 0 else max)(voltages_v) - self._step.level if voltages_v else None

    def _one_poll_ohm(self, record: Record) -> float:
        """How far the voltage moves in one poll for each ampere."""
        context = self._context
        soc = (min if self.direction > 0 else max)(record.cell_soc or [record.soc])
        temperature_c = ROOM_TEMPERATURE_C if record.temperature_c is None else record.temperature_c
        circuit = context.cell.tables.at([soc - 0.005, soc + 0.005], temperature_c)
        rc_ohm = np.sum(circuit.rc_ohm[0] * -np.expm1(-context.period_s / circuit.tau_s[0]))
        ocv_ohm = abs(circuit.ocv_v[1] - circuit.ocv_v[0]) / 0.01 * context.period_s / (3600 * context.capacity_ah)
        return max(float(circuit.r0_ohm[0] + rc_ohm + ocv_ohm), math.ulp(1.0))
