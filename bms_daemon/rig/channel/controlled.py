"""A channel with control: it has an interlock, and a switch that carries out the interlock's decisions."""

from abc import abstractmethod

from bms_daemon.mqtt import commands
from bms_daemon.rig.channel.channel import Channel, Parts, StopCommand
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.store import Stored
from bms_daemon.rig.safety.current_watch import CurrentWatch
from bms_daemon.rig.safety.interlock import Interlock, Phase, Ticket, Trip, Withdrawal
from bms_daemon.rig.safety.outputs import DEVICE_FAILURES, still_on_warning, switch_off_at_last
from bms_daemon.rig.safety.switch import Switch
from bms_drivers import Output, Reading
from bms_drivers.device import runs_own_schedule


class Controlled(Channel):
    def __init__(self, parts: Parts, output: Output) -> None:
        super().__init__(parts)
        limits, drives = self.plan.limits, not runs_own_schedule(output)
        currents = CurrentWatch(limits.max_stray_a)
        self.interlock = Interlock(self.state.control, currents, self.supervisor.inhibit_reason, self._go_off, drives)
        self.switch = Switch(
            output, self.interlock, self._clock, self.publisher.event, self._went_off, limits.max_reading_age_s
        )
        self._output = output
        self._thermometer = (self.plan.config.temperature_device or self.plan.config.device).profile
        self._early_stops: list[StopCommand] = []  # those that came before its state was known

    @property
    def trip(self) -> Trip | None:
        return self.state.control.trip

    def stop(self, command: StopCommand) -> None:
        """Acts at once, beside any command that is under way, and voids those that wait."""
        if self._is_restored:
            self._store.settle_marks(self.plan.name)
        else:
            self._early_stops.append(command)
        self.interlock.stop()

    async def confirm_off(self) -> str | None:
        """Why the output may still be on, if it may."""
        try:
            await self.switch.confirm_off()
        except DEVICE_FAILURES as error:
            return str(error)
        return None

    @abstractmethod
    def shut_down(self) -> None:
        """The daemon is ending, or this channel is leaving it."""

    async def switch_off_for_good(self) -> str | None:
        """Once its tasks have ended. Returns a warning if the output may still be on."""
        if not (self.interlock.drives or self.switch.may_be_on):
            return None
        problem = await switch_off_at_last(self._output, insist=self.switch.may_be_on)
        if problem and self.switch.may_be_on:
            self.publisher.event("output_off_failed", f"The output may still be on: {problem}.")
            return still_on_warning(self.plan.name, problem)
        if self.switch.may_be_on:
            self.switch.note_off()
        return None

    async def restore(self, stored: Stored) -> None:
        latched = self.interlock.latched = stored.state.control
        self.supervisor.has_probe = latched.probe_of == self._thermometer
        await super().restore(stored)
        self._store.settle_marks(self.plan.name)
        for command in self._early_stops:
            self.stop(command)
        if latched.trip:
            self.publisher.event("still_tripped", f"{latched.trip.reason.rstrip('.')}. Send reset.")

    def ticket(self, expires_s: float) -> Ticket:
        return self.interlock.ticket(self._clock.monotonic_s(), expires_s)

    async def obey(self, command: commands.Command, ticket: Ticket) -> None:
        match command:
            case commands.SetSoc():
                self._recorder.estimator.set_soc(command.soc, command.soc_sigma)
            case commands.Reset():
                self.interlock.reset(ticket, self._clock.monotonic_s())
            case _:
                await super().obey(command, ticket)

    def notes(self) -> list[str]:
        """What it waits for, or will do by itself."""
        return [f"still tripped ({self.trip.reason.rstrip('.')}). Send reset."] if self.trip else []

    def why_in_use(self, edited: ChannelPlan | None) -> str | None:
        interlock = self.interlock
        # An instrument that has never answered, or went silent while it was off, must not keep its port in the config.
        is_in_doubt = self.switch.may_be_on or self.supervisor.online
        if interlock.phase is Phase.STOPPING and interlock.transitions and is_in_doubt:
            return "its output is not yet known to be off. Mend its link and try again"
        return super().why_in_use(edited)

    def _protect(self, breach: str | None, reading: Reading, now_s: float) -> None:
        if breach:
            self.interlock.see_breach(breach, now_s)
        if self.supervisor.has_probe and self.state.control.probe_of != self._thermometer:
            self.state.control.probe_of = self._thermometer

    def _go_off(self, withdrawal: Withdrawal) -> None:
        """The interlock has decided so."""
        self.switch.request_off()
        if withdrawal.trip:
            self._announce_trip(withdrawal.trip, "The output is being switched off, until reset.")
        self.commit()

    def _went_off(self, now_s: float) -> None:
        self.commit()
