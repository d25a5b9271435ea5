"""A cycler log in the project's units and sign."""

from dataclasses import dataclass, replace
from enum import IntFlag
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bms_daemon.logs.runs import flagged_runs

if TYPE_CHECKING:
    import polars as pl

Floats = NDArray[np.float64]
Polls = NDArray[np.int32]


class Quality(IntFlag):
    """What is amiss with a row. The first two are of the interval that ends at it."""

    GAP = 1  # charge may have moved unseen
    UNLOGGED_REST = 2  # nothing was logged, and nothing flowed
    DROPOUT = 4  # the meter gave no reading
    FROZEN = 8  # the logger repeated its last one
    STRAY = 16  # the current is a logger's marker


@dataclass(frozen=True)
class Log:
    """Time never falls, and time and current are finite. A missing voltage or temperature is NaN."""

    name: str
    time_s: Floats
    current_a: Floats  # positive on discharge; it flowed over the interval that ends at its row
    voltage_v: Floats
    temperature_c: Floats | None = None
    soc_ref: Floats | None = None
    cell_voltage_v: Floats | None = None  # rows by cells, for a string
    notes: tuple[str, ...] = ()  # what the reader chose or repaired, for the user to see
    gap_rows: tuple[int, ...] = ()  # rows that follow an interval that nobody observed, such as a daemon's restart
    is_instantaneous: bool = False  # the current was sampled at its row, as a cycler does, and may have varied before
    # For each row, any of a record's `step`, `step_index`, `cycle`, `test`, `cell_id`, `tripped` and `block_` fields,
    # and `step_end`, which says on a step's last row why it ended.
    labels: "pl.DataFrame | None" = None
    step_time_s: Floats | None = None  # since the row's step began
    cycler: str | None = None  # whose export it is, such as BioLogic
    counters_ah: Floats | None = None  # the file's own: a column for discharge and one for charge, or one for both
    # What a daemon's step had moved, positive on discharge. NaN may stand for any but the first and last rows of a run
    # with the same labels, and those with `polls`.
    step_ah: Floats | None = None
    step_wh: Floats | None = None
    # Where a daemon's step had a period:
    polls: Polls | None = None  # how many samples the row stands for, and 0 in any other step
    is_unpaired: NDArray[np.bool_] | None = None  # its current is the mean of a varying one, and its voltage the last
    quality: NDArray[np.uint8] | None = None  # each row's `Quality`, once it has been judged

    def marked(self, marks: Quality) -> NDArray[np.bool_]:
        assert self.quality is not None
        return np.asarray(self.quality & marks.value != 0)

    def poll_s(self, interval_s: Floats) -> Floats:
        """How far apart the samples were in each interval."""
        return interval_s if self.polls is None else interval_s / np.maximum(self.polls, 1)

    def filled_voltage_v(self) -> Floats:
        is_blank = np.isnan(self.voltage_v)
        if not is_blank.any() or is_blank.all():
            return self.voltage_v
        voltage_v = self.voltage_v.copy()
        voltage_v[is_blank] = np.interp(self.time_s[is_blank], self.time_s[~is_blank], voltage_v[~is_blank])
        return voltage_v

    def trip_rows(self) -> NDArray[np.intp]:
        """The first row of each trip. One that lost contact came as its gap began, long before the next row."""
        if self.labels is None or "tripped" not in self.labels:
            return np.empty(0, dtype=np.intp)
        rows = flagged_runs(self.labels["tripped"].fill_null(False).to_numpy())[0]
        return rows if self.quality is None else np.maximum(rows - self.marked(Quality.GAP)[rows], 0)

    def when(self, row: int | np.intp) -> str:
        """A row's time for a message: from the first row, as reports plot it, and as the log has it."""
        since, own = f"{self.time_s[row] - self.time_s[0]:.0f} s", f"{self.time_s[row]:.0f} s"
        return since if abs(self.time_s[0]) < 1 else f"{since} ({own} on the log's own clock)"


def without_unpaired_voltages(log: Log) -> Log:
    """For a model, which would take each voltage for the cell's answer to the current beside it."""
    if log.is_unpaired is None:
        return log
    cells_v = None if log.cell_voltage_v is None else np.where(log.is_unpaired[:, None], np.nan, log.cell_voltage_v)
    return replace(log, voltage_v=np.where(log.is_unpaired, np.nan, log.voltage_v), cell_voltage_v=cells_v)


def rows_of(log: Log, rows: slice | np.ndarray) -> Log:
    arrays: dict[str, Any] = {
        name: values[rows] for name, values in vars(log).items() if isinstance(values, np.ndarray)
    }
    arrays["quality"] = None  # other rows have other gaps
    return replace(log, gap_rows=(), **arrays)
