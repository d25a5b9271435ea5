"""One current through one cell or string: passes each reading to protection, the recorder and control, in turn."""

import asyncio
from collections.abc import Callable

from bms_daemon.core.records import EventKind, Record, TripReading
from bms_daemon.journal.database import SavedState
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.payloads import ChannelHealth, ProblemKind
from bms_daemon.rig.channels.announcer import Announcer
from bms_daemon.rig.channels.describing import Problem, channel_info, channel_status
from bms_daemon.rig.channels.logbook import Logbook
from bms_daemon.rig.channels.saved_state import ChannelState, ControlState
from bms_daemon.rig.channels.state_keeper import StateKeeper
from bms_daemon.rig.channels.status import ChannelStatus
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.control.procedures.run import ProcedureRun
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.protection.interlock_file import Memory
from bms_daemon.rig.protection.limits import NO_DEMAND
from bms_daemon.rig.protection.supervisor import Supervisor
from bms_daemon.rig.sampling.polling import Poller
from bms_daemon.rig.sampling.recorder import Recorder
from bms_daemon.rig.sampling.tracker import Tracker
from bms_drivers import Device, InputError, NoNewSampleError, Reading
from bms_drivers.cyclers.readings import AwaitingRowError, NoTestError
from bms_drivers.device import has_thermometer


