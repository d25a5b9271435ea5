"""Follows the log of one Neware channel, so that each row is given once and in order."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable

from bms_drivers.cyclers.cycler import Status
from bms_drivers.cyclers.neware_clock import RowClock
from bms_drivers.cyclers.neware_xml import Log, Row
from bms_drivers.cyclers.readings import Bookmark, LoggedRow
from bms_drivers.errors import DeviceError

PAGE_ROWS = 1000
MAX_BACKLOG_ROWS = 100_000
YOUNG_TEST_S = 60.0  # a test that began this shortly before the first look is taken from its start

Download = Callable[[int, int], Awaitable[tuple[int | None, list[Row]]]]  # from this row, so many

log = logging.getLogger(__name__)


class RowFollower:
    """Rows that were logged while nobody watched are skipped, unless the reader has asked for them with `resume`."""

    def __init__(self, name: str, download: Download) -> None:
        self.newest: Row | None = None  # of those given
        self._name = name
        self._download = download
        self._wants_backlog = False
        self._bookmark: Bookmark | None = None
        self._log: Log | None = None
        self._next = 1  # the first row that is not fetched yet
        self._waiting: deque[Row] = deque()
        self._clock: RowClock | None = None
        self._step_began_s = 0.0  # the test's time at the start of the running step, if its first rows are skipped
        self._backlog_end = 0  # the last row that is old
        self._pc_ahead_s: float | None = None  # of the loop's clock

    @property
    def has_rows(self) -> bool:
        return bool(self._waiting) or (self._log is not None and self._next <= self._log.rows)

    @property
    def has_fresh_row(self) -> bool:
        return self.has_rows and (self._waiting[0].number if self._waiting else self._next) > self._backlog_end

    def resume(self, bookmark: Bookmark | None) -> None:
        self._wants_backlog, self._bookmark = True, bookmark

    async def see(self, now: Log, status: Status, after_absence: bool) -> None:
        """Take in how far the log has grown. If this fails, nothing has changed."""
        known, mark = self._log, self._bookmark
        if not now.rows and (known or mark):  # between two tests, or BTS is starting: no reason to lose our place
            return
        if known is None or after_absence:
            await self._join(now, status)
        elif now.test != known.test or now.rows < known.rows:
            if self._waiting:
                return  # the last test's rows go first
            self._next, self._clock, self._step_began_s, self._backlog_end = 1, None, 0.0, 0
        self._log = now

    async def take(self, temperature_c: float | None) -> LoggedRow | None:
        """`temperature_c` is the present one, as rows have none."""
        if self._log is None or not self.has_rows:
            return None
        if not self._waiting:
            test, rows = await self._download(self._next, min(self._log.rows - self._next + 1, PAGE_ROWS))
            if not rows or test not in (None, self._log.test):
                self._log = self._log._replace(rows=self._next - 1)  # the next poll tells more
                raise DeviceError(f"{self._name}: BTS counts row {self._next}, but does not give it. Check its server.")
            self._waiting.extend(rows)
            self._next = rows[-1].number + 1
        row = self.newest = self._waiting.popleft()
        follows_on = self._clock is not None and row.number == self._clock.row.number + 1
        if self._clock is None:
            self._clock = RowClock(row, self._step_began_s + (row.step_time_s or 0.0))
        else:
            self._clock.advance(row)
        age_s = self._age_s(row) if row.number <= self._backlog_end else None
        return LoggedRow(
            current_a=row.current_a,
            voltage_v=row.voltage_v,
            temperature_c=temperature_c if age_s is None else None,
            time_s=round(self._clock.time_s, 6),
            test=self._log.test,
            row=row.number,
            follows_on=follows_on,
            age_s=age_s,
        )

    async def _join(self, now: Log, status: Status) -> None:
        """Find our place in a log that has grown unseen. Only the last row of a running test counts as fresh."""
        backlog_end = now.rows - 1 if status.is_running and now.rows else now.rows
        clock, wanted = await self._place_in(now, status)
        if wanted is None:
            first = backlog_end + 1
        else:
            first = max(wanted, backlog_end + 1 - (MAX_BACKLOG_ROWS if self._wants_backlog else 0))
        if first <= backlog_end:
            self._pc_ahead_s = await self._read_pc_clock(now, status)
        if wanted is not None and first > wanted:
            log.warning("%s: skipped %d rows that were logged while it was not watched", self._name, first - wanted)
        self._waiting.clear()
        self._next, self._clock, self._backlog_end = first, clock if first == wanted else None, backlog_end
        self._step_began_s = max((status.test_time_s or 0.0) - (status.step_time_s or 0.0), 0.0) if first > 1 else 0.0

    async def _place_in(self, now: Log, status: Status) -> tuple[RowClock | None, int | None]:
        """The clock to carry on with, and the first row that the reader lacks, if it lacks any but the present."""
        if self._log is not None:
            if now.test != self._log.test or now.rows < self._log.rows:
                return None, 1
            return self._clock, self._waiting[0].number if self._waiting else self._next
        if (mark := self._bookmark) is None:
            test_time_s = math.inf if status.test_time_s is None else status.test_time_s
            return None, 1 if self._wants_backlog and status.is_running and test_time_s <= YOUNG_TEST_S else None
        if now.test != mark.test or now.rows < mark.row:
            return None, 1
        _, rows = await self._download(mark.row, 1)
        return RowClock(rows[0], mark.time_s) if rows and rows[0].number == mark.row else None, mark.row + 1

    async def _read_pc_clock(self, now: Log, status: Status) -> float:
        """A running step shows how old the last row is. Otherwise the PC is taken to be in our time zone."""
        _, rows = await self._download(now.rows, 1)
        pc_time_s = time.time() + time.localtime().tm_gmtoff
        if rows and (last := rows[-1]).pc_time_s is not None:
            age_s = (status.step_time_s or 0.0) - (last.step_time_s or 0.0)
            pc_time_s = last.pc_time_s + max(age_s if status.is_running else pc_time_s - last.pc_time_s, 0.0)
        return pc_time_s - asyncio.get_running_loop().time()

    def _age_s(self, row: Row) -> float:
        if row.pc_time_s is None or self._pc_ahead_s is None:
            return 0.0
        return max(asyncio.get_running_loop().time() + self._pc_ahead_s - row.pc_time_s, 0.0)
