"""Runs of consecutive rows, each known by the row at which it starts."""

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]


def changes(values: NDArray[np.generic]) -> Mask:
    """True in the first row, and wherever a value differs from the one before."""
    return np.concatenate([[True], values[1:] != values[:-1]])


def last_rows(starts: Rows, rows: int) -> Rows:
    return np.append(starts[1:] - 1, rows - 1)


def run_of(rows: Rows, starts: Rows) -> Rows:
    return np.searchsorted(starts, rows, side="right") - 1


def spread(flags: Mask, starts: Rows, rows: int) -> Mask:
    """Each run's flag in each of its rows."""
    return np.repeat(flags, np.diff(starts, append=rows))
