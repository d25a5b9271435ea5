"""Tables that hold the rows of several cells: one is chosen, or the user is asked to choose."""

import re

import numpy as np
from numpy.typing import NDArray

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.headings import recognise
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.columns.vocabulary import TEST_ID_RANK
from bms_daemon.logs.reading.times.stamps import DAY_S
from bms_daemon.logs.reading.values.samples import MOST_IDS, Mask, Samples
from bms_daemon.logs.reading.values.sensors import typical
from bms_daemon.logs.reading.values.zigzag import STEADY_SHARE, cells_in_turn

IDS_SHOWN = 8
SHORTEST_TEST_ROWS = 10  # on average; labels that come back sooner are taking turns
LEAST_LEAP_SHARE = 0.01  # of the voltage
LEAST_CONTRAST = 10
ROWS_AROUND = 5
IN_TURN_SHARE = 0.9  # of the rows
SCANNED_CONTRAST = 2


def keep_one_cell(samples: Samples, time: Column, options: ReadOptions) -> None:
    columns = [column for column in samples.layout.of("id") if _is_label(samples, column)]
    if options.id is not None:
        _keep(samples, columns, options.id)
    for column in columns:
        indices = samples.values[column]
        rows = np.flatnonzero(~np.isnan(indices))
        starts = rows[1:][np.diff(indices[rows]) != 0]
        if not len(starts) or samples.layout.of("boot"):  # a daemon's export is of one channel
            continue
        if column.is_guess and not _is_of_cells(samples, time, column, starts):
            continue
        present = np.unique(indices[rows]).astype(int)
        listed = _listed([samples.ids[column][index] for index in present])
        takes_turns = len(starts) >= max(len(present), len(rows) / SHORTEST_TEST_ROWS)
        if column.rank != TEST_ID_RANK or takes_turns or not _time_runs_on(samples, time, starts):
            raise InputError(
                f"{samples.place(starts[0])}: the column {column} tells apart {len(present)} cells or tests: {listed}. "
                f"Choose one with {option('id', 'NAME')}, or split the file. "
                f"If all are of one cell, give {option('columns', {'id': 'none'})}."
            )
        samples.notes.append(
            f"The tests {listed} in {column} were read as of one cell. To read one, give {option('id', 'NAME')}."
        )
    if not samples.layout.of("boot") and options.columns.get("id", "").casefold() != "none":
        _check_unlabelled(samples, time)
        _check_sheets(samples, time)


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
        if (
            wanted in samples.ids[column]
            and (is_kept := samples.values[column] == samples.ids[column].index(wanted)).any()
        ):
            samples.notes.append(f"Read only the {is_kept.sum():,} rows whose {column} is '{wanted}'.")
            samples.keep(is_kept)
            return
    names = list(dict.fromkeys(name for column in columns for name in samples.ids[column]))
    cure = (
        f"Give one of {_listed(names)}."
        if names
        else f"Give the column that holds it with {option('columns', {'id': 'HEADING'})}."
    )
    raise InputError(f"has no rows for {option('id', wanted)}. {cure}")


def _listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:IDS_SHOWN]) + (" and more" if len(names) > IDS_SHOWN else "")


def _is_of_cells(samples: Samples, time: Column, label: Column, starts: NDArray[np.intp]) -> bool:
    """A label under an unknown heading may as well name steps, but then the log runs on where it changes."""
    if len(starts) > IN_TURN_SHARE * len(samples.rows) and _is_scanned(samples, time, len(samples.ids[label])):
        return True
    if len(starts) > MOST_IDS:
        return False
    is_break, is_other_cell = _breaks(samples, time, starts)
    if is_break.all() and is_other_cell.mean() <= 0.5:
        samples.notes.append(
            f"{_listed(samples.ids[label])} in {label} were read as of one cell. "
            f"To read one, give {option('id', 'NAME')}."
        )
    return bool(is_other_cell.mean() > 0.5)


def _is_scanned(samples: Samples, time: Column, cells: int) -> bool:
    """Under a label that changes on each row, even matched cells share their times or differ more than each drifts."""
    if np.mean(np.diff(samples.values[time]) == 0) > 0.4:
        return True
    for voltage in samples.layout.of("voltage")[:1]:
        voltage_v = samples.values[voltage]
        next_v, round_v = (typical(np.abs(voltage_v[ahead:] - voltage_v[:-ahead])) for ahead in (1, cells))
        return next_v > SCANNED_CONTRAST * round_v
    return False


