"""A channel of a cycler, which runs its own tests. The daemon stops one for a breach or a `stop`, and does no more."""

from collections.abc import Mapping

from bms_daemon.mqtt import commands
from bms_daemon.rig.channel.controlled import Controlled
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.recorder import Drive
from bms_daemon.rig.config.output_list import Mark
from bms_daemon.rig.safety.interlock import Ticket, Withdrawal
from bms_daemon.rig.safety.limits import Demand
from bms_drivers import Reading
from bms_drivers.cyclers.channel import ChannelStop

_HANDS_OFF = Drive(Demand(is_held_off=True))
_DRIVING = (
    *(commands.SetCurrent, commands.NamesProcedure, commands.ClearQueue),
    *(commands.Pause, commands.Resume, commands.Skip, commands.Goto),
)


class CyclerWatch(Controlled):
    _is_unguarded = False

    def shut_down(self) -> None:
        """Its test goes on."""

    async def obey(self, command: commands.Command, ticket: Ticket) -> None:
        if isinstance(command, _DRIVING):
            self.interlock.check(ticket, self._clock.monotonic_s())  # which says why not
        await super().obey(command, ticket)

    def why_in_use(self, edited: ChannelPlan | None) -> str | None:
        guards = "it guards a test that the cycler is running. Wait for its end, restart the daemon"
        return super().why_in_use(edited) or (guards if self.supervisor.online else None)

    async def _restore_control(self, marks: Mapping[Mark, float], is_time_known: bool) -> None:
        due_s = self.state.control.stop_due_s
        if "stopped" in marks and "off" not in marks:  # with no daemon, and it did not get through
            due_s = self._clock.monotonic_of(marks["stopped"])
        if due_s is not None:
            self.interlock.withdraw()
            self._aim_stop(due_s)

    def _protect(self, breach: str | None, reading: Reading, now_s: float) -> None:
        """The last rows of a test that has been stopped are no reason to stop the next."""
        is_over = self.trip is not None and isinstance(self._output, ChannelStop) and not self._output.has_test
        super()._protect(None if is_over else breach, reading, now_s)

    def _go_off(self, withdrawal: Withdrawal) -> None:
        self._aim_stop(None)
        super()._go_off(withdrawal)

    def _went_off(self, now_s: float) -> None:
        self.state.control.stop_due_s = None
        self.supervisor.breaches.clear()
        super()._went_off(now_s)

    def _aim_stop(self, begun_by_s: float | None) -> None:
        output, now_s = self._output, self._clock.monotonic_s()
        self.state.control.stop_due_s = output.aim(begun_by_s) if isinstance(output, ChannelStop) else now_s

    def _drive(self, reading: Reading, now_s: float) -> Drive:
        return _HANDS_OFF

    def _see_overdue(self, overdue: str | None, now_s: float) -> None:
        """A cycler needs no readings from us, so its test goes on. Silence has an event of its own."""
        if overdue and self.supervisor.online and not self._is_unguarded:
            self.publisher.event("limit_not_enforced", f"The cycler's test goes on unguarded: {overdue}.")
        self._is_unguarded = bool(overdue) and (self._is_unguarded or self.supervisor.online)
