"""Several instruments on one battery, each with an output of its own, as a load and a supply are."""

from collections.abc import Sequence
from dataclasses import replace

from bms_drivers import Reading
from bms_simulators.wiring.terminals import Terminals


def in_parallel(leads: Sequence[Terminals]) -> list["Branch"]:
    """`leads` all lead to one battery, which then carries the sum of the branches' currents."""
    branches: list[Branch] = []
    branches += [Branch(each, branches) for each in leads]
    return branches


class Branch:
    def __init__(self, leads: Terminals, branches: Sequence["Branch"]) -> None:
        self.cells = leads.cells
        self.output_on = False
        self.overlaps = 0  # how often it was switched on while another was on
        self._leads = leads
        self._branches = branches
        self._current_a = 0.0
        self._limit_v: float | None = None

    def measure(self) -> Reading:
        reading = self._leads.measure()
        others = [each for each in self._branches if each.output_on and each is not self]
        if reading.current_a is None or (self.output_on and not others):
            return reading
        return replace(reading, current_a=self._current_a if self.output_on else 0.0)

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        self._current_a, self._limit_v = current_a, limit_v
        self._apply()

    def set_output(self, on: bool) -> None:
        self.overlaps += on and not self.output_on and any(each.output_on for each in self._branches)
        self.output_on = on
        self._apply()

    def set_fets(self, charge: bool, discharge: bool) -> None:
        self._leads.set_fets(charge, discharge)

    def _apply(self) -> None:
        live = [each for each in self._branches if each.output_on]
        self._leads.set_current(sum(each._current_a for each in live), live[0]._limit_v if len(live) == 1 else None)
        self._leads.set_output(bool(live))
