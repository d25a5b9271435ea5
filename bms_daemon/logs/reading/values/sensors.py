"""Voltages and the reference SOC: which columns to believe, and which readings."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.columns.units import MILLIVOLT, PERCENT
from bms_daemon.logs.reading.columns.vocabulary import WORKING_ELECTRODE_RANKS
from bms_daemon.logs.reading.values.dropouts import (
    FEWEST_ROWS,
    LOWEST_FULL_CELL_V,
    OPEN_INPUT_SHARE,
    voltage_dropouts,
    voltage_excursions,
)
from bms_daemon.logs.reading.values.samples import Mask, Samples

HIGHEST_VOLTAGE_V = 1500.0
HIGHEST_CELL_V = 100.0  # a "cell" may be a whole module
LOWEST_LIVE_CELL_V = 0.3
SUM_TOLERANCE = 0.05
SOC_RANGE = (-0.5, 1.5)


class _Dropouts(NamedTuple):
    column: Column
    first_v: float
    rows: NDArray[np.intp]


def voltages(samples: Samples) -> tuple[Floats, Floats | None]:
    """The voltage of the whole, and that of each cell if the log is of a string."""
    column = next(iter(samples.layout.of("voltage")), None)
    if column and column.rank in WORKING_ELECTRODE_RANKS:
        _subtract_counter_electrode(samples, column)
    whole_v = None
    if column:
        whole_v, lost = _volts(samples, column, HIGHEST_VOLTAGE_V)
        _note_dropouts(samples, lost)
    cells = sorted(samples.layout.of("cell"), key=lambda cell: cell.cell)
    if whole_v is None or np.isnan(whole_v).all():
        cell_v = _cell_voltages(samples, cells) if cells else np.full((len(samples.rows), 1), np.nan)
        return cell_v.sum(axis=1), cell_v if len(cells) > 1 else None
    if not samples.layout.has_own_names:  # a cycler lists its auxiliary channels whether or not they are wired
        cells = [cell for cell in cells if not cell.unknown_unit and typical(samples.values[cell]) > LOWEST_LIVE_CELL_V]
    if len(cells) < 2 or all(np.isnan(samples.values[cell]).all() for cell in cells):
        return whole_v, None
    cell_v = _cell_voltages(samples, cells)
    share = typical(cell_v.sum(axis=1) / np.where(whole_v == 0, np.nan, whole_v))
    if abs(share - 1) > SUM_TOLERANCE:
        is_named_as_ours = all(cell.heading.casefold() == f"cell{cell.cell}_v" for cell in cells)
        verdict = "" if is_named_as_ours else ", so they were not taken for the cells of a string"
        samples.notes.append(f"{cells[0]} to {cells[-1]} add up to {share:.0%} of {column}{verdict}.")
        return whole_v, cell_v if is_named_as_ours else None
    return whole_v, cell_v


def _subtract_counter_electrode(samples: Samples, working: Column) -> None:
    """With three electrodes, each is measured against the reference, and the cell's voltage is their difference."""
    for counter in samples.layout.of("counter_electrode"):
        if np.isfinite(counter_v := samples.values[counter]).any():
            counter.check_unit()
            working_v = samples.values[working]
            is_lost = voltage_dropouts(working_v, typical(working_v[working_v != 0]))
            is_lost |= (counter_v == 0) & voltage_dropouts(counter_v, typical(counter_v[counter_v != 0]))
            samples.values[working] = np.where(is_lost, 0.0, working_v - counter_v)  # so that it is still seen as one
            samples.notes.append(
                f"The voltage is {working} less {counter}. "
                f"For the working electrode alone, give {option('columns', {'counter_electrode': 'none'})}."
            )


def soc_reference(samples: Samples) -> Floats | None:
    for column in samples.layout.of("soc_ref"):
        soc = samples.values[column]
        if np.isnan(soc).all():
            break
        column.check_unit()
        if column.unit is None and typical(soc) > SOC_RANGE[1]:
            samples.notes.append(f"{column} was taken as a percentage.")
            soc = PERCENT.convert(soc)
        return only_sound(soc, (soc >= SOC_RANGE[0]) & (soc <= SOC_RANGE[1]), samples, column, "SOC")
    return None


