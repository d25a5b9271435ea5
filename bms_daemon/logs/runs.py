"""Runs of consecutive rows, each known by the row at which it starts."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]
Value = TypeVar("Value", bound=np.generic)

MOST_ROWS_SORTED = 500_000


def changes(values: NDArray[np.generic]) -> Mask:
    """True in the first row, and wherever a value differs from the one before."""
    return np.concatenate([[True], values[1:] != values[:-1]])


def last_rows(starts: Rows, rows: int) -> Rows:
    return np.append(starts[1:] - 1, rows - 1)


def run_of(rows: Rows, starts: Rows) -> Rows:
    return np.searchsorted(starts, rows, side="right") - 1


def spread(values: NDArray[Value], starts: Rows, rows: int) -> NDArray[Value]:
    """Each run's value in each of its rows."""
    return np.repeat(values, np.diff(starts, append=rows))


def flagged_runs(flags: Mask) -> tuple[Rows, Rows]:
    """The first row of each run of flags, and the row after its last."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def thinned(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Few enough to sort."""
    return values[:: 1 + len(values) // MOST_ROWS_SORTED]
