"""A Neware channel, which logs rows beside its live values."""

import time
from collections import deque
from itertools import islice

from pydantic import Field

from bms_simulators.emulators.cyclers.channel import Channel, Point
from bms_simulators.emulators.instrument import Options, Setup

KEPT_ROWS = 20_000


class NewareOptions(Options):
    channel: str = Field(default="1-1-1", pattern=r"^[0-9]{1,9}-[0-9]{1,9}-[0-9]{1,9}$")
    refresh_s: float = Field(default=5.0, ge=0)  # of the live values, by the test's clock
    log_period_s: float = Field(default=1.0, ge=0.001)  # of a virtual cell
    rows_per_poll: int = Field(default=1, ge=1, le=KEPT_ROWS)  # of a recorded log


class LoggingChannel(Channel):
    def __init__(self, setup: Setup, options: NewareOptions) -> None:
        super().__init__(setup, options.refresh_s)
        self.count = 0  # of this test's rows
        self.started_unix_s = 0.0
        self.on_point = self._note
        self._options = options
        self._now_s = setup.now_s
        self._period_s = options.log_period_s / setup.speed
        self._due_s = setup.now_s()
        self._rows: deque[Point] = deque(maxlen=KEPT_ROWS)
        self._logged_test = 0
        self._is_row_due = False

    def keep_time(self) -> float | None:
        """Log a virtual cell whether or not anyone asks."""
        if self.is_recorded:
            return None
        if self._now_s() >= self._due_s - 1e-6:  # a timer may fire a hair early
            self._is_row_due = True
            self._sampler.expire()  # else a sample that a client has just been shown would stand
            self.look()
            self._due_s = max(self._due_s + self._period_s, self._now_s())
        return self._due_s

    def count_rows(self) -> int:
        """Each count but the first lets a recorded log run on."""
        for _ in range(self._options.rows_per_poll if self.is_recorded and self.count > 1 else 1):
            self.look("count")
        return self.count

    def rows(self, first: int, count: int) -> list[tuple[int, Point]]:
        """With their numbers. The oldest are no longer kept."""
        first = max(first, self.count - len(self._rows) + 1)
        last = min(first + count - 1, self.count)
        if last < first:
            return []
        newest_first = list(islice(reversed(self._rows), self.count - last, self.count - first + 1))
        return list(enumerate(reversed(newest_first), first))

    def _note(self, point: Point) -> None:
        if self.test != self._logged_test:
            self._logged_test, self.count, self.started_unix_s = self.test, 0, time.time() - point.test_time_s
            self._rows.clear()
        elif not (self.is_recorded or self._is_row_due):
            return
        self._rows.append(point)
        self.count += 1
        self._is_row_due = False
