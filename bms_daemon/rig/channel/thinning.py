"""Which samples of a step with a period become records. The others have been protected and filtered all the same."""

from copy import copy

from bms_daemon.core.records import Record
from bms_daemon.rig.procedures.ends import cell_voltages_v
from bms_daemon.rig.procedures.quantities import Period


class Thinner:
    """A record's current is the mean since the record before it, so whoever sums a log gets the exact charge.

    The latest sample is held back until the next, so that a step's last record can be a single sample, as its first is.
    """

    def __init__(self) -> None:
        self._kept: Record | None = None  # the last that was given out, while its step goes on
        self._latest: Record | None = None
        self._between: Record | None = None  # the one before the latest, which stands for all since the kept one
        self._polls = 0
        self._charge_as = 0.0

    def take(self, sample: Record, period: Period | None) -> list[Record]:
        """The records that are now due, oldest first."""
        kept = self._kept
        if kept is None and period is None:
            return [sample]
        if not (kept and period and (kept.step_index, kept.block_path) == (sample.step_index, sample.block_path)):
            earlier = self.flush()
            self._kept, sample.polls = (sample, 1) if period else (None, None)
            return [*earlier, sample]
        before, self._latest = self._latest, sample
        if before is None:
            return []
        interval_s = before.time_s - (self._between or kept).time_s
        self._between, self._polls = before, self._polls + 1
        self._charge_as += before.current_a * interval_s
        is_due = before.time_s - kept.time_s >= period.time_s - interval_s / 2
        return self._fold() if is_due or _has_moved(kept, before, period.change_v) else []

    def flush(self) -> list[Record]:
        """What is held back. The next sample becomes a record too."""
        records = self._fold()
        if self._latest:
            records.append(self._latest.model_copy(update={"polls": 1}))
        self._kept = self._latest = None
        return records

    def peek(self) -> list[Record]:
        """What `flush` would give."""
        return copy(self).flush()

    def _fold(self) -> list[Record]:
        if not (self._kept and self._between):
            return []
        span_s = self._between.time_s - self._kept.time_s
        current_a = self._charge_as / span_s if self._polls > 1 and span_s else self._between.current_a
        self._kept = self._between.model_copy(update={"current_a": current_a, "polls": self._polls})
        self._between, self._polls, self._charge_as = None, 0, 0.0
        return [self._kept]


def _has_moved(was: Record, now: Record, change_v: float) -> bool:
    """A voltage that is lost or found has moved too."""
    old_v, new_v = cell_voltages_v(was), cell_voltages_v(now)
    return len(old_v) != len(new_v) or any(abs(new - old) >= change_v for old, new in zip(old_v, new_v, strict=True))