class Channel:
    def __init__(
        self, plan: ChannelPlan, device: Device, clock: Clock, journal: Journal, announcer: Announcer, simulated: bool
    ) -> None:
        self.plan = plan
        self.device = device
        self.announcer = announcer
        self.tracker = Tracker(plan, clock)
        self.poller = Poller(device, plan.config.period_s, clock)
        self.supervisor = Supervisor(plan, announcer.event)
        self.controller: Controller | None = None
        self.logbook = Logbook(plan, clock, journal, announcer)
        self.problem: Problem | None = None  # why it is offline
        self.commands_turn = asyncio.Lock()
        self._clock = clock
        self._keeper = StateKeeper(
            plan.name, journal, self.tracker, self._control_state, self.logbook.state, announcer.event
        )
        self._recorder = Recorder(plan, self.tracker, clock, announcer)
        self._simulated = simulated
        self._was_online = False
        self._problem_kind: ProblemKind = "no_answer"
        self._cycler_was_running = False
        self._judged: tuple[Reading, Reading | None] | None = None  # with its sample, while protection acts on it
        self._is_restored = False
        self._is_unguarded = False
        self._breach: str | None = None  # without control, nothing is latched
        self._kept_control = ControlState()  # without control, what an earlier run saved is passed on untouched
        self._save_memory: Callable[[bool], None] = lambda _: None
        self._thermometer = (plan.config.temperature_device or plan.config.device).profile
        if plan.config.control and device.output is not None:
            self.controller = Controller(
                plan, device.output, self.supervisor, clock, self._report, self.note_change, self.logbook
            )

    @property
    def trip(self) -> str | None:
        return self.controller.interlock.trip if self.controller else self._breach

    async def restore(
        self, saved: SavedState | None, memory: Memory | None, save_memory: Callable[[bool], None], was_stopped: bool
    ) -> None:
        """`save_memory` is called after each change of `memory`, and told whether that is a new trip."""
        state = self._keeper.restore(saved) if saved else ChannelState()
        self._kept_control = state.control
        self.logbook.restore(state.labels, list(saved.tests) if saved else [])
        if resume := getattr(self.device, "resume", None):  # a cycler that keeps a log
            resume(self.tracker.timebase.bookmark())
        self._save_memory = save_memory
        if was_stopped:
            self._kept_control.procedure = None
        if self.logbook.has_procedure and not (self.controller and self._kept_control.procedure):
            self.logbook.end("stopped" if was_stopped else "abandoned")
        if self.controller and memory:
            self.supervisor.has_probe = memory.probe_of == self._thermometer
            await self.controller.restore(memory, self._kept_control.procedure)
            if memory.trip:
                self.announcer.event("still_tripped", f"{memory.trip.rstrip('.')}. Send reset.")
        self._is_restored = True
        self.note_change()

    def _control_state(self) -> ControlState:
        return self.controller.state() if self.controller else self._kept_control

    def note_change(self, is_trip: bool = False) -> None:
        """Something changed that a replay of the records would not bring back."""
        if self._is_restored:
            self._save_memory(is_trip)
            self._keeper.save(urgent=True)
            self._announce_info()

    def change_cell(self, soc: float | None, soc_sigma: float | None, cell_id: str | None) -> None:
        if self.controller and self.controller.activity != "idle":
            raise InputError("the old cell's current or procedure has not ended. Send stop first.")
        if self.logbook.test:
            raise InputError(self.logbook.why_busy())
        if self.tracker.cells is not None:
            self._keeper.set_aside("the cell was changed")
        self.tracker.change_cell(soc, soc_sigma)
        self.logbook.cell_id = cell_id
        self._kept_control.procedure = None  # the old cell's, which would wait for control to come back

    def _announce_info(self) -> None:
        cells, trip = self.supervisor.cells, self.trip
        self.announcer.info(
            channel_info(self.plan, cells, self._simulated, trip, self.controller, self.logbook, self.problem)
        )

    def _report(self, kind: EventKind, message: str) -> None:
        """An event of protection or control. A trip is noted with the reading that caused it."""
        reading = None
        if kind == "trip":
            reading = _as_trip_reading(*self._judged) if self._judged else None
            self.logbook.note_trip(self.trip or message, reading)
        self.announcer.event(kind, message, reading)
        if kind in ("trip", "output_off", "limits_ok"):
            self.note_change()

    async def poll(self) -> None:
        await self.poller.run(self._take, self._note_failure)

    async def watch_for_silence(self) -> None:
        """Apart from the polls, because a poll may be stuck in a long time-out."""
        self.supervisor.begin(self._clock.monotonic_s(), has_thermometer(self.device))
        while True:
            now_s = self._clock.monotonic_s()
            overdue = self.supervisor.find_overdue(now_s)
            if self.controller and not self.controller.drives:
                self._note_unguarded_test(overdue)
            elif overdue:
                self._act_on(overdue)
            self.supervisor.find_silence(now_s)
            if self._was_online and not self.supervisor.online:
                self._was_online = False
                self.announcer.availability(False)
            if not self.supervisor.online and self.poller.has_polled.is_set():
                self._note_problem()
            await self._clock.sleep(self.supervisor.next_check_s(now_s) - now_s + 0.001)

    def _note_problem(self) -> None:
        """Only when its kind changes, as its text may hold a new value each time."""
        if self.problem is None or self.problem.kind != self._problem_kind:
            self.problem = Problem(self._problem_kind, self.supervisor.problem)
            self._announce_info()

    def _note_unguarded_test(self, overdue: str | None) -> None:
        """A cycler needs no readings from us, so its test goes on. Silence has an event of its own."""
        if overdue and self.supervisor.online and not self._is_unguarded:
            self.announcer.event("limit_not_enforced", f"The cycler's test goes on unguarded: {overdue}.")
        self._is_unguarded = bool(overdue) and (self._is_unguarded or self.supervisor.online)

    def _note_failure(self, error: Exception) -> None:
        self.supervisor.problem = str(error) or type(error).__name__
        self._problem_kind = "idle" if isinstance(error, NoNewSampleError) else "no_answer"
        if isinstance(error, NoTestError) and self._cycler_was_running and not (self.controller and self.trip):
            self._cycler_was_running = False
            self.announcer.event("cycler_idle", str(error))
        is_driven = self.controller and self.controller.drives  # then it needs readings
        if isinstance(error, NoNewSampleError) and not is_driven:
            self.supervisor.note_idle(self._clock.monotonic_s(), stays_online=isinstance(error, AwaitingRowError))

    def _act_on(self, breach: str, current_a: float | None = None) -> None:
        if self.controller:
            self.controller.interlock.see_breach(breach, current_a, self._clock.monotonic_s())
        elif self._breach is None:
            self._breach = breach
            self._report("trip", f"{breach}. This channel has no control: the output is NOT switched off.")

    async def _take(self, reading: Reading) -> None:
        now_s, controller = self._clock.monotonic_s(), self.controller
        set_point_a = controller.interlock.set_point_a if controller else None
        run = controller.runner.run if controller else None
        driver = run if run and run.is_driving else None
        is_held_off, demand = (
            bool(controller) and set_point_a is None,
            controller.demand(now_s) if controller else NO_DEMAND,
        )
        sample, breach = self.supervisor.judge(reading, now_s, set_point_a, is_held_off, demand)
        self._judged = reading, sample
        if breach:
            self._act_on(breach, reading.current_a)
        elif self._breach and self.supervisor.is_clear:
            self._breach = None
            self._report("limits_ok", "The readings are within the limits again.")
        if controller:
            self._watch_output(controller, reading, now_s)
        self._judged = None
        if sample is None:
            self._problem_kind = "implausible"
            return
        record = self._record(sample, now_s, set_point_a, driver)
        if controller:
            await controller.runner.follow(record, sample)

    def _watch_output(self, controller: Controller, reading: Reading, now_s: float) -> None:
        if reading.current_a is not None:
            controller.interlock.see_current(reading.current_a, now_s)
        controller.switch.note_poll(now_s)
        if self.supervisor.has_probe and controller.memory.probe_of != self._thermometer:
            controller.memory.probe_of = self._thermometer
            self.note_change()

    def _record(self, sample: Reading, now_s: float, set_point_a: float | None, driver: ProcedureRun | None) -> Record:
        """The set point and the run are those that drove the sample, even if it has tripped the channel since."""
        cells = self.supervisor.cells or 1
        if self.tracker.cells != cells:
            if self.tracker.cells is not None:
                self._keeper.set_aside(f"the device now has {cells} cells")
            self.tracker.start_afresh(cells)
        was_online, self._was_online = self._was_online, True
        self._problem_kind, self._cycler_was_running = "no_answer", True
        if not was_online:
            self.problem = None
            self.announcer.availability(True)
            self.note_change()
        self.tracker.set_cutoff_v(driver.cutoff_v if driver and driver.is_driving else None)
        run = self.controller.runner.run if self.controller else None
        labels = self.logbook.labels(run, driver, set_point_a, self.trip is not None, self._simulated)
        record = self._recorder.record(sample, now_s, was_online, labels)
        if driver:
            driver.metered_to_s = now_s
        self._keeper.save()
        return record

    def status(self) -> ChannelStatus:
        if not self._is_restored:
            return ChannelStatus(online=False, starting=True)
        record = self._recorder.latest if self.supervisor.online else None
        problem = None if self.supervisor.online else Problem(self._problem_kind, self.supervisor.problem)
        return channel_status(self.trip, self.controller, self.logbook, problem, record)

    def hand_over(self) -> tuple[SavedState, int]:
        """Once it has ended: its state for the next channel of its name, and the `seq` of that one's first record."""
        self._keeper.save(urgent=True)
        return SavedState(self._keeper.text(), [], list(self.logbook.tests.values())), self._recorder.records

    def count_records_from(self, seq: int) -> None:
        self._recorder.records = seq

    def health(self) -> ChannelHealth:
        lateness_s, self.poller.max_lateness_s = self.poller.max_lateness_s, 0.0
        return ChannelHealth(
            online=self.supervisor.online,
            polls=self.poller.polls,
            records=self._recorder.records,
            late_polls=self.poller.late_polls,
            max_lateness_s=lateness_s,
            device_errors=self.poller.errors,
            implausible_readings=self.supervisor.implausible_readings,
        )


def _as_trip_reading(reading: Reading, sample: Reading | None) -> TripReading:
    return TripReading(
        current_a=reading.current_a,
        voltage_v=reading.voltage_v,
        temperature_c=reading.temperature_c,
        cell_voltage_v=list(reading.cell_voltage_v) or None,
        is_recorded=sample is reading,
    )
