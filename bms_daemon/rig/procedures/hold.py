"""Holding a voltage by integral control, which needs no such mode in the instrument, and suits a string too."""

import math
import statistics
from collections import deque

import numpy as np

from bms_daemon.cell.tables import ROOM_TEMPERATURE_C
from bms_daemon.core.records import Record
from bms_daemon.rig.procedures.ends import READINGS_KEPT, cell_voltages_v
from bms_daemon.rig.procedures.steps import Step
from bms_daemon.rig.procedures.vetting import RunContext, hold_direction, led_to_hold

# Each poll takes a share of the step that the resistance calls for: less at fast polls, as a meter may lag by seconds.
MOST_GAIN, RESPONSE_S = 0.5, 5.0
SAME_SIGN_POLLS = 5  # the gain is halved when the voltage swings ever wider, and doubled after this many on one side
NEAR_END = 2.0  # times the end current: a reading above that begins the count again
MOST_TIMES_MODEL = 10.0  # beyond this, the resistance that was seen came from an odd sample
TAPERED_S = 10.0  # for how long it must be at its end current
LARGEST_RISE_V = 0.05  # the most error that raises the current in one poll
BAND_V = 0.0055  # just over half a step of a meter that counts in 10 mV
LARGEST_ERROR_V = 0.02  # once it holds, a larger error is more likely an odd sample, and acts as this one


class Hold:
    """After a step that led to its voltage, it keeps that step's direction. Unless told, any other finds its way."""

    def __init__(self, step: Step, before: Step | None, context: RunContext) -> None:
        self._step = step
        self._before = led_to_hold(step, before)
        self._context = context
        self._most_a = (
            abs(self._before.level) if self._before and self._before.kind == "current" else context.capacity_ah
        )
        self.direction = hold_direction(step, before, context.limits)
        self._is_one_way = bool(self._before or step.direction)
        self._gain = self._most_gain = min(context.period_s / RESPONSE_S, MOST_GAIN)
        self._same_sign_polls = 0
        self._polls_beyond = 0
        self._error_v = 0.0
        self._has_arrived = False
        self._wrong_way = 0
        polls = max(READINGS_KEPT, math.ceil(TAPERED_S / context.period_s))
        self._tapers: deque[tuple[float, float]] = deque(maxlen=polls)  # the error and the current of the last readings

    @property
    def is_done(self) -> bool:
        until_a, tapers = self._step.until_a, self._tapers
        if until_a is None or self._polls_beyond >= READINGS_KEPT:
            return until_a is not None
        if len(tapers) != tapers.maxlen:
            return False
        errors_v, currents_a = zip(*tapers, strict=True)
        return abs(statistics.fmean(errors_v)) <= BAND_V and statistics.fmean(currents_a) <= until_a

    def take(self, record: Record, set_point_a: float) -> None:
        """Note a record that this hold drove."""
        error_v, until_a = self._error_of(record), self._step.until_a
        if error_v is None:
            return
        # A meter's offset must not keep a hold going for ever, once the set point has come down.
        measured_a, offset_a = abs(record.current_a), self._context.limits.max_stray_a
        current_a = min(measured_a, max(abs(set_point_a), measured_a - offset_a))
        is_beyond = set_point_a == 0 and self.direction * error_v < -BAND_V  # with no current left to cut
        voltages_v = cell_voltages_v(record)
        may_stay = self._is_one_way or min(voltages_v) <= self._step.level <= max(voltages_v)
        self._polls_beyond = self._polls_beyond + 1 if is_beyond and may_stay and current_a <= (until_a or 0) else 0
        self._wrong_way = self._wrong_way + 1 if is_beyond and not may_stay else 0
        if until_a and current_a <= NEAR_END * until_a:
            self._tapers.append((error_v, current_a))
        else:
            self._tapers.clear()

    def current_a(self, record: Record, present_a: float, seen_ohm: float) -> float:
        """`seen_ohm` is one cell's resistance as the last step of current showed it, or 0."""
        voltages_v = cell_voltages_v(record)
        if not voltages_v:
            return present_a
        if not self.direction or self._wrong_way >= 2:
            self.direction = -self.direction or (1 if min(voltages_v) > self._step.level else -1)
            self._wrong_way, self._has_arrived = 0, False
        error_v = self._error_of(record) or 0.0
        self._adapt_gain(error_v)
        was_holding, self._has_arrived = self._has_arrived, abs(error_v) <= LARGEST_ERROR_V
        if was_holding:
            error_v = min(max(error_v, -LARGEST_ERROR_V), LARGEST_ERROR_V)
        error_v = self.direction * min(self.direction * error_v, LARGEST_RISE_V)
        model_ohm = self._one_poll_ohm(record)
        wanted_a = present_a + self._gain * error_v / min(max(seen_ohm, model_ohm), MOST_TIMES_MODEL * model_ohm)
        return self.direction * min(max(self.direction * wanted_a, 0.0), self._most_a) + 0.0

    def _adapt_gain(self, error_v: float) -> None:
        has_crossed = error_v * self._error_v < 0
        self._same_sign_polls = 0 if has_crossed else self._same_sign_polls + 1
        if has_crossed and abs(error_v) > 0.8 * abs(self._error_v) > BAND_V:
            self._gain = max(self._gain / 2, self._most_gain / MOST_TIMES_MODEL)
        elif self._same_sign_polls >= SAME_SIGN_POLLS:
            self._gain, self._same_sign_polls = min(2 * self._gain, self._most_gain), 0
        self._error_v = error_v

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