def _breaks(samples: Samples, time: Column, starts: NDArray[np.intp]) -> tuple[Mask, Mask]:
    """At which of these rows time breaks, and at which the voltage leaps, across a break or with no cause."""
    around = np.clip(starts[:, None] + np.arange(-ROWS_AROUND, ROWS_AROUND), 0, len(samples.rows) - 1)
    intervals_s = np.diff(samples.values[time][around])
    if time in samples.dates:  # not yet in order, so another date counts as the next
        intervals_s += DAY_S * (np.diff(samples.dates[time][around]) != 0)
    is_break = _stands_out(np.maximum(intervals_s, 1.0))
    for column in (time, *samples.layout.of("clock")):
        is_break |= _runs_back(samples, column, starts)
    if not (voltages := samples.layout.of("voltage")):
        return is_break, np.zeros(len(starts), dtype=bool)
    voltage_v, current_a = samples.values[voltages[0]], samples.values[samples.layout.lead]
    changes_v = np.abs(np.diff(voltage_v[around]))
    leaps = changes_v[:, ROWS_AROUND - 1] > LEAST_LEAP_SHARE * np.abs(voltage_v[starts])
    is_steady = np.ptp(current_a[around], axis=1) <= STEADY_SHARE * np.abs(current_a[np.isfinite(current_a)]).max()
    return is_break, leaps & (is_break | (is_steady & _stands_out(changes_v)))


def _stands_out(changes: Floats) -> Mask:
    """Whether the middle one of each row is far larger than all the others."""
    return np.asarray(changes[:, ROWS_AROUND - 1] > LEAST_CONTRAST * np.sort(changes)[:, -2])


def _runs_back(samples: Samples, column: Column, starts: NDArray[np.intp]) -> Mask:
    """Whether time starts again there and seldom elsewhere, as the time in a step would."""
    time_s = samples.values[column]
    falls = time_s[starts] < time_s[starts - 1]
    if (dates := samples.dates.get(column)) is not None:
        return np.asarray(falls & (dates[starts] == dates[starts - 1]))
    is_per_step = column.quantity == "step_time" or np.count_nonzero(np.diff(time_s) < 0) > len(starts)
    return np.asarray(falls & (not is_per_step))


def _check_sheets(samples: Samples, time: Column) -> None:
    """Sheets are joined where one log runs on over them, and not where each has a cell's."""
    starts = np.searchsorted(samples.rows, list(samples.sheets)[1:], side="right")
    starts = starts[(starts > 0) & (starts < len(samples.rows))]
    if not len(starts):
        return
    names = list(samples.sheets.values())
    numbered = [match for name in names if (match := re.match(r"(\D+?)[\s_#-]*(\d+(?:-\d+)*)", name))]
    cells = {match[2] for match in numbered if (m := recognise(match[1])) and (m.quantity, m.rank) == ("id", 0)}
    if len(cells) > 1 or _breaks(samples, time, starts)[1].any():
        raise InputError(
            f"the sheets {_listed(names)} look like the logs of different cells. "
            f"Choose one with {option('sheet', 'NAME')}. "
            f"If all are of one cell, give {option('columns', {'id': 'none'})}."
        )


def _check_unlabelled(samples: Samples, time: Column) -> None:
    layout, values = samples.layout, samples.values
    for voltage in layout.of("voltage")[:1]:
        current_a = values[layout.lead] if layout.lead != voltage else np.zeros(len(samples.rows))
        cells = cells_in_turn(values[time], current_a, values[voltage], may_share_times=not layout.is_plain)
        if cells > 1:
            labels = [column for column in layout.of("id") if len(samples.ids[column]) == cells]
            cure = f"{option('columns', {'id': 'HEADING'})} and {option('id', 'NAME')}, or split the file"
            if labels:
                cure = f"{option('id', 'NAME')}, from {labels[0]}: {_listed(samples.ids[labels[0]])}"
            raise InputError(
                f"{voltage} zigzags from row to row, as if {cells} cells took turns. Choose one with {cure}. "
                f"If all are of one cell, give {option('columns', {'id': 'none'})}."
            )
