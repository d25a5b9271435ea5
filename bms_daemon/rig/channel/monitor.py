"""A channel that only reads. A breach is told for as long as it lasts, and nothing is latched."""

from bms_daemon.rig.channel.channel import Channel
from bms_daemon.rig.safety.interlock import Trip
from bms_drivers import Reading


class Monitor(Channel):
    """What an earlier run with control has latched is passed on untouched."""

    _breach: Trip | None = None

    @property
    def trip(self) -> Trip | None:
        return self._breach

    def _protect(self, breach: str | None, reading: Reading, now_s: float) -> None:
        if breach:
            self._see_overdue(breach, now_s)
        elif self._breach and self.supervisor.is_clear:
            self._breach = None
            self.publisher.event("limits_ok", "The readings are within the limits again.")

    def _see_overdue(self, overdue: str | None, now_s: float) -> None:
        if overdue and not self._breach:
            self._breach = Trip(overdue)
            self._announce_trip(self._breach, "This channel has no control: the output is NOT switched off.")
            self.commit()
