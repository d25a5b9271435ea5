"""Time that falls: mended where the cause is plain, and otherwise refused by its row."""

from collections.abc import Sequence

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.values.samples import Mask, Samples

HOUR_S = 3600.0
LONGEST_PAUSE_S = 3 * 365 * 24 * HOUR_S
MOST_ROWS_SKIPPED = 0.1  # beyond this share, the log is not one test with a few bad stamps


def unwrap(
    time_s: Floats, periods_s: Sequence[float], samples: Samples, column: Column, notes: list[str] | None = None
) -> Floats:
    """Undo midnights, the end of summer time, and the hours or days that a spreadsheet's format has cut off."""
    intervals_s = np.diff(time_s, prepend=time_s[0])
    if intervals_s.min() >= 0:
        return time_s
    # Past a true wrap, time does not come straight back to where it was.
    lasts = np.append(time_s[1:], -np.inf) < np.roll(time_s, 1)
    added_s = np.zeros(len(time_s))
    for period_s in periods_s:
        longest_s = min(max(2 * intervals_s.max(), 1.0), period_s / 4)
        wraps = lasts & (intervals_s + period_s >= 0) & (intervals_s + period_s <= longest_s)
        if wraps.any():
            added_s[wraps] = period_s
            (samples.notes if notes is None else notes).append(
                f"{column} goes back by {period_s / HOUR_S:g} h at {samples.name_rows(wraps)}, as a clock does. "
                "Time was carried on."
            )
    return time_s + np.cumsum(added_s)


def without_setting(clock_s: Floats, samples: Samples, column: Column) -> Floats:
    """A logger without a battery for its clock starts in 1970 or 2000, and leaps to today once it is told the time."""
    if np.ptp(clock_s) <= LONGEST_PAUSE_S or len(clock_s) < 3:
        return clock_s
    intervals_s = np.diff(clock_s, prepend=clock_s[0])
    is_set = intervals_s > LONGEST_PAUSE_S
    if not is_set.any() or intervals_s.min() < -LONGEST_PAUSE_S:
        return clock_s
    samples.notes.append(
        f"{column} leaps by years at {samples.name_rows(is_set)}. That was taken as the clock being set."
    )
    return np.asarray(clock_s - np.cumsum(np.where(is_set, intervals_s - np.median(intervals_s[1:]), 0)))


def repair(samples: Samples, column: Column, clock_s: Floats | None, options: ReadOptions) -> None:
    """Make the column's values never fall."""
    time_s = samples.values[column]
    if not _falls(time_s).any():
        return
    _check_sheets_follow(samples, time_s)
    if _is_newest_first(time_s):
        raise InputError(f"{samples.place(1)}: time in the column {column} runs backwards. Sort the rows oldest first.")
    time_s = _without_dropouts(time_s, samples, column)
    time_s = _without_jitter(time_s, samples, column)
    if clock_s is not None:
        time_s = _bridged_by_clock(time_s, clock_s, samples, column)
    samples.values[column] = time_s
    if not (falls := _falls(time_s)).any():
        return
    is_astray = _astray(time_s)
    can_skip = is_astray.sum() <= max(1, MOST_ROWS_SKIPPED * len(time_s))
    if not (options.skip_bad_rows and can_skip):
        row = int(falls.argmax())
        cure = f"Mend the row, or give {option('skip_bad_rows', True)}."
        if not can_skip:
            cure = (
                "Split the file there, or for the time in each step give "
                f"{option('columns', {'step_time': column.heading})}."
            )
        fall_s = time_s[row - 1] - time_s[row]
        raise InputError(f"{samples.place(row)}: time in the column {column} goes back by {fall_s:.6g} s. {cure}")
    samples.notes.append(f"Left out {samples.name_rows(is_astray)}, whose time is out of order.")
    samples.keep(~is_astray)


def _falls(time_s: Floats) -> Mask:
    return np.concatenate([[False], time_s[1:] < time_s[:-1]])


def _check_sheets_follow(samples: Samples, time_s: Floats) -> None:
    for first in np.searchsorted(samples.rows, list(samples.sheets)[1:], side="right"):
        if 0 < first < len(time_s) and time_s[first] < time_s[first - 1]:
            raise InputError(f"{samples.place(first)}: a second log begins. Choose one with {option('sheet', 'NAME')}.")


def _is_newest_first(time_s: Floats) -> bool:
    return len(time_s) > 2 and bool((np.diff(time_s) <= 0).all())


def _without_dropouts(time_s: Floats, samples: Samples, column: Column) -> Floats:
    """Some Neware exports give the first row of each step a time of zero, and carry on rightly after it."""
    is_zero = (time_s == 0) & (np.maximum.accumulate(time_s) > 0)
    sound = np.flatnonzero(~is_zero)
    following = np.searchsorted(sound, np.flatnonzero(is_zero))
    before_s, after_s = time_s[sound[following - 1]], time_s[sound[np.minimum(following, len(sound) - 1)]]
    if not is_zero.any() or (after_s < before_s).any():
        return time_s
    samples.notes.append(
        f"Time in {column} drops to zero at {samples.name_rows(is_zero)}. "
        "Such a row was given the time of the one before."
    )
    mended_s = time_s.copy()
    mended_s[is_zero] = before_s
    return mended_s


def _without_jitter(time_s: Floats, samples: Samples, column: Column) -> Floats:
    intervals_s = np.diff(time_s)
    if not (intervals_s > 0).any():
        return time_s
    latest_s = np.maximum.accumulate(time_s)
    lag_s = latest_s - time_s
    is_jitter = (lag_s > 0) & (lag_s < min(0.5 * np.median(intervals_s[intervals_s > 0]), 1.0))
    if is_jitter.any():
        samples.notes.append(
            f"Time in {column} slips back by up to {lag_s[is_jitter].max():.3g} s at {samples.name_rows(is_jitter)}. "
            "It was held there."
        )
    return np.where(is_jitter, latest_s, time_s)


def _bridged_by_clock(time_s: Floats, clock_s: Floats, samples: Samples, column: Column) -> Floats:
    """Where the test's time starts again or leaps and the wall clock runs on, the clock gives the interval."""
    falls = _falls(time_s)
    intervals_s, clock_intervals_s = np.diff(time_s, prepend=time_s[0]), np.diff(clock_s, prepend=clock_s[0])
    if not falls.any() or (clock_intervals_s[falls] < 0).any():
        return time_s
    leaps = (np.roll(falls, 1) | np.roll(falls, -1)) & (intervals_s > clock_intervals_s + 2) & (clock_intervals_s >= 0)
    samples.notes.append(
        f"Time in {column} goes back at {samples.name_rows(falls)}. The wall clock was followed there."
    )
    shifts_s = np.where(falls | leaps, clock_intervals_s - intervals_s, 0)
    return np.maximum.accumulate(time_s + np.cumsum(shifts_s))


def _astray(time_s: Floats) -> Mask:
    """Rows to drop so that time never falls: single stamps that lie ahead, and then all that lie behind."""
    padded_s = np.concatenate([[-np.inf], time_s, [np.inf, np.inf]])
    is_ahead = (time_s > padded_s[2:-1]) & (time_s > padded_s[3:]) & (padded_s[2:-1] >= padded_s[:-3])
    return is_ahead | (time_s < np.maximum.accumulate(np.where(is_ahead, -np.inf, time_s)))
