"""What a controlled channel does when it is commanded. Whether the output may be on is the interlock's to say."""

import asyncio
from collections.abc import Callable, Sequence

from bms_daemon.core.records import EventKind, Report
from bms_daemon.mqtt.payloads import Activity, OutputState
from bms_daemon.rig.channels.logbook import Logbook
from bms_daemon.rig.channels.saved_state import ControlState, ProcedureState
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control.procedures.outline import Outline
from bms_daemon.rig.control.procedures.run import ProcedureRun
from bms_daemon.rig.control.procedures.vetting import (
    charge_refusal,
    current_refusal,
    vet_next_step,
    vet_procedure,
    vet_temperature_steps,
)
from bms_daemon.rig.control.recovery import as_edited, context_of, recover
from bms_daemon.rig.control.runner import Runner
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.protection.current_watch import CurrentWatch
from bms_daemon.rig.protection.interlock import Interlock, Phase, Request, Withdrawal
from bms_daemon.rig.protection.interlock_file import Memory
from bms_daemon.rig.protection.limits import Demand
from bms_daemon.rig.protection.supervisor import Supervisor
from bms_daemon.rig.protection.switch import Switch
from bms_daemon.rig.protection.switching_off import DEVICE_FAILURES
from bms_drivers import ControlRange, InputError, Output, SafeWindow, SetPointError
from bms_drivers.device import runs_own_schedule


