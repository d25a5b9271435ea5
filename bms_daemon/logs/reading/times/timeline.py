"""One time in seconds that never falls, from whichever of total time, step time and wall clock a log has."""

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns import units
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.columns.vocabulary import PLAIN_TIME_RANK
from bms_daemon.logs.reading.times.faults import (
    HOUR_S,
    UNIX_S,
    may_be_summer_time,
    over_midnights,
    repair,
    unwrap,
    with_pauses,
    without_setting,
)
from bms_daemon.logs.reading.times.stamps import DAY_S, days_of
from bms_daemon.logs.reading.values.samples import Mask, Samples

SERIAL_DAYS = (29221, 73051)  # 1980 to 2100, as spreadsheets count
_FINE_UNITS = (units.MILLISECOND, units.MICROSECOND, units.NANOSECOND)
_MISTAKEN_UNITS = (units.MILLISECOND, units.MICROSECOND, units.MINUTE, units.HOUR, units.DAY)


def build_time(samples: Samples, column: Column, options: ReadOptions, *, adds_pauses: bool) -> Floats:
    """May drop rows from `samples`, if the options allow it."""
    values = samples.values[column]
    if column not in samples.stamped:
        column.check_unit()
    if column.quantity == "clock" or column in samples.dates or _is_time_of_day(samples, column):
        samples.values[column] = _from_wall_clock(samples, column, options)
    else:
        clock_s = _second_opinion(samples, column, options)
        elapsed_s = _in_seconds(values, samples, column, clock_s)
        if column.quantity == "step_time" or _restarts_with_steps(elapsed_s, samples, column, clock_s):
            pauses = "" if clock_s is None else ", with any pauses that the wall clock shows"
            samples.notes.append(f"Time in {column} starts again at each step, so the steps were added up{pauses}.")
            elapsed_s = _steps_added_up(elapsed_s, _step_changes(samples, "step"), clock_s)
        elif column in samples.stamped:
            elapsed_s = unwrap(elapsed_s, (DAY_S, HOUR_S), samples, column)
        samples.values[column] = elapsed_s
        rows = samples.rows
        repair(samples, column, clock_s, options)
        if adds_pauses and clock_s is not None:
            clock_s = clock_s if samples.rows is rows else clock_s[np.isin(rows, samples.rows)]
            samples.values[column] = with_pauses(samples.values[column], clock_s, samples, column)
    time_s = samples.values[column]
    if len(time_s) > 2 and time_s[-1] == time_s[0]:
        raise InputError(
            f"time stands still in the column {column}. Give another with {option('columns', {'time': 'HEADING'})}."
        )
    return time_s


def _date_beside(samples: Samples) -> Floats | None:
    """The dates of a clock column that has no time of day."""
    dates = (samples.dates[clock] for clock in samples.layout.of("clock") if samples.is_date_alone(clock))
    return next((_held_over(days, np.isfinite(days)) for days in dates if np.isfinite(days).any()), None)


def _held_over(values: Floats, is_sound: Mask) -> Floats:
    """Each value that is not sound becomes the last that was, or at the start the first that will be."""
    if is_sound.all():
        return values
    return np.asarray(values[np.maximum.accumulate(np.where(is_sound, np.arange(len(values)), is_sound.argmax()))])


def _is_time_of_day(samples: Samples, column: Column) -> bool:
    values = samples.values[column]
    could_be = column in samples.stamped and column.rank == PLAIN_TIME_RANK and values.max() < DAY_S
    return could_be and not samples.layout.cycler and (_date_beside(samples) is not None or values[0] >= HOUR_S)


def _from_wall_clock(samples: Samples, column: Column, options: ReadOptions) -> Floats:
    if column.quantity == "clock" and column in samples.dates and not samples.values[column].any():
        raise InputError(
            f"the column {column} has dates but no time of day. "
            f"Give another with {option('columns', {'time': 'HEADING'})}."
        )
    samples.values[column] = without_setting(_clock_seconds(samples, column, options, samples.notes), samples, column)
    repair(samples, column, None, options)
    time_s = samples.values[column]
    # Rounding takes away what is left of the large numbers that a clock is made of.
    return _spread_repeats(np.round(time_s - time_s[0], 6), samples, column)


def _clock_seconds(samples: Samples, column: Column, options: ReadOptions, notes: list[str]) -> Floats:
    values = samples.values[column]
    dates = samples.dates.get(column, _date_beside(samples) if column in samples.stamped else None)
    if dates is not None:
        clock_s = DAY_S * days_of(dates, values, column, options.date_order, samples.has_dotted_dates, notes) + values
        _note_spring_forward(clock_s, values, samples, notes)
        return unwrap(clock_s, (HOUR_S, DAY_S / 2), samples, column, notes)
    if column in samples.stamped:
        _check_two_fields(samples, column)
        return unwrap(values, (DAY_S, DAY_S / 2, HOUR_S), samples, column, notes)
    unit = None if column.unit_is_given else _unit_of_a_date(values, column)
    if column.unit is None and unit is None:
        notes.append(_taken_as_seconds(column))
    if unit == units.DAY:
        return np.round(unit.convert(values), 3)
    return unit.convert(values) if unit else values


