"""Which samples of a step with a period become records. The others have been protected and filtered all the same."""

from bms_daemon.core.records import Record
from bms_daemon.rig.procedures.ends import cell_voltages_v
from bms_daemon.rig.procedures.quantities import Period


class Thinner:
    """A record's current is the mean since the record before it, so whoever sums a log gets the exact charge."""

    def __init__(self) -> None:
        self._kept: Record | None = None  # the last that was given out, while its step goes on
        self._kept_v: list[float] = []
        self._held: list[Record] = []  # the latest two samples since, so that a step's last is a true one
        self._polls = 0
        self._charge_as = 0.0  # since the kept record

    def take(self, sample: Record, period: Period | None) -> list[Record]:
        """The records that are now due, oldest first."""
        kept = self._kept
        if kept is None and period is None:
            return [sample]
        if (
            kept is None
            or period is None
            or (kept.step_index, kept.block_path) != (sample.step_index, sample.block_path)
        ):
            earlier, sample.polls = self.flush(), 1 if period else None
            self._kept, self._kept_v = sample if period else None, cell_voltages_v(sample)
            return [*earlier, sample]
        interval_s = sample.time_s - (self._held[-1] if self._held else kept).time_s
        self._held, self._polls = [*self._held[-1:], sample], self._polls + 1
        self._charge_as += sample.current_a * interval_s
        voltages_v = cell_voltages_v(sample)
        is_due = sample.time_s - kept.time_s >= period.time_s - interval_s / 2 or len(voltages_v) != len(self._kept_v)
        if not (
            is_due or any(abs(now - was) >= period.change_v for now, was in zip(voltages_v, self._kept_v, strict=True))
        ):
            return []
        self._kept, self._kept_v = _standing_for(sample, kept, self._polls, self._charge_as), voltages_v
        self._held, self._polls, self._charge_as = [], 0, 0.0
        return [self._kept]

    def flush(self) -> list[Record]:
        """What is held back. The next sample becomes a record too."""
        kept, held, polls, charge_as = self._kept, self._held, self._polls, self._charge_as
        self._kept, self._held, self._polls, self._charge_as = None, [], 0, 0.0
        if kept is None or not held:
            return []
        *earlier, last = held
        last.polls = 1
        for before in earlier:
            charge_as -= last.current_a * (last.time_s - before.time_s)
        return [*(_standing_for(before, kept, polls - 1, charge_as) for before in earlier), last]


def _standing_for(sample: Record, after: Record, polls: int, charge_as: float) -> Record:
    span_s = sample.time_s - after.time_s
    current_a = charge_as / span_s if polls > 1 and span_s else sample.current_a
    return sample.model_copy(update={"current_a": current_a, "polls": polls})
