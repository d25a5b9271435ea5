"""Reads one device on absolute deadlines."""

import asyncio
import math
from collections.abc import Awaitable, Callable

from bms_daemon.rig.clock import Clock
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_drivers import Device, NoNewSampleError, Reading
from bms_drivers.device import runs_own_schedule

PROMPT_RETRIES = 3  # at the usual period, so that one bad frame costs one sample
FIRST_BACK_OFF_S = 0.05
LONGEST_BACK_OFF_S = 1.0
JITTER_S = 0.005  # the system's scheduler, or a commit of the journal, can hold up a poll for this long
FIRST_SAMPLE_S = 0.01  # set aside for each. Building a filter of 16 cells and finding its start takes half of it.


class Poller:
    def __init__(self, device: Device, period_s: float, clock: Clock) -> None:
        self.polls = 0
        self.late_polls = 0
        self.errors = 0
        self.max_lateness_s = 0.0
        self.busy_since_s: float | None = None  # None between polls, and for a cycler
        self.has_polled = asyncio.Event()
        self._device = device
        self._period_s = period_s
        self._clock = clock
        self._is_cycler = runs_own_schedule(device.output)
        self._is_polling = self._is_finished = False

    async def run(self, take: Callable[[Reading], Awaitable[None]], fail: Callable[[Exception], None]) -> None:
        """`fail` is told why there is no reading."""
        deadline_s = self._clock.monotonic_s()
        failures = 0
        while not self._is_finished:
            self._is_polling = True
            now_s = self._clock.monotonic_s()
            self.busy_since_s = None if self._is_cycler else now_s  # its PC may rightly outlast systemd's watchdog
            deadline_s = self._catch_up(deadline_s, now_s) + self._period_s
            self.polls += 1
            try:
                reading = await self._device.read()
            except NoNewSampleError as error:
                failures = 0
                fail(error)
                if self._device.streams:
                    deadline_s = self._clock.monotonic_s() + FIRST_BACK_OFF_S
            except DEVICE_FAILURES as error:
                self.errors += 1
                failures += 1
                fail(error)
                deadline_s = self._retry_deadline_s(deadline_s, failures)
            else:
                failures = 0
                await take(reading)
                if self._device.streams:
                    deadline_s = self._clock.monotonic_s()
            self.busy_since_s, self._is_polling = None, False
            self.has_polled.set()
            wait_s = deadline_s - self._clock.monotonic_s()
            await (self._clock.sleep(wait_s) if wait_s > 0 else asyncio.sleep(0))

    async def finish(self) -> None:
        """Let a request that is under way have its reply, and begin no other poll."""
        self._is_finished = True
        is_listening = self._device.streams and not self._is_cycler  # a cycler's rows are asked for
        if self._is_polling and not is_listening:
            self.has_polled.clear()
            await self.has_polled.wait()

    def _catch_up(self, deadline_s: float, now_s: float) -> float:
        """Deadlines that have passed are skipped, not made up in a burst. Within `JITTER_S` they are late, but kept."""
        if self._device.streams:
            return now_s
        lateness_s = now_s - deadline_s
        self.max_lateness_s = max(self.max_lateness_s, lateness_s)
        missed = max(int(lateness_s / self._period_s), 0)
        if missed and lateness_s < JITTER_S:
            self.late_polls += 1
            return deadline_s
        self.late_polls += missed
        return deadline_s + missed * self._period_s

    def _retry_deadline_s(self, deadline_s: float, failures: int) -> float:
        back_off_s = min(FIRST_BACK_OFF_S * 2 ** min(failures - PROMPT_RETRIES - 1, 10), LONGEST_BACK_OFF_S)
        earliest_s = self._clock.monotonic_s() + (back_off_s if failures > PROMPT_RETRIES else 0)
        return earliest_s if self._device.streams else max(deadline_s, earliest_s)


class FirstPolls:
    """Lets no more channels start in a period than it has room for, so that those already running keep their time."""

    def __init__(self) -> None:
        self._free_s = -math.inf

    def delay_s(self, period_s: float, now_s: float) -> float:
        """In whole periods, as channels that poll together share their wake-ups, which costs less."""
        wait_s = max(self._free_s - now_s, 0.0)
        self._free_s = now_s + wait_s + FIRST_SAMPLE_S
        return wait_s // period_s * period_s
