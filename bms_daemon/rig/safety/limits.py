"""What a cell may not be driven past."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from bms_daemon.cell import Cell, CellLimits
from bms_daemon.rig.config.tables import LimitSettings
from bms_drivers import Reading
from bms_drivers.figures import told_apart

POLLS_WATCHED = 3
STRAY_C_RATE, LEAST_STRAY_A = 0.05, 0.05  # less may be a sensor's offset
# How far a reading may lie beyond an accepted set point, for noise and the instrument's accuracy.
SET_POINT_SHARE = 0.03
METER_NOISE_A, MOST_SET_POINT_SHARE = 0.03, 0.25
HOLD_NOISE_V = 0.015

CHARGE_KEYS = ("max_charge_a", "min_charge_temperature_c", "max_charge_temperature_c")
TEMPERATURE_KEYS = ("min_temperature_c", "max_temperature_c", "min_charge_temperature_c", "max_charge_temperature_c")


class Demand(NamedTuple):
    """What the daemon itself is asking of the cell."""

    set_point_a: float | None = None
    set_points_a: Sequence[float] = ()  # those that a reading may show now
    charges: bool = False
    held_v: float | None = None
    is_held_off: bool = False


NO_DEMAND = Demand()


@dataclass(frozen=True)
class Limits:
    """A limit that nobody set is infinite."""

    min_cell_v: float
    max_cell_v: float
    max_reading_age_s: float
    max_stray_a: float
    breach_polls: int
    require_temperature: bool | None  # None: only once a probe has been seen
    commanded_only: frozenset[str]  # keys that do not judge a current which others drive
    max_discharge_a: float = math.inf
    max_charge_a: float = math.inf
    min_temperature_c: float = -math.inf
    max_temperature_c: float = math.inf
    min_charge_temperature_c: float = -math.inf
    max_charge_temperature_c: float = math.inf

    @property
    def temperature_keys(self) -> list[str]:
        return [key for key in TEMPERATURE_KEYS if math.isfinite(getattr(self, key))]

    def as_cell_limits(self) -> CellLimits:
        limits = {key: getattr(self, key) for key in CellLimits.model_fields if hasattr(self, key)}
        return CellLimits.model_construct(**{key: value for key, value in limits.items() if math.isfinite(value)})

    def breach(
        self, reading: Reading, cell_voltage_v: Sequence[float | None], demand: Demand = NO_DEMAND
    ) -> str | None:
        current_a = reading.current_a or 0.0
        excused = frozenset() if demand.charges else self.commanded_only
        return (
            self.voltage_breach(cell_voltage_v, demand.held_v)
            or self.temperature_breach(reading)
            or (None if _is_as_set(current_a, demand.set_points_a) else self.current_breach(current_a, excused))
            or (self.charge_breach(reading, excused) if demand.charges or current_a < -self.max_stray_a else None)
        )

    def voltage_breach(self, cell_voltage_v: Sequence[float | None], held_v: float | None = None) -> str | None:
        lowest_v, highest_v = self.min_cell_v, self.max_cell_v
        if held_v is not None:
            lowest_v, highest_v = min(lowest_v, held_v - HOLD_NOISE_V), max(highest_v, held_v + HOLD_NOISE_V)
        for number, voltage_v in enumerate(cell_voltage_v, 1):
            if voltage_v is not None and voltage_v < lowest_v:
                return f"cell {number} at {self._beyond(voltage_v, 'V', 'min_cell_v', 4, 'f')}"
            if voltage_v is not None and voltage_v > highest_v:
                return f"cell {number} at {self._beyond(voltage_v, 'V', 'max_cell_v', 4, 'f')}"
        return None

    def current_breach(self, current_a: float, excused: frozenset[str] = frozenset()) -> str | None:
        if current_a > self.max_discharge_a:
            return f"a discharge of {self._beyond(current_a, 'A', 'max_discharge_a', 4, 'g')}"
        if -current_a > self.max_charge_a and "max_charge_a" not in excused:
            return f"a charge of {self._beyond(-current_a, 'A', 'max_charge_a', 4, 'g')}"
        return None

    def temperature_breach(self, reading: Reading) -> str | None:
        return self._temperature_breach(reading, "min_temperature_c", "max_temperature_c")

    def charge_breach(self, reading: Reading, excused: frozenset[str] = frozenset()) -> str | None:
        """Why the cell is too cold or too hot to be charged, if it is."""
        return self._temperature_breach(reading, "min_charge_temperature_c", "max_charge_temperature_c", excused)

    def _temperature_breach(
        self, reading: Reading, low_key: str, high_key: str, excused: frozenset[str] = frozenset()
    ) -> str | None:
        hottest_c = reading.temperature_c
        coldest_c = hottest_c if reading.coldest_c is None else reading.coldest_c
        if hottest_c is not None and hottest_c > getattr(self, high_key) and high_key not in excused:
            return self._beyond(hottest_c, "degC", high_key, 1, "f")
        if coldest_c is not None and coldest_c < getattr(self, low_key) and low_key not in excused:
            return self._beyond(coldest_c, "degC", low_key, 1, "f")
        return None

    def _beyond(self, value: float, unit: str, key: str, digits: int, kind: str) -> str:
        shown, limit = told_apart(value, getattr(self, key), digits, kind)
        return f"{shown} {unit} is {'below' if key.startswith('min') else 'above'} {key} = {limit}"

    def unenforced(self, has_temperature: bool | None, mean_of_cells: int = 1) -> list[str]:
        """The limits that nothing measures. `mean_of_cells` is how many cells share one voltage."""
        notes = []
        if has_temperature is False and self.temperature_keys:
            cure = "Add a probe or a temperature_device"
            if self.require_temperature:
                cure = f"Any channel but a cycler's then trips. {cure}, or set limits.require_temperature = false"
            notes.append(f"not enforced: {', '.join(self.temperature_keys)}, as no temperature is measured. {cure}.")
        if mean_of_cells > 1:
            notes.append(
                f"not enforced for single cells: min_cell_v, max_cell_v. Only the sum of {mean_of_cells} is measured."
            )
        return notes


def _is_as_set(current_a: float, set_points_a: Sequence[float]) -> bool:
    """A set point was vetted, so a reading of it is no breach, even where noise takes it past a limit."""
    for set_point_a in set_points_a:
        size_a = abs(set_point_a)
        tolerance_a = max(SET_POINT_SHARE * size_a, min(METER_NOISE_A, MOST_SET_POINT_SHARE * size_a))
        if math.isfinite(set_point_a) and abs(current_a - set_point_a) <= tolerance_a:
            return True
    return False


def resolve_limits(settings: LimitSettings, cell: Cell, capacity_ah: float, period_s: float) -> Limits:
    """Raises `ValueError` where the config and the cell file together leave no room."""
    given = settings.model_dump(exclude_none=True)
    defaults: dict[str, Any] = cell.limits.model_dump(exclude_none=True, exclude={"monitor_charge"}) | {
        "max_reading_age_s": max(5 * period_s, 5.0),
        "max_stray_a": max(STRAY_C_RATE * capacity_ah, LEAST_STRAY_A),
        "require_temperature": True if given.keys() & TEMPERATURE_KEYS else None,
    }
    commanded_only = frozenset(() if cell.limits.monitor_charge else CHARGE_KEYS) - given.keys()
    if "max_charge_a" in commanded_only & defaults.keys():
        defaults["max_charge_a"] *= max(1, round(capacity_ah / cell.capacity_ah))  # cells in parallel
    limits = Limits(**defaults | given, commanded_only=commanded_only)
    for quantity in ("cell_v", "temperature_c", "charge_temperature_c"):
        low, high = getattr(limits, f"min_{quantity}"), getattr(limits, f"max_{quantity}")
        if low >= high:
            raise ValueError(f"min_{quantity} = {low:g} must be below max_{quantity} = {high:g}.")
    return limits


class BreachWatch:
    """Confirms a breach that shows in `breach_polls` of the last three readings.

    One odd sample does not end a week's test, nor does the sample on which a step reaches its cut-off.
    """

    def __init__(self, breach_polls: int) -> None:
        self._needed = breach_polls
        self._recent: deque[bool] = deque(maxlen=POLLS_WATCHED)

    @property
    def is_clear(self) -> bool:
        return not any(self._recent)

    def clear(self) -> None:
        self._recent.clear()

    def confirms(self, breached: bool) -> bool:
        self._recent.append(breached)
        return breached and sum(self._recent) >= self._needed