def _note_spring_forward(clock_s: Floats, time_of_day_s: Floats, samples: Samples, notes: list[str]) -> None:
    intervals_s = np.diff(clock_s, prepend=clock_s[0])
    usual_s = float(np.median(intervals_s))
    is_ambiguous = may_be_summer_time(intervals_s - usual_s, time_of_day_s, usual_s)
    if usual_s < HOUR_S / 4 and is_ambiguous.any():
        notes.append(
            f"The clock jumps an hour at night, at {samples.name_rows(is_ambiguous)}. That was taken as a gap; "
            "if it is the change to summer time, use a column of elapsed time."
        )


def _unit_of_a_date(values: Floats, column: Column) -> units.Unit | None:
    """A date that is written as a number shows its unit by its size."""
    first, interval = values[0], np.ptp(values) / max(len(values) - 1, 1)
    is_date = column.quantity == "clock" and "stamp" not in column.heading.casefold()
    if SERIAL_DAYS[0] < first < SERIAL_DAYS[1] and 0 < interval < (0.05 if is_date else 9e-4):
        return units.DAY
    return next((unit for unit in (units.SECOND, *_FINE_UNITS) if UNIX_S[0] < unit.convert(first) < UNIX_S[1]), None)


def _second_opinion(samples: Samples, time: Column, options: ReadOptions) -> Floats | None:
    """The wall clock, if the log has one that can be read without doubt."""
    if samples.layout.of("boot"):  # a simulation's time outruns the wall clock
        return None
    for clock in samples.layout.of("clock"):
        if samples.is_date_alone(clock) or np.isnan(samples.values[clock]).all():
            continue
        if samples.layout.is_plain:
            samples.notes.append(
                f"{clock} was passed over, so a pause that only it shows is not added: a plain log's time is taken as "
                f"it stands. To use it in its place, give {option('columns', {'clock': clock.heading})}."
            )
            return None
        clock_s = _read_clock(samples, clock, options)
        if clock_s is not None and (not clock.is_guess or _keeps_time(samples.values[time], clock_s)):
            return without_setting(clock_s, samples, clock)
        samples.unused.append(clock)
    return None


def _read_clock(samples: Samples, clock: Column, options: ReadOptions) -> Floats | None:
    is_sound = np.isfinite(samples.values[clock]) & np.isfinite(samples.dates.get(clock, 0.0))
    if not is_sound.any():
        return None
    for arrays in (samples.values, samples.dates):
        if clock in arrays:
            arrays[clock] = _held_over(arrays[clock], is_sound)
    values = samples.values[clock]
    if not values.any() or not (clock in samples.stamped or _unit_of_a_date(values, clock)):
        return None
    try:
        clock_s = _clock_seconds(samples, clock, options, [])
    except InputError as error:
        samples.notes.append(f"The wall clock was not used, so a pause would not show: {error}")
        return None
    if not is_sound.all():
        samples.notes.append(f"{clock} has no time in {samples.name_rows(~is_sound)}. The other rows' was used.")
    is_dated = clock in samples.dates or clock not in samples.stamped or _date_beside(samples) is not None
    return clock_s if is_dated else over_midnights(clock_s, values)


def _keeps_time(elapsed_s: Floats, clock_s: Floats) -> bool:
    """Whether a column that only looks like a clock is one: it runs at the log's pace, and does not start again."""
    pace = _pace(elapsed_s, clock_s)
    return pace is not None and 0.8 < pace < 1.25 and (clock_s < np.maximum.accumulate(clock_s)).mean() < 0.25


def _in_seconds(values: Floats, samples: Samples, column: Column, clock_s: Floats | None) -> Floats:
    """The wall clock overrules a heading: some Digatron exports say seconds and hold milliseconds."""
    if column.unit_is_given:
        return values
    pace = _pace(values, clock_s) if clock_s is not None else None
    if pace is None:
        _check_two_fields(samples, column)
    elif 0.8 < pace < 1.25:
        return values
    unit = None
    if pace is not None:
        unit = next((unit for unit in _MISTAKEN_UNITS if 0.9 < unit.convert(1.0) / pace < 1.1), None)
    elif column not in samples.stamped and not samples.layout.cycler:
        unit = _unit_of_a_date(values, column)
    if unit and unit != units.SECOND:
        reason = "the size of its values" if pace is None else "the wall clock"
        samples.notes.append(f"{column} was multiplied by {unit.convert(1.0):g} to give seconds, going by {reason}.")
        return unit.convert(values)
    if pace is not None and not 0.5 < pace < 2:
        samples.notes.append(f"The wall clock runs {pace:.3g} times as fast as {column}, which was used.")
    elif unit is None and column.unit is None and column not in samples.stamped:
        samples.notes.append(_taken_as_seconds(column))
    return values


