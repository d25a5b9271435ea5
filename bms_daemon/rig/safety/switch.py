"""Makes an instrument's output do what its interlock says. Nothing else sends a set point, and off always wins."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress

from bms_daemon.core.records import Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.safety.interlock import Interlock, Phase
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES, RETRY_S
from bms_drivers import ControlRange, DeviceError, Output, OutputOffError, SafeWindow, SetPointError, WatchedOutput

CONFIRM_S = 3.0  # how long a command waits for the output to be off
CYCLER_RETRY_S = 1.0  # its other channels need the link too
STATE_PERIOD_S = 0.2  # the state is read after a poll, but no more often than this


class Switch:
    def __init__(
        self,
        output: Output,
        interlock: Interlock,
        clock: Clock,
        report: Report,
        went_off: Callable[[float], None],
        most_silence_s: float,
    ) -> None:
        self.may_be_on = interlock.drives  # as far as this daemon's own commands go
        self._went_off = went_off
        self._output = output
        self._watched = output if isinstance(output, WatchedOutput) else None
        self.interlock = interlock
        self._clock = clock
        self._report = report
        self._turn = asyncio.Lock()
        self._off_wanted = asyncio.Event()
        self._off_settled = asyncio.Event()
        self._state_wanted = asyncio.Event()
        self._state_due_s = -math.inf
        self._watching = asyncio.Lock()
        self._most_silence_s = most_silence_s
        self._is_heard, self._silent_since_s = False, math.inf
        self._problem: Exception | None = None

    @property
    def answers(self) -> bool:
        """Whether it told its state when last asked."""
        return self.interlock.shows_state and self._is_heard

    def request_off(self) -> None:
        self.may_be_on |= not self.interlock.drives
        self._off_settled.clear()
        self._off_wanted.set()

    async def confirm_off(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(CONFIRM_S):
                await self._off_settled.wait()
        if self._off_wanted.is_set():
            raise DeviceError(f"the output is not yet known to be off ({self._problem or 'no answer'}); still trying")

    async def arm(self, window: SafeWindow) -> ControlRange:
        if self._off_wanted.is_set():
            await self.confirm_off()
        await self.read_state()  # so that a command cannot undo an "off" that nobody has seen yet
        async with self._turn:
            instrument = await self._output.arm(window)
        self.interlock.currents.is_bare_switch = not (instrument.max_discharge_a or instrument.max_charge_a)
        return instrument

    async def set_current(self, current_a: float) -> None:
        """Needs `arm` and the interlock's grant. Raises, and leaves the output off, if that is withdrawn meanwhile."""
        interlock = self.interlock
        async with self._turn:
            if interlock.permits(self._clock.monotonic_s()):
                self.may_be_on = True
                interlock.currents.send(current_a)
                try:
                    if self._watched and interlock.phase is Phase.ON:
                        await self._watched.adjust_current(current_a)
                    else:
                        await self._output.set_current(current_a)
                except OutputOffError:
                    interlock.see_state(False, self._clock.monotonic_s())
            interlock.commanded(current_a, self._clock.monotonic_s())
        if interlock.phase is not Phase.ON:
            raise SetPointError("the output was switched off meanwhile")

    async def read_state(self) -> None:
        if self._watched is None:
            return
        transitions = self.interlock.transitions
        try:
            is_on = await self._watched.is_on()
        except DEVICE_FAILURES as error:
            self._is_heard = False
            self._note_silence(error, self._clock.monotonic_s())
        else:
            self._is_heard, self._silent_since_s = True, math.inf
            if transitions == self.interlock.transitions:
                self.interlock.see_state(is_on, self._clock.monotonic_s())

    def _note_silence(self, error: Exception, now_s: float) -> None:
        """The readings may come from another device, and go on while the output is out of reach."""
        if self.interlock.phase is not Phase.ON:
            self._silent_since_s = math.inf
            return
        self._silent_since_s = min(self._silent_since_s, now_s)
        if now_s >= self._silent_since_s + self._most_silence_s:
            reason = f"no answer from the output for max_reading_age_s = {self._most_silence_s:g} ({error})"
            self.interlock.see_breach(reason, now_s, "lost_contact")

    def note_poll(self, now_s: float) -> None:
        if self._watched and now_s >= self._state_due_s:
            self._state_due_s = now_s + STATE_PERIOD_S
            self._state_wanted.set()

    async def watch_state(self) -> None:
        """Apart from the polls, which a slow control device must not hold up."""
        while True:
            await self._state_wanted.wait()
            async with self._watching:
                await self.read_state()
            self._state_wanted.clear()

    async def finish_watching(self) -> None:
        """Let a read that is under way end, and begin no other."""
        await self._watching.acquire()

    async def keep_off_when_asked(self) -> None:
        with suppress(*DEVICE_FAILURES):
            if self._watched and await self._watched.is_on():
                self._report("output_found_on", "The output was found on at the start, and is being switched off.")
        while True:
            await self._off_wanted.wait()
            try:
                if self._turn.locked():  # at once, and again when the set point under way has landed
                    await self._output.switch_off()
                async with self._turn:
                    await self._output.switch_off()
            except DEVICE_FAILURES as error:
                if self._problem is None:
                    self._report(
                        "output_off_failed", f"The output may still be on: {str(error).rstrip('.')}. Still trying."
                    )
                self._problem = error
                await self._clock.sleep(RETRY_S if self.interlock.drives else CYCLER_RETRY_S)
            else:
                self.note_off()

    def note_off(self) -> None:
        self._problem, self.may_be_on, self._silent_since_s = None, False, math.inf
        self._off_wanted.clear()
        self._off_settled.set()
        self.interlock.confirm_off(self._clock.monotonic_s())
        self._went_off(self._clock.monotonic_s())
        self._report("output_off", "The output is off." if self.interlock.drives else "That test no longer runs.")
