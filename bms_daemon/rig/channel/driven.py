"""A channel whose output the daemon drives, by command or through a procedure. The interlock says whether it may."""

import asyncio
import math
from collections.abc import Coroutine, Mapping
from typing import Any

from bms_daemon.core.records import EventKind, Record
from bms_daemon.mqtt import commands
from bms_daemon.mqtt.payloads import Activity, OutputState
from bms_daemon.rig.channel.channel import Parts, StopCommand
from bms_daemon.rig.channel.controlled import Controlled
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.recorder import Drive
from bms_daemon.rig.channel.recovery import as_edited, read_again, recover, set_up_of
from bms_daemon.rig.config.output_list import Mark
from bms_daemon.rig.config.tables import ProcedureTable
from bms_daemon.rig.procedures.chamber import SharedChamber
from bms_daemon.rig.procedures.place import NewTest, Place
from bms_daemon.rig.procedures.procedure import Procedure
from bms_daemon.rig.procedures.route import BlockEnd, End, StepDone
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_daemon.rig.procedures.runner import Runner
from bms_daemon.rig.procedures.vetting import charge_refusal, current_refusal, vet_next_step, vet_procedure
from bms_daemon.rig.safety.interlock import LOST_CONTACT, Phase, Ticket, Withdrawal
from bms_daemon.rig.safety.limits import Demand
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_drivers import ControlRange, InputError, Output, Reading, SafeWindow, SetPointError
from bms_drivers.toml_file import validate

News = list[tuple[EventKind, str] | StepDone | BlockEnd]  # what is told only if the command is obeyed


