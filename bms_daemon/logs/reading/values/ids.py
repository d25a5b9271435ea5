"""Tables that hold the rows of several cells: one is chosen, or the user is asked to choose."""

import re

import numpy as np
from numpy.typing import NDArray

from bms_daemon.core.errors import InputError
from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.columns.vocabulary import TEST_ID_RANK
from bms_daemon.logs.reading.values.samples import MOST_IDS, Samples

IDS_SHOWN = 8
SHORTEST_TEST_ROWS = 10  # on average; labels that come back sooner are taking turns
ROWS_COMPARED = 2000
MOST_CELLS_IN_TURN = 16
LEAST_ZIGZAG_V = 0.005


def keep_one_cell(samples: Samples, time: Column, wanted: str | None) -> None:
    columns = [column for column in samples.layout.of("id") if _is_label(samples, column)]
    if wanted is not None:
        _keep(samples, columns, wanted)
    for column in columns:
        indices = samples.values[column]
        rows = np.flatnonzero(~np.isnan(indices))
        starts = rows[1:][np.diff(indices[rows]) != 0]
        if not len(starts) or samples.layout.of("boot"):  # a daemon's export is of one channel
            continue
        present = np.unique(indices[rows]).astype(int)
        listed = _listed([samples.ids[column][index] for index in present])
        takes_turns = len(starts) >= max(len(present), len(rows) / SHORTEST_TEST_ROWS)
        if column.rank != TEST_ID_RANK or takes_turns or not _time_runs_on(samples, time, starts):
            raise InputError(
                f"{samples.place(starts[0])}: the column {column} tells apart {len(present)} cells or tests: {listed}. "
                "Choose one with --id NAME, or split the file. If all are of one cell, give --column id=none."
            )
        samples.notes.append(f"The tests {listed} in {column} were read as of one cell. To read one, give --id NAME.")
    if not samples.layout.is_plain:
        _check_unlabelled(samples, time)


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
    cure = f"Give one of {_listed(names)}." if names else "Give the column that holds it with --column id=HEADING."
    raise InputError(f"has no rows for --id {wanted}. {cure}")


def _listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:IDS_SHOWN]) + (" and more" if len(names) > IDS_SHOWN else "")


def _check_unlabelled(samples: Samples, time: Column) -> None:
    """Cells that take turns show even with no label: each time comes several times, and the voltage zigzags."""
    voltages = samples.layout.of("voltage")
    repeats = np.unique(samples.values[time][:ROWS_COMPARED], return_counts=True)[1]
    if not voltages or len(repeats) < 10 or not 2 <= (cells := int(np.median(repeats))) <= MOST_CELLS_IN_TURN:
        return
    voltage_v = samples.values[voltages[0]][:ROWS_COMPARED]
    if _typical_change(voltage_v, 1) > max(LEAST_ZIGZAG_V, 10 * _typical_change(voltage_v, cells)):
        raise InputError(
            f"each time comes {cells} times and {voltages[0]} zigzags, as if {cells} cells took turns. "
            "Choose one with --column id=HEADING and --id NAME, or split the file."
        )


def _typical_change(values: Floats, lag: int) -> float:
    return float(np.quantile(np.nan_to_num(np.abs(values[lag:] - values[:-lag])), 0.6))
