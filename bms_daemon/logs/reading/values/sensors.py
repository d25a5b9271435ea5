"""Voltages, temperature and the reference SOC: which columns to believe, and which readings."""

import numpy as np

from bms_daemon.core.bounds import PLAUSIBLE_TEMPERATURES_C
from bms_daemon.core.errors import InputError
from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.columns.units import KELVIN, MILLIVOLT, PERCENT
from bms_daemon.logs.reading.values.samples import Mask, Samples

HIGHEST_VOLTAGE_V = 1500.0
HIGHEST_CELL_V = 100.0  # a "cell" may be a whole module
LOWEST_LIVE_CELL_V = 0.3
SUM_TOLERANCE = 0.05
SOC_RANGE = (-0.5, 1.5)
LARGEST_UNITLESS_CURRENT_A = 1000.0


def current_in_amperes(samples: Samples) -> Floats:
    """With the file's own sign."""
    column = samples.layout.of("current")[0]
    current_a = samples.values[column]
    if column.unit is None:
        if (peak := np.abs(current_a).max()) >= LARGEST_UNITLESS_CURRENT_A:
            raise InputError(f"{column} has no unit and reaches {peak:g}. Give --unit current=mA or --unit current=A.")
        samples.notes.append(f"{column} has no unit and was taken as amperes. If it is not, give --unit current=mA.")
    return current_a


def voltages(samples: Samples) -> tuple[Floats, Floats | None]:
    """The voltage of the whole, and that of each cell if the log is of a string."""
    column = next(iter(samples.layout.of("voltage")), None)
    whole_v = _volts(samples, column, HIGHEST_VOLTAGE_V) if column else None
    cells = sorted(samples.layout.of("cell"), key=lambda cell: cell.cell)
    if whole_v is None or np.isnan(whole_v).all():
        cell_v = _cell_voltages(samples, cells) if cells else np.full((len(samples.rows), 1), np.nan)
        return cell_v.sum(axis=1), cell_v if len(cells) > 1 else None
    if not samples.layout.has_own_names:  # a cycler lists its auxiliary channels whether or not they are wired
        cells = [
            cell for cell in cells if not cell.unknown_unit and _typical(samples.values[cell]) > LOWEST_LIVE_CELL_V
        ]
    if len(cells) < 2 or all(np.isnan(samples.values[cell]).all() for cell in cells):
        return whole_v, None
    cell_v = _cell_voltages(samples, cells)
    share = _typical(cell_v.sum(axis=1) / np.where(whole_v == 0, np.nan, whole_v))
    if abs(share - 1) > SUM_TOLERANCE:
        is_named_as_ours = all(cell.heading.casefold() == f"cell{cell.cell}_v" for cell in cells)
        verdict = "" if is_named_as_ours else ", so they were not taken for the cells of a string"
        samples.notes.append(f"{cells[0]} to {cells[-1]} add up to {share:.0%} of {column}{verdict}.")
        return whole_v, cell_v if is_named_as_ours else None
    return whole_v, cell_v


def temperature(samples: Samples) -> tuple[Column, Floats] | tuple[None, None]:
    """The best probe that works: one on the cell before one in the chamber, and then the leftmost."""
    columns = samples.layout.of("temperature")
    if columns and columns[0].unknown_unit:  # those come last, so all of them have one
        samples.notes.append(f"{columns[0]} has an unknown unit and was not read. Give --unit temperature=UNIT.")
    probes = {column: _celsius(samples, column) for column in columns if not column.unknown_unit}
    probes = {column: values for column, values in probes.items() if not np.isnan(values).all()}
    sound = {column: _is_temperature(values, samples) for column, values in probes.items()}
    working = [column for column in probes if sound[column].sum() > 0.5 * np.count_nonzero(~np.isnan(probes[column]))]
    best = working[0] if working else max(probes, key=lambda column: sound[column].sum(), default=None)
    if best is None:
        return None, None
    if best != (first := next(iter(probes))) or not sound[best].any():
        reading = _typical(probes[first][~sound[first]])
        what = f"reads {reading:.6g} degC" if np.isfinite(reading) else "holds no numbers"
        outcome = f"{best} was used" if sound[best].any() else "The log was read without a temperature"
        samples.notes.append(f"{first} {what}, as an unplugged probe does. {outcome}.")
    if not sound[best].any():
        return None, None
    return best, _only(probes[best], sound[best], samples, best, "temperature")


