"""What is known of one channel. Ages come from when messages arrived: a publisher's clock may be anything."""

import math
from collections import deque
from typing import NamedTuple

from bms_daemon.dashboard.history import History, Sample
from bms_daemon.dashboard.messages import SeenEvent, SeenInfo, SeenRecord, SeenTruth

MAX_EVENTS = 50
MAX_MESSAGE_CHARACTERS = 500
REPEAT_WINDOW = 10_000  # a record this close behind the latest is a repeat; one further behind is a new count
CLOCK_RESTART_S = 1.0  # a live record this far behind the history begins a new one
TRUTH_VALID_S = 3.0

# For a publisher that sends no `info`.
PERIODS_TO_STALE = 3
MIN_STALE_AFTER_S = 3.0
MAX_STALE_AFTER_S = 600.0


class ShownEvent(NamedTuple):
    time_unix_s: float
    kind: str
    message: str
    boot: str | None
    seq: float | None


class Channel:
    def __init__(self) -> None:
        self.online: bool | None = None
        self.info: SeenInfo | None = None
        self.record: SeenRecord | None = None
        self.arrived_s = -math.inf  # of the last live record
        self.behind_s = 0.0  # how old that record's own time stamp made it look on arrival
        self.history = History()
        self.events: deque[ShownEvent] = deque(maxlen=MAX_EVENTS)
        self._period_s = 0.0
        self._trip: str | None = None
        self._truth: SeenTruth | None = None
        self._truth_arrived_s = -math.inf

    @property
    def stale_after_s(self) -> float:
        if self.info:
            return self.info.stale_after_s
        return min(max(PERIODS_TO_STALE * self._period_s, MIN_STALE_AFTER_S), MAX_STALE_AFTER_S)

    @property
    def trip(self) -> str | None:
        """Why the channel is tripped, which may be empty; None if it is not."""
        return self.info.trip if self.info and self.info.trip is not None else self._trip

    @property
    def truth(self) -> SeenTruth | None:
        """The simulator's truth, unless it had stopped before the latest record."""
        is_recent = self.arrived_s - self._truth_arrived_s <= max(self.stale_after_s, TRUTH_VALID_S)
        return self._truth if is_recent else None

    @property
    def simulated(self) -> bool:
        return any(source and source.simulated for source in (self.info, self.record)) or self.truth is not None

    def is_fresh(self, now_s: float) -> bool:
        return now_s - self.arrived_s <= self.stale_after_s

    def take_live(self, record: SeenRecord, now_s: float, now_unix_s: float) -> None:
        previous = self.record
        if previous and previous.boot == record.boot:
            if 0 <= previous.seq - record.seq < REPEAT_WINDOW:
                return
            if record.seq == previous.seq + 1:
                self._period_s = min(record.time_s - previous.time_s, now_s - self.arrived_s)
        elif previous:
            self._trip = self._trip if record.tripped else None
        if record.time_s < self.history.end_s - CLOCK_RESTART_S:
            self.history = History()
        self.arrived_s, self.behind_s = now_s, now_unix_s - record.time_unix_s
        self._show(record)
        self.history.add(_sample(record, self.truth))

    def take_retained(self, record: SeenRecord) -> None:
        """The broker may have kept this for a year: it is better than nothing, but never live."""
        if self.record is None:
            self._show(record)

    def take_backfill(self, record: SeenRecord, now_s: float) -> None:
        """Fill a gap in the history. What is ahead of a live channel is no part of its past."""
        if record.time_s <= self.history.end_s or not self.is_fresh(now_s):
            self.history.add(_sample(record, None))

    def take_info(self, info: SeenInfo) -> None:
        self.info, self._trip = info, info.trip

    def take_truth(self, truth: SeenTruth, now_s: float) -> None:
        self._truth, self._truth_arrived_s = truth, now_s

    def take_event(self, event: SeenEvent, now_unix_s: float, *, retained: bool) -> ShownEvent | None:
        """Return the event as it is shown, or None for a repeat."""
        time_unix_s = now_unix_s if event.time_unix_s is None else event.time_unix_s
        shown = ShownEvent(time_unix_s, event.kind, event.message[:MAX_MESSAGE_CHARACTERS], event.boot, event.seq)
        if (retained or event.seq is not None) and any(shown[1:] == other[1:] for other in self.events):
            return None
        self.events.append(shown)
        # An event may be a late one from the journal, so it only counts where nothing else tells of trips.
        if self.info is None and not retained and event.kind in ("trip", "reset"):
            self._trip = shown.message if event.kind == "trip" else None
        return shown

    def _show(self, record: SeenRecord) -> None:
        self.record = record
        if "tripped" in record.model_fields_set:
            self._trip = (self._trip or "") if record.tripped else None


def _sample(record: SeenRecord, truth: SeenTruth | None) -> Sample:
    values = (
        record.time_s,
        record.soc,
        record.soc_sigma,
        truth.soc if truth else None,
        record.voltage_v,
        record.current_a,
        record.innovation_v,
        record.innovation_sigma_v,
        record.temperature_c,
        record.r0_ohm,
        record.capacity_ah,
        truth.capacity_ah if truth else None,
    )
    return Sample._make([math.nan if value is None else value for value in values])
