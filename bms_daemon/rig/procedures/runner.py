"""Drives an output through a procedure, one record at a time, for as long as the interlock permits."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from bms_daemon.core.records import Record, Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.procedures.chamber import SharedChamber
from bms_daemon.rig.procedures.ends import READINGS_KEPT
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_daemon.rig.procedures.vetting import RunContext
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_daemon.rig.safety.switch import Switch
from bms_drivers import ControlRange, Reading, SetPointError

SET_POINT_TRIES = 3
MOST_STEPS_A_POLL = 100  # the rest waits for the next record, so that other channels get their turn
MISSED_AFTER_S = 30.0
POLLS_LATE = 1.5  # by then the record that ends a step on time is missing


class Runner:
    def __init__(
        self,
        context: RunContext,
        switch: Switch,
        clock: Clock,
        report: Report,
        stepped: Callable[[ProcedureRun], None],
    ) -> None:
        self.run: ProcedureRun | None = None  # None unless one runs
        self.chamber: SharedChamber | None = None
        self._context = context
        self._interlock = switch.interlock
        self._switch = switch
        self._clock = clock
        self._report = report
        self._stepped = stepped
        self._instrument = ControlRange(0.0, 0.0)
        self._recent: deque[Record] = deque(maxlen=READINGS_KEPT - 1)
        self._failed_set_points = 0
        self._latest = self._previous = Reading()
        self._temperature_due_s = math.inf
        self._missed_due_s: float | None = None  # None while the current follows; infinite once reported
        self._overrun = asyncio.Event()
        self._overrun_timer: asyncio.TimerHandle | None = None

    def start(self, run: ProcedureRun, instrument: ControlRange) -> None:
        """Needs the interlock's grant. The first set point follows the next record."""
        self.run, self._instrument, self._failed_set_points = run, instrument, 0
        self._temperature_due_s = math.inf
        run.begin(self._recent)

    def pause(self) -> None:
        self._set_overrun_timer(None)
        self._leave_chamber()
        if self.run:
            self.run.pause()
        self.run = None

    async def follow(self, record: Record, reading: Reading) -> None:
        self._recent.append(record)
        run, now_s = self.run, self._clock.monotonic_s()
        self._check_set_point(record.current_a, now_s)
        if run is None or self._interlock.currents.is_in_doubt:
            return
        run.take(record, now_s)
        self._previous, self._latest = self._latest, reading
        self._require_temperature(run, record, now_s)
        if run.is_driving and self._end_reason(run):
            await self._switch.read_state()  # a step that has lost its output is not done
        if self._advance(run):
            current_a = run.set_point_a(now_s, self._instrument)
            self._set_overrun_timer(run.left_s)
            if current_a < 0 and self._context.limits.charge_breach(reading):
                current_a = 0.0  # it trips once the temperature is confirmed
            if current_a != self._interlock.set_point_a or self._failed_set_points:
                await self._try_set_point(current_a)

    async def end_overruns(self) -> None:
        """A step's time can run out while no reading comes. Its current then stops, if the output can be reached."""
        while True:
            await self._overrun.wait()
            self._overrun.clear()
            if self.run and self._interlock.set_point_a:
                with suppress(*DEVICE_FAILURES):
                    await self._switch.set_current(0.0)

    def _advance(self, run: ProcedureRun) -> bool:
        """Move past the steps that have ended. Returns whether there is one to drive."""
        for _ in range(MOST_STEPS_A_POLL):
            if run is not self.run:
                return False
            if not (reason := self._end_reason(run)):
                return True
            self._report("step_done", f"{run.step.text}: {reason}.")
            run.next_step()
            self._leave_chamber()
            self._stepped(run)
        self._overrun.set()
        return False

    def _end_reason(self, run: ProcedureRun) -> str | None:
        step, chamber, name = run.step, self.chamber, self._context.channel
        if chamber and step.chamber_c is not None and chamber.ask(name, step.chamber_c):
            return "it is set"
        if chamber and (within_c := step.until_within_c) is not None:
            readings = (self._previous, self._latest)
            if all(chamber.has_reached(name, reading, within_c, run.chamber_c) for reading in readings):
                return f"the cell is at {self._latest.temperature_c:.1f} degC"
        return run.end_reason()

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

    def _set_overrun_timer(self, left_s: float | None) -> None:
        if self._overrun_timer:
            self._overrun_timer.cancel()
        self._overrun.clear()
        late_s = None if left_s is None else left_s + POLLS_LATE * self._context.period_s
        self._overrun_timer = (
            None if late_s is None else asyncio.get_running_loop().call_later(late_s, self._overrun.set)
        )

    async def _try_set_point(self, current_a: float) -> None:
        try:
            await self._switch.set_current(current_a)
        except DEVICE_FAILURES as error:
            self._failed_set_points += 1
            if self.run and (isinstance(error, SetPointError) or self._failed_set_points >= SET_POINT_TRIES):
                self._interlock.latch("breach", f"the instrument did not take {current_a:.4g} A: {error}")
        else:
            self._failed_set_points = 0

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
