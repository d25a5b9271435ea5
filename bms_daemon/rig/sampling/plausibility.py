"""Readings that no working sensor on this cell could give."""

import math
from dataclasses import replace

from bms_daemon.cell import Cell
from bms_daemon.rig.protection.limits import Limits
from bms_drivers import Reading
from bms_drivers.device import PLAUSIBLE_TEMPERATURES_C

MAX_C_RATE = 50
COLDEST_C, HOTTEST_C = PLAUSIBLE_TEMPERATURES_C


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
