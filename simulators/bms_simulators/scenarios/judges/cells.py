"""Judges the true state of the cells."""

from bms_simulators.plant import PlantState
from bms_simulators.scenarios.expectations import PlantWithin, SocSpread
from bms_simulators.scenarios.judges.base import Judge


class PlantJudge(Judge):
    def __init__(self, channel: str, expectation: PlantWithin) -> None:
        self._bounds = expectation.bounds
        listed = ", ".join(f"{key} = {bound:g}" for key, bound in self._bounds.items())
        super().__init__(channel, expectation, f"the plant within {listed}")
        self._extremes: dict[str, float] = {}

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        if not self._expectation.covers(truth.time_s):
            return
        values = {"cell_v": truth.cell_voltage_v, "cell_soc": truth.cell_soc, "temperature_c": (truth.temperature_c,)}
        for key in self._bounds:
            extreme = min if key.startswith("min_") else max
            now = extreme(values[key[len("min_") :]])
            self._extremes[key] = extreme(now, self._extremes.get(key, now))

    def _decide(self) -> tuple[bool, str]:
        if not self._extremes:
            return False, "the plant was not seen"
        passed = all(
            extreme >= self._bounds[key] if key.startswith("min_") else extreme <= self._bounds[key]
            for key, extreme in self._extremes.items()
        )
        return passed, ", ".join(f"{key} was {extreme:.4g}" for key, extreme in self._extremes.items())


class SpreadJudge(Judge):
    def __init__(self, channel: str, expectation: SocSpread) -> None:
        super().__init__(channel, expectation, f"the cells' SOC spread down to {100 * expectation.max_spread:g} points")
        self._max_spread = expectation.max_spread
        self._first: float | None = None
        self._last = 0.0

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        if len(truth.cell_soc) < 2:
            self.obstacle = "a single cell has no spread"
        elif self._expectation.covers(truth.time_s):
            self._last = max(truth.cell_soc) - min(truth.cell_soc)
            self._first = self._last if self._first is None else self._first

    def _decide(self) -> tuple[bool, str]:
        if self._first is None:
            return False, "the plant was not seen"
        return self._last <= self._max_spread, f"it went from {100 * self._first:.2f} to {100 * self._last:.2f} points"
