"""Tables that hold the rows of several cells: one is chosen, or the user is asked to choose."""

import re

import numpy as np
from numpy.typing import NDArray

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.choosing import MOST_ALIKE
from bms_daemon.logs.reading.columns.headings import recognise
from bms_daemon.logs.reading.columns.layout import Column, listed
from bms_daemon.logs.reading.columns.vocabulary import TEST_ID_RANK
from bms_daemon.logs.reading.values.samples import MOST_IDS, Mask, Samples

ROWS_COMPARED, FEWEST_ROWS = 2000, 18  # to see whether cells take turns
SHORTEST_TEST_ROWS = 10  # on average; labels that come back sooner are taking turns
LEAST_ZIGZAG_V = 0.005
LEAST_LEAP_SHARE = 0.01  # of the voltage
ZIGZAG_CONTRAST, LEAP_CONTRAST = 4, 10  # to the change in one cell's voltage, and to those in the rows around
ROWS_AROUND = 5
STEADY_SHARE = 0.05  # of the peak current


def keep_one_cell(samples: Samples, time: Column, options: ReadOptions) -> None:
    columns = [column for column in samples.layout.of("id") if _is_label(samples, column)]
    if options.id is not None:
        _keep(samples, columns, options.id)
    if samples.layout.of("boot") or options.columns.get("id", "").casefold() == "none":
        return  # a daemon's export is of one channel
    if_one = f"If all are of one cell, give {option('columns', {'id': 'none'})}."
    for column in columns:
        indices = samples.values[column]
        rows = np.flatnonzero(~np.isnan(indices))
        if not len(starts := rows[1:][np.diff(indices[rows]) != 0]):
            continue
        names = [samples.ids[column][index] for index in np.unique(indices[rows]).astype(int)]
        comes_back_soon = len(starts) >= max(len(names), len(rows) / SHORTEST_TEST_ROWS)
        if column.is_guess:  # it may as well name steps, but then the log runs on where it changes
            is_break, is_leap = _breaks(samples, time, starts[:ROWS_COMPARED])
            takes_turns = len(starts) > 0.9 * len(rows) and _take_turns(samples, time, len(names), is_labelled=True)
            is_of_cells, is_of_tests = takes_turns or is_leap.mean() > 0.5, bool(is_break.all())
        else:
            is_of_tests = column.rank == TEST_ID_RANK and not comes_back_soon and _time_runs_on(samples, time, starts)
            is_of_cells = not is_of_tests
        if is_of_cells:
            raise InputError(
                f"{samples.place(starts[0])}: the column {column} tells apart {len(names)} cells or tests: "
                f"{listed(names)}. Choose one with {option('id', 'NAME')}, or split the file. {if_one}"
            )
        if is_of_tests:
            samples.notes.append(
                f"{listed(names)} in {column} were read as of one cell. To read one, give {option('id', 'NAME')}."
            )
    if cells := next((n for n in range(2, MOST_ALIKE + 1) if _take_turns(samples, time, n, is_labelled=False)), 0):
        raise InputError(
            f"the voltage zigzags from row to row, as if {cells} cells took turns. Split the file, or choose one with "
            f"{option('columns', {'id': 'HEADING'})} and {option('id', 'NAME')}. {if_one}"
        )
    if _are_sheets_of_cells(samples, time):
        raise InputError(
            f"the sheets {listed(list(samples.sheets.values()))} look like the logs of different cells. "
            f"Choose one with {option('sheet', 'NAME')}. {if_one}"
        )


def _is_label(samples: Samples, column: Column) -> bool:
    ids = samples.ids[column]
    is_measured = any(re.fullmatch(r"-?\d+[.,]\d\d+", name) for name in ids)
    return not is_measured and len(ids) <= min(MOST_IDS, max(len(samples.rows) / 2, 1))


def _time_runs_on(samples: Samples, time: Column, starts: NDArray[np.intp]) -> bool:
    """Whether each test follows the one before, by the wall clock if not by its own time."""
    for column in (time, *samples.layout.of("clock")):
        time_s, dates = samples.values[column], samples.dates.get(column)
        is_another_day = False if dates is None else dates[starts] != dates[starts - 1]
        if ((time_s[starts] >= time_s[starts - 1]) | is_another_day).all():
            return True
    return False


