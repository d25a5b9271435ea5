"""Time that falls, leaps or stands still: mended where the cause is plain, and otherwise refused by its row."""

from collections.abc import Sequence

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.times.stamps import DAY_S
from bms_daemon.logs.reading.values.samples import Mask, Samples

HOUR_S = 3600.0
LONGEST_PAUSE_S = 3 * 365 * 24 * HOUR_S
CLOCK_ERROR_S = 60.0  # a computer may stamp its rows this late, or have its clock corrected by this much
SUMMER_TIME_HOURS = (2.0, 4.5)  # where clocks stand after they have been put forward
UNIX_S = (3e8, 4.2e9)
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
    if len(time_s) > 2 and (np.diff(time_s) <= 0).all():
        raise InputError(f"{samples.place(1)}: time in the column {column} runs backwards. Sort the rows oldest first.")
    is_clock = column.quantity == "clock" or column in samples.dates or UNIX_S[0] < time_s[0] < UNIX_S[1]
    time_s = _held(time_s, samples, column, is_clock=is_clock)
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
            by_step = f", or for the time in each step give {option('columns', {'step_time': column.heading})}"
            cure = f"Split the file there{'' if is_clock else by_step}."
        if time_s[row - 1] < 1000 <= 1000 * time_s[row] < 2 * time_s[row - 1]:
            cure = f"If it has a thousands mark, say which the other is with {option('decimal', 'point', 'comma')}."
        fall_s = time_s[row - 1] - time_s[row]
        raise InputError(f"{samples.place(row)}: time in the column {column} goes back by {fall_s:.6g} s. {cure}")
    samples.drop(is_astray, "whose time is out of order")


def _falls(time_s: Floats) -> Mask:
    return np.concatenate([[False], time_s[1:] < time_s[:-1]])


def _check_sheets_follow(samples: Samples, time_s: Floats) -> None:
    for first in np.searchsorted(samples.rows, list(samples.sheets)[1:], side="right"):
        if 0 < first < len(time_s) and time_s[first] < time_s[first - 1]:
            raise InputError(f"{samples.place(first)}: a second log begins. Choose one with {option('sheet', 'NAME')}.")


def _held(time_s: Floats, samples: Samples, column: Column, *, is_clock: bool) -> Floats:
    """Hold time where it slips back a little, or is zero for a row, as Neware's can be at the start of each step."""
    intervals_s, latest_s = np.diff(time_s), np.maximum.accumulate(time_s)
    lag_s = latest_s - time_s
    usual_s = np.median(intervals_s[intervals_s > 0]) if (intervals_s > 0).any() else 0.0
    is_held = (lag_s > 0) & (lag_s < (CLOCK_ERROR_S if is_clock else min(usual_s / 2, 1.0)))
    is_zero = (time_s == 0) & (lag_s > 0)
    if not (lag_s > 0)[1:][is_zero[:-1] & ~is_zero[1:]].any():  # time carries on after each
        is_held |= is_zero
    if is_held.any():
        how = (
            "drops to zero"
            if is_zero[is_held].all()
            else f"slips back by up to {lag_s[is_held & ~is_zero].max():.3g} s"
        )
        samples.notes.append(f"Time in {column} {how} at {samples.name_rows(is_held)}. It was held there.")
    return np.where(is_held, latest_s, time_s)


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


def with_pauses(time_s: Floats, clock_s: Floats, samples: Samples, column: Column) -> Floats:
    """Add each pause to the time, and list the row that follows it in `samples.pause_rows`."""
    lead_s = clock_s - time_s
    if np.ptp(lead_s) <= CLOCK_ERROR_S:
        return time_s
    # What the clock later takes back was a wrong stamp or a clock being set.
    lasting_s = np.minimum.accumulate(lead_s[::-1])[::-1]
    pauses_s = np.diff(lasting_s, prepend=lasting_s[0])
    tick_s = _longest_tick_s(time_s, clock_s)
    is_pause = pauses_s > np.maximum(max(CLOCK_ERROR_S, 2 * tick_s), 0.5 * np.diff(time_s, prepend=time_s[0]))
    is_summer_time = is_pause & may_be_summer_time(pauses_s, clock_s, 2 + tick_s)
    if is_summer_time.any():
        samples.notes.append(
            f"The wall clock gains an hour at night, at {samples.name_rows(is_summer_time)}. "
            "That was taken as the change to summer time, and not as a pause."
        )
    is_pause &= ~is_summer_time
    if not is_pause.any():
        return time_s
    samples.notes.append(
        f"The wall clock shows {pauses_s[is_pause].sum() / HOUR_S:.3g} h of pause that {column} leaves out, the "
        f"longest before {samples.place(int((pauses_s * is_pause).argmax()))}. It was added, with no charge counted. "
        f"To leave it out, give {option('columns', {'clock': 'none'})}."
    )
    samples.pause_rows = np.flatnonzero(is_pause).tolist()
    return np.asarray(time_s + np.cumsum(np.where(is_pause, pauses_s, 0)))


def may_be_summer_time(leaps_s: Floats, time_of_day_s: Floats, tolerance_s: float) -> Mask:
    hours = time_of_day_s % DAY_S / HOUR_S
    return (np.abs(leaps_s - HOUR_S) <= tolerance_s) & (hours >= SUMMER_TIME_HOURS[0]) & (hours < SUMMER_TIME_HOURS[1])


def over_midnights(clock_s: Floats, time_of_day_s: Floats) -> Floats:
    """A 24-hour clock without a date falls by hours where a pause spans midnight."""
    intervals_s = np.diff(clock_s, prepend=clock_s[0])
    is_midnight = intervals_s < -2 * HOUR_S
    if not is_midnight.any() or not 13 * HOUR_S <= time_of_day_s.max() < DAY_S:
        return clock_s
    is_midnight &= np.maximum(np.roll(intervals_s, 1), np.roll(intervals_s, -1)) < HOUR_S  # not a stray stamp
    is_midnight &= time_of_day_s > 2 * np.quantile(intervals_s, 0.99, method="lower")  # nor a step's time, restarting
    return np.asarray(clock_s + DAY_S * np.cumsum(is_midnight))


def _longest_tick_s(time_s: Floats, clock_s: Floats) -> float:
    """How long the clock can stand still: it may lack seconds, or be written once a step."""
    ticks = np.flatnonzero(np.diff(clock_s))
    return float((time_s[np.append(ticks, -1)] - time_s[np.append(0, ticks + 1)]).max())
