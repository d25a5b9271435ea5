"""Rows that cannot be used: dropped with a note where that is safe, and otherwise refused by their number."""

import re

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.layout import TIMES, Column
from bms_daemon.logs.reading.columns.vocabulary import NO_READING
from bms_daemon.logs.reading.values.ids import keep_one_cell
from bms_daemon.logs.reading.values.samples import NO_SAMPLE, Mask, Samples

LARGEST_CURRENT_A = 1e5  # instruments report an overflow as 9.9e37
LATEST_TIME_S = 1e19


def screen(samples: Samples, options: ReadOptions) -> Column:
    """Leave only rows with a time and a current, and no stray text for a voltage. Return the column of time."""
    layout, values = samples.layout, samples.values
    time = _time_column(samples)
    current, voltage = layout.lead, next(iter(layout.of("voltage")), None)
    current.check_unit()
    if not np.isfinite(values[current]).any():
        _refuse(
            samples, current, 0, cure=f"Give another column with {option('columns', {current.quantity: 'HEADING'})}."
        )
    _drop_text(samples, time, current, voltage)
    keep_one_cell(samples, time, options)
    _drop_bad_rows(samples, time, voltage, options)
    for quantity in (time.quantity, "current", "voltage"):
        _check_equals_agree(samples, [column for column in layout.of(quantity) if not column.is_guess])
    return time


def _drop_bad_rows(samples: Samples, time: Column, voltage: Column | None, options: ReadOptions) -> None:
    """Only the last may be bad without the user's leave, since a writer that is stopped leaves it so."""
    values, current = samples.values, samples.layout.lead
    faults = {time: ~(np.abs(values[time]) < LATEST_TIME_S), current: ~(np.abs(values[current]) < LARGEST_CURRENT_A)}
    if time in samples.dates:
        faults[time] |= np.isnan(samples.dates[time])
    if voltage:
        faults[voltage] = _is_stray_text(samples, voltage)
    is_misshapen = np.isin(samples.rows, samples.misshapen_rows)
    is_bad = np.logical_or.reduce([is_misshapen, *faults.values()])
    first = int(is_bad.argmax())
    if 0 < first == len(is_bad) - 1:
        samples.drop(is_bad, "the last, which is cut short or cannot be read")
        return
    cure = f"Mend the row, or give {option('skip_bad_rows', True)}."
    column = max(faults, key=lambda column: (faults[column].all(), faults[column][first]))
    if is_misshapen.mean() > 0.5:
        first = int(is_misshapen.argmax())
        cure = (
            "Give each column a heading. If fields hold commas or spaces, save the file with semicolons between them."
        )
    elif is_bad.all():
        cure = (
            f"No row has one. Export it again, or give another with {option('columns', {column.quantity: 'HEADING'})}."
        )
    elif options.skip_bad_rows or not is_bad.any():
        samples.drop(is_bad, "whose fields have slipped, or whose time, current or voltage cannot be read")
        return
    if is_misshapen[first]:
        raise InputError(f"{samples.place(first)}: has more or fewer fields than there are headings. {cure}")
    _refuse(samples, column, first, cure)


def _time_column(samples: Samples) -> Column:
    """The best one that the export has filled."""
    columns = [column for quantity in TIMES for column in samples.layout.of(quantity)]
    columns.sort(key=samples.is_date_alone)
    return next((column for column in columns if not np.isnan(samples.values[column]).all()), columns[0])


def _is_stray_text(samples: Samples, voltage: Column) -> Mask:
    """A meter's word for no reading is left blank later, but other text may mean that the fields have slipped."""
    is_text = np.isinf(samples.values[voltage])
    if not is_text.any():
        return is_text
    texts = samples.unreadable[voltage]  # only the first are kept
    excused = [row for row, text in texts.items() if re.fullmatch(NO_READING, text)]
    return is_text & (len(excused) < len(texts)) & ~np.isin(samples.rows, excused)


def _drop_text(samples: Samples, time: Column, current: Column, voltage: Column | None) -> None:
    values = samples.values
    has_time, has_current = np.isfinite(values[time]), np.isfinite(values[current])
    has_voltage = np.isfinite(values[voltage]) if voltage else has_current
    is_sample = has_time & (has_current | has_voltage)
    if not is_sample.any():
        return
    is_outside = np.ones(len(is_sample), dtype=bool)
    is_outside[is_sample.argmax() : len(is_sample) - is_sample[::-1].argmax()] = False
    is_text = is_outside & ~has_time & ~(has_current & has_voltage)
    # Such as a message in the time's column, or a row that only an auxiliary channel wrote.
    is_unmeasured = np.isnan(values[current]) & (np.isnan(values[voltage]) if voltage else ~has_time)
    samples.drop(is_text | is_unmeasured, NO_SAMPLE)


def _refuse(samples: Samples, column: Column, index: int, cure: str) -> None:
    value = samples.values[column][index]
    text = samples.unreadable[column].get(int(samples.rows[index]))
    kind = "time" if column.quantity in TIMES else column.quantity
    if np.isnan(value):
        fault = f"has no {kind} in the column {column}"
    else:
        shown = f"'{text}'" if text else f"{value:g}" if np.isfinite(value) else "the text"
        fault = f"{shown} in the column {column} is not a {kind}"
    raise InputError(f"{samples.place(index)}: {fault}. {cure}")


def _check_equals_agree(samples: Samples, columns: list[Column]) -> None:
    """Two columns with equal claims are harmless only if they say the same."""
    if len(columns) < 2:
        return
    first, second = (samples.values[column] for column in columns)
    known = np.isfinite(first) & np.isfinite(second)
    if known.any() and not np.allclose(first[known], second[known], rtol=0, atol=2e-3 * np.abs(first[known]).max()):
        quantity = columns[0].quantity
        raise InputError(
            f"the columns {columns[0]} and {columns[1]} could each be the {quantity}, and they differ. "
            f"Choose with {' or '.join(option('columns', {quantity: column.position + 1}) for column in columns)}."
        )
