"""An emulated device's own SOC."""

from bms_simulators.wiring import Terminals

UNKNOWN_SOC = 0.5
UNKNOWN_CAPACITY_AH = 100.0


class Gauge:
    """It starts right where the battery knows its truth, and then counts the charge that it measures, as a real one."""

    def __init__(self) -> None:
        self.initial_soc: float | None = None
        self.given_capacity_ah: float | None = None

    @property
    def capacity_ah(self) -> float:
        return self.given_capacity_ah or UNKNOWN_CAPACITY_AH

    def start(self, terminals: Terminals) -> None:
        """Take from the battery what the gauge was not told."""
        if tell_truth := getattr(terminals, "truth", None):
            truth = tell_truth()
            self.initial_soc = truth.soc if self.initial_soc is None else self.initial_soc
            self.given_capacity_ah = self.given_capacity_ah or truth.capacity_ah

    def soc(self, discharged_ah: float) -> float:
        initial_soc = UNKNOWN_SOC if self.initial_soc is None else self.initial_soc
        return min(max(initial_soc - discharged_ah / self.capacity_ah, 0.0), 1.0)
