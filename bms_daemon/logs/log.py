"""A cycler log in the project's units and sign."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import polars as pl

Floats = NDArray[np.float64]
Polls = NDArray[np.int32]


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
    counted_ah: NDArray[np.float32] | None = None  # either way in the row's interval, by the cycler's own counters
    # What a daemon's step had moved, positive on discharge. NaN may stand for any but the first and last rows of a run
    # with the same labels, and those with `polls`.
    step_ah: Floats | None = None
    step_wh: Floats | None = None
    # Where a daemon's step had a period:
    polls: Polls | None = None  # how many samples the row stands for, and 0 in any other step
    is_unpaired: NDArray[np.bool_] | None = None  # its current is the mean of a varying one, and its voltage the last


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
    return replace(log, gap_rows=(), **arrays)