class Controller:
    """Commands raise `InputError` or `DeviceError` with the reason for a refusal.

    They are given one at a time, but for `stop` and `halt`. `changed` is told whether the change is a new trip.
    """

    def __init__(
        self,
        plan: ChannelPlan,
        output: Output,
        supervisor: Supervisor,
        clock: Clock,
        report: Report,
        changed: Callable[[bool], None],
        logbook: Logbook,
    ) -> None:
        self.interlock = Interlock(
            CurrentWatch(plan.limits.max_stray_a),
            supervisor.inhibit_reason,
            self._go_off,
            not runs_own_schedule(output),
        )
        self.switch = Switch(
            output,
            self.interlock,
            self._safe_window,
            clock,
            report,
            self._stop_step_clock,
            plan.limits.max_reading_age_s,
        )
        self.runner = Runner(plan, self.interlock, self.switch, clock, report, self._note_step)
        self.drives = self.interlock.drives  # else it only ever stops a cycler's channel
        self.memory = Memory()
        self.starts_itself = False  # the config's own procedure has yet to begin
        self._plan = plan
        self._supervisor = supervisor
        self._clock = clock
        self._report = report
        self._changed = changed
        self._logbook = logbook
        self._was_stopped = self._was_halted = False  # which matters if that was before `restore`
        if self.drives:
            self.switch.request_off()  # nothing is known of it

    @property
    def activity(self) -> Activity:
        if self.runner.is_running:
            return "running"
        if self.interlock.set_point_a is not None:
            return "current"
        return "paused" if self.runner.run else "idle"

    @property
    def output_state(self) -> OutputState | None:
        if not self.drives:
            return None
        phase = self.interlock.phase
        return "off" if phase is Phase.OFF else "unknown" if phase is Phase.STOPPING else "on"

    def demand(self, now_s: float) -> Demand:
        run = self.runner.run if self.runner.is_running else None
        charges = (self.interlock.set_point_a or 0) < 0 or bool(run and run.wanted_a < 0)
        return Demand(self.interlock.currents.recent_a(now_s), charges, run.held_v if run else None)

    def state(self) -> ControlState:
        run = None if self.starts_itself else self.runner.run
        procedure = run and ProcedureState(
            name=run.procedure.name,
            outline=run.procedure.outline_json,
            index=run.index,
            elapsed_s=run.elapsed_s,
            moved=run.moved,
            source=run.procedure.source,
            is_own=run.procedure.is_own,
        )
        return ControlState(trip=self.interlock.trip, procedure=procedure, launched=self.memory.launched)

    async def restore(self, memory: Memory, saved: ProcedureState | None) -> None:
        run, events, starts_itself, was_interrupted = await asyncio.to_thread(recover, self._plan, memory, saved)
        self.memory = memory
        if memory.trip:
            self.interlock.latch("earlier_trip", memory.trip)
        self.runner.run = None if self._was_stopped else run
        if self._logbook.has_procedure and (self._was_stopped or not was_interrupted):
            self._logbook.end("stopped" if self._was_stopped else "abandoned")
        self.starts_itself = starts_itself and not self._was_halted
        if not self.starts_itself:
            self.note_launch()
        for event in () if self._was_stopped else events:
            self._report(*event)

    def note_launch(self) -> None:
        """From here on the config's procedure does not start by itself, in this run or a later one."""
        launched = self._plan.launch.fingerprint if self._plan.launch else None
        if launched != self.memory.launched:
            self.memory.launched, self.memory.launch_is_done = launched, False
        self.starts_itself = False
        self._changed(False)

    def halt(self) -> None:
        """Switch off and void the commands that wait, but keep a procedure's place."""
        self._was_halted = True
        self.interlock.stop()

    def stop(self) -> None:
        self._was_stopped, self.runner.run = True, None
        self.halt()
        if self._logbook.has_procedure:
            self._logbook.end("stopped")
            self._changed(False)

    def shut_down(self) -> None:
        if self.starts_itself:  # it has not run, so it is still due at the next start
            self.starts_itself, self.runner.run = False, None
        if self.drives:
            self.halt()

    async def set_current(self, current_a: float, request: Request) -> None:
        self._require_ready(request)
        limits = self._plan.limits
        refusal = current_refusal(current_a, limits, None) or current_refusal(
            current_a, limits, await self._arm(request)
        )
        if refusal := refusal or charge_refusal(current_a, limits, self._supervisor.latest):
            raise InputError(f"{refusal}.")
        now_s = self._clock.monotonic_s()
        self.interlock.grant(request, now_s)
        # Its sender will be told that it failed, so a slow instrument must not go on after all.
        expiry = asyncio.get_running_loop().call_later(request.expires_s - now_s, self.interlock.withdraw)
        try:
            await self.switch.set_current(current_a)
        except DEVICE_FAILURES as error:
            if self.interlock.phase is Phase.STARTING or not isinstance(error, SetPointError):
                self.interlock.withdraw()  # it may have been half obeyed
            raise
        finally:
            expiry.cancel()
        self._overrule_launch()
        self._changed(False)

    async def start(self, outline: Outline, request: Request, test: str | None, cell_id: str | None) -> None:
        self._require_ready(request)
        procedure = await asyncio.to_thread(self._plan.library.build, outline, trusted=False)
        await self._drive(ProcedureRun(procedure, context_of(self._plan)), request, "procedure_started")
        self._logbook.begin(test, cell_id, procedure)
        self._changed(False)

    async def resume(self, request: Request, event_kind: EventKind = "procedure_resumed") -> None:
        if self.runner.run is None:
            raise InputError("there is no procedure to resume.")
        self._require_ready(request)
        if self.interlock.phase is Phase.STOPPING:
            await self.switch.confirm_off()  # which ends the step's time
        run, events = await asyncio.to_thread(as_edited, self._plan, self.runner.run)
        await self._drive(run, request, event_kind, events)
        self._logbook.note_resume(run.procedure)
        self._changed(False)

    async def pause(self) -> None:
        if not self.runner.is_running:
            raise InputError("no procedure is running. To switch the output off, send stop.")
        self.interlock.withdraw()
        await self.switch.confirm_off()

    def reset(self, request: Request) -> None:
        self.interlock.reset(request, self._clock.monotonic_s())
        self.memory.trip = None
        self._changed(False)

    async def _drive(
        self, run: ProcedureRun, request: Request, event_kind: EventKind, events: Sequence[tuple[EventKind, str]] = ()
    ) -> None:
        instrument, procedure = await self._arm(request), run.procedure
        limits, cells = self._plan.limits, self._supervisor.cells or 1
        await asyncio.to_thread(vet_procedure, procedure, limits, self._plan.config.period_s, cells, instrument)
        range_c = self.runner.chamber.device.range_c if self.runner.chamber else None
        await asyncio.to_thread(vet_temperature_steps, procedure, limits, range_c, self._supervisor.has_probe)
        vet_next_step(procedure, run.index, limits, cells, instrument, self._supervisor.latest)
        self.interlock.grant(request, self._clock.monotonic_s())
        self.runner.start(run, instrument)
        self._overrule_launch()
        if procedure.is_own:
            self.memory.launched = procedure.fingerprint
        for event in events:
            self._report(*event)
        self._report(event_kind, f"{procedure.name}, step {run.index + 1} of {len(procedure.steps)}: {run.step.text}.")

    async def _arm(self, request: Request) -> ControlRange:
        self._require_ready(request)
        instrument = await self.switch.arm()
        self._require_ready(request)
        return instrument

    def _require_ready(self, request: Request) -> None:
        self.interlock.check(request, self._clock.monotonic_s())
        if self.runner.is_running:
            raise InputError("a procedure is running. Send pause or stop first.")

    def _overrule_launch(self) -> None:
        if self.starts_itself:
            self.note_launch()

    def _go_off(self, withdrawal: Withdrawal) -> None:
        self.switch.request_off()
        self.runner.pause()
        self._logbook.note_pause()
        if withdrawal.off_since_s is not None:
            self._stop_step_clock(withdrawal.off_since_s)
        self._overrule_launch()
        self.memory.trip = self.interlock.trip or self.memory.trip
        self._changed(withdrawal.trip is not None)
        if withdrawal.trip:
            self._report("trip", f"{withdrawal.trip.rstrip('.')}. The output is being switched off, until reset.")

    def _stop_step_clock(self, now_s: float) -> None:
        if self.runner.run:
            self.runner.run.note_off(now_s)
            self._changed(False)

    def _note_step(self, run: ProcedureRun) -> None:
        if not run.is_done:
            self._changed(False)
            return
        self.runner.run = None
        self.memory.launch_is_done |= run.procedure.is_own
        self.interlock.withdraw()
        self._report("procedure_done", f"{run.procedure.name} is done.")
        self._logbook.end("done")
        self._changed(False)

    def _safe_window(self) -> SafeWindow:
        limits, cells = self._plan.limits, self._supervisor.cells or 1
        watchdog_s = max(limits.max_reading_age_s, self._plan.stale_after_s)
        return SafeWindow(cells * limits.min_cell_v, cells * limits.max_cell_v, watchdog_s)
