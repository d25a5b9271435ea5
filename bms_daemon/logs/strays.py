"""Lone rows whose current is a logger's marker, such as 3276.7 A."""

import numpy as np
from numpy.typing import NDArray

from bms_daemon.logs.log import Floats

MOST_ROWS_SORTED = 500_000
STRAY_RATIO = 10.0  # to the current that all but a hundredth of the loaded rows stay below
STRAY_RESPONSE = 0.002  # of the voltage


def stray_current_rows(current_a: Floats, voltage_v: Floats) -> NDArray[np.intp]:
    """Their current is huge, and leaves the voltage where it was."""
    size_a = np.abs(current_a)
    loaded_a = thinned(size_a[size_a > 0])
    if not len(loaded_a):
        return np.empty(0, dtype=np.intp)
    is_huge = size_a > STRAY_RATIO * np.quantile(loaded_a, 0.99)
    rows = np.flatnonzero(is_huge[1:-1] & ~is_huge[:-2] & ~is_huge[2:]) + 1
    before_v = voltage_v[rows - 1]
    return rows[~(np.abs(voltage_v[rows] - before_v) > STRAY_RESPONSE * np.abs(before_v))]


def thinned(values: Floats) -> Floats:
    """Few enough to sort."""
    return values[:: 1 + len(values) // MOST_ROWS_SORTED]