def typical(values: Floats) -> float:
    some = values[:: len(values) // 100_000 + 1]
    some = some[np.isfinite(some)] if np.isfinite(some).any() else values[np.isfinite(values)]
    return float(np.median(some)) if len(some) else np.nan


def usual_voltage_v(voltage_v: Floats) -> float:
    """Dropouts to zero, or to the noise of an open input, may be most of a log."""
    usual_v = typical(voltage_v) or float(np.nan_to_num(typical(voltage_v[voltage_v != 0])))
    if abs(usual_v) < OPEN_INPUT_SHARE * LOWEST_FULL_CELL_V:
        live_v = voltage_v[np.abs(voltage_v) > LOWEST_FULL_CELL_V]
        if np.count_nonzero(np.isfinite(live_v)) >= FEWEST_ROWS:
            return typical(live_v)
    return usual_v


def _volts(samples: Samples, column: Column, highest_v: float) -> tuple[Floats, list[_Dropouts]]:
    column.check_unit()
    values = samples.values[column]
    usual_v = usual_voltage_v(values)
    if abs(usual_v) > highest_v and not column.unit_is_given:
        if column.unit is not None or abs(usual_v) > 1000 * highest_v:
            raise InputError(
                f"{column} is typically {usual_v:.6g} V. Give its unit with {option('units', {column.quantity: 'mV'})}."
            )
        if column.quantity == "voltage" or column == samples.layout.of("cell")[0]:
            samples.notes.append(f"{column} has no unit and was taken as millivolts, going by its size.")
        values, usual_v = MILLIVOLT.convert(values), MILLIVOLT.convert(usual_v)
    if column.quantity == "voltage" and (is_blank := np.isnan(values)).any() and not is_blank.all():
        samples.notes.append(
            f"{column} is blank in {samples.name_rows(is_blank)}. Such rows are read without a voltage."
        )
    values = only_sound(values, np.abs(values) <= highest_v, samples, column, "voltage")
    sound_v = values
    if (is_lost := voltage_dropouts(values, usual_v)).any():
        sound_v = np.where(is_lost, np.nan, values)
        usual_v = typical(sound_v)
    lead = samples.layout.lead
    current_a = np.zeros(len(values)) if lead.quantity in ("voltage", "cell") else samples.values[lead]
    if not (is_lost := is_lost | voltage_excursions(sound_v, usual_v, current_a)).any():
        return values, []
    return np.where(is_lost, np.nan, values), [_Dropouts(column, values[is_lost][0], np.flatnonzero(is_lost))]


def _note_dropouts(samples: Samples, lost: list[_Dropouts]) -> None:
    """One note, however many cells of a string have them."""
    if not lost:
        return
    is_lost = np.zeros(len(samples.rows), dtype=bool)
    for dropouts in lost:
        is_lost[dropouts.rows] = True
    which = f"{lost[0].column} drops" if len(lost) == 1 else f"{len(lost)} cell voltages, from {lost[0].column}, drop"
    samples.notes.append(
        f"{which} out to {lost[0].first_v:.3g} V in {samples.name_rows(is_lost)}. Such rows are read without a voltage."
    )


def _cell_voltages(samples: Samples, cells: list[Column]) -> Floats:
    numbers = [cell.cell for cell in cells]
    if numbers != list(range(numbers[0], numbers[0] + len(cells))):
        fault = f"{cells[0]} to {cells[-1]} are not numbered in one run"
        if samples.layout.has_own_names:
            raise InputError(
                f"{fault}. Add the missing cell, or give {option('columns', {'cell': 'none'})} to use their sum alone."
            )
        samples.notes.append(f"{fault}. They were numbered again from cell1.")
    cell_v = np.empty((len(samples.rows), len(cells)), order="F")  # memory is taken up as each column is given back
    lost = []
    for index, cell in enumerate(cells):
        cell_v[:, index], dropouts = _volts(samples, cell, HIGHEST_CELL_V)
        lost += dropouts
        del samples.values[cell]
    _note_dropouts(samples, lost)
    return cell_v


def only_sound(values: Floats, is_sound: Mask, samples: Samples, column: Column, what: str) -> Floats:
    is_false = ~is_sound & ~np.isnan(values)
    if not is_false.any():
        return values
    first = int(is_false.argmax())
    shown = samples.unreadable[column].get(int(samples.rows[first]), f"{values[first]:.6g}")
    samples.notes.append(
        f"{column} holds what is no {what}, such as '{shown}', in {samples.name_rows(is_false)}. It was left blank."
    )
    return np.where(is_sound, values, np.nan)
