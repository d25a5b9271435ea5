"""Steps at a fixed rate in real time, and how late they were."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass

from bms_drivers import InputError

MIN_PERIOD_S = 1e-5
MAX_PERIOD_S = 86_400.0
LEAST_LATENESS_S = 1e-7
BIN_RATIO = 1.01  # so a few thousand bins reach from there to a year
MOST_COUNTED_SINGLY = 1000  # of the deadlines that one stall missed; more are counted in groups


@dataclass(frozen=True, slots=True)
class Lateness:
    """From each deadline to the start of the step that served it. The percentiles are at most 1 % too high."""

    period_s: float
    steps: int
    missed: int  # deadlines that got no step of their own, as the next had come; the percentiles count them too
    p50_s: float
    p99_s: float
    max_s: float

    def __str__(self) -> str:
        return (
            f"{self.steps} steps at {1 / self.period_s:g} Hz, {self.missed} missed; late by "
            f"{self.p50_s * 1e3:.3f} ms (median), {self.p99_s * 1e3:.3f} ms (p99), {self.max_s * 1e3:.3f} ms (most)"
        )


class Pacer:
    """Gives the time of each step, from 0. Deadlines are absolute, so lateness does not add up.

    After a stall it goes on at the latest deadline that has come, with no burst. `lateness` covers all its runs.
    """

    def __init__(self, period_s: float) -> None:
        if not MIN_PERIOD_S <= period_s <= MAX_PERIOD_S:
            raise InputError(f"{period_s} s is no period to step by. Give {MIN_PERIOD_S:g} to {MAX_PERIOD_S:g} s.")
        self.period_s = period_s
        self._bins: Counter[int] = Counter()
        self._steps = self._missed = 0
        self._max_s = 0.0

    @property
    def lateness(self) -> Lateness:
        p50_s, p99_s = self._percentile_s(0.5), self._percentile_s(0.99)
        return Lateness(self.period_s, self._steps, self._missed, p50_s, p99_s, self._max_s)

    async def ticks(self, duration_s: float = math.inf) -> AsyncIterator[float]:
        """On the event loop, whose timers are up to a millisecond late. The last step reaches `duration_s`."""
        for wait_s, time_s in self._schedule(duration_s, asyncio.get_running_loop().time):
            if time_s is None:
                await asyncio.sleep(wait_s)  # even for no time, or a plant that lags would starve the other tasks
            else:
                yield time_s

    def blocking_ticks(self, duration_s: float = math.inf) -> Iterator[float]:
        """The same for a thread of its own, which wakes far more exactly. For rates above some 200 Hz."""
        for wait_s, time_s in self._schedule(duration_s, time.monotonic):
            if time_s is not None:
                yield time_s
            elif wait_s:
                time.sleep(wait_s)

    def _schedule(self, duration_s: float, now_s: Callable[[], float]) -> Iterator[tuple[float, float | None]]:
        """In turn, how long to wait, and the time of the step that is then due."""
        last = math.ceil(duration_s / self.period_s - 1e-9) if duration_s < math.inf else math.inf
        start_s, due = now_s(), 0
        while due <= last:
            deadline_s = start_s + due * self.period_s
            yield max(deadline_s - now_s(), 0.0), None
            late_s = max(now_s() - deadline_s, 0.0)
            missed = int(min(late_s // self.period_s, last - due))
            self._count(late_s, missed)
            yield 0.0, (due + missed) * self.period_s
            due += missed + 1

    def _count(self, late_s: float, missed: int) -> None:
        self._steps += 1
        self._missed += missed
        self._max_s = max(self._max_s, late_s)
        group = missed // MOST_COUNTED_SINGLY + 1
        for index in range(0, missed + 1, group):
            ratio = max((late_s - index * self.period_s) / LEAST_LATENESS_S, 1.0)
            self._bins[math.ceil(math.log(ratio, BIN_RATIO))] += min(group, missed + 1 - index)

    def _percentile_s(self, share: float) -> float:
        left = share * (self._steps + self._missed)
        for number, count in sorted(self._bins.items()):
            left -= count
            if left <= 0:
                return min(LEAST_LATENESS_S * BIN_RATIO**number, self._max_s)
        return 0.0
