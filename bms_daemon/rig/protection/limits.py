"""What a cell may not be driven past."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from bms_daemon.cell import CellLimits
from bms_drivers import Reading
from bms_drivers.toml_file import Table

POLLS_WATCHED = 3


class LimitSettings(Table):
    """A channel's `limits` table. What it leaves out comes from the cell file."""

    min_cell_v: float | None = Field(default=None, ge=0)
    max_cell_v: float | None = Field(default=None, gt=0)
    max_discharge_a: float | None = Field(default=None, gt=0)
    max_charge_a: float | None = Field(default=None, gt=0)
    min_temperature_c: float | None = None
    max_temperature_c: float | None = None
    max_reading_age_s: float | None = Field(default=None, gt=0)
    breach_polls: int = Field(default=2, ge=1, le=2)


@dataclass(frozen=True)
class Limits:
    """A limit that nobody set is infinite."""

    min_cell_v: float
    max_cell_v: float
    max_reading_age_s: float
    breach_polls: int
    needs_temperature: bool  # the config itself limits it, so a device without one is at fault
    max_discharge_a: float = math.inf
    max_charge_a: float = math.inf
    min_temperature_c: float = -math.inf
    max_temperature_c: float = math.inf

    @property
    def limit_temperature(self) -> bool:
        return math.isfinite(self.min_temperature_c) or math.isfinite(self.max_temperature_c)

    def current_breach(self, current_a: float) -> str | None:
        if current_a > self.max_discharge_a:
            return f"a discharge of {current_a:.4g} A is above max_discharge_a = {self.max_discharge_a:g}"
        if -current_a > self.max_charge_a:
            return f"a charge of {-current_a:.4g} A is above max_charge_a = {self.max_charge_a:g}"
        return None

    def breach(self, reading: Reading, cell_voltage_v: tuple[float | None, ...]) -> str | None:
        for number, voltage_v in enumerate(cell_voltage_v, 1):
            if voltage_v is not None and voltage_v < self.min_cell_v:
                return f"cell {number} at {voltage_v:.4f} V is below min_cell_v = {self.min_cell_v:g}"
            if voltage_v is not None and voltage_v > self.max_cell_v:
                return f"cell {number} at {voltage_v:.4f} V is above max_cell_v = {self.max_cell_v:g}"
        temperature_c = reading.temperature_c
        if temperature_c is not None and temperature_c > self.max_temperature_c:
            return f"{temperature_c:.1f} degC is above max_temperature_c = {self.max_temperature_c:g}"
        if temperature_c is not None and temperature_c < self.min_temperature_c:
            return f"{temperature_c:.1f} degC is below min_temperature_c = {self.min_temperature_c:g}"
        return None if reading.current_a is None else self.current_breach(reading.current_a)


def resolve_limits(settings: LimitSettings, of_cell: CellLimits, period_s: float) -> Limits:
    """Raises `ValueError` where the config and the cell file together leave no room."""
    defaults: dict[str, Any] = of_cell.model_dump(
        exclude_none=True,
        exclude={"max_charge_a", "min_charge_temperature_c", "max_charge_temperature_c", "monitor_charge"}
        if not of_cell.monitor_charge
        else {"monitor_charge"},
    ) | {"max_reading_age_s": max(5 * period_s, 5.0)}
    limits = Limits(
        **defaults | settings.model_dump(exclude_none=True),
        needs_temperature=settings.min_temperature_c is not None or settings.max_temperature_c is not None,
    )
    for low, high in (("min_cell_v", "max_cell_v"), ("min_temperature_c", "max_temperature_c")):
        if getattr(limits, low) >= getattr(limits, high):
            raise ValueError(f"{low} = {getattr(limits, low):g} must be below {high} = {getattr(limits, high):g}.")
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

    def confirms(self, breached: bool) -> bool:
        self._recent.append(breached)
        return breached and sum(self._recent) >= self._needed
