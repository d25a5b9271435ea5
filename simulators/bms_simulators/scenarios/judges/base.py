"""What all judges share."""

from abc import ABC, abstractmethod

from bms_daemon.core.records import Event
from bms_simulators.plant import PlantState
from bms_simulators.plant.faults import TIME_TOLERANCE_S
from bms_simulators.scenarios.expectations import BaseExpectation, Verdict


class Judge(ABC):
    """Follows one expectation on one channel, in constant memory. With nothing to judge by, it fails."""

    def __init__(self, channel: str, expectation: BaseExpectation, expected: str) -> None:
        self.channel = channel
        self.obstacle: str | None = None  # set by a run that cannot show what this judge needs
        self._expectation = expectation
        self._expected = f"{expected} {expectation.window()}"

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        return

    def see_event(self, time_s: float, event: Event) -> None:
        return

    @abstractmethod
    def _decide(self) -> tuple[bool, str]: ...

    def verdict(self, ended_s: float, planned_s: float) -> Verdict:
        if self.obstacle:
            return Verdict(self.channel, False, self._expected, f"it could not be judged: {self.obstacle}")
        passed, found = self._decide()
        needed_s = self._expectation.by_s
        if needed_s is None:
            needed_s = max(planned_s, self._expectation.last_named_s)
        if ended_s + TIME_TOLERANCE_S < needed_s and not (passed and self._is_final_once_met()):
            passed, found = False, f"the run ended early, at {ended_s:.1f} s; until then, {found}"
        return Verdict(self.channel, passed, self._expected, found)

    def _is_final_once_met(self) -> bool:
        return False
