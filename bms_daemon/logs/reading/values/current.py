"""The current in amperes with the file's own sign: as logged, from the charge of each row, or zero at rest."""

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.times.faults import HOUR_S
from bms_daemon.logs.reading.values.samples import Samples

LARGEST_UNITLESS_CURRENT_A = 1000.0


def current_in_amperes(samples: Samples, time_s: Floats, options: ReadOptions) -> Floats:
    column = samples.layout.lead
    if column.quantity == "dq":
        return _from_charge(samples, column, time_s)
    if column.quantity != "current":
        return _at_rest(samples, is_given="current" in options.columns)
    current_a = samples.values[column]
    if column.unit is None:
        if (peak := np.abs(current_a).max()) >= LARGEST_UNITLESS_CURRENT_A:
            raise InputError(f"{column} has no unit and reaches {peak:g}. Give --unit current=mA or --unit current=A.")
        samples.notes.append(f"{column} has no unit and was taken as amperes. If it is not, give --unit current=mA.")
    return current_a


def _from_charge(samples: Samples, column: Column, time_s: Floats) -> Floats:
    ends = np.flatnonzero(np.diff(time_s, append=np.inf))  # the last row of each instant
    if column.unit is None or len(ends) < 2:
        cure = "Give --unit dq=mAh or another unit." if column.unit is None else "Export it with the current."
        raise InputError(f"has no column for current, and {column} does not give one. {cure}")
    values = samples.values[column]
    is_running_total = column.rank > 0
    charges_ah = np.diff(values[ends]) if is_running_total else np.add.reduceat(values, ends[:-1] + 1)
    current_a = HOUR_S * charges_ah / np.diff(time_s[ends])
    samples.notes.append(f"It has no column for current, so that was worked out from {column} and the time.")
    first_a = current_a[0] if values[0] else 0.0  # the first row has no interval to divide by
    return np.repeat(np.append(first_a, current_a), np.diff(ends, prepend=-1))


def _at_rest(samples: Samples, *, is_given: bool) -> Floats:
    for mode in samples.layout.of("state"):
        if not is_given and (is_driven := samples.values[mode] != 0).any():
            raise InputError(
                f"has no column for current, and {mode} is not that of a rest in {samples.name_rows(is_driven)}. "
                "Export it again with the current or dq, or give --column current=HEADING."
            )
    samples.notes.append("It has no column for current, and was read as a rest at open circuit.")
    return np.zeros(len(samples.rows))
