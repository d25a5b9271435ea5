"""What every channel does: a reading goes to the limits, then to the filter and its record, and the state is committed.

`Monitor`, `CyclerWatch` and `Driven` add what is done about it.
"""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from bms_daemon.core.records import Record, TripReading
from bms_daemon.journal.database import SavedState
from bms_daemon.mqtt import commands
from bms_daemon.mqtt.payloads import Activity, ChannelHealth, ChannelInfo, OutputState, ProblemKind
from bms_daemon.rig.channel.logbook import Logbook
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.polling import Poller
from bms_daemon.rig.channel.publisher import Publisher
from bms_daemon.rig.channel.recorder import NO_DRIVE, Drive, Recorder
from bms_daemon.rig.channel.state import ChannelState
from bms_daemon.rig.channel.status import SHOWN_OF_INFO, ChannelStatus
from bms_daemon.rig.channel.store import Store, Stored
from bms_daemon.rig.channel.supervisor import Supervisor
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config.output_list import Mark
from bms_daemon.rig.procedures.chamber import SharedChamber
from bms_daemon.rig.procedures.place import Place
from bms_daemon.rig.procedures.run import ProcedureRun
from bms_daemon.rig.safety.interlock import Ticket, Trip
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES
from bms_daemon.rig.tasks import Tasks
from bms_drivers import Device, InputError, NoNewSampleError, Reading
from bms_drivers.cyclers.readings import AwaitingRowError, NoTestError
from bms_drivers.device import has_thermometer

StopCommand = Literal["stop", "off"]  # `stop` abandons a procedure, and `off` keeps its place

FINISH_S = 1.5  # a device that takes longer is not answering


class Parts(NamedTuple):
    """What a channel is made of."""

    plan: ChannelPlan
    device: Device
    publisher: Publisher
    store: Store
    clock: Clock
    tasks: Tasks
    simulated: bool


