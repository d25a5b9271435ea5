"""What is known of one channel. Ages come from when messages arrived: a publisher's clock may be anything."""

import math
from collections.abc import Iterable
from operator import attrgetter
from typing import NamedTuple

from bms_daemon.dashboard.history import ChannelHistory
from bms_daemon.dashboard.messages import SeenEvent, SeenHealth, SeenHistory, SeenInfo, SeenRecord, SeenTruth
from bms_daemon.history.checks import Check, checks_in, thin_checks
from bms_daemon.history.events import MAX_MESSAGE_CHARACTERS, thin_events

REPEAT_WINDOW = 10_000  # a record this close behind the latest is a repeat; one further behind is a new count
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
        self.history = ChannelHistory()
        self.events: list[ShownEvent] = []
        self.checks: list[Check] = []
        self.is_listed = False  # a history or a late event does not bring back a channel that was removed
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

    def is_recent(self, now_s: float) -> bool:
        """In a step with a period the channel is live between records, but the last one soon stops showing the cell."""
        if not (self.info and self.record and self.record.polls):
            return True
        return now_s - self.arrived_s <= max(PERIODS_TO_STALE * self.info.period_s, MIN_STALE_AFTER_S)

    def take_live(self, record: SeenRecord, now_s: float, now_unix_s: float) -> None:
        previous = self.record
        if previous and previous.boot == record.boot:
            if 0 <= previous.seq - record.seq < REPEAT_WINDOW:
                return
            if record.seq == previous.seq + 1:
                self._period_s = min(record.time_s - previous.time_s, now_s - self.arrived_s)
        elif previous:
            self._trip = self._trip if record.tripped else None
        self.arrived_s, self.behind_s = now_s, now_unix_s - record.time_unix_s
        self._show(record)
        self.history.add_live(record, self.truth)

    def take_health(self, name: str, health: SeenHealth, now_s: float) -> None:
        """The daemon may vouch for a record that came before we listened: it is its latest, and so old by its clock.

        In a step with a long period, the next one may be an hour away.
        """
        record, own = self.record, health.channels.get(name)
        if not (record and own and own.online and health.time_unix_s) or math.isfinite(self.arrived_s):
            return
        if (record.boot, record.seq + 1) == (health.boot, own.records):
            self.arrived_s = now_s - max(health.time_unix_s - record.time_unix_s, 0)
            self.behind_s = 0.0

    def take_retained(self, record: SeenRecord) -> None:
        """The broker may have kept this for a year: it is better than nothing, but never live."""
        if self.record is None:
            self._show(record)

    def take_backfill(self, record: SeenRecord, now_s: float) -> None:
        """Fill a gap in the history. What is ahead of a live channel is no part of its past."""
        if record.time_s <= self.history.end_s or not self.is_fresh(now_s):
            self.history.add_backfill(record)

    def take_history(self, leaf: str, history: SeenHistory, now_s: float, now_unix_s: float) -> list[ShownEvent]:
        """Return the events that are news. Its record is shown for want of a later one, and tells nothing of trips."""
        self.history.keep(leaf, history)
        self._add_checks(history.checks)
        record = history.record
        if record and not self.is_fresh(now_s) and (not self.record or record.time_unix_s > self.record.time_unix_s):
            self.record, self.arrived_s = record, -math.inf
        return self._add_events(history.events, now_unix_s, may_repeat=True)

    def take_info(self, info: SeenInfo) -> None:
        self.info, self._trip = info, info.trip

    def take_truth(self, truth: SeenTruth, now_s: float) -> None:
        self._truth, self._truth_arrived_s = truth, now_s

    def take_event(self, event: SeenEvent, now_unix_s: float, *, retained: bool) -> list[ShownEvent]:
        """Return the event as it is shown, or nothing for a repeat."""
        added = self._add_events([event], now_unix_s, may_repeat=retained or event.seq is not None)
        # An event may be a late one from the journal, so it only counts where nothing else tells of trips.
        if added and self.info is None and not retained and event.kind in ("trip", "reset"):
            self._trip = added[0].message if event.kind == "trip" else None
        return added

    def _add_checks(self, checks: list[Check]) -> None:
        """A block's first pass begins its curve anew."""
        if checks:
            began_unix_s = {each.block: each.time_unix_s for each in thin_checks(checks) if each.number == 1}
            known = [each for each in self.checks if each.time_unix_s >= began_unix_s.get(each.block, -math.inf)]
            self.checks = thin_checks([*known, *checks])

    def _add_events(self, events: Iterable[SeenEvent], now_unix_s: float, *, may_repeat: bool) -> list[ShownEvent]:
        known, added = {shown[1:] for shown in self.events if may_repeat}, []
        for event in events:
            time_unix_s = now_unix_s if event.time_unix_s is None else event.time_unix_s
            shown = ShownEvent(time_unix_s, event.kind, event.message[:MAX_MESSAGE_CHARACTERS], event.boot, event.seq)
            if shown[1:] not in known:
                added.append(shown)
        self._add_checks(checks_in(added))
        self.events = thin_events(sorted([*self.events, *added], key=attrgetter("time_unix_s")))
        return added

    def _show(self, record: SeenRecord) -> None:
        self.record = record
        if "tripped" in record.model_fields_set:
            self._trip = (self._trip or "") if record.tripped else None
