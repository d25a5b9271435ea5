"""Cells that are logged in turn show even with no label: the voltage leaps on every row, and keeps coming back."""

import numpy as np

from bms_daemon.logs.log import Floats

ROWS_COMPARED = 2000
FEWEST_ROWS = 18
MOST_CELLS_IN_TURN = 16
LEAST_ZIGZAG_V = 0.005
STEADY_SHARE = 0.05  # of the peak current


def cells_in_turn(time_s: Floats, current_a: Floats, voltage_v: Floats, *, may_share_times: bool) -> int:
    """How many cells take turns, or 1. Only rows between which the current cannot be the cause are compared."""
    time_s, current_a, voltage_v = (values[:ROWS_COMPARED] for values in (time_s, current_a, voltage_v))
    voltage_v = np.where(np.isfinite(voltage_v) & (voltage_v != 0), voltage_v, np.nan)
    current_a = np.nan_to_num(current_a, posinf=0.0)
    steps = np.cumsum(np.abs(np.diff(current_a, prepend=current_a[0])) > STEADY_SHARE * np.abs(current_a).max())
    repeats = int(np.median(np.unique(time_s, return_counts=True)[1]))
    for cells in range(2, min(MOST_CELLS_IN_TURN, len(voltage_v) - 1) + 1):
        next_v = np.abs(np.diff(voltage_v))[: len(voltage_v) - cells]
        round_v = np.abs(voltage_v[cells:] - voltage_v[:-cells])
        rows = np.isfinite(next_v + round_v)
        shares_times = may_share_times and cells == repeats
        if not shares_times:
            rows &= steps[cells:] == steps[:-cells]
        if rows.sum() >= FEWEST_ROWS:
            least, most = (0.6, 0.6) if shares_times else (0.3, 0.7)  # so that a flickering last digit is not taken
            if np.quantile(next_v[rows], least) > max(LEAST_ZIGZAG_V, 10 * np.quantile(round_v[rows], most)):
                return cells
    return 1
