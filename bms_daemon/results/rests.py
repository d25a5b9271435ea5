"""The largest current that is a rest."""

import numpy as np

from bms_daemon.logs.log import Floats, Log, Polls
from bms_daemon.logs.runs import MOST_ROWS_SORTED, Mask, changes, last_rows, spread

HELD_SHARE = 0.0015  # of the voltage: how closely a cycler holds it
# Shares of the working current:
QUIET_SHARE = 0.1  # nothing above is a rest
MOST_OFFSET_SHARE = 0.05
DRIFT_SHARE = 0.005  # how far an offset wanders from one rest to the next
ZERO_SHARE = 0.0005  # where rests are logged as exact zeros
NOISE_BAND = 5.0  # times the median change between rows, which is about one sigma
# A slow step:
SLOW_CHARGE_SHARE = 0.02  # of the most that was moved at a stretch
SLOW_VOLTAGE_SHARE = 0.01  # of the span of voltage, in each half of its time
SUSTAINED_SHARE = 0.2  # of the first half's change in the second, by when relaxation has died away


def find_rest_current_a(log: Log, voltage_v: Floats, working_a: float, span_v: float) -> float:
    """The most that the meter reads when nothing flows, which is less than any slow step's current."""
    time_s, current_a = log.time_s, log.current_a
    is_quiet = np.abs(current_a) < QUIET_SHARE * working_a
    is_slow, slowest_a = _slow_steps(is_quiet, time_s, current_a, voltage_v, span_v)
    is_quiet &= ~_tails_of_holds(is_quiet, current_a, voltage_v) & ~is_slow
    return min(_offset_and_noise_a(is_quiet, current_a, log.polls, working_a), slowest_a / 2)


def _offset_and_noise_a(is_quiet: Mask, current_a: Floats, polls: Polls | None, working_a: float) -> float:
    rows = np.flatnonzero(is_quiet[1:] & is_quiet[:-1])[:: 1 + len(current_a) // MOST_ROWS_SORTED] + 1
    if not len(rows):
        return ZERO_SHARE * working_a
    quiet_a = current_a[rows]
    if np.mean(quiet_a == 0) > 0.9:
        return ZERO_SHARE * working_a
    changes_a = np.abs(quiet_a - current_a[rows - 1])
    if polls is not None:  # a mean of many samples is that much less noisy than one
        changes_a /= np.sqrt(np.mean(1 / np.maximum(polls[[rows, rows - 1]], 1), axis=0))
    noise_a = NOISE_BAND * float(np.median(changes_a))
    # A slow step is quiet too, so the offset is looked for among the smallest currents.
    offset_a = abs(float(np.median(quiet_a[np.abs(quiet_a) <= np.quantile(np.abs(quiet_a), 0.05) + noise_a])))
    offset_a = 1.25 * offset_a if offset_a <= MOST_OFFSET_SHARE * working_a else 0.0
    return min(max(offset_a + noise_a, DRIFT_SHARE * working_a), QUIET_SHARE * working_a)


def _slow_steps(
    is_quiet: Mask, time_s: Floats, current_a: Floats, voltage_v: Floats, span_v: float
) -> tuple[Mask, float]:
    """Quiet rows whose voltage keeps moving as their current would drive it, and the least such current."""
    way = (current_a > 0).astype(np.int8) - (current_a < 0)
    starts = np.flatnonzero(changes(way) | changes(is_quiet))
    lasts = last_rows(starts, len(way))
    size_a = np.abs(np.add.reduceat(current_a, starts)) / (lasts + 1 - starts)
    moved = size_a * (time_s[lasts] - time_s[starts])
    middles = np.clip(np.searchsorted(time_s, (time_s[starts] + time_s[lasts]) / 2), starts, lasts)
    first_v = way[starts] * (voltage_v[starts] - voltage_v[middles])
    second_v = way[starts] * (voltage_v[middles] - voltage_v[lasts])
    is_slow = is_quiet[starts] & (moved > SLOW_CHARGE_SHARE * moved.max())
    is_slow &= (np.minimum(first_v, second_v) > SLOW_VOLTAGE_SHARE * span_v) & (second_v > SUSTAINED_SHARE * first_v)
    return spread(is_slow, starts, len(way)), float(size_a[is_slow].min(initial=np.inf))


def _tails_of_holds(is_quiet: Mask, current_a: Floats, voltage_v: Floats) -> Mask:
    """Quiet rows that the current sank into by degrees, and in which the voltage has not moved since."""
    starts = np.flatnonzero(changes(is_quiet))
    before = np.maximum(starts - 1, 0)
    is_gradual = is_quiet[starts] & (starts > 0) & (3 * np.abs(current_a[starts]) > np.abs(current_a[before]))
    is_tail = spread(is_gradual, starts, len(is_quiet))
    counts = (last_rows(starts, len(is_quiet)) + 1 - starts)[is_gradual]
    is_tail[is_tail] = are_level(voltage_v[is_tail], np.repeat(voltage_v[before[is_gradual]], counts))
    return is_tail


def are_level(first_v: Floats, second_v: Floats) -> Mask:
    return np.abs(first_v - second_v) <= HELD_SHARE * np.maximum(np.abs(first_v), 1.0)
