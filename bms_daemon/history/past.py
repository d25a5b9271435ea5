"""A stretch of one channel's past, and the payload that carries it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from pydantic import Field

from bms_daemon.core.records import Event, Payload, Record
from bms_daemon.history import packing
from bms_daemon.history.checks import Check, checks_in, thin_checks
from bms_daemon.history.events import MAX_EVENTS, MAX_MESSAGE_CHARACTERS, thin_events
from bms_daemon.history.intake import LatestTest, join_tests
from bms_daemon.history.samples import NO_SAMPLES, TIME, Samples, merge, thin

SPANS_S = (3600, 43_200, 604_800)  # the last hour, half a day and week are each kept in a detail of their own
INTERVALS = 200  # at most, in each of those and in the whole
TEST_INTERVALS = 400
MAX_PAYLOAD_BYTES = 120_000  # under the 128 KiB that the dashboard and some brokers take
LEAST_INTERVALS = 8


class History(Payload):
    """A channel's thinned past, on `history` and `recent`; retained, and never live."""

    columns: list[str] = Field(max_length=64, description="What `samples` holds besides the time")
    samples: str = Field(description="Packed as docs/mqtt.md says")
    test: LatestTest | None = None
    events: list[Event] = Field(default=[], description="Oldest first")
    record: Record | None = Field(default=None, description="The last one, however old")
    checks: list[Check] = Field(default=[], description="What the latest test's named blocks have measured")
    is_rebuilding: bool = Field(default=False, description="The daemon is still reading its journal for `history`")


@dataclass(frozen=True)
class Past:
    samples: Samples = field(default_factory=lambda: NO_SAMPLES)
    test: LatestTest | None = None
    events: Sequence[Event] = ()
    record: Record | None = None
    checks: Sequence[Check] = ()

    @classmethod
    def of(cls, history: History) -> Self:
        samples = packing.unpack(history.samples, history.columns)
        return cls(samples, history.test, history.events, history.record, history.checks)

    @property
    def duration_s(self) -> float:
        return float(self.samples[-1, TIME] - self.samples[0, TIME]) if len(self.samples) else 0.0

    def followed_by(self, later: "Past", spans_s: Sequence[float] = SPANS_S) -> "Past":
        test, record = join_tests(self.test, later.test), later.record or self.record
        samples = merge(self.samples, later.samples)
        if record:
            samples = thin_by_age(samples, record.time_unix_s, spans_s, test)
        checks = of_test([*self.checks, *later.checks, *checks_in(later.events)], test)
        return Past(samples, test, thin_events([*self.events, *later.events]), record, checks)

    def to_history(
        self, intervals: int | None = None, *, keeps_edges: bool = False, is_rebuilding: bool = False
    ) -> History:
        """In at most so many intervals, and in fewer if it would be too large otherwise."""
        samples = self.samples if intervals is None else thin(self.samples, intervals, keeps_edges=keeps_edges)
        events = [
            event.model_copy(update={"message": event.message[:MAX_MESSAGE_CHARACTERS]})
            if len(event.message) > MAX_MESSAGE_CHARACTERS
            else event
            for event in self.events
        ]
        intervals, most_events = intervals or 2 * TEST_INTERVALS, MAX_EVENTS
        while True:
            history = History(
                columns=list(packing.PACKED_COLUMNS),
                samples=packing.pack(samples),
                test=self.test,
                events=events,
                record=self.record,
                checks=list(self.checks),
                is_rebuilding=is_rebuilding,
            )
            if intervals <= LEAST_INTERVALS or len(history.to_json()) <= MAX_PAYLOAD_BYTES:
                return history
            intervals, most_events = intervals // 2, most_events // 2
            samples, events = thin(samples, intervals), thin_events(events, most_events)


def of_test(checks: Sequence[Check], test: LatestTest | None) -> list[Check]:
    return thin_checks(each for each in checks if not test or each.time_unix_s >= test.start_unix_s)


def thin_by_age(samples: Samples, now_unix_s: float, spans_s: Sequence[float], test: LatestTest | None) -> Samples:
    """Keep enough for a chart of the whole, of each span up to now, and of the latest test however long ago it was."""
    closer = [(now_unix_s - span_s, now_unix_s, INTERVALS) for span_s in spans_s]
    if test:
        closer.append((test.start_unix_s, test.end_unix_s, TEST_INTERVALS))
    return thin(samples, INTERVALS, closer, keeps_edges=True)
