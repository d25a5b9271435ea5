"""When the judges look at the plant between a device's samples, in virtual time and in lock-step."""

import bisect
import math

from bms_simulators.plant.faults import TIME_TOLERANCE_S
from bms_simulators.scenarios.player import WATCH_PERIOD_S
from bms_simulators.scenarios.scenario import Scenario


class BetweenSamples:
    """Each second, as each fault begins, and at both ends of each expectation's window."""

    def __init__(self, scenario: Scenario) -> None:
        edges_s = (time_s for each in scenario.expect for time_s in (each.from_s, each.last_named_s))
        self._named_s = sorted({*edges_s, *(fault.at_s for fault in scenario.faults)})

    def times_s(self, last_sample_s: float, next_sample_s: float) -> list[float]:
        after_s, before_s = last_sample_s + TIME_TOLERANCE_S, next_sample_s - TIME_TOLERANCE_S
        named_s = self._named_s[bisect.bisect(self._named_s, after_s) : bisect.bisect(self._named_s, before_s)]
        ticks = range(math.ceil(after_s / WATCH_PERIOD_S), math.ceil(before_s / WATCH_PERIOD_S))
        return sorted({*named_s, *(tick * WATCH_PERIOD_S for tick in ticks)})
