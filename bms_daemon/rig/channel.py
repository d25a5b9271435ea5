"""One current through one cell or string: passes each reading to protection, the recorder and control, in turn."""

import asyncio
from collections.abc import Callable

from bms_daemon.core.records import Record
from bms_daemon.journal.database import SavedState
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.payloads import ChannelHealth
from bms_daemon.rig.announcer import Announcer
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.protection.interlock_file import Memory
from bms_daemon.rig.protection.limits import NO_DEMAND
from bms_daemon.rig.protection.supervisor import Supervisor
from bms_daemon.rig.sampling.polling import Poller
from bms_daemon.rig.sampling.recorder import Labels, Recorder
from bms_daemon.rig.sampling.tracker import Tracker
from bms_daemon.rig.saved_state import ControlState
from bms_daemon.rig.state_keeper import StateKeeper
from bms_daemon.rig.status import ChannelStatus
from bms_drivers import Device, InputError, NoNewSampleError, Reading
from bms_drivers.cyclers.readings import AwaitingRowError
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
        self.commands_turn = asyncio.Lock()
        self._clock = clock
        self._keeper = StateKeeper(plan.name, journal, self.tracker, self._control_state, announcer.event)
        self._recorder = Recorder(plan, self.tracker, clock, announcer)
        self._simulated = simulated
        self._was_online = False
        self._is_restored = False
        self._is_unguarded = False
        self._breach: str | None = None  # without control, nothing is latched
        self._kept_control = ControlState()  # without control, what an earlier run saved is passed on untouched
        self._save_memory: Callable[[bool], None] = lambda _: None
        self._thermometer = (plan.config.temperature_device or plan.config.device).profile
        if plan.config.control and device.output is not None:
            self.controller = Controller(plan, device.output, self.supervisor, clock, announcer.event, self.note_change)
        announcer.availability(False)

    @property
    def _trip(self) -> str | None:
        return self.controller.interlock.trip if self.controller else self._breach

    async def restore(
        self, saved: SavedState | None, memory: Memory | None, save_memory: Callable[[bool], None], was_stopped: bool
    ) -> None:
        """`save_memory` is called after each change of `memory`, and told whether that is a new trip."""
        self._kept_control = (self._keeper.restore(saved) if saved else None) or ControlState()
        if resume := getattr(self.device, "resume", None):  # a cycler that keeps a log
            resume(self.tracker.timebase.bookmark())
        self._save_memory = save_memory
        if was_stopped:
            self._kept_control.procedure = None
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

    def change_cell(self, soc: float | None, soc_sigma: float | None) -> None:
        if self.controller and self.controller.activity != "idle":
            raise InputError("the old cell's current or procedure has not ended. Send stop first.")
        if self.tracker.cells is not None:
            self._keeper.set_aside("the cell was changed")
        self.tracker.change_cell(soc, soc_sigma)
        self.note_change()

    def _announce_info(self) -> None:
        run = self.controller.runner.run if self.controller else None
        activity = self.controller.activity if self.controller else "idle"
        self.announcer.info(
            self.supervisor.cells, self._simulated, self._trip, run.procedure.name if run else None, activity
        )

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
            await self._clock.sleep(self.supervisor.next_check_s(now_s) - now_s + 0.001)

    def _note_unguarded_test(self, overdue: str | None) -> None:
        """A cycler needs no readings from us, so its test goes on. Silence has an event of its own."""
        if overdue and self.supervisor.online and not self._is_unguarded:
            self.announcer.event("limit_not_enforced", f"The cycler's test goes on unguarded: {overdue}.")
        self._is_unguarded = bool(overdue) and (self._is_unguarded or self.supervisor.online)

    def _note_failure(self, error: Exception) -> None:
        self.supervisor.problem = str(error) or type(error).__name__
        is_driven = self.controller and self.controller.drives  # then it needs readings
        if isinstance(error, NoNewSampleError) and not is_driven:
            self.supervisor.note_idle(self._clock.monotonic_s(), stays_online=isinstance(error, AwaitingRowError))

    def _act_on(self, breach: str, current_a: float | None = None) -> None:
        if self.controller:
            self.controller.interlock.see_breach(breach, current_a, self._clock.monotonic_s())
        elif self._breach is None:
            self._breach = breach
            self.announcer.event("trip", f"{breach}. This channel has no control: the output is NOT switched off.")
            self._announce_info()

    async def _take(self, reading: Reading) -> None:
        now_s, controller = self._clock.monotonic_s(), self.controller
        set_point_a = controller.interlock.set_point_a if controller else None
        is_held_off, demand = (
            bool(controller) and set_point_a is None,
            controller.demand(now_s) if controller else NO_DEMAND,
        )
        sample, breach = self.supervisor.judge(reading, now_s, set_point_a, is_held_off, demand)
        if breach:
            self._act_on(breach, reading.current_a)
        elif self._breach and self.supervisor.is_clear:
            self._breach = None
            self.announcer.event("limits_ok", "The readings are within the limits again.")
            self._announce_info()
        if controller:
            self._watch_output(controller, reading, now_s)
        if sample is None:
            return
        record = self._record(sample, now_s)
        if controller:
            await controller.runner.follow(record, sample)

    def _watch_output(self, controller: Controller, reading: Reading, now_s: float) -> None:
        if reading.current_a is not None:
            controller.interlock.see_current(reading.current_a, now_s)
        controller.switch.note_poll(now_s)
        if self.supervisor.has_probe and controller.memory.probe_of != self._thermometer:
            controller.memory.probe_of = self._thermometer
            self.note_change()

    def _record(self, sample: Reading, now_s: float) -> Record:
        cells = self.supervisor.cells or 1
        if self.tracker.cells != cells:
            if self.tracker.cells is not None:
                self._keeper.set_aside(f"the device now has {cells} cells")
            self.tracker.start_afresh(cells)
        was_online, self._was_online = self._was_online, True
        if not was_online:
            self.announcer.availability(True)
            self.note_change()
        run = self.controller and self.controller.runner.run
        text, index = (run.step.text, run.index) if run and run.is_driving else (None, None)
        self.tracker.set_cutoff_v(run.cutoff_v if run and run.is_driving else None)
        labels = Labels(text, index, self._trip is not None, self._simulated)
        record = self._recorder.record(sample, now_s, was_online, labels)
        self._keeper.save()
        return record

    def status(self) -> ChannelStatus:
        controller, online = self.controller, self.supervisor.online
        run = controller.runner.run if controller else None
        return ChannelStatus(
            online=online,
            problem=None if online else self.supervisor.problem,
            activity=controller.activity if controller and controller.drives else None,
            procedure=run and run.procedure.name,
            step=run and run.step.text,
            step_number=run and run.index + 1,
            steps=run and len(run.procedure.steps),
            trip=self._trip,
            record=self._recorder.latest if online else None,
        )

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
