"""What a channel's charts show: the history that its daemon keeps, and the finer one that is seen here."""

import math
import time
from typing import Literal, NamedTuple

from bms_daemon.dashboard.messages import SeenHistory, SeenInfo, SeenRecord, SeenTruth
from bms_daemon.history import packing, past
from bms_daemon.history.intake import Intake, LatestTest, join_tests
from bms_daemon.history.samples import NO_SAMPLES, TIME, Samples, around, between, merge, thin

SPANS_S = (60, 600, *past.SPANS_S)
SHOWN_INTERVALS = 400
BATCH = 256  # samples are filed in batches, which is many times cheaper than one by one
CLOCK_RESTART_S = 1.0  # a live record this far behind the last one begins a new history
TEST_MARGIN = 0.02  # of its length, on either side, to show how a test began and ended
TEST_IS_LATEST_S = 86_400

Times = tuple[float, float]  # from and to, in Unix seconds
Span = int | Literal["test", "all"] | Times


class Window(NamedTuple):
    span: Span
    samples: Samples
    test: LatestTest | None
    times: Times | None = None  # that the span stands for; None for all that there is


class ChannelHistory:
    def __init__(self) -> None:
        self.end_s = -math.inf  # in the records' `time_s`
        self.is_rebuilding = False
        self._kept: dict[str, SeenHistory] = {}  # packed until a page asks for this channel
        self._seen = NO_SAMPLES
        self._live, self._backfill = Intake(), Intake()  # apart, as each runs unbroken only in itself
        self._live_unix_s: float | None = None

    def add_live(self, record: SeenRecord, truth: SeenTruth | None) -> None:
        if record.time_s < self.end_s - CLOCK_RESTART_S:
            self._seen, self._live, self._backfill, self.end_s = NO_SAMPLES, Intake(), Intake(), -math.inf
        self._live_unix_s = record.time_unix_s
        if truth:
            self._live.add(record, truth.soc, math.nan if truth.capacity_ah is None else truth.capacity_ah)
        else:
            self._live.add(record)
        self._note_added(self._live, record)

    def add_backfill(self, record: SeenRecord) -> None:
        self._backfill.add(record)
        self._note_added(self._backfill, record)

    def keep(self, leaf: str, history: SeenHistory | None) -> None:
        """Take what the daemon has retained on a topic, in place of what it had there before."""
        self._kept.pop(leaf, None)
        if history:
            self._kept[leaf] = history
        self.is_rebuilding = any(each.is_rebuilding for each in self._kept.values())

    def window(self, span: Span | None, is_live: bool, info: SeenInfo | None = None) -> Window:
        """With no span given, the latest test if it is of the last day, and otherwise all that there is."""
        self._file(self._live)
        self._file(self._backfill)
        samples, test = NO_SAMPLES, None
        for _, kept in sorted(self._kept.items()):
            samples, test = merge(samples, packing.unpack(kept.samples, kept.columns)), join_tests(test, kept.test)
        samples = merge(self._seen, samples)
        seen_test = self._live.test
        if seen_test and (not test or seen_test.end_unix_s >= test.end_unix_s):
            test = join_tests(test, seen_test)
        if test and info and info.test == test.name and info.test_start_unix_s:  # its first records may bear no name
            test = test.model_copy(update={"start_unix_s": min(test.start_unix_s, info.test_start_unix_s)})

        # A clock that has been set back leaves samples that seem to lie ahead.
        last_unix_s = float(samples[-1, TIME]) if len(samples) else time.time()
        end_unix_s = self._live_unix_s if is_live and self._live_unix_s is not None else last_unix_s
        if span is None or (span == "test" and test is None):
            span = "test" if test and end_unix_s - test.end_unix_s < TEST_IS_LATEST_S else "all"
        times = None
        if isinstance(span, tuple):
            times, samples = span, around(samples, *span)
        elif span == "test" and test:
            margin_s = TEST_MARGIN * (test.end_unix_s - test.start_unix_s) + packing.TIME_STEP_S
            times = test.start_unix_s - margin_s, test.end_unix_s + margin_s
        elif isinstance(span, int):
            times = end_unix_s - span, end_unix_s
        if times and times is not span:
            samples = between(samples, *times)
        return Window(span, thin(samples, SHOWN_INTERVALS, keeps_edges=True), test, times)

    def _note_added(self, intake: Intake, record: SeenRecord) -> None:
        self.end_s = max(self.end_s, record.time_s)
        if len(intake) >= BATCH:
            self._file(intake)

    def _file(self, intake: Intake) -> None:
        if len(intake):
            samples = merge(self._seen, intake.unpack(intake.take()))
            now_unix_s = samples[-1, TIME] if self._live_unix_s is None else self._live_unix_s
            self._seen = past.thin_by_age(samples, now_unix_s, SPANS_S, self._live.test)
