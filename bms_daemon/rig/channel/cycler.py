"""A channel of a cycler, which runs its own tests. The daemon stops one for a breach or a `stop`, and does no more."""

from bms_daemon.mqtt import commands
from bms_daemon.rig.channel.controlled import Controlled
from bms_daemon.rig.channel.plan import ChannelPlan
from bms_daemon.rig.channel.recorder import Drive
from bms_daemon.rig.safety.interlock import Ticket
from bms_daemon.rig.safety.limits import Demand

_HANDS_OFF = Drive(Demand(is_held_off=True))


class CyclerWatch(Controlled):
    _is_unguarded = False

    def shut_down(self) -> None:
        """Its test goes on."""

    async def obey(self, command: commands.Command, ticket: Ticket) -> None:
        if isinstance(command, commands.SetCurrent | commands.StartProcedure | commands.Pause | commands.Resume):
            self.interlock.check(ticket, self._clock.monotonic_s())  # which says why not
        await super().obey(command, ticket)

    def why_in_use(self, edited: ChannelPlan | None) -> str | None:
        guards = "it guards a test that the cycler is running. Wait for its end, restart the daemon"
        return super().why_in_use(edited) or (guards if self.supervisor.online else None)

    def _drive(self, now_s: float) -> Drive:
        return _HANDS_OFF

    def _see_overdue(self, overdue: str | None, now_s: float) -> None:
        """A cycler needs no readings from us, so its test goes on. Silence has an event of its own."""
        if overdue and self.supervisor.online and not self._is_unguarded:
            self.publisher.event("limit_not_enforced", f"The cycler's test goes on unguarded: {overdue}.")
        self._is_unguarded = bool(overdue) and (self._is_unguarded or self.supervisor.online)
