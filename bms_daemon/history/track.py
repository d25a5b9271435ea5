"""One channel's history in a running daemon: a long part that is seldom renewed, and a short one since."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bms_daemon.core.records import Event, Record
from bms_daemon.history import cache
from bms_daemon.history.cache import Cached
from bms_daemon.history.events import MAX_EVENTS, thin_events
from bms_daemon.history.intake import Intake, LatestTest
from bms_daemon.history.past import History, Past

HISTORY_PERIOD_S = 900.0
RECENT_INTERVALS = 64

Messages = dict[Literal["history", "recent"], bytes]


@dataclass(frozen=True)
class Batch:
    """What a channel gave since the last batch, and where the journal then stood."""

    packed: bytearray
    test: LatestTest | None
    events: list[Event]
    record: Record | None
    last_id: int | None
    rebuilt: Cached | None


class Track:
    """`add_record`, `add_event` and `take` are for the event loop. `digest` is for a thread, one batch at a time."""

    def __init__(self, channel: str, state_dir: Path, boot: str) -> None:
        self.channel = channel
        self.rebuilt: Cached | None = None  # what came before this start, once it is known
        self._state_dir = state_dir
        self._boot = boot
        self._intake = Intake()
        self._events: list[Event] = []
        self._record: Record | None = None
        self._history: History | None = None  # kept packed, which is a tenth of the size
        self._boots: list[str] = []
        self._recent = Past()
        self._renewed_s = time.monotonic()

    def add_record(self, record: Record) -> None:
        self._intake.add(record)
        self._record = record

    def add_event(self, event: Event) -> None:
        self._events.append(event)
        if len(self._events) > 2 * MAX_EVENTS:
            self._events = thin_events(self._events)

    def take(self, last_id: int | None) -> Batch:
        batch = Batch(self._intake.take(), self._intake.test, self._events, self._record, last_id, self.rebuilt)
        self._events, self.rebuilt = [], None
        return batch

    def digest(self, batch: Batch) -> Messages:
        if batch.rebuilt:
            self._history, self._boots = batch.rebuilt.history, [*batch.rebuilt.boots, self._boot]
        if has_news := bool(batch.packed or batch.events):
            added = Past(self._intake.unpack(batch.packed), batch.test, batch.events, batch.record)
            self._recent = self._recent.followed_by(added, spans_s=())
        messages: Messages = {}
        # The samples' own time counts too, as a simulated run may be sped up.
        age_s = max(time.monotonic() - self._renewed_s, self._recent.duration_s)
        if self._history and (batch.rebuilt or age_s >= HISTORY_PERIOD_S):
            self._history = Past.of(self._history).followed_by(self._recent).to_history()
            self._recent, self._renewed_s = Past(), time.monotonic()
            messages["history"] = self._history.to_json()
            if batch.last_id is not None:
                cached = Cached(channel=self.channel, last_id=batch.last_id, boots=self._boots, history=self._history)
                cache.save(self._state_dir, cached)
        if has_news or messages:
            recent = self._recent.to_history(RECENT_INTERVALS, keeps_edges=True, is_rebuilding=not self._history)
            messages["recent"] = recent.to_json()
        return messages
