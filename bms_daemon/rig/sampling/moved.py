"""The charge and energy that a step has moved."""

from dataclasses import dataclass


@dataclass(slots=True)
class Moved:
    """Positive on discharge."""

    charge_ah: float = 0.0
    energy_wh: float = 0.0

    def add(self, current_a: float, voltage_v: float | None, interval_s: float) -> None:
        charge_ah = current_a * interval_s / 3600
        self.charge_ah += charge_ah
        self.energy_wh += charge_ah * (voltage_v or 0.0)
