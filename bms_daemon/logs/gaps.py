"""Intervals in which nothing was logged, so that nobody knows what flowed."""

import numpy as np
from numpy.typing import NDArray

from bms_daemon.logs.log import Floats, Log, Polls

LONG_GAP_NOTE = "A long gap ends under load"  # how the reader begins its remark on one
GAP_S = 20.0
GAP_RATIO = 10.0  # to the longer of the intervals on either side
LOADED_SHARE = 0.02  # of the log's largest current
SAME_CURRENT = 0.02  # a share


def find_gaps(log: Log) -> NDArray[np.bool_]:
    """Mark each row that ends an interval far longer than those around it, or that the log calls unobserved."""
    gaps = _ends_long_interval(log.time_s, log.polls)
    gaps[[row for row in log.gap_rows if row]] = True
    return gaps


def per_poll(interval_s: Floats, polls: Polls | None) -> Floats:
    """How far apart the samples were in each interval. That, and not how far apart the rows are, shows a gap."""
    return interval_s if polls is None else interval_s / np.maximum(polls, 1)


def uncounted_rows(time_s: Floats, current_a: Floats, polls: Polls | None = None) -> NDArray[np.intp]:
    """The rows that end a gap, but for those with one load on both sides: a cycler may log a step that sparsely."""
    rows = np.flatnonzero(_ends_long_interval(time_s, polls))
    size_a = np.abs(current_a[rows])
    is_same = np.abs(current_a[rows] - current_a[rows - 1]) <= SAME_CURRENT * size_a
    return np.compress(~(is_same & (size_a > LOADED_SHARE * max(current_a.max(), -current_a.min()))), rows)


def _ends_long_interval(time_s: Floats, polls: Polls | None) -> NDArray[np.bool_]:
    dt_s = np.diff(time_s, prepend=time_s[0])
    gaps = dt_s > GAP_S
    if gaps.any():
        dt_s = per_poll(dt_s, polls)
        moving = np.flatnonzero(dt_s > 0)
        padded_s = np.r_[0.0, dt_s[moving], 0.0]
        gaps[moving] &= dt_s[moving] > GAP_RATIO * np.maximum(padded_s[:-2], padded_s[2:])
    return gaps
