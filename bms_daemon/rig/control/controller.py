"""What a controlled channel does with its output: set points, procedures and the latched trip."""

import asyncio
import hashlib
import math
from collections.abc import Callable
from typing import Literal

from bms_daemon.core.records import EventKind, Record, Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.control.procedures.procedure import Procedure
from bms_daemon.rig.control.procedures.run import Bench, ProcedureRun
from bms_daemon.rig.control.procedures.vetting import current_refusal, vet_procedure
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.protection.output import DEVICE_FAILURES, OutputGuard
from bms_daemon.rig.protection.supervisor import Supervisor
from bms_daemon.rig.saved_state import ControlState, ProcedureState
from bms_drivers import ControlRange, InputError, SetPointError

SET_POINT_TRIES = 3
MISSED_AFTER_S = 30.0


class Controller:
    """Commands raise `InputError` or `DeviceError` with the reason for a refusal, and are given one at a time."""

    def __init__(
        self,
        plan: ChannelPlan,
        guard: OutputGuard,
        supervisor: Supervisor,
        clock: Clock,
        report: Report,
        changed: Callable[[], None],
    ) -> None:
        self.guard = guard
        self.trip: str | None = None
        self.run: ProcedureRun | None = None
        self.launch_is_due = False
        self._plan = plan
        self._supervisor = supervisor
        self._clock = clock
        self._report = report
        self._changed = changed
        self._bench = Bench(plan.cell, plan.capacity_ah, plan.limits, plan.config.period_s)
        self._instrument: ControlRange | None = None  # set while the procedure runs
        self._launched: str | None = None
        self._failed_set_points = 0
        self._missed_due_s: float | None = None  # None while the current follows; infinite once reported

    @property
    def activity(self) -> Literal["idle", "current", "running", "paused"]:
        if self._instrument:
            return "running"
        if self.guard.set_point_a is not None:
            return "current"
        return "paused" if self.run else "idle"

    def state(self) -> ControlState:
        procedure = self.run and ProcedureState(
            name=self.run.procedure.name,
            outline=self.run.procedure.outline,
            index=self.run.index,
            elapsed_s=self.run.elapsed_s,
        )
        return ControlState(trip=self.trip, procedure=procedure, launched=self._launched)

    def restore(self, state: ControlState | None) -> None:
        """`state` is None where the journal that may have held one could not be read."""
        if state is not None:
            self.trip, self._launched = state.trip, state.launched
            if state.procedure:
                self._restore_procedure(state.procedure)
        launch = self._plan.launch
        if launch is None:
            self._launched = None
        elif self.run is None and self._launched != _fingerprint(launch):
            self.run, self._launched = ProcedureRun(launch, self._bench), _fingerprint(launch)
            self.launch_is_due = state is not None and self.trip is None
            if not self.launch_is_due:
                self._report("procedure_paused", f"{launch.name} waits for resume: the channel is or may be tripped.")
        elif self.run is None:
            self._report("procedure_skipped", f"{launch.name} has run before. Send start_procedure to run it again.")

    def _restore_procedure(self, saved: ProcedureState) -> None:
        try:
            procedure = self._plan.library.rebuild(saved.name, saved.outline)
        except InputError as error:
            self._report("procedure_refused", f"The interrupted {saved.name} cannot be resumed: {error}")
            return
        if saved.index < len(procedure.steps):
            self.run = ProcedureRun(procedure, self._bench, saved.index, saved.elapsed_s)
            self._report("procedure_paused", f"{saved.name} was interrupted in step {saved.index + 1}. Send resume.")

    def latch(self, reason: str) -> None:
        if self.trip is None:
            self.trip = reason
            self.halt()
            self._report("trip", f"{reason}. The output is switched off, and stays off until reset.")

    def halt(self) -> None:
        self.guard.request_off()
        self._instrument, self.launch_is_due = None, False
        if self.run:
            self.run.pause()
        self._changed()

    def check_set_point(self, current_a: float) -> None:
        """An instrument that has tripped by itself, or a loose lead, would stall a test without a word."""
        set_point_a, now_s = self.guard.set_point_a, self._clock.monotonic_s()
        if not set_point_a or abs(current_a - set_point_a) <= max(abs(set_point_a) / 2, self._plan.capacity_ah / 50):
            self._missed_due_s = None
        elif self._missed_due_s is None:
            self._missed_due_s = now_s + MISSED_AFTER_S
        elif now_s >= self._missed_due_s:
            self._missed_due_s = math.inf
            self._report(
                "set_point_missed",
                f"{current_a:.3g} A flows where {set_point_a:.3g} A is set. Check the leads, the current's sign and "
                "whether the instrument has tripped or is at a limit of its own.",
            )

    async def follow_procedure(self, record: Record) -> None:
        """Called with each record."""
        run, instrument = self.run, self._instrument
        if run is None or instrument is None:
            return
        now_s = self._clock.monotonic_s()
        for step, reason in run.advance(record, now_s):
            self._report("step_done", f"{step.text}: {reason}.")
            self._changed()
        if run.is_done:
            self.run = None
            self.halt()
            self._report("procedure_done", f"{run.procedure.name} is done.")
        elif (current_a := run.set_point_a(record, now_s, instrument)) != self.guard.set_point_a or (
            self._failed_set_points
        ):
            await self._try_set_point(current_a)

    async def _try_set_point(self, current_a: float) -> None:
        try:
            await self.guard.set_current(current_a)
        except DEVICE_FAILURES as error:
            self._failed_set_points += 1
            if self._instrument and (isinstance(error, SetPointError) or self._failed_set_points >= SET_POINT_TRIES):
                self.latch(f"the instrument did not take {current_a:.4g} A: {error}")
        else:
            self._failed_set_points = 0

    async def launch(self) -> None:
        """Start the config's own procedure, or leave it due if the instrument does not answer yet."""
        if not self.launch_is_due:  # a command came first
            return
        try:
            await self.resume("procedure_started")
        except DEVICE_FAILURES:
            return
        except InputError as error:
            if self.trip is None and self._supervisor.inhibit_reason() is None:
                self.run, self._launched, self.launch_is_due = None, None, False
                self._report("procedure_refused", str(error))
                self._changed()

    async def _armed(self) -> ControlRange:
        """The instrument's range, at a moment when the output may go on."""
        self._require_ready()
        instrument = await self.guard.arm()
        self._require_ready()
        return instrument

    def _require_ready(self) -> None:
        if self.trip:
            raise InputError(f"the channel is tripped ({self.trip}). Send reset first.")
        if self._instrument:
            raise InputError("a procedure is running. Send pause or stop first.")
        if inhibit_reason := self._supervisor.inhibit_reason():
            raise InputError(f"{inhibit_reason}.")

    async def set_current(self, current_a: float) -> None:
        limits = self._plan.limits
        refusal = current_refusal(current_a, limits, None) or current_refusal(current_a, limits, await self._armed())
        if refusal:
            raise InputError(f"{refusal}.")
        try:
            await self.guard.set_current(current_a)
        except SetPointError:
            raise
        except DEVICE_FAILURES:
            self.halt()  # it may have been half obeyed
            raise
        self.launch_is_due = False
        self._changed()

    async def start(self, outline: Outline) -> None:
        self._require_ready()
        # A profile's file is read off the loop.
        procedure = await asyncio.to_thread(self._plan.library.build, outline, trusted=False)
        await self._drive(ProcedureRun(procedure, self._bench), "procedure_started")

    async def resume(self, event_kind: EventKind = "procedure_resumed") -> None:
        if self.run is None:
            raise InputError("there is no procedure to resume.")
        await self._drive(self.run, event_kind)

    async def _drive(self, run: ProcedureRun, event_kind: EventKind) -> None:
        instrument = await self._armed()
        procedure = run.procedure
        vet_procedure(procedure, self._plan.limits, self._plan.config.period_s, self._supervisor.cells or 1, instrument)
        self.run, self._instrument, self.launch_is_due, self._failed_set_points = run, instrument, False, 0
        self._report(event_kind, f"{procedure.name}, step {run.index + 1} of {len(procedure.steps)}: {run.step.text}.")
        self._changed()

    async def pause(self) -> None:
        if self._instrument is None:
            raise InputError("no procedure is running. To switch the output off, send stop.")
        self.halt()
        await self.guard.confirm_off()

    async def stop(self) -> None:
        self.run = None
        self.halt()
        await self.guard.confirm_off()

    def reset(self) -> None:
        if self.trip and (inhibit_reason := self._supervisor.inhibit_reason()):
            raise InputError(f"the trip stays: {inhibit_reason}.")
        self.trip = None
        self._changed()


def _fingerprint(procedure: Procedure) -> str:
    return hashlib.sha256("\n".join(step.text for step in procedure.steps).encode()).hexdigest()[:16]