class Channel(ABC):
    run: ProcedureRun | None = None

    def __init__(self, parts: Parts) -> None:
        self.plan, self.device, self.publisher, self._store, self._clock, self.tasks, self._simulated = parts
        self.state = ChannelState()
        self.poller = Poller(self.device, self.plan.config.period_s, self._clock)
        self.supervisor = Supervisor(self.plan, self.publisher.event)
        self.logbook = Logbook(self.plan, self._clock, self._store.journal, self.publisher.event)
        self.commands_turn = asyncio.Lock()
        self._recorder = Recorder(self.plan, self._clock, self.publisher, self.logbook, self._simulated)
        self._is_restored = self._was_online = self._test_was_running = False
        self._problem: tuple[ProblemKind, str] | None = None  # why it is offline, as published
        self._judged: tuple[Reading, Reading | None] | None = None  # with its sample, while protection acts on it
        self._decisions: tuple[object, ...] = ()  # as last committed
        self._rest: tuple[object, ...] = ()

    @property
    @abstractmethod
    def trip(self) -> Trip | None: ...

    @property
    def place(self) -> Place | None:
        """Of the procedure that this channel runs, or can resume."""
        return None

    @property
    def activity(self) -> Activity:
        return "idle"

    @property
    def output_state(self) -> OutputState | None:
        return None

    def commit(self, is_urgent: bool = False) -> None:
        """Save and publish whatever has changed. Each reading, command and switching ends with it."""
        if not self._is_restored:
            return
        latched, row, last = self.state.control, self._recorder.timebase.row, self._decisions
        decisions = latched.decisions()
        rest = (
            *(self.trip, self.activity, self.output_state, self.supervisor.cells, self._problem, self.logbook.test),
            row and (row[0], row[1] - self.publisher.records),  # a restart counts on in a cycler's log by the records
        )
        if not is_urgent and decisions == last and rest == self._rest:
            self._store.journal.keep_state(self.plan.name, self._state_text)
            return
        is_trip = bool(last and latched.trip and latched.trip is not last[0])
        has_progressed = bool(last) and latched.progress() != last[1]
        self._decisions, self._rest = decisions, rest
        latched.revision, latched.saved_at = latched.revision + 1, self._clock.moment()
        self._store.commit(self.plan.name, self._state_text, latched.revision, is_trip, has_progressed)
        self.publisher.info(self._info())

    async def restore(self, stored: Stored) -> None:
        self.state, saved, latched = stored.state, stored.saved, stored.state.control
        if stored.is_damaged:
            self._set_aside("it is damaged", saved.text)
        try:
            if not self._recorder.resume(self.state, saved.later_records):
                self._store.journal.retire_state(self.plan.name, saved.text)
                self.publisher.event(
                    "state_carried_over",
                    "The cell file or the filter has changed. The SOC carries on, with all else that still holds.",
                )
        except ValueError as error:
            self._set_aside(str(error), saved.text)
        for record in self.state.held_back:
            self._store.journal.append(self.plan.name, record)
        self.state.time, self.state.filter, self.state.held_back = None, None, []  # others have them now
        if resume := getattr(self.device, "resume", None):  # a cycler that keeps a log
            resume(self._recorder.timebase.bookmark())
        self.logbook.restore(self.state.labels, list(saved.tests))
        is_time_known, place = latched.move_to(self._clock), latched.procedure
        if "stopped" in stored.marks:
            latched.abandon()
        elif place and place.intent == "start":
            latched.procedure = None
        elif place and ("paused" in stored.marks or not self.plan.config.auto_resume):
            place.intent = "wait"
        if self.logbook.has_procedure and not self.place:
            self.logbook.end("stopped" if "stopped" in stored.marks else "abandoned")
        await self._restore_control(stored.marks, is_time_known)
        self._is_restored = True
        self.commit()

    def join(self, chamber: SharedChamber) -> None:
        def is_empty() -> bool:
            return self.activity == "idle" and not self.logbook.test and self.supervisor.reads_no_cell

        chamber.join(self.plan.name, self.publisher.event, is_empty)

    def start(self, delay_s: float) -> None:
        async def after_delay(job: Callable[[], Awaitable[None]]) -> None:
            if delay_s:
                await self._clock.sleep(delay_s)
            await job()

        self.tasks.spawn(after_delay(self._watch_for_silence))
        self.tasks.spawn(after_delay(lambda: self.poller.run(self._take, self._note_failure)))

    def ticket(self, expires_s: float) -> Ticket:
        return Ticket(0, expires_s)

    async def obey(self, command: commands.Command, ticket: Ticket) -> None:
        """One at a time. Raises `InputError` or `DeviceError` with the reason for a refusal."""
        match command:
            case commands.NewCell():
                self._change_cell(command)
            case commands.BeginTest():
                self.logbook.begin(command.test, command.cell_id)
            case commands.EndTest():
                self.logbook.end_by_command()
            case commands.SetCellId():
                self.logbook.correct_cell_id(command.cell_id)
            case commands.Note():
                self.publisher.event("note", command.text)

    def why_in_use(self, edited: ChannelPlan | None) -> str | None:
        """Why a reload may not change it so, or with None remove it."""
        test = self.logbook.test
        if test and not test.procedure and edited is None:
            return f"it is recording the test {test.name}. Send end_test first"
        if test and test.procedure and edited and not edited.config.control:
            return f"its test {test.name} cannot go on without control. Send stop first"
        return None

    async def retire(self) -> None:
        """End without a frame cut short: a reply that nobody awaits would collide with the next request on its bus."""
        with suppress(TimeoutError, *DEVICE_FAILURES):
            async with asyncio.timeout(FINISH_S):
                await self._finish_requests()
        await self.tasks.cancel()
        self.publisher.availability(False)
        self.commit(is_urgent=True)
        # In memory too, so that a failing disk loses nothing.
        saved = SavedState(self._state_text(), [], list(self.logbook.tests.values()))
        self._store.resting[self.plan.name] = Stored(self._whole_state(), saved)

    def status(self) -> ChannelStatus:
        if not self._is_restored:
            return ChannelStatus(online=False, starting=True)
        info, run, supervisor = self._info(), self.run, self.supervisor
        return ChannelStatus(
            **info.model_dump(include=SHOWN_OF_INFO),
            online=supervisor.online,
            problem=None if supervisor.online else supervisor.problem,
            problem_kind=None if supervisor.online else supervisor.problem_kind,
            activity=info.activity if info.output else None,
            step=run and run.step.text,
            step_number=self.place and self.place.index + 1,
            cycle=run and run.cycle,
            block=run and run.block,
            record=self._recorder.latest if supervisor.online else None,
        )

    def health(self) -> ChannelHealth:
        lateness_s, self.poller.max_lateness_s = self.poller.max_lateness_s, 0.0
        return ChannelHealth(
            online=self.supervisor.online,
            polls=self.poller.polls,
            records=self.publisher.records,
            late_polls=self.poller.late_polls,
            max_lateness_s=lateness_s,
            device_errors=self.poller.errors,
            implausible_readings=self.supervisor.implausible_readings,
        )

    @abstractmethod
    def _protect(self, breach: str | None, reading: Reading, now_s: float) -> None:
        """Act on a reading, and on the breach that it confirms."""

    @abstractmethod
    def _see_overdue(self, overdue: str | None, now_s: float) -> None: ...

    async def _restore_control(self, marks: Mapping[Mark, float], is_time_known: bool) -> None:
        return

    def _drive(self, reading: Reading, now_s: float) -> Drive:
        return NO_DRIVE

    def _show(self, record: Record, sample: Reading, now_s: float) -> None:
        """Before it is published, so that a procedure can add what it has measured."""
        return

    def _follow(self, record: Record, now_s: float) -> Coroutine[Any, Any, None] | None:
        """Returns what is to be done at the instrument, if anything is."""
        return None

    async def _take(self, reading: Reading) -> None:
        now_s = self._clock.monotonic_s()
        drive = self._drive(reading, now_s)  # as it drove this reading, which may now trip the channel
        sample, breach = self.supervisor.judge(reading, now_s, drive.demand)
        self._judged = reading, sample
        self._protect(breach, reading, now_s)
        self._judged = None
        work = sample and self._follow(self._record(sample, now_s, drive), now_s)
        self.commit()
        if work:  # the next poll should show its effect, but the limits must not wait long for a slow instrument
            await asyncio.wait([self.tasks.spawn(work)], timeout=self.plan.stale_after_s / 3)

    def _record(self, sample: Reading, now_s: float, drive: Drive) -> Record:
        cells, was_online = self.supervisor.cells or 1, self._was_online
        if self._recorder.cells != cells:
            if self._recorder.cells is not None:
                self._set_aside(f"the device now has {cells} cells", self._state_text())
            self._recorder.start_filter(cells)
        self._was_online = self._test_was_running = True
        if not was_online:
            self._problem = None
            self.publisher.availability(True)
            self.commit(is_urgent=True)  # a subscriber hears of the channel before its first record
        return self._recorder.record(sample, now_s, was_online, drive, self.trip is not None, self._show)

    def _note_failure(self, error: Exception) -> None:
        is_idle = isinstance(error, NoNewSampleError)
        self.supervisor.problem = str(error) or type(error).__name__
        self.supervisor.problem_kind = "idle" if is_idle else "no_answer"
        if isinstance(error, NoTestError) and self._test_was_running and not (self.plan.config.control and self.trip):
            self._test_was_running = False
            self.publisher.event("cycler_idle", str(error))
        if is_idle and self.output_state is None:  # an output that we drive needs readings
            self.supervisor.note_idle(self._clock.monotonic_s(), stays_online=isinstance(error, AwaitingRowError))

    async def _watch_for_silence(self) -> None:
        """Apart from the polls, because a poll may be stuck in a long time-out."""
        supervisor = self.supervisor
        supervisor.begin(self._clock.monotonic_s(), has_thermometer(self.device))
        while True:
            now_s = self._clock.monotonic_s()
            self._see_overdue(supervisor.find_overdue(now_s), now_s)
            supervisor.find_silence(now_s)
            if self._was_online and not supervisor.online:
                self._was_online = False
                self.publisher.availability(False)
            # Only when its kind changes, as its text may hold a new value each time.
            is_new = self._problem is None or self._problem[0] != supervisor.problem_kind
            if is_new and not supervisor.online and self.poller.has_polled.is_set():
                self._problem = supervisor.problem_kind, supervisor.problem
                self.commit()
            await self._clock.sleep(supervisor.next_check_s(now_s) - now_s + 0.001)

    def _announce_trip(self, trip: Trip, consequence: str) -> None:
        trip.unix_s = self._clock.unix_s()
        if self._judged:
            reading, sample = self._judged
            trip.reading = TripReading(
                current_a=reading.current_a,
                voltage_v=reading.voltage_v,
                temperature_c=reading.temperature_c,
                cell_voltage_v=list(reading.cell_voltage_v) or None,
                is_recorded=sample is reading,
            )
        self.logbook.note_trip(trip.reason)
        self.publisher.event("trip", f"{trip.reason.rstrip('.')}. {consequence}", reading=trip.reading)

    def _change_cell(self, command: commands.NewCell) -> None:
        if self.activity != "idle":
            raise InputError("the old cell's current or procedure has not ended. Send stop first.")
        if self.logbook.test:
            raise InputError(self.logbook.why_busy())
        if self._recorder.cells is not None:
            self._set_aside("the cell was changed", self._state_text())
        self._recorder.change_cell(command.soc, command.soc_sigma)
        self.state.labels.cell_id = command.cell_id
        self.state.control.abandon()  # the old cell's, which would wait for control to come back

    def _set_aside(self, reason: str, text: str) -> None:
        """Keep a state that the filter cannot carry on from."""
        self._store.journal.retire_state(self.plan.name, text)
        self.publisher.event(
            "state_set_aside",
            f"The saved filter state is not used: {reason.rstrip('.')}. It is kept in the journal's retired_states.",
        )

    async def _finish_requests(self) -> None:
        await self.poller.finish()
        await self.commands_turn.acquire()  # for good, so that no command changes its last state

    def _whole_state(self) -> ChannelState:
        """A copy, as a string's snapshot is too large to keep beside its filter."""
        self.state.control.saved_at, recorder = self._clock.moment(), self._recorder
        parts = {"time": recorder.timebase.anchor(), "filter": recorder.filter_state()}
        return self.state.model_copy(update=parts | {"held_back": self.publisher.held_back()})

    def _state_text(self) -> str:
        return self._whole_state().model_dump_json()

    def _info(self) -> ChannelInfo:
        plan, run, test, trip = self.plan, self.run, self.logbook.test, self.trip
        period = run.period if run and self.activity == "running" else None
        return ChannelInfo(
            cell=plan.cell.name,
            filter=plan.config.filter,
            cells=self.supervisor.cells,
            period_s=plan.config.period_s,
            stale_after_s=plan.stale_after_s + (period.time_s if period else 0.0),
            control=plan.config.control,
            simulated=self._simulated,
            min_cell_v=plan.limits.min_cell_v,
            max_cell_v=plan.limits.max_cell_v,
            trip=trip and trip.reason,
            procedure=self.place and self.place.name,
            activity=self.activity,
            output=self.output_state,
            steps=run and run.procedure.root.steps,
            cycles=run and run.procedure.root.cycles,
            test=test and test.name,
            test_start_unix_s=test and test.start_unix_s,
            cell_id=self.state.labels.cell_id,
            trip_unix_s=trip and trip.unix_s,
            trip_reading=trip and trip.reading,
            problem=self._problem and self._problem[1],
            problem_kind=self._problem and self._problem[0],
            done_share=run and round(run.done_share, 2),
            retention=self.place.retention if self.place else {},
            awaits_operator=run.step.text if run and run.place.has_called_operator else None,
            queue=[each.name for each in self.state.control.queue] if self.output_state else [],
        )
