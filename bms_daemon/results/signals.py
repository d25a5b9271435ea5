"""What the current and the voltage show by themselves: the working current, and held voltages."""

import numpy as np

from bms_daemon.logs.log import Floats, Log, Polls
from bms_daemon.logs.strays import thinned
from bms_daemon.results.runs import Mask

HELD_SHARE = 0.0015  # of the voltage: how closely a cycler holds it
LEAST_TAPER = 0.02  # a fall of current, as a share, that noise does not explain


def filled_voltage(log: Log) -> Floats:
    is_blank = np.isnan(log.voltage_v)
    if not is_blank.any() or is_blank.all():
        return log.voltage_v
    voltage_v = log.voltage_v.copy()
    voltage_v[is_blank] = np.interp(log.time_s[is_blank], log.time_s[~is_blank], voltage_v[~is_blank])
    return voltage_v


def working_current_a(current_a: Floats, poll_s: Floats, polls: Polls | None) -> float:
    """A quarter of all the charge moves at less than this, so neither pulses nor long rests sway it."""
    size_a, weight_s = np.abs(thinned(current_a)), thinned(poll_s)
    order = np.argsort(size_a)
    # A hole in the log must not outweigh the rows around it.
    weight_s = np.minimum(weight_s, np.quantile(weight_s, 0.99, method="higher"))
    if polls is not None:
        weight_s *= thinned(np.maximum(polls, 1.0))
    moved = np.cumsum((size_a * weight_s)[order])
    return float(size_a[order[np.searchsorted(moved, moved[-1] / 4)]] if moved[-1] else size_a.max())


def find_tapers(current_a: Floats, voltage_v: Floats, rest_a: float) -> Mask:
    """The rows that end an interval in which the current fell away under a held voltage, or began to."""
    size_a = np.abs(current_a)
    falls = np.zeros(len(size_a), dtype=bool)
    falls[1:] = (size_a[1:] < (1 - LEAST_TAPER) * size_a[:-1]) & (size_a[1:] > rest_a)
    falls[1:] &= (current_a[1:] > 0) == (current_a[:-1] > 0)
    rows = np.flatnonzero(falls)
    is_held = np.zeros(len(size_a) + 1, dtype=bool)
    is_held[rows] = are_level(voltage_v[rows], voltage_v[rows - 1])
    # One fall alone is a step to a lower current.
    return np.asarray(falls & (is_held[1:] | (is_held[:-1] & np.roll(falls, 1))))


def are_level(first_v: Floats, second_v: Floats) -> Mask:
    return np.abs(first_v - second_v) <= HELD_SHARE * np.maximum(np.abs(first_v), 1.0)
