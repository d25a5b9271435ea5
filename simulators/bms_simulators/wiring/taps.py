"""The output side of an emulated cell emulator."""

import math
from dataclasses import dataclass

from bms_drivers import Reading


@dataclass
class Tap:
    """One channel: a source with a current limit, and the balancing resistor that a BMS may put across it."""

    is_on: bool = False
    set_v: float = 0.0
    limit_a: float = 0.0
    bleed_ohm: float = math.inf

    @property
    def current_a(self) -> float:
        return min(self.set_v / self.bleed_ohm, self.limit_a) if self.is_on else 0.0

    @property
    def voltage_v(self) -> float:
        if not self.is_on:
            return 0.0
        return self.set_v if self.bleed_ohm == math.inf else self.current_a * self.bleed_ohm


class Taps(list[Tap]):
    """A tap for each cell. They are `Terminals` too, so that an emulated front-end can read what is put out."""

    def __init__(self, cells: int) -> None:
        super().__init__(Tap() for _ in range(cells))

    @property
    def cells(self) -> int:
        return len(self)

    @property
    def output_on(self) -> bool:
        return any(tap.is_on for tap in self)

    def measure(self) -> Reading:
        voltages_v = tuple(tap.voltage_v for tap in self)
        return Reading(current_a=0.0, voltage_v=math.fsum(voltages_v), cell_voltage_v=voltages_v)

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Accepted, but taps carry no load."""

    def set_output(self, on: bool) -> None:
        """Accepted, as `set_current` is."""

    def set_fets(self, charge: bool, discharge: bool) -> None:
        """Accepted, as `set_current` is."""
