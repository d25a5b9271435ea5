"""One clock for a Neware log, whose rows have the time in their step, and the PC's time in whole seconds."""

import math

from bms_drivers.cyclers.neware_xml import Row

MAX_SLIP_S = 2.0  # more within a step is a pause, or a change of the PC's clock


class RowClock:
    def __init__(self, row: Row, time_s: float) -> None:
        self.row = row
        self.time_s = time_s
        self._max_offset_s = math.inf  # the PC's clock is ahead of this one by less than that
        self._compare_clocks()

    def advance(self, row: Row) -> None:
        before, self.row = self.row, row
        if row.step_time_s is None or before.step_time_s is None:
            self.time_s = max(self.time_s, self._earliest_s())
        elif row.step == before.step and row.step_time_s >= before.step_time_s:
            self.time_s += row.step_time_s - before.step_time_s
        else:  # a step begins at the last row of the one before, or later if the PC's clock proves it
            self.time_s = max(self.time_s + max(row.step_time_s, 0.0), self._earliest_s())
        self._compare_clocks()

    def _earliest_s(self) -> float:
        return -math.inf if self.row.pc_time_s is None else self.row.pc_time_s - self._max_offset_s

    def _compare_clocks(self) -> None:
        if self.row.pc_time_s is not None:
            offset_s = self.row.pc_time_s + 1 - self.time_s
            if not self._max_offset_s <= offset_s <= self._max_offset_s + MAX_SLIP_S:
                self._max_offset_s = offset_s
