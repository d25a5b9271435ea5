"""Which temperature probe to believe, and which of its readings."""

import numpy as np

from bms_daemon.core.bounds import PLAUSIBLE_TEMPERATURES_C
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.columns.units import KELVIN
from bms_daemon.logs.reading.columns.vocabulary import AMBIENT_RANK
from bms_daemon.logs.reading.values.dropouts import LEAST_LEAP_K, OPEN_THERMISTOR_C, temperature_dropouts
from bms_daemon.logs.reading.values.samples import Mask, Samples
from bms_daemon.logs.reading.values.sensors import only_sound, typical

HOTTEST_USUAL_C = 60.0  # a cycler writes degC, but a column above this may have been set to degF
SHORTEST_SET_POINT_ROWS = 5
HOTTER_K = 1.5


def temperature(samples: Samples) -> tuple[Column, Floats] | tuple[None, None]:
    """The best probe that works: one on the cell before one in the chamber, and then the leftmost."""
    columns = samples.layout.of("temperature")
    if columns and columns[0].unknown_unit:  # those come last, so all of them have one
        samples.notes.append(
            f"{columns[0]} has an unknown unit and was not read. Give {option('units', {'temperature': 'UNIT'})}."
        )
    probes = {column: _celsius(samples, column) for column in columns if not column.unknown_unit}
    probes = {column: values for column, values in probes.items() if not np.isnan(values).all()}
    sound = {column: _is_temperature(values, samples, column) for column, values in probes.items()}
    working = [column for column in probes if sound[column].sum() > 0.5 * np.count_nonzero(~np.isnan(probes[column]))]
    working.sort(key=lambda column: np.nanmin(probes[column]) == np.nanmax(probes[column]) <= OPEN_THERMISTOR_C)
    best = working[0] if working else max(probes, key=lambda column: sound[column].sum(), default=None)
    best = best if best and sound[best].any() else None
    if (first := next(iter(probes), None)) and best != first:
        reading = typical(probes[first] if sound[first].all() else probes[first][~sound[first]])
        what = f"reads {reading:.6g} degC" if np.isfinite(reading) else "holds no numbers"
        outcome = f"{best} was used" if best else "The log was read without a temperature"
        samples.notes.append(f"{first} {what}, as an unplugged probe does. {outcome}.")
    if best is None:
        return None, None
    if best.rank == AMBIENT_RANK:
        samples.notes.append(f"{best} is of the surroundings, and was taken for the cell's temperature.")
    is_assumed = best.unit is None and probes[best] is samples.values[best]
    if is_assumed and (not samples.layout.cycler or typical(probes[best]) > HOTTEST_USUAL_C):
        samples.notes.append(
            f"{best} has no unit and was taken as degC. If it is not, give {option('units', {'temperature': 'F'})}."
        )
    peaks_c = {c: probes[c][sound[c]].max() for c in (best, *working) if c == best or c.rank != AMBIENT_RANK}
    hottest = max(peaks_c, key=peaks_c.__getitem__)
    if peaks_c[hottest] > peaks_c[best] + HOTTER_K:
        samples.notes.append(
            f"{hottest} reaches {peaks_c[hottest]:.1f} degC, and {best}, which was used, only {peaks_c[best]:.1f}. "
            f"To use the hotter one, give {option('columns', {'temperature': hottest.position + 1})}."
        )
    return best, only_sound(probes[best], sound[best], samples, best, "temperature")


def _celsius(samples: Samples, column: Column) -> Floats:
    values = samples.values[column]
    if column.unit is None and PLAUSIBLE_TEMPERATURES_C[0] + 300 < typical(values[values != 0]) < 400:
        samples.notes.append(f"{column} has no unit and was taken as kelvin, going by its size.")
        return KELVIN.convert(values)
    return values


def _is_temperature(values_c: Floats, samples: Samples, column: Column) -> Mask:
    # A cycler writes zeros for a channel with no probe; in a table of one's own, they may be the chamber's set point.
    if samples.layout.cycler and not values_c.any():
        return np.zeros(len(values_c), dtype=bool)
    is_plausible = (values_c > PLAUSIBLE_TEMPERATURES_C[0]) & (values_c < PLAUSIBLE_TEMPERATURES_C[1])
    zeros_c = {0.0, column.unit.convert(0.0) if column.unit else 0.0}  # a logger may convert its own zero to degF
    is_lost: Mask = np.logical_or.reduce([temperature_dropouts(values_c, zero_c) for zero_c in zeros_c]) & is_plausible
    if is_lost.any() and not samples.layout.cycler and _is_set_point(values_c[is_plausible]):
        samples.notes.append(
            f"{column} steps to {values_c[is_lost][0]:g} degC in {samples.name_rows(is_lost)}, "
            "which was taken as a set point. If the probe was off, blank those fields."
        )
        return is_plausible
    return is_plausible & ~is_lost


def _is_set_point(values_c: Floats) -> bool:
    """Whole degrees that are held, and change only in large steps."""
    steps_k = np.diff(values_c)
    changes = np.flatnonzero(steps_k)
    is_held = (np.diff(changes) >= SHORTEST_SET_POINT_ROWS).all()
    return bool(is_held and not (values_c % 1).any() and (np.abs(steps_k[changes]) > LEAST_LEAP_K).all())
