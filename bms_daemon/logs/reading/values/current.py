"""The current in amperes with the file's own sign: as logged, from the charge of each row, or zero at rest."""

import numpy as np

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.layout import COUNTERS, Column
from bms_daemon.logs.reading.columns.units import Unit
from bms_daemon.logs.reading.columns.vocabulary import HALF_CYCLE_RANK
from bms_daemon.logs.reading.times.faults import HOUR_S
from bms_daemon.logs.reading.values.samples import Samples

LARGEST_UNITLESS_CURRENT_A = 1000.0
_UNITS = (Unit("A"), Unit("mA", over=1e3), Unit("uA", over=1e6))


def current_in_amperes(samples: Samples, time_s: Floats, options: ReadOptions) -> Floats:
    column = samples.layout.lead
    if column.quantity == "dq":
        return _from_charge(samples, [column], _charges_of_rows_ah(samples.values[column], column.rank), time_s)
    if column.quantity in COUNTERS:
        counters = [samples.layout.of(quantity)[0] for quantity in COUNTERS]
        out_ah, in_ah = (_rises_ah(samples, counter) for counter in counters)
        return _from_charge(samples, counters, in_ah - out_ah, time_s)
    if column.quantity != "current":
        return _at_rest(samples, is_given="current" in options.columns)
    current_a = samples.values[column]
    counted = None if column.unit_is_given or samples.layout.cycler else _unit_by_counters(samples, current_a, time_s)
    if counted and column.unit is None:
        samples.notes.append(
            f"{column} has no unit and was taken as {counted.symbol}, going by the counters of charge."
        )
        return counted.convert(current_a)
    if counted and counted.over > 1:
        samples.notes.append(
            f"{column} comes to {counted.over:,.0f} times the charge that the counters show. "
            f"If its unit is wrong, give {option('units', {'current': 'UNIT'})}."
        )
    if column.unit is None:
        if (peak := np.abs(current_a).max()) >= LARGEST_UNITLESS_CURRENT_A:
            raise InputError(
                f"{column} has no unit and reaches {peak:g}. "
                f"Give {option('units', {'current': 'mA'})} or {option('units', {'current': 'A'})}."
            )
        samples.notes.append(
            f"{column} has no unit and was taken as amperes. If it is not, give {option('units', {'current': 'mA'})}."
        )
    return current_a


def counters_ah(samples: Samples) -> Floats | None:
    """The file's pair of counters of charge, or else its one. One with no unit goes by the current's."""
    pair = [column for quantity in COUNTERS for column in samples.layout.of(quantity) if not column.rank]
    columns = pair if len(pair) == len(COUNTERS) else [*samples.layout.of("capacity"), *pair][:1]
    lead = samples.layout.lead
    if not columns or lead.quantity != "current" or any(column.unknown_unit for column in columns):
        return None
    counters = np.empty((len(samples.rows), len(columns)), order="F")
    for at, column in enumerate(columns):
        values = samples.values.pop(column)
        counters[:, at] = unit.convert(values) if (unit := column.unit or lead.unit) else values
    return counters


def _charges_of_rows_ah(values: Floats, rank: int) -> Floats:
    if not rank:
        return values
    charges_ah = np.diff(values, prepend=0.0)
    if rank != HALF_CYCLE_RANK:
        return charges_ah
    before = values - charges_ah
    return np.where((values * before < 0) | (np.abs(values) < np.abs(before) / 2), values, charges_ah)


def _rises_ah(samples: Samples, counter: Column) -> Floats:
    """What a counter gains in each row. One that falls has started again from zero."""
    counts = np.abs(samples.values[counter])
    rises = np.diff(counts, prepend=0.0)
    rises = np.nan_to_num(np.where(rises < 0, counts, rises), posinf=0.0)
    return counter.unit.convert(rises) if counter.unit else rises


def _unit_by_counters(samples: Samples, current_a: Floats, time_s: Floats) -> Unit | None:
    """The unit in which the current comes to the charge that the file has counted, one way or both."""
    counters = [counter for quantity in COUNTERS for counter in samples.layout.of(quantity) if counter.unit]
    if not (counted_ah := sum(_rises_ah(samples, counter)[1:].sum() for counter in counters)):
        return None
    charges_ah = current_a[1:] * np.diff(time_s) / HOUR_S
    moved_ah, net_ah = np.abs(charges_ah).sum(), charges_ah.sum()
    sums_ah = (moved_ah, (moved_ah + net_ah) / 2, (moved_ah - net_ah) / 2)
    return next((unit for unit in _UNITS if any(0.8 < unit.convert(ah) / counted_ah < 1.25 for ah in sums_ah)), None)


def _from_charge(samples: Samples, columns: list[Column], charges_ah: Floats, time_s: Floats) -> Floats:
    ends = np.flatnonzero(np.diff(time_s, append=np.inf))  # the last row of each instant
    named = " and ".join(map(str, columns))
    bare = next((column for column in columns if column.unit is None), None)
    if bare or len(ends) < 2:
        cure = (
            f"Give {option('units', {bare.quantity: 'mAh'})} or another unit."
            if bare
            else "Export it with the current."
        )
        raise InputError(f"has no column for current, and none follows from {named}. {cure}")
    current_a = HOUR_S * np.add.reduceat(charges_ah, ends[:-1] + 1) / np.diff(time_s[ends])
    samples.notes.append(f"It has no column for current, so that was worked out from {named} and the time.")
    first_a = current_a[0] if charges_ah[0] else 0.0  # the first row has no interval to divide by
    return np.repeat(np.append(first_a, current_a), np.diff(ends, prepend=-1))


def _at_rest(samples: Samples, *, is_given: bool) -> Floats:
    for mode in samples.layout.of("state"):
        if not is_given and (is_driven := samples.values[mode] != 0).any():
            raise InputError(
                f"has no column for current, and {mode} is not that of a rest in {samples.name_rows(is_driven)}. "
                f"Export it again with the current or dq, or give {option('columns', {'current': 'HEADING'})}."
            )
    samples.notes.append("It has no column for current, and was read as a rest at open circuit.")
    return np.zeros(len(samples.rows))
