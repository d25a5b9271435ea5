"""Fewer points for a plot, with the same outline."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bms_daemon.logs.log import Floats


def rows_to_draw(x: Floats, y: Floats, most: int) -> NDArray[np.intp]:
    """Choose at most `most` rows of a curve whose x never falls: the lowest and highest of each short stretch.

    Stretches are cut both by row and by x, so that neither a densely sampled pulse nor a sparsely sampled rest is
    lost. A stretch with no finite value keeps one row, which breaks the line there.
    """
    if len(x) <= most:
        return np.arange(len(x))
    cuts = (most - 2) // 4
    by_row = np.linspace(0, len(x), cuts + 1).astype(np.intp)
    by_x = np.searchsorted(x, np.linspace(x[0], x[-1], cuts, endpoint=False))
    rows = [0, len(x) - 1]
    for start, end in pairwise(np.union1d(by_row, by_x)):
        stretch = y[start:end]
        finite = np.isfinite(stretch)
        rows.append(start + np.where(finite, stretch, np.inf).argmin())
        rows.append(start + np.where(finite, stretch, -np.inf).argmax())
    return np.unique(rows)
