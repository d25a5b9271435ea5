"""Readings that are not believed: no working sensor on this cell could give them, or the device has frozen."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.rig.safety.limits import Limits
from bms_drivers import Reading
from bms_drivers.cyclers.readings import LiveValue, LoggedRow
from bms_drivers.device import PLAUSIBLE_TEMPERATURES_C

MAX_C_RATE = 50
COLDEST_C, HOTTEST_C = PLAUSIBLE_TEMPERATURES_C
SHORTEST_S = 30.0
METER_STEPS = 5
COARSEST_STEP_V = 0.01
FINEST_STEP_V = 0.001
MOST_CHARGE_SHARE = 0.5
CURRENT_JUMPS = 4


def cell_voltages_v(reading: Reading, cells: int) -> tuple[float | None, ...]:
    """Each cell's voltage; where the device gives only the string's, the mean alone."""
    return reading.cell_voltage_v or (None if reading.voltage_v is None else reading.voltage_v / cells,)


class Plausibility:
    def __init__(self, cell: Cell, limits: Limits, capacity_ah: float) -> None:
        self._middle_v = float(cell.ocv_v(0.5))
        self._lowest_v = 0.5 * min(cell.empty_v, limits.min_cell_v or cell.empty_v)
        self._highest_v = 1.25 * max(cell.full_v, limits.max_cell_v)
        rated_a = [limit_a for limit_a in (limits.max_discharge_a, limits.max_charge_a) if math.isfinite(limit_a)]
        self._highest_a = max(MAX_C_RATE * capacity_ah, 3 * max(rated_a, default=0))

    def shows_no_cell(self, voltages_v: tuple[float | None, ...]) -> bool:
        return all(voltage_v is not None and voltage_v < self._lowest_v for voltage_v in voltages_v)

    def fault(self, reading: Reading, cells: int) -> str | None:
        """Why the reading may not reach the filter, if it may not."""
        if reading.current_a is None:
            return "it has no current"
        if not abs(reading.current_a) <= self._highest_a:
            return f"{reading.current_a:.4g} A is beyond what this cell can carry. Check the current's scale"
        if reading.time_s is not None and not abs(reading.time_s) < 1e12:
            return f"its time_s is {reading.time_s:.4g}. Check that field's scale"
        if len(reading.cell_voltage_v) not in (0, cells):
            return f"it has {len(reading.cell_voltage_v)} cell voltages where the channel has cells = {cells}"
        for number, voltage_v in enumerate(reading.cell_voltage_v, 1):
            if voltage_v is not None and not self._lowest_v <= voltage_v <= self._highest_v:
                return f"cell {number} reads {voltage_v:.4g} V. Check its sense leads"
        whole_v = reading.voltage_v
        if whole_v is not None and not self._lowest_v <= whole_v / cells <= self._highest_v:
            likely_cells = whole_v / self._middle_v
            hint = f", or set cells (about {likely_cells:.0f})" if 1.5 < likely_cells < 1000 else ""
            return f"{whole_v:.4g} V is not that of {cells} such cell(s). Check the sense leads and the scale{hint}"
        return None


def without_implausible_temperature(reading: Reading) -> Reading:
    """An unplugged probe spoils only the temperature; the reading is returned itself if that is sound."""
    if reading.temperature_c is None or COLDEST_C <= reading.temperature_c <= HOTTEST_C:
        return reading
    return replace(reading, temperature_c=None, coldest_c=None)


@dataclass(slots=True)
class _Standstill:
    """What has happened since a voltage last changed."""

    since_s: float
    charge_as: float = 0.0
    current_jumps: int = 0
    reference_a: float = 0.0
    is_stuck: bool = False


class FrozenWatch:
    """A resting cell rightly repeats itself, and so does a loaded one on a coarse meter.

    So a voltage counts as stuck only once the charge that has passed, or the jumps of the current, must have moved it
    by several steps of the meter, even on the flattest part of the OCV and at the least resistance.
    """

    def __init__(self, cell: Cell, capacity_ah: float, stale_after_s: float) -> None:
        soc = np.linspace(0, 1, 11)
        self._flattest_v = max(10 * float(np.diff(cell.ocv_v(soc)).min()), 1e-6)  # for the whole range of SOC
        self._least_ohm = float(cell.r0_ohm(soc, 60.0).min()) * min(cell.capacity_ah / capacity_ah, 1) / 2
        self._capacity_as = 3600 * capacity_ah
        self._noticeable_a = max(capacity_ah / 20, 0.05)  # less may be the sensor's offset on a resting cell
        self._stale_after_s = stale_after_s
        self._meter_step_v = COARSEST_STEP_V
        self._previous = Reading()
        self._previous_v: tuple[float | None, ...] = ()
        self._previous_s = self._ticked_s = self._followed_s = 0.0
        self._standstills: dict[int, _Standstill] = {}

    def finding(
        self, reading: Reading, voltages_v: tuple[float | None, ...], set_point_a: float | None, now_s: float
    ) -> str | None:
        """Why this reading is not a new measurement, if it is not."""
        if isinstance(reading, LiveValue):
            return "the cycler has logged no new row"
        if reading.time_s is None or reading.time_s != self._previous.time_s or isinstance(reading, LoggedRow):
            self._ticked_s = now_s
        elif reading == self._previous or now_s - self._ticked_s >= self._stale_after_s:
            # Cyclers do stamp two samples alike now and then, but a clock that stays stuck would count no charge.
            return "the device's clock stands still, as if frozen"
        current_a = reading.current_a or 0.0
        is_repeat = current_a == self._previous.current_a and voltages_v == self._previous_v
        if not is_repeat or set_point_a is None or abs(set_point_a - current_a) < self._noticeable_a:
            self._followed_s = now_s
        stuck = self._find_stuck_cell(voltages_v, current_a, now_s)
        self._previous, self._previous_v, self._previous_s = reading, voltages_v, now_s
        if stuck is not None:
            return f"the voltage of cell {stuck + 1} does not move under load, as if frozen"
        if now_s - self._followed_s > SHORTEST_S:
            return "the readings ignore the set point, as if frozen"
        return None

    def _find_stuck_cell(self, voltages_v: tuple[float | None, ...], current_a: float, now_s: float) -> int | None:
        pairs = list(zip(voltages_v, self._previous_v, strict=False))
        if pairs and (first_v := pairs[0][0]) and (before_v := pairs[0][1]) and first_v != before_v:
            self._meter_step_v = max(min(self._meter_step_v, abs(first_v - before_v)), FINEST_STEP_V)
        self._standstills = {
            index: self._standstills.get(index) or _Standstill(self._previous_s, reference_a=abs(current_a))
            for index, (voltage_v, previous_v) in enumerate(pairs)
            if voltage_v == previous_v and voltage_v is not None
        }
        if not self._standstills:
            return None
        telling_v = METER_STEPS * self._meter_step_v
        telling_as = min(telling_v / self._flattest_v, MOST_CHARGE_SHARE) * self._capacity_as
        has_jumped = abs(current_a - (self._previous.current_a or 0.0)) * self._least_ohm > telling_v
        passed_as = current_a * (now_s - self._previous_s) if abs(current_a) > self._noticeable_a else 0.0
        stuck = None
        for index, still in self._standstills.items():
            if abs(current_a) < 0.9 * still.reference_a:  # a falling current is how a voltage is held
                still.charge_as, still.reference_a = 0.0, abs(current_a)
            still.charge_as += passed_as
            still.current_jumps += has_jumped
            has_evidence = abs(still.charge_as) > telling_as or still.current_jumps >= CURRENT_JUMPS
            still.is_stuck |= has_evidence and now_s - still.since_s > SHORTEST_S
            stuck = index if still.is_stuck else stuck
        return stuck
