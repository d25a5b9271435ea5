"""Drives an output through a procedure, one record at a time, for as long as the interlock permits."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from bms_daemon.core.records import Record, Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.procedures.chamber import SharedChamber
from bms_daemon.rig.procedures.ends import READINGS_KEPT
from bms_daemon.rig.procedures.route import BlockEnd, End, StepDone
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_daemon.rig.procedures.vetting import RunContext
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_daemon.rig.safety.switch import Switch
from bms_drivers import ControlRange, Reading, SetPointError

TRIES = 3  # of a set point, on an instrument that answers
MOST_STEPS_A_POLL = 100  # the rest waits for the next record, so that other channels get their turn
MISSED_AFTER_S = 30.0


class Runner:
    def __init__(
        self,
        context: RunContext,
        switch: Switch,
        clock: Clock,
        report: Report,
        progressed: Callable[[ProcedureRun], None],
        tell: Callable[[StepDone | BlockEnd], None],
    ) -> None:
        self.run: ProcedureRun | None = None  # None unless one runs
        self.chamber: SharedChamber | None = None
        self._context = context
        self._interlock = switch.interlock
        self._switch = switch
        self._clock = clock
        self._report = report
        self._progressed = progressed
        self._tell = tell
        self.instrument = ControlRange(0.0, 0.0)  # as of the last start
        self._recent: deque[Record] = deque(maxlen=READINGS_KEPT - 1)
        self._acting = asyncio.Lock()
        self._failures_s: list[float] = []  # of the set points since the last that was taken
        self._latest = self._previous = Reading()
        self._temperature_due_s = math.inf
        self._missed_due_s: float | None = None  # None while the current follows; infinite once reported
        self._overrun = asyncio.Event()
        self._overrun_timer: asyncio.TimerHandle | None = None

    @property
    def _run_to_follow(self) -> ProcedureRun | None:
        return None if self._interlock.currents.is_in_doubt or self._acting.locked() else self.run

    def start(self, run: ProcedureRun, instrument: ControlRange) -> None:
        """Needs the interlock's grant. The first set point follows the next record."""
        self.run, self.instrument, self._failures_s = run, instrument, []
        self._temperature_due_s = math.inf
        run.begin(self._recent)

    def pause(self) -> None:
        self._set_overrun_timer(math.inf)
        self._leave_chamber()
        if self.run:
            self.run.pause()
        self.run = None

    def take(self, record: Record, reading: Reading, now_s: float) -> None:
        """It raises no event, as the record has yet to be published."""
        self._recent.append(record)
        if (run := self.run) and record.step is None and record.set_point_a is not None:
            run.note_on(now_s)
        if run := self._run_to_follow:
            run.take(record, now_s)
            record.block_capacity_ah = run.measure()
            self._previous, self._latest = self._latest, reading

    def follow(self, record: Record, now_s: float) -> Coroutine[Any, Any, None] | None:
        """Returns what is to be done at the instrument, if anything is. Until then, records are not followed."""
        self._check_set_point(record.current_a, now_s)
        if (run := self._run_to_follow) is None:
            return None
        self._require_temperature(run, record, now_s)
        if run.is_driving and self._end_of(run):
            return self._end_step(run, now_s)
        current_a = self._next_set_point_a(run, now_s)
        return None if current_a is None else self._send(run, current_a)

    async def end_overruns(self) -> None:
        """A step can have had its fill while no reading comes. Its current then stops, if the output can be reached."""
        while True:
            await self._overrun.wait()
            async with self._acting:
                if (run := self.run) and self._overrun.is_set() and self._interlock.set_point_a:
                    with suppress(*DEVICE_FAILURES):
                        await self._switch.set_current(0.0)
                        run.place.note_off(self._clock.monotonic_s())
                        self._progressed(run)
                self._overrun.clear()

    async def _end_step(self, run: ProcedureRun, now_s: float) -> None:
        async with self._acting:
            await self._switch.read_state()  # a step that has lost its output is not done
        if (current_a := self._next_set_point_a(run, now_s)) is not None:
            self._progressed(run)
            await self._send(run, current_a)

    def _next_set_point_a(self, run: ProcedureRun, now_s: float) -> float | None:
        """None if there is none to send."""
        if not self._advance(run):
            return None
        current_a = run.set_point_a(now_s, self.instrument)
        self._set_overrun_timer(run.due_in_s)
        if current_a < 0 and self._context.limits.charge_breach(self._latest):
            current_a = 0.0  # it trips once the temperature is confirmed
        if current_a != self._interlock.set_point_a or self._failures_s:
            return current_a
        run.is_confirmed = True
        return None

    def _advance(self, run: ProcedureRun) -> bool:
        """Move past the steps that have ended. Returns whether there is one to drive."""
        for _ in range(MOST_STEPS_A_POLL):
            if run is not self.run:
                return False
            if run.step.kind == "operator":
                run.place.has_called_operator = True
                self._progressed(run)
                return False
            if not (end := self._end_of(run)):
                return True
            self._tell(run.step_done(end))
            for block in run.next_step(end):
                self._tell(block)
            self._leave_chamber()
            self._progressed(run)
        self._overrun.set()
        return False

    def _end_of(self, run: ProcedureRun) -> End | None:
        step, chamber, name = run.step, self.chamber, self._context.channel
        if chamber and step.chamber_c is not None and chamber.ask(name, step.chamber_c):
            return run.end(End("chamber", "it is set"))
        if chamber and (within_c := step.until_within_c) is not None:
            readings = (self._previous, self._latest)
            if all(chamber.has_reached(name, reading, within_c, run.place.chamber_c) for reading in readings):
                return run.end(End("temperature", f"the cell is at {self._latest.temperature_c:.1f} degC"))
        return run.end()

    def _require_temperature(self, run: ProcedureRun, record: Record, now_s: float) -> None:
        """The limits may do without a probe, but this step would then run on past its end."""
        if record.temperature_c is not None or not run.step.ends_on_temperature:
            self._temperature_due_s = math.inf
        elif now_s >= self._temperature_due_s:
            self._interlock.latch("breach", "the step ends on a temperature, but there is none. Mend the probe")
        else:
            self._temperature_due_s = min(self._temperature_due_s, now_s + self._context.limits.max_reading_age_s)

    def _leave_chamber(self) -> None:
        if self.chamber:
            self.chamber.withdraw(self._context.channel)

    def _set_overrun_timer(self, due_in_s: float) -> None:
        """A poll after the step is due, the record that ends it is missing."""
        if self._overrun_timer:
            self._overrun_timer.cancel()
        self._overrun.clear()
        if due_in_s < math.inf:
            late_s = due_in_s + self._context.period_s
            self._overrun_timer = asyncio.get_running_loop().call_later(late_s, self._overrun.set)

    async def _send(self, run: ProcedureRun, current_a: float) -> None:
        sent_s, was_off = self._clock.monotonic_s(), self._interlock.set_point_a is None
        try:
            async with self._acting:
                await self._switch.set_current(current_a)
        except DEVICE_FAILURES as error:
            self._failures_s.append(sent_s)
            is_refused = isinstance(error, SetPointError) or (self._switch.answers and len(self._failures_s) >= TRIES)
            is_lost = self._clock.monotonic_s() >= self._failures_s[0] + self._context.limits.max_reading_age_s
            if run is self.run and (is_refused or is_lost):
                reason = f"the instrument did not take {current_a:.4g} A: {error}"
                self._interlock.latch("breach" if is_refused else "lost_contact", reason)
            return
        if was_off and not self._failures_s:  # a try that failed may have switched it on
            run.note_on(self._clock.monotonic_s())
            self._set_overrun_timer(run.due_in_s)
        self._failures_s, run.is_confirmed = [], True

    def _check_set_point(self, current_a: float, now_s: float) -> None:
        """An instrument at a limit of its own, or a loose lead, would stall a test without a word."""
        asked_a = self._interlock.set_point_a
        if asked_a == 0 and self.run and self.run.held_v:
            asked_a = self.run.wanted_a  # a hold may need a direction that the instrument lacks
        if not asked_a or abs(current_a - asked_a) <= max(abs(asked_a) / 2, self._context.capacity_ah / 50):
            self._missed_due_s = None
        elif self._missed_due_s is None:
            self._missed_due_s = now_s + MISSED_AFTER_S
        elif now_s >= self._missed_due_s:
            self._missed_due_s = math.inf
            self._report(
                "set_point_missed",
                f"{current_a:.3g} A flows where {asked_a:.3g} A is wanted. Check the leads, the current's sign and "
                "whether the instrument is at a limit of its own.",
            )
