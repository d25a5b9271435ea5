"""What the current and the voltage show by themselves: stray readings, the working current, and held voltages."""

from dataclasses import replace

import numpy as np

from bms_daemon.logs.gaps import GAP_RATIO, GAP_S
from bms_daemon.logs.log import Floats, Log, rows_of
from bms_daemon.results.runs import Mask

MOST_ROWS_SORTED = 500_000
HELD_SHARE = 0.0015  # of the voltage: how closely a cycler holds it
LEAST_TAPER = 0.02  # a fall of current, as a share, that noise does not explain
STRAY_RATIO = 10.0  # to the current that all but a hundredth of the loaded rows stay below
STRAY_RESPONSE = 0.002  # of the voltage


def without_stray_currents(log: Log) -> Log:
    """A huge current that leaves the voltage where it was is a logger's marker, such as 3276.7 A."""
    size_a = np.abs(log.current_a)
    loaded_a = _thinned(size_a[size_a > 0])
    if not len(loaded_a):
        return log
    is_huge = size_a > STRAY_RATIO * np.quantile(loaded_a, 0.99)
    rows = np.flatnonzero(is_huge[1:-1] & ~is_huge[:-2] & ~is_huge[2:]) + 1
    before_v = log.voltage_v[rows - 1]
    rows = rows[~(np.abs(log.voltage_v[rows] - before_v) > STRAY_RESPONSE * np.abs(before_v))]
    if not len(rows):
        return log
    current_a = log.current_a.copy()
    current_a[rows] = current_a[rows - 1]
    note = (
        f"{len(rows):,} lone row(s) have a huge current that the voltage does not follow, the first "
        f"{log.current_a[rows[0]]:.5g} A at {log.time_s[rows[0]]:.0f} s. The current before each was used."
    )
    return replace(log, current_a=current_a, notes=(*log.notes, note))


def without_blind_rows(log: Log) -> Log:
    """A long run of rows with no voltage and exactly no current may hide a load, so it is judged as a hole is."""
    is_blind = np.isnan(log.voltage_v) & (log.current_a == 0)
    if not is_blind.any() or np.isnan(log.voltage_v).mean() > 0.5:  # or the voltage is only logged now and then
        return log
    starts, ends = np.flatnonzero(np.diff(is_blind, prepend=False, append=False)).reshape(-1, 2).T
    is_long = (ends - starts >= GAP_RATIO) & (log.time_s[ends - 1] - log.time_s[starts] > GAP_S)
    is_blind[is_blind] = np.repeat(is_long & (starts > 0) & (ends < len(is_blind)), ends - starts)
    if not is_blind.any():
        return log
    note = (
        f"Left out {np.count_nonzero(is_blind):,} rows from {log.time_s[is_blind.argmax()]:.0f} s, "
        "where both current and voltage drop out."
    )
    rows = np.flatnonzero(~is_blind)
    gap_rows = tuple(np.searchsorted(rows, log.gap_rows).tolist())
    labels = None if log.labels is None else log.labels[rows]
    return replace(rows_of(log, rows), gap_rows=gap_rows, labels=labels, notes=(*log.notes, note))


def filled_voltage(log: Log) -> Floats:
    is_blank = np.isnan(log.voltage_v)
    if not is_blank.any() or is_blank.all():
        return log.voltage_v
    voltage_v = log.voltage_v.copy()
    voltage_v[is_blank] = np.interp(log.time_s[is_blank], log.time_s[~is_blank], voltage_v[~is_blank])
    return voltage_v


def working_current_a(current_a: Floats, interval_s: Floats) -> float:
    """A quarter of all the charge moves at less than this, so neither pulses nor long rests sway it."""
    size_a, weight_s = np.abs(_thinned(current_a)), _thinned(interval_s)
    order = np.argsort(size_a)
    # A hole in the log must not outweigh the rows around it.
    moved = np.cumsum((size_a * np.minimum(weight_s, np.quantile(weight_s, 0.99, method="higher")))[order])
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


def _thinned(values: Floats) -> Floats:
    return values[:: 1 + len(values) // MOST_ROWS_SORTED]
