"""A channel's `time_s`: it never falls, whatever the device's clock, the wall clock or a restart does."""

from bms_daemon.rig.clock import Clock, Moment
from bms_drivers.cyclers.readings import Bookmark

# A device may run ahead of us, as a served log does, but not by this much from one sample to the next.
MAX_DEVICE_LEAD_S = 1800.0


class TimeAnchor(Moment):
    """The last sample, on every clock."""

    time_s: float
    device_s: float | None
    row: tuple[int, int] | None = None  # its test and number, in a cycler's log


class Timebase:
    def __init__(self, clock: Clock) -> None:
        self.row: tuple[int, int] | None = None
        self._clock = clock
        self._time_s: float | None = None
        self._device_s: float | None = None
        self._monotonic_s = 0.0

    def stamp(self, device_s: float | None, now_s: float) -> float:
        """The `time_s` of a sample that arrived at the monotonic time `now_s`."""
        if self._time_s is None:
            time_s = device_s or 0.0
        else:
            elapsed_s = max(now_s - self._monotonic_s, 0.0)
            time_s = self._time_s + elapsed_s
            # Across a wrap, reset or step of the device's clock, ours stands in.
            if (
                device_s is not None
                and self._device_s is not None
                and 0 <= device_s - self._device_s <= elapsed_s + MAX_DEVICE_LEAD_S
            ):
                time_s = max(device_s + (self._time_s - self._device_s), self._time_s)
        self._time_s, self._device_s, self._monotonic_s = time_s, device_s, now_s
        return time_s

    def anchor(self) -> TimeAnchor | None:
        if self._time_s is None:
            return None
        return TimeAnchor(
            time_s=self._time_s,
            device_s=self._device_s,
            unix_s=self._clock.unix_s() - (self._clock.monotonic_s() - self._monotonic_s),
            monotonic_s=self._monotonic_s,
            monotonic_origin=self._clock.monotonic_origin(),
            row=self.row,
        )

    def bookmark(self) -> Bookmark | None:
        return None if self.row is None or self._device_s is None else Bookmark(*self.row, self._device_s)

    def resume(self, anchor: TimeAnchor, last_time_s: float, later_records: int = 0) -> None:
        """Carry on from an earlier start, whose last record, at `last_time_s`, may be later than its anchor."""
        now_s, away_s = self._clock.monotonic_s(), self._clock.since_s(anchor)
        later_s = last_time_s - anchor.time_s
        self._time_s = last_time_s
        self.row = anchor.row and (anchor.row[0], anchor.row[1] + later_records)
        self._device_s = None if anchor.device_s is None else anchor.device_s + later_s
        self._monotonic_s = now_s - max(away_s - later_s, 0.0)