def _taken_as_seconds(column: Column) -> str:
    cure = option("units", {column.quantity: "UNIT"})
    return f"{column} has no unit and was taken as seconds. If it is not, give {cure}."


def _check_two_fields(samples: Samples, column: Column) -> None:
    if samples.stamped.get(column):
        raise InputError(
            f"times such as 12:30 in the column {column} may be minutes and seconds, or hours and minutes. "
            f"Give {option('units', {column.quantity: 'mm:ss'})} or {option('units', {column.quantity: 'hh:mm'})}."
        )


def _pace(values: Floats, clock_s: Floats) -> float | None:
    """Clock seconds for each of the column's, as the median over stretches, so that pauses do not count."""
    advance = np.concatenate([[0.0], np.cumsum(np.maximum(np.diff(values), 0))])
    clock_s = np.maximum.accumulate(clock_s)
    ticks_s = np.diff(np.unique(clock_s))
    if len(ticks_s) < 3:
        return None
    edges = np.unique(
        np.searchsorted(clock_s, np.unique(clock_s)[1:][:: max(min(20, len(ticks_s) - 1), len(ticks_s) // 200)])
    )
    rise = np.diff(advance[edges])
    return float(np.median(np.diff(clock_s[edges])[rise > 0] / rise[rise > 0])) if rise.any() else None


def _step_changes(samples: Samples, *quantities: str) -> Mask | None:
    labels = [values for column, values in samples.values.items() if column.quantity in quantities]
    return np.logical_or.reduce([np.diff(values) != 0 for values in labels]) if labels else None


def _restarts_with_steps(elapsed_s: Floats, samples: Samples, column: Column, clock_s: Floats | None) -> bool:
    """Neware calls the time in the step just "Time", and Gamry's may start again with each curve."""
    falls = np.flatnonzero(np.diff(elapsed_s) < 0)
    if column.rank != PLAIN_TIME_RANK or samples.layout.has_own_names or not len(falls):
        return False
    after = np.minimum(falls + 2, len(elapsed_s) - 1)
    if np.mean(elapsed_s[after] >= elapsed_s[falls]) > 0.5:  # single stamps went astray, and time carried on
        return False
    changes = _step_changes(samples, "step", "state")
    if samples.layout.cycler in ("Neware", "Gamry") or samples.layout.indent:
        return True
    return changes is not None and bool(changes[falls].all()) and bool(changes.sum() <= 2 * len(falls))


def _steps_added_up(step_time_s: Floats, changes: Mask | None, clock_s: Floats | None) -> Floats:
    """A step starts where the last one ended, unless the wall clock shows a pause between them."""
    is_start = np.diff(step_time_s) < 0
    starts = np.flatnonzero(is_start if changes is None else is_start | changes) + 1
    offsets_s = np.zeros(len(step_time_s))
    offsets_s[starts] = step_time_s[starts - 1]
    if clock_s is not None:
        pauses_s = clock_s[starts] - clock_s[starts - 1] - step_time_s[starts]
        resolution_s = 60 if not (clock_s % 60).any() else 1
        offsets_s[starts] += np.where(pauses_s > 2 * resolution_s, pauses_s, 0)
    return np.maximum.accumulate(np.round(step_time_s + np.cumsum(offsets_s), 6))


def _spread_repeats(time_s: Floats, samples: Samples, column: Column) -> Floats:
    """Give times to samples that come faster than the clock ticks, as after a spreadsheet has cut off the seconds."""
    ticks_s, firsts, counts = np.unique(time_s, return_index=True, return_counts=True)
    if len(ticks_s) < 2 or np.median(counts) < 2:
        return time_s
    tick_s = np.diff(ticks_s).min()
    samples.notes.append(
        f"{column} ticks only every {tick_s:g} s, so the rows of each tick were spread evenly over it."
    )
    shares = counts.copy()
    shares[[0, -1]] = np.maximum(counts[[0, -1]], counts[[1, -2]])  # the first and last ticks are only partly there
    firsts[0] -= shares[0] - counts[0]
    ranks = np.arange(len(time_s)) - np.repeat(firsts, counts)
    spread_s = time_s + tick_s * ranks / np.repeat(shares, counts)
    return np.asarray(spread_s - spread_s[0])
