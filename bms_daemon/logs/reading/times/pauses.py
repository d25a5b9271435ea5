"""Pauses in a test, during which its own time stands still and only the wall clock runs."""

import numpy as np

from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.times.faults import HOUR_S
from bms_daemon.logs.reading.times.stamps import DAY_S
from bms_daemon.logs.reading.values.samples import Samples

SHORTEST_PAUSE_S = 60.0  # less may be a computer that stamps its rows late
SUMMER_TIME_HOURS = (2.0, 4.5)  # where clocks stand after they have been put forward


def with_pauses(time_s: Floats, clock_s: Floats, samples: Samples, column: Column) -> Floats:
    """Add each pause to the time, and list the row that follows it in `samples.pause_rows`."""
    lead_s = clock_s - time_s
    if np.ptp(lead_s) <= SHORTEST_PAUSE_S:
        return time_s
    # What the clock later takes back was a wrong stamp or a clock being set.
    lasting_s = np.minimum.accumulate(lead_s[::-1])[::-1]
    pauses_s = np.diff(lasting_s, prepend=lasting_s[0])
    tick_s = _longest_tick_s(time_s, clock_s)
    is_pause = pauses_s > np.maximum(max(SHORTEST_PAUSE_S, 2 * tick_s), 0.5 * np.diff(time_s, prepend=time_s[0]))
    hours = clock_s % DAY_S / HOUR_S
    is_summer_time = is_pause & (np.abs(pauses_s - HOUR_S) <= 2 + tick_s)
    is_summer_time &= (hours >= SUMMER_TIME_HOURS[0]) & (hours < SUMMER_TIME_HOURS[1])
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
