"""The columns of the fit's least-squares problem: what each table value adds to the terminal voltage."""

import math

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cell.curves import Floats

_SMALLEST_SCALE = 1e-60


def lag_columns(
    exponent: Floats,
    drive: Floats,
    corners: NDArray[np.intp],
    shares: Floats,
    observed: NDArray[np.intp],
    state: Floats,
    out: Floats,
) -> None:
    """Pass `drive` through a first-order lag, once for each table value, and keep the `observed` rows in `out`.

    In row k the lag decays by exp(-exponent[k]), and table values `corners[k]` take `shares[k]` of the drive. All
    states decay alike, so that is kept as one common scale: a row then costs four additions, however large the table.
    """
    scale, kept = 1.0, 0
    for row in range(len(drive)):
        decay = math.exp(-exponent[row])
        scale *= decay
        if scale < _SMALLEST_SCALE:
            for column in range(len(state)):
                state[column] = state[column] * scale if abs(state[column] * scale) > 1e-30 else 0.0
            scale = 1.0
        for corner in range(4):
            state[corners[row, corner]] += shares[row, corner] * (1.0 - decay) * drive[row] / scale
        if kept < len(observed) and observed[kept] == row:
            for column in range(len(state)):
                value = state[column] * scale
                out[kept, column] = value if abs(value) > 1e-30 else 0.0  # subnormal numbers are very slow
            kept += 1