def _keep(samples: Samples, columns: list[Column], wanted: str) -> None:
    # A column that is the same throughout chooses nothing, so it is tried last.
    for column in sorted(columns, key=lambda column: len(samples.ids[column]) < 2):
        ids = samples.ids[column]
        if wanted in ids and (is_kept := samples.values[column] == ids.index(wanted)).any():
            samples.drop(~is_kept, f"whose {column} is not '{wanted}'")
            return
    names = list(dict.fromkeys(name for column in columns for name in samples.ids[column]))
    cure = (
        f"one of {listed(names)}" if names else f"the column that holds it with {option('columns', {'id': 'HEADING'})}"
    )
    raise InputError(f"has no rows for {option('id', wanted)}. Give {cure}.")


def _take_turns(samples: Samples, time: Column, cells: int, *, is_labelled: bool) -> bool:
    """Whether the voltage leaps from row to row, and is back where it was after so many."""
    if not samples.layout.of("voltage") or len(samples.rows) <= cells:
        return False
    columns = time, samples.layout.lead, samples.layout.of("voltage")[0]
    time_s, current_a, voltage_v = (samples.values[column][:ROWS_COMPARED] for column in columns)
    shares_times = np.median(np.unique(time_s, return_counts=True)[1]) == cells
    next_v, round_v = (
        np.abs(np.diff(voltage_v))[: len(voltage_v) - cells],
        np.abs(voltage_v[cells:] - voltage_v[:-cells]),
    )
    is_compared = np.isfinite(next_v + round_v) & (voltage_v[:-cells] * voltage_v[1:][: len(next_v)] != 0)
    if not is_labelled and (samples.layout.is_plain or not shares_times):  # pulses of current make a zigzag too
        current_a = np.nan_to_num(current_a, posinf=0.0)
        steps = np.cumsum(np.abs(np.diff(current_a, prepend=current_a[0])) > STEADY_SHARE * np.abs(current_a).max())
        is_compared &= steps[cells:] == steps[:-cells]
    leaps = (next_v > np.maximum(ZIGZAG_CONTRAST * round_v, 0 if is_labelled else LEAST_ZIGZAG_V))[is_compared]
    return bool((is_labelled and shares_times) or (len(leaps) >= FEWEST_ROWS and leaps.mean() > 0.6))


def _breaks(samples: Samples, time: Column, starts: NDArray[np.intp]) -> tuple[Mask, Mask]:
    """At which of these rows time breaks, and at which the voltage leaps, across a break or with no cause."""

    def stands_out(changes: np.ndarray) -> Mask:
        return np.asarray(changes[:, ROWS_AROUND - 1] > LEAP_CONTRAST * np.sort(changes)[:, -2])

    around = np.clip(starts[:, None] + np.arange(-ROWS_AROUND, ROWS_AROUND), 0, len(samples.rows) - 1)
    time_s, current_a = samples.values[time], samples.values[samples.layout.lead]
    is_break = stands_out(np.maximum(np.diff(time_s[around]), 1.0))
    if time in samples.dates:
        is_break |= samples.dates[time][starts] != samples.dates[time][starts - 1]
    if time.quantity != "step_time" and np.count_nonzero(np.diff(time_s) < 0) <= len(starts):
        is_break |= time_s[starts] < time_s[starts - 1]
    voltage_v = next((samples.values[column] for column in samples.layout.of("voltage")), np.zeros(len(time_s)))
    changes_v = np.abs(np.diff(voltage_v[around]))
    is_steady = np.ptp(current_a[around], axis=1) <= STEADY_SHARE * np.abs(current_a[np.isfinite(current_a)]).max()
    is_leap = changes_v[:, ROWS_AROUND - 1] > LEAST_LEAP_SHARE * np.abs(voltage_v[starts])
    return is_break, is_leap & (is_break | (is_steady & stands_out(changes_v)))


def _are_sheets_of_cells(samples: Samples, time: Column) -> bool:
    starts = np.searchsorted(samples.rows, list(samples.sheets)[1:], side="right")
    if not len(starts := starts[(starts > 0) & (starts < len(samples.rows))]):
        return False
    numbered = [match for name in samples.sheets.values() if (match := re.match(r"(\D+?)[\s_#-]*(\d+(?:-\d+)*)", name))]
    cells = {match[2] for match in numbered if (m := recognise(match[1])) and (m.quantity, m.rank) == ("id", 0)}
    return len(cells) > 1 or bool(_breaks(samples, time, starts)[1].any())