class Driven(Controlled):
    def __init__(self, parts: Parts, output: Output) -> None:
        super().__init__(parts, output)
        self.runner = Runner(
            self.plan.context, self.switch, self._clock, self.publisher.event, self._note_step, self._tell
        )
        self._off_since_s = math.inf
        self.switch.request_off()  # nothing is known of it

    @property
    def place(self) -> Place | None:
        return self.state.control.procedure

    @property
    def activity(self) -> Activity:
        if self.runner.run:
            return "running"
        if self.interlock.set_point_a is not None:
            return "current"
        return "paused" if self.place else "idle"

    @property
    def output_state(self) -> OutputState:
        phase = self.interlock.phase
        return "off" if phase is Phase.OFF else "unknown" if phase is Phase.STOPPING else "on"

    def join(self, chamber: SharedChamber) -> None:
        super().join(chamber)
        self.runner.chamber = chamber

    def start(self, delay_s: float) -> None:
        super().start(delay_s)
        for job in (self.switch.watch_state(), self.runner.end_overruns()):
            self.tasks.spawn(job)

    def stop(self, command: StopCommand) -> None:
        super().stop(command)
        if self._is_restored:
            self._wait_for_resume()
            if command == "stop":
                self._hold(None)
                self.state.control.abandon()
                if self.logbook.has_procedure:
                    self.logbook.end("stopped")
            self.commit()

    def shut_down(self) -> None:
        if self._starts_itself:  # it has not run, so it is still due at the next start
            self._hold(None)
        self.interlock.stop()

    async def obey(self, command: commands.Command, ticket: Ticket) -> None:
        match command:
            case commands.SetCurrent():
                await self._set_current(command.current_a, ticket)
            case commands.StartProcedure():
                self._require_ready(ticket)
                await self._run(await self._new_run(command), ticket, "procedure_started", [])
            case commands.Skip() | commands.Goto():
                await self._move(command.block if isinstance(command, commands.Goto) else None, ticket)
            case commands.Pause():
                if not (self.runner.run or self._may_auto_resume):
                    raise InputError("no procedure is running. To switch the output off, send stop.")
                await self._pause()
            case commands.Resume():
                await self._resume_as_edited(ticket)
            case commands.Reset():
                was_tripped = self.trip is not None
                await super().obey(command, ticket)
                if was_tripped:
                    self._wait_for_resume()  # a reset leaves the output off
            case _:
                await super().obey(command, ticket)

    def notes(self) -> list[str]:
        if not (place := self.place):
            return super().notes()
        waits = f"{'goes on by itself' if self._may_auto_resume else 'waits for resume'}, in step {place.index + 1}."
        return [*super().notes(), f"{place.name} {'starts by itself.' if self._starts_itself else waits}"]

    async def unapplied_edit(self) -> str | None:
        """What has become of the files of a procedure that a command began, and that a reload so leaves alone."""
        if not ((run := self.run) and run.procedure.source):
            return None
        name, when = run.procedure.name, "pause and resume" if self.runner.run else "resume"
        try:
            if (await asyncio.to_thread(read_again, self.plan, run.place)).content == run.procedure.content:
                return None
            await self._vet((await asyncio.to_thread(as_edited, self.plan, run.place))[0].procedure)
        except InputError as error:
            return f"{name} has been edited, and resume would be refused: {error}"
        return f"{name} has been edited. Send {when} to run the new steps."

    def why_in_use(self, edited: ChannelPlan | None) -> str | None:
        if self.runner.run:
            return "it is running a procedure. Send pause or stop first"
        return "its output is on. Send stop first" if self.output_state == "on" else super().why_in_use(edited)

    @property
    def _starts_itself(self) -> bool:
        return self.place is not None and self.place.intent == "start"

    @property
    def _may_auto_resume(self) -> bool:
        place, trip = self.place, self.trip
        is_wanted = place is not None and place.intent == "go on" and not (place.doubt or self.runner.run)
        return is_wanted and (trip is None or trip.cause in LOST_CONTACT)

    def _hold(self, run: ProcedureRun | None) -> None:
        self.run, self.state.control.procedure = run, run.place if run else None

    async def _restore_control(self, marks: Mapping[Mark, float], is_time_known: bool) -> None:
        latched, now_s, own = self.state.control, self._clock.monotonic_s(), self.plan.launch
        if place := self.place:
            place.is_own = bool(own and latched.has_launched(own)) if place.is_own is None else place.is_own
            if marks.get("unsaved", 0) > latched.revision:
                place.doubt = "the disk was full or failing, so its progress could not be saved"
            if "off" in marks:
                place.note_off(self._clock.monotonic_of(marks["off"]))
        unseen_s = now_s - place.timed_to_s if place and place.timed_to_s is not None else None
        run, events = await asyncio.to_thread(recover, self.plan, latched)
        if run:
            self._hold(run)
        if self.place and unseen_s is not None and not is_time_known and (not run or run.due_in_s < math.inf):
            self.place.doubt = "the clock has gone back, so nothing tells for how long the output stayed on"
        if self.place and self.interlock.phase is Phase.OFF:
            self.place.note_off(self._off_since_s)
        if not self._starts_itself:
            self._note_launch(own)
        for event in events:
            self.publisher.event(*event)
        if place and run:
            unseen = "" if unseen_s is None else f" Its output may have been on for {unseen_s:.0f} s more."
            advice = "It goes on by itself once the readings are good." if self._may_auto_resume else "Send resume."
            message = f"{place.name} was interrupted in step {place.index + 1}.{unseen} {advice}"
            self.publisher.event("procedure_paused", message)
            if place.has_called_operator:
                self._call_operator(run)

    def _call_operator(self, run: ProcedureRun) -> None:
        self.publisher.event("operator_needed", f"{run.step.text.rstrip('.')}. Send resume to go on.")

    def _note_launch(self, own: Procedure | None) -> None:
        """From here on the config's procedure does not start by itself, in this run or a later one."""
        latched = self.state.control
        latched.launch_is_done &= own is not None and latched.has_launched(own)
        latched.launched, latched.launched_as = (own.fingerprint, own.written) if own else (None, None)

    def _wait_for_resume(self) -> None:
        """Somebody has taken over, so from here on nothing starts by itself."""
        if self._starts_itself:
            self._note_launch(self.plan.launch)
        if self.place:
            self.place.intent = "wait"

    async def _set_current(self, current_a: float, ticket: Ticket) -> None:
        self._require_ready(ticket)
        limits = self.plan.limits
        refusal = current_refusal(current_a, limits, None) or current_refusal(
            current_a, limits, await self._arm(ticket)
        )
        if refusal := refusal or charge_refusal(current_a, limits, self.supervisor.latest):
            raise InputError(f"{refusal}.")
        now_s = self._clock.monotonic_s()
        self.interlock.grant(ticket, now_s)
        self._wait_for_resume()
        if self.place and current_a:
            self.place.is_off_course = True
        # Its sender will be told that it failed, so a slow instrument must not go on after all.
        expiry = asyncio.get_running_loop().call_later(ticket.expires_s - now_s, self.interlock.withdraw)
        try:
            await self.switch.set_current(current_a)
        except DEVICE_FAILURES as error:
            if self.interlock.phase is Phase.STARTING or not isinstance(error, SetPointError):
                self.interlock.withdraw()  # it may have been half obeyed
            if self._clock.monotonic_s() >= ticket.expires_s:
                raise InputError("the command has expired, as the instrument is slow. Give it longer.") from None
            raise
        finally:
            expiry.cancel()

    async def _new_run(self, command: commands.NamesProcedure) -> ProcedureRun:
        """One that names nothing is of the config's own procedure."""
        keys = command.model_dump(include=set(ProcedureTable.model_fields), exclude_defaults=True)
        own = None if keys else self.plan.config.procedure
        table = own or validate(ProcedureTable, keys, "the procedure")
        procedure = await asyncio.to_thread(self.plan.library.build, table, trusted=table is own)
        test = NewTest(command.test or (self.plan.config.test if own else None), command.cell_id)
        return ProcedureRun(procedure, self.plan.context, Place("", "", new_test=test))

    async def _move(self, block: str | None, ticket: Ticket) -> None:
        """A running procedure is switched off, and started again at its new place like any other."""
        self.interlock.check(ticket, self._clock.monotonic_s())
        was_running, change = self.runner.run is not None, None
        if run := self.runner.run:
            self._vet_next_step(run.moved_on(block)[0], self.runner.instrument)
            await self._pause()
        else:
            run, change = await self._as_edited()
            await self._vet(run.procedure)
            self.interlock.check(ticket, self._clock.monotonic_s())
        moved, said = run.moved_on(block)
        how = "it was skipped" if block is None else f"it was left for {block}"
        news: News = [("procedure_changed", change)] if change else []
        news += [run.step_done(End("skip", how)), *said]
        if was_running:
            try:
                return await self._run(moved, ticket, "procedure_resumed", news)
            except (InputError, *DEVICE_FAILURES) as error:
                raise InputError(f"{str(error).rstrip('.')}. The procedure has not moved, and is paused.") from None
        self._wait_for_resume()
        moved.place.intent = "wait"
        return self._arrive(moved, news, goes_on=False)

    async def _pause(self) -> None:
        self._wait_for_resume()
        self.interlock.withdraw()
        await self.switch.confirm_off()

    async def _as_edited(self) -> tuple[ProcedureRun, str | None]:
        if (place := self.place) is None:
            raise InputError("there is no procedure to resume or to move in.")
        if self.interlock.phase is Phase.STOPPING:
            await self.switch.confirm_off()  # which ends the step's time
        return await asyncio.to_thread(as_edited, self.plan, place)

    async def _resume_as_edited(self, ticket: Ticket) -> None:
        if self.place:
            self._require_ready(ticket)
        run, change = await self._as_edited()
        await self._resume(run, change, ticket, "procedure_started" if run.place.new_test else "procedure_resumed")

    async def _resume(self, run: ProcedureRun, change: str | None, ticket: Ticket, event_kind: EventKind) -> None:
        news: News = [("procedure_changed", change)] if change else []
        if run.place.has_called_operator:
            news.append(run.step_done(End("operator", "resume has come")))
            run, said = run.moved_on()
            news += said
        chamber, step, place = self.runner.chamber, run.step, run.place
        is_after_setting = not run.is_done and (step.chamber_c, step.until_within_c) == (None, None)
        if chamber and place.chamber_c is not None and is_after_setting:
            await chamber.require(place.chamber_c, self.supervisor.latest, place.has_waited_for_chamber)
        await self._run(run, ticket, event_kind, news)

    async def _run(self, run: ProcedureRun, ticket: Ticket, event_kind: EventKind, news: News) -> None:
        """Nothing has changed if it raises."""
        if run.is_done:
            self._require_ready(ticket)
            return self._arrive(run, news, goes_on=True)
        instrument, procedure = await self._arm(ticket), run.procedure
        await self._vet(procedure, instrument)
        self._vet_next_step(run, instrument)
        set_up = await asyncio.to_thread(set_up_of, self.plan, procedure) if self.plan.config.auto_resume else None
        self.interlock.grant(ticket, self._clock.monotonic_s())
        self._wait_for_resume()
        new_test, run.place.new_test = run.place.new_test, None
        run.place.intent, run.place.set_up = "go on" if set_up else "wait", set_up
        self._store.settle_marks(self.plan.name)
        self.runner.start(run, instrument)
        if procedure.is_own:
            self._note_launch(procedure)
        where = f"{procedure.name}, step {run.place.index + 1} of {procedure.root.steps}: {run.step.text}."
        self._hold(run)
        self._tell(*news, (event_kind, where))
        return self.logbook.note_run(procedure, new_test)

    def _arrive(self, run: ProcedureRun, news: News, goes_on: bool) -> None:
        """At a place that needs no current for now."""
        self._hold(run)
        self._tell(*news)
        self._note_step(run, goes_on)

    def _tell(self, *news: tuple[EventKind, str] | StepDone | BlockEnd) -> None:
        for each in news:
            if isinstance(each, StepDone):
                self.publisher.event("step_done", each.message, step_end=each.word, step_index=each.step_index)
            elif isinstance(each, BlockEnd):
                if each.withdrawn:
                    self._recorder.withdraw_capacity(each.withdrawn)
                self.publisher.event("block_done", each.message)
            else:
                self.publisher.event(*each)

    def _vet_next_step(self, run: ProcedureRun, instrument: ControlRange) -> None:
        if not run.is_done:
            cells, reading = self.supervisor.cells or 1, self.supervisor.latest
            vet_next_step(run.procedure, run.place.index, self.plan.limits, cells, instrument, reading)

    async def _vet(self, procedure: Procedure, instrument: ControlRange | None = None) -> None:
        chamber, cells, has_probe = self.runner.chamber, self.supervisor.cells or 1, self.supervisor.has_probe
        range_c = chamber.device.range_c if chamber else None
        await asyncio.to_thread(vet_procedure, procedure, self.plan.context, cells, range_c, has_probe, instrument)

    async def _arm(self, ticket: Ticket) -> ControlRange:
        self._require_ready(ticket)
        limits, cells = self.plan.limits, self.supervisor.cells or 1
        watchdog_s = max(limits.max_reading_age_s, self.plan.stale_after_s)
        instrument = await self.switch.arm(SafeWindow(cells * limits.min_cell_v, cells * limits.max_cell_v, watchdog_s))
        self._require_ready(ticket)
        return instrument

    def _require_ready(self, ticket: Ticket) -> None:
        self.interlock.check(ticket, self._clock.monotonic_s())
        if self.runner.run:
            raise InputError("a procedure is running. Send pause or stop first.")

    def _drive(self, reading: Reading, now_s: float) -> Drive:
        set_point_a, run = self.interlock.set_point_a, self.runner.run
        charges = (set_point_a or 0) < 0 or bool(run and run.wanted_a < 0)
        recent_a = self.interlock.currents.recent_a(now_s)
        demand = Demand(set_point_a, recent_a, charges, run.held_v if run else None, set_point_a is None)
        return Drive(demand, self.run, bool(run and run.has_driven(reading.current_a or 0.0, set_point_a)))

    def _protect(self, breach: str | None, reading: Reading, now_s: float) -> None:
        super()._protect(breach, reading, now_s)
        if reading.current_a is not None:
            self.interlock.see_current(reading.current_a, now_s)
        self.switch.note_poll(now_s)

    def _see_overdue(self, overdue: str | None, now_s: float) -> None:
        if overdue and not self.trip:
            is_silent = self.supervisor.has_lost_contact(now_s)
            self.interlock.see_breach(overdue, now_s, "lost_contact" if is_silent else "breach")

    def _show(self, record: Record, sample: Reading, now_s: float) -> None:
        self.runner.take(record, sample, now_s)

    def _follow(self, record: Record, now_s: float) -> Coroutine[Any, Any, None] | None:
        return self.runner.follow(record, now_s)

    def _note_step(self, run: ProcedureRun, goes_on: bool = True) -> None:
        """`goes_on` is false for a paused procedure that has been moved."""
        if run.is_done:
            self._hold(None)
            self.state.control.launch_is_done |= run.procedure.is_own
            self.interlock.withdraw()
            self.publisher.event("procedure_done", f"{run.procedure.name} is done.")
            if self.logbook.has_procedure:
                self.logbook.end("done")
        elif run.place.has_called_operator:
            self._wait_for_resume()
            self.interlock.withdraw()
            self._call_operator(run)
        self.commit()

    def _go_off(self, withdrawal: Withdrawal) -> None:
        place, trip = self.place, withdrawal.trip
        if place and place.timed_to_s is not None and trip and trip.cause in ("found_off", "current_lost"):
            place.moved.add(place.driven_a, place.driven_v, self.plan.config.period_s)  # no reading showed that poll
        self.runner.pause()
        self.publisher.flush()
        self.logbook.note_pause()
        if self.place and withdrawal.off_since_s is not None:
            self.place.note_off(withdrawal.off_since_s)
        if self._starts_itself:
            self._wait_for_resume()
        super()._go_off(withdrawal)

    def _went_off(self, now_s: float) -> None:
        self._off_since_s = now_s
        if self.place:
            self.place.note_off(now_s)
        super()._went_off(now_s)

    async def _finish_requests(self) -> None:
        await super()._finish_requests()
        await self.switch.finish_watching()
        await self.switch.confirm_off()