def soc_reference(samples: Samples) -> Floats | None:
    for column in samples.layout.of("soc_ref"):
        soc = samples.values[column]
        if np.isnan(soc).all():
            break
        column.check_unit()
        if column.unit is None and _typical(soc) > SOC_RANGE[1]:
            samples.notes.append(f"{column} was taken as a percentage.")
            soc = PERCENT.convert(soc)
        return _only(soc, (soc >= SOC_RANGE[0]) & (soc <= SOC_RANGE[1]), samples, column, "SOC")
    return None


def _typical(values: Floats) -> float:
    some = values[:: len(values) // 100_000 + 1]
    some = some[np.isfinite(some)] if np.isfinite(some).any() else values[np.isfinite(values)]
    return float(np.median(some)) if len(some) else np.nan


def _volts(samples: Samples, column: Column, highest_v: float) -> Floats:
    column.check_unit()
    values = samples.values[column]
    if abs(typical := _typical(values)) > highest_v and not column.unit_is_given:
        if column.unit is not None or abs(typical) > 1000 * highest_v:
            raise InputError(f"{column} is typically {typical:.6g} V. Give its unit with --unit {column.quantity}=mV.")
        if column.quantity == "voltage" or column == samples.layout.of("cell")[0]:
            samples.notes.append(f"{column} has no unit and was taken as millivolts, going by its size.")
        values = MILLIVOLT.convert(values)
    if column.quantity == "voltage" and (is_blank := np.isnan(values)).any() and not is_blank.all():
        samples.notes.append(
            f"{column} is blank in {samples.name_rows(is_blank)}. Such rows are read without a voltage."
        )
    return _only(values, np.abs(values) <= highest_v, samples, column, "voltage")


def _cell_voltages(samples: Samples, cells: list[Column]) -> Floats:
    numbers = [cell.cell for cell in cells]
    if numbers != list(range(numbers[0], numbers[0] + len(cells))):
        fault = f"{cells[0]} to {cells[-1]} are not numbered in one run"
        if samples.layout.has_own_names:
            raise InputError(f"{fault}. Add the missing cell, or give --column cell=none to use their sum alone.")
        samples.notes.append(f"{fault}. They were numbered again from cell1.")
    cell_v = np.empty((len(samples.rows), len(cells)), order="F")  # memory is taken up as each column is given back
    for index, cell in enumerate(cells):
        cell_v[:, index] = _volts(samples, cell, HIGHEST_CELL_V)
        del samples.values[cell]
    return cell_v


def _celsius(samples: Samples, column: Column) -> Floats:
    values = samples.values[column]
    if column.unit is None and PLAUSIBLE_TEMPERATURES_C[0] + 300 < _typical(values) < 400:
        samples.notes.append(f"{column} has no unit and was taken as kelvin, going by its size.")
        return KELVIN.convert(values)
    return values


def _is_temperature(values_c: Floats, samples: Samples) -> Mask:
    # A cycler writes zeros for a channel with no probe; in a table of one's own, they may be the chamber's set point.
    if samples.layout.cycler and not values_c.any():
        return np.zeros(len(values_c), dtype=bool)
    return (values_c > PLAUSIBLE_TEMPERATURES_C[0]) & (values_c < PLAUSIBLE_TEMPERATURES_C[1])


def _only(values: Floats, is_sound: Mask, samples: Samples, column: Column, what: str) -> Floats:
    is_false = ~is_sound & ~np.isnan(values)
    if not is_false.any():
        return values
    first = int(is_false.argmax())
    shown = samples.unreadable[column].get(int(samples.rows[first]), f"{values[first]:.6g}")
    samples.notes.append(
        f"{column} holds what is no {what}, such as '{shown}', in {samples.name_rows(is_false)}. It was left blank."
    )
    return np.where(is_sound, values, np.nan)
