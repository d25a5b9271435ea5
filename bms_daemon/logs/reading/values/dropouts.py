"""Numbers that stand for no reading. A true extreme is reached by degrees or under load, and a dropout in one leap."""

import numpy as np

from bms_daemon.logs.gaps import IDLE_SHARE
from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.values.samples import Mask
from bms_daemon.logs.runs import flagged_runs

LEAST_LEAP_V = 0.1
LEAST_LEAP_SHARE = 0.25  # of the usual voltage
LEAST_LEAP_K = 3.0
OPEN_INPUT_SHARE = 0.01  # of the usual voltage: what a meter reads with a lead off
MOST_OPEN_INPUT_V = 0.5
FEWEST_ROWS = 25  # that show a usual voltage
LOWEST_FULL_CELL_V = 1.0  # below it are half cells, for which a few millivolts is a reading
OPEN_THERMISTOR_C = -40.0  # an open input stands still at the foot of its range, which is this or lower
SHORTED_THERMISTOR_C = 85.0  # and a shorted one at the top
LEAST_LEAP_TO_END_K = 10.0


def voltage_dropouts(voltage_v: Floats, usual_v: float) -> Mask:
    size_v = abs(usual_v)
    voltage_v = voltage_v if usual_v > 0 else -voltage_v
    noise_v = min(OPEN_INPUT_SHARE * size_v, MOST_OPEN_INPUT_V)
    is_full_cell = size_v > LOWEST_FULL_CELL_V and len(voltage_v) >= FEWEST_ROWS
    is_low = voltage_v < noise_v if is_full_cell else voltage_v == 0
    return _sudden_flat_runs(voltage_v, is_low, max(LEAST_LEAP_V, LEAST_LEAP_SHARE * size_v), 2 * noise_v)


def voltage_excursions(voltage_v: Floats, usual_v: float, current_a: Floats) -> Mask:
    """Rows in which the voltage leaps far away and back, and the current is not the cause.

    The further it goes, the less the current can explain: any change of it, then only a load that ends as the voltage
    comes back, and at twice the usual voltage nothing.
    """
    is_lost = np.zeros(len(voltage_v), dtype=bool)
    if not abs(usual_v) > LOWEST_FULL_CELL_V or len(voltage_v) < FEWEST_ROWS:
        return is_lost
    if max(np.fmax.reduce(voltage_v) - usual_v, usual_v - np.fmin.reduce(voltage_v)) <= LEAST_LEAP_SHARE * abs(usual_v):
        return is_lost
    known = np.flatnonzero(np.isfinite(voltage_v))
    shares = voltage_v[known] / usual_v - 1
    idle_a = IDLE_SHARE * float(np.quantile(np.abs(current_a[:: len(current_a) // 10_000 + 1]), 0.99, method="lower"))
    for least in (LEAST_LEAP_SHARE, 0.5, 1.0):
        is_far = shares > least if least == 1 else np.abs(shares) > least
        firsts, ends = flagged_runs(is_far)
        lasts = ends - 1
        before, after = shares[np.maximum(firsts - 1, 0)], shares[np.minimum(lasts + 1, len(shares) - 1)]
        leaps_in, leaps_out = (
            np.abs(leap) > LEAST_LEAP_SHARE for leap in (shares[firsts] - before, shares[lasts] - after)
        )
        if least == 1:  # it may also start or end the log
            is_false = (leaps_in | (firsts == 0)) & (leaps_out | (lasts == len(shares) - 1)) & (leaps_in | leaps_out)
        else:
            # A row more on either side, since the current and the voltage may not be sampled together.
            at_start_a, at_end_a = (
                current_a[np.clip(rows[:, None] + np.arange(-2, 2), 0, len(current_a) - 1)]
                for rows in (known[firsts], known[lasts] + 1)
            )
            if least == LEAST_LEAP_SHARE:
                is_caused = ~_is_steady(at_start_a, idle_a) | ~_is_steady(at_end_a, idle_a)
            else:
                is_caused = np.abs(at_end_a[:, 2:]).min(axis=1) < np.abs(at_end_a[:, :2]).max(axis=1) / 2 - idle_a
            is_false = leaps_in & leaps_out & (np.abs(after - before) < LEAST_LEAP_SHARE / 2) & ~is_caused
        is_lost[known[is_far]] |= np.repeat(is_false, lasts - firsts + 1)
    return is_lost


def _is_steady(currents_a: Floats, idle_a: float) -> Mask:
    return np.asarray(np.ptp(currents_a, axis=1) <= idle_a + 0.1 * np.abs(currents_a).max(axis=1))


def temperature_dropouts(temperature_c: Floats, zero_c: float) -> Mask:
    """Leaps to zero, or to an end of the probe's range. `zero_c` is what a zero in the file's unit has become."""
    is_lost = _sudden_flat_runs(np.abs(temperature_c - zero_c), temperature_c == zero_c, LEAST_LEAP_K, 0.0)
    for margin_k in (temperature_c - OPEN_THERMISTOR_C, SHORTED_THERMISTOR_C - temperature_c):
        is_lost = is_lost | _sudden_flat_runs(margin_k, margin_k < 0.5, LEAST_LEAP_TO_END_K, 0.5)
    return is_lost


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
