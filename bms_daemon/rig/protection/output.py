"""An instrument's output, where off always wins."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from bms_daemon.core.records import Report
from bms_daemon.rig.clock import Clock
from bms_drivers import ControlRange, DeviceError, Output, SafeWindow, SetPointError

RETRY_S = 0.2
FIRST_REPEAT_S = 1.5
LAST_REPEAT_S = 300.0
CONFIRM_S = 3.0  # how long a command waits for the output to be off
LAST_CHANCE_S = 6.0  # how long a process that is ending keeps trying

DEVICE_FAILURES = (DeviceError, OSError)  # another's driver may let an OSError or a time-out through


class OutputGuard:
    """Starts by switching off, since nothing is known of the output."""

    def __init__(self, output: Output, window: Callable[[], SafeWindow], clock: Clock, report: Report) -> None:
        self.set_point_a: float | None = None  # None while the output is off, or on its way there
        self.may_be_on = True  # as far as this daemon's own commands go
        self._output = output
        self._window = window
        self._clock = clock
        self._report = report
        self._turn = asyncio.Lock()
        self._off_requests = 0
        self._went_off_s = 0.0
        self._repeat_s = FIRST_REPEAT_S
        self._off_wanted = asyncio.Event()
        self._off_settled = asyncio.Event()
        self._problem: Exception | None = None
        self.request_off()

    @property
    def is_switching_off(self) -> bool:
        return self._off_wanted.is_set()

    def request_off(self) -> None:
        self.set_point_a = None
        self._off_requests += 1
        self._off_settled.clear()
        self._off_wanted.set()

    def hold_off(self, current_flows: bool) -> None:
        """While tripped: the panel or a power cycle may switch it on again.

        Ever more rarely, as the current may be a stuck reading, and some devices write each command to EEPROM.
        """
        if not current_flows:
            self._repeat_s = FIRST_REPEAT_S
        elif not self.is_switching_off and self._clock.monotonic_s() >= self._went_off_s + self._repeat_s:
            self._repeat_s = min(2 * self._repeat_s, LAST_REPEAT_S)
            self.request_off()

    async def confirm_off(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(CONFIRM_S):
                await self._off_settled.wait()
        if self.is_switching_off:
            raise DeviceError(f"the output is not yet known to be off ({self._problem or 'no answer'}); still trying")

    async def arm(self) -> ControlRange:
        if self.is_switching_off:
            await self.confirm_off()
        async with self._turn:
            return await self._output.arm(self._window())

    async def set_current(self, current_a: float) -> None:
        """Call `arm` first. Raises, and leaves the output off, if it is asked to go off meanwhile."""
        off_requests = self._off_requests
        async with self._turn:
            if self._off_requests == off_requests and not self.is_switching_off:
                self.may_be_on = True
                await self._output.set_current(current_a)
        if self._off_requests != off_requests or self.is_switching_off:
            raise SetPointError("the output was switched off meanwhile")
        self.set_point_a = current_a

    async def keep_off_when_asked(self) -> None:
        while True:
            await self._off_wanted.wait()
            try:
                if self._turn.locked():  # at once, and again when the set point under way has landed
                    await self._output.switch_off()
                async with self._turn:
                    await self._output.switch_off()
            except DEVICE_FAILURES as error:
                if self._problem is None:
                    self._report("output_off_failed", f"The output may still be on: {error}. Trying until it is off.")
                self._problem = error
                await self._clock.sleep(RETRY_S)
            else:
                self._problem, self.may_be_on = None, False
                self._went_off_s = self._clock.monotonic_s()
                self._off_wanted.clear()
                self._off_settled.set()
                self._report("output_off", "The output is off.")


async def switch_off_at_last(output: Output, insist: bool = True) -> str | None:
    """For the way out, where no error may stop the attempt. Returns why the output may still be on, if it may."""
    problem = "no answer"
    with suppress(TimeoutError):
        async with asyncio.timeout(LAST_CHANCE_S):
            while True:
                try:
                    await output.switch_off()
                except Exception as error:
                    problem = str(error).rstrip(".")
                    if not insist:
                        break
                    await asyncio.sleep(RETRY_S)
                else:
                    return None
    return problem


def still_on_warning(channel: str, problem: str) -> str:
    return f"{channel}: THE OUTPUT MAY STILL BE ON ({problem}). Switch it off by hand."
