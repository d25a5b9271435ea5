"""Zeros that stand for no reading. A true zero is reached by degrees, and a dropout in one leap."""

import numpy as np

from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.values.samples import Mask

LEAST_LEAP_V = 0.1
LEAST_LEAP_SHARE = 0.25  # of the usual voltage
LEAST_LEAP_K = 3.0
OPEN_INPUT_SHARE = 0.01  # of the usual voltage: what a meter reads with a lead off
MOST_OPEN_INPUT_V = 0.5
FEWEST_ROWS = 25  # that show a usual voltage
LOWEST_FULL_CELL_V = 1.0  # below it are half cells, for which a few millivolts is a reading


def voltage_dropouts(voltage_v: Floats, usual_v: float) -> Mask:
    size_v = abs(usual_v)
    voltage_v = voltage_v if usual_v > 0 else -voltage_v
    noise_v = min(OPEN_INPUT_SHARE * size_v, MOST_OPEN_INPUT_V)
    is_full_cell = size_v > LOWEST_FULL_CELL_V and len(voltage_v) >= FEWEST_ROWS
    is_low = voltage_v < noise_v if is_full_cell else voltage_v == 0
    return _sudden_flat_runs(voltage_v, is_low, max(LEAST_LEAP_V, LEAST_LEAP_SHARE * size_v), 2 * noise_v)


def temperature_dropouts(temperature_c: Floats, zero_c: float) -> Mask:
    """`zero_c` is what a zero in the file's unit has become."""
    return _sudden_flat_runs(np.abs(temperature_c - zero_c), temperature_c == zero_c, LEAST_LEAP_K, 0.0)


def _sudden_flat_runs(values: Floats, is_low: Mask, least_leap: float, most_spread: float) -> Mask:
    """The runs of low values that are flat, and far below the readings on either side."""
    if not is_low.any():
        return is_low
    known = np.flatnonzero(np.isfinite(values))
    padded, low = np.concatenate([[np.inf], values[known], [np.inf]]), is_low[known]
    edges = np.flatnonzero(np.diff(low, prepend=False, append=False)) + 1
    is_dropout = np.zeros(len(values), dtype=bool)
    if low.any() and not low.all():
        starts, ends = edges[::2], edges[1::2]
        is_sudden = np.minimum(padded[starts - 1], padded[ends]) > least_leap
        is_flat = (np.maximum.reduceat(padded, edges) - np.minimum.reduceat(padded, edges))[::2] <= most_spread
        is_dropout[known[low]] = np.repeat(is_sudden & is_flat, ends - starts)
    return is_dropout
