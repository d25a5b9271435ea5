"""Judges the SOC of whatever is under test: the daemon, or somebody else's device."""

import math

from bms_simulators.plant import PlantState
from bms_simulators.plant.faults import TIME_TOLERANCE_S
from bms_simulators.scenarios.expectations import SocConverges, SocError
from bms_simulators.scenarios.judges.base import Judge

NO_SOC = "no record came with an SOC"


class SocJudge(Judge):
    def __init__(self, channel: str, expectation: SocError) -> None:
        rms = f", and {100 * expectation.max_rms_error:g} RMS," if expectation.max_rms_error else ""
        super().__init__(channel, expectation, f"SOC within {100 * expectation.max_error:g} points{rms}")
        self._wanted = expectation
        self._worst = (0.0, 0.0)
        self._count = 0
        self._sum_of_squares = 0.0

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        if estimated_soc is not None and self._wanted.covers(truth.time_s):
            error = abs(estimated_soc - truth.soc)
            self._worst = max(self._worst, (error, truth.time_s))
            self._count += 1
            self._sum_of_squares += error**2

    def _decide(self) -> tuple[bool, str]:
        if not self._count:
            return False, NO_SOC
        (error, time_s), rms = self._worst, math.sqrt(self._sum_of_squares / self._count)
        passed = error <= self._wanted.max_error and rms <= (self._wanted.max_rms_error or math.inf)
        return passed, f"at worst {100 * error:.2f} points, at {time_s:.1f} s; RMS {100 * rms:.2f}"


class ConvergenceJudge(Judge):
    """An SOC has converged once it is inside the band for the rest of the window."""

    def __init__(self, channel: str, expectation: SocConverges) -> None:
        band = f"{100 * expectation.max_error:g} points"
        super().__init__(channel, expectation, f"SOC converging to {band} within {expectation.within_s:g} s,")
        self._wanted = expectation
        self._inside_since_s: float | None = None
        self._last: tuple[float, float] | None = None

    def see_truth(self, truth: PlantState, estimated_soc: float | None) -> None:
        if estimated_soc is None or not self._wanted.covers(truth.time_s):
            return
        error = abs(estimated_soc - truth.soc)
        self._last = error, truth.time_s
        if error > self._wanted.max_error:
            self._inside_since_s = None
        elif self._inside_since_s is None:
            self._inside_since_s = truth.time_s

    def _decide(self) -> tuple[bool, str]:
        if self._last is None:
            return False, NO_SOC
        error, time_s = self._last
        if self._inside_since_s is None:
            return False, f"it was still {100 * error:.2f} points out at {time_s:.1f} s"
        took_s = max(self._inside_since_s - self._wanted.from_s, 0.0)
        passed = took_s <= self._wanted.within_s + TIME_TOLERANCE_S
        return passed, f"it took {took_s:.1f} s, and was {100 * error:.2f} points out at {time_s:.1f} s"
