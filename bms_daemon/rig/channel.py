"""One current through one cell or string: reading, plausibility, limits, filter, record."""

import asyncio
import math
from typing import TYPE_CHECKING, cast

from bms_daemon.journal.database import SavedState
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.payloads import ChannelHealth, ChannelInfo, EventKind, Record
from bms_daemon.rig.announcer import Announcer
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control import Controller
from bms_daemon.rig.output import OutputGuard
from bms_daemon.rig.plan import ChannelPlan
from bms_daemon.rig.polling import Poller
from bms_daemon.rig.saved_state import ChannelState, ControlState, parse_state
from bms_daemon.rig.supervisor import Supervisor
from bms_daemon.rig.tracker import Tracker
from bms_drivers import Device, InputError, Reading, SafeWindow

if TYPE_CHECKING:
    from bms_daemon.estimation import Estimate

FLOWING_C_RATE = 0.02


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
        self._journal = journal
        self._simulated = simulated
        self._records = 0
        self._last_time_s = -math.inf
        self._was_online = False
        self._is_restored = False
        self._breach: str | None = None  # without control, nothing is latched
        if plan.config.control and device.output is not None:
            guard = OutputGuard(device.output, self._safe_window, clock, announcer.event)
            self.controller = Controller(plan, guard, self.supervisor, clock, announcer.event, self.note_change)
        announcer.availability(False)

    def _safe_window(self) -> SafeWindow:
        limits, cells = self.plan.limits, self.supervisor.cells or 1
        watchdog_s = max(limits.max_reading_age_s, self.plan.stale_after_s)
        return SafeWindow(cells * limits.min_cell_v, cells * limits.max_cell_v, watchdog_s)

    @property
    def _trip(self) -> str | None:
        return self.controller.trip if self.controller else self._breach

    def restore(self, saved: SavedState | None, journal_was_read: bool) -> None:
        control = self._restore_filter(saved) if saved else ControlState() if journal_was_read else None
        if self.controller:
            self.controller.restore(control)
        self._is_restored = True
        self._announce_info()

    def _restore_filter(self, saved: SavedState) -> ControlState | None:
        state = None
        try:
            state = parse_state(saved.text)
            self.tracker.resume(state, saved.later_records)
        except ValueError as error:
            if state is None and isinstance(error, InputError):
                raise
            self._set_state_aside(saved.text, str(error) if state else "it is damaged")
        if state is None:
            return None
        step = state.control.procedure
        if step and state.time and saved.later_records and saved.later_records[-1].step_index == step.index:
            step.elapsed_s += saved.later_records[-1].time_s - state.time.time_s
        return state.control

    def _set_state_aside(self, text: str, reason: str) -> None:
        self._journal.retire_state(self.plan.name, text)
        self._journal.keep_state(self.plan.name, self._state_text, urgent=True)
        message = (
            f"The saved filter state is not used: {reason.rstrip('.')}. It is kept in the journal's retired_states."
        )
        self.announcer.event("state_set_aside", message)

    def _state_text(self) -> str:
        control = self.controller.state() if self.controller else ControlState()
        state = ChannelState(time=self.tracker.timebase.anchor(), filter=self.tracker.filter_state(), control=control)
        return state.model_dump_json()

    def note_change(self) -> None:
        """Something changed that a replay of the records would not bring back."""
        if self._is_restored:
            self._journal.keep_state(self.plan.name, self._state_text, urgent=True)
            self._announce_info()

    def _announce_info(self) -> None:
        plan, controller = self.plan, self.controller
        info = ChannelInfo(
            cell=plan.cell.name,
            filter=plan.config.filter,
            cells=self.supervisor.cells,
            period_s=plan.config.period_s,
            stale_after_s=plan.stale_after_s,
            control=plan.config.control,
            simulated=self._simulated,
            min_cell_v=plan.limits.min_cell_v,
            max_cell_v=plan.limits.max_cell_v,
            trip=self._trip,
            procedure=controller.run.procedure.name if controller and controller.run else None,
            activity=controller.activity if controller else "idle",
        )
        self.announcer.info(info)

    async def poll(self) -> None:
        await self.poller.run(self._take, self._note_failure)

    async def watch_for_silence(self) -> None:
        """Apart from the polls, because a poll may be stuck in a long time-out."""
        self.supervisor.begin(self._clock.monotonic_s())
        while True:
            now_s = self._clock.monotonic_s()
            if overdue := self.supervisor.find_overdue(now_s):
                self._act_on(overdue)
            self.supervisor.find_silence(now_s)
            if self._was_online and not self.supervisor.online:
                self._was_online = False
                self.announcer.availability(False)
            await self._clock.sleep(self.supervisor.next_check_s(now_s) - now_s + 0.001)

    def _note_failure(self, problem: str) -> None:
        self.supervisor.problem = problem

    def _act_on(self, breach: str) -> None:
        if self.controller:
            self.controller.latch(breach)
        elif self._breach is None:
            self._breach = breach
            self.announcer.event("trip", f"{breach}. This channel has no control: the output is NOT switched off.")
            self._announce_info()

    async def _take(self, reading: Reading) -> None:
        now_s, controller = self._clock.monotonic_s(), self.controller
        set_point_a = controller.guard.set_point_a if controller else None
        sample, breach = self.supervisor.judge(reading, now_s, set_point_a, bool(controller) and set_point_a is None)
        if breach:
            self._act_on(breach)
        elif self._breach and self.supervisor.is_clear:
            self._breach = None
            self.announcer.event("limits_ok", "The readings are within the limits again.")
            self._announce_info()
        if controller and controller.trip:
            controller.guard.hold_off(abs(reading.current_a or 0) > FLOWING_C_RATE * self.plan.capacity_ah)
        if sample is None:
            return
        record = self._estimate(sample, now_s)
        if controller and controller.launch_is_due:
            async with self.commands_turn:
                await controller.launch()
        if controller:
            controller.check_set_point(record.current_a)
            await controller.follow_procedure(record)

    def _estimate(self, sample: Reading, now_s: float) -> Record:
        cells, current_a = self.supervisor.cells or 1, sample.current_a or 0.0
        if self.tracker.cells != cells:
            if self.tracker.cells is not None:
                self._set_state_aside(self._state_text(), f"the device now has {cells} cells")
            self.tracker.start_afresh(cells)
        time_s = self.tracker.timebase.stamp(sample.time_s, now_s)
        after_gap = not self._was_online and time_s - self._last_time_s > self.plan.stale_after_s
        estimate = self.tracker.step(time_s, current_a, sample, after_gap)
        if not self._was_online:
            self._was_online = True
            self.announcer.availability(True)
            self.note_change()
        record = self._make_record(time_s, current_a, sample, estimate)
        self.announcer.record(record)
        self._journal.keep_state(self.plan.name, self._state_text)
        self._records, self._last_time_s = self._records + 1, time_s
        for kind, message in estimate.alerts:
            self.announcer.event(cast(EventKind, kind), message)
        return record

    def _make_record(self, time_s: float, current_a: float, sample: Reading, estimate: "Estimate") -> Record:
        run = (
            self.controller.run if self.controller and self.controller.run and self.controller.run.is_driving else None
        )
        is_string = len(estimate.cell_soc) > 1
        voltage_v = sample.voltage_v
        if voltage_v is None and sample.cell_voltage_v and None not in sample.cell_voltage_v:
            voltage_v = sum(filter(None, sample.cell_voltage_v))
        return Record(
            boot=self.announcer.boot,
            seq=self._records,
            time_unix_s=self._clock.unix_s(),
            time_s=time_s,
            current_a=current_a,
            voltage_v=voltage_v if is_string or not sample.cell_voltage_v else sample.cell_voltage_v[0],
            temperature_c=sample.temperature_c,
            soc=estimate.soc,
            soc_sigma=estimate.soc_sigma,
            innovation_v=estimate.innovation_v,
            innovation_sigma_v=estimate.innovation_sigma_v,
            nis=estimate.nis,
            r0_ohm=estimate.r0_ohm,
            capacity_ah=estimate.capacity_ah,
            soh=estimate.soh,
            current_offset_a=estimate.current_offset_a,
            time_to_empty_s=estimate.time_to_empty_s,
            cell_voltage_v=list(sample.cell_voltage_v) if is_string and sample.cell_voltage_v else None,
            cell_soc=list(estimate.cell_soc) if is_string else None,
            step=run.step.text if run else None,
            step_index=run.index if run else None,
            tripped=self._trip is not None,
            simulated=self._simulated,
        )

    def health(self) -> ChannelHealth:
        lateness_s, self.poller.max_lateness_s = self.poller.max_lateness_s, 0.0
        return ChannelHealth(
            online=self.supervisor.online,
            polls=self.poller.polls,
            records=self._records,
            late_polls=self.poller.late_polls,
            max_lateness_s=lateness_s,
            device_errors=self.poller.errors,
            implausible_readings=self.supervisor.implausible_readings,
        )
