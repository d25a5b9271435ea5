"""How far a model is from its logs, over SOC and temperature. The filters scale their noise by this."""

from collections.abc import Sequence

import numpy as np

from bms_daemon.cell import Cell, Curve
from bms_daemon.cell.curves import Floats
from bms_daemon.estimation import simulate
from bms_daemon.identification.fit.coverage import SLOW_C_RATE, USUAL_DROP, drive_cycles, highest_c_rate
from bms_daemon.identification.fit.design import mean_squares, row_importance, temperature_knots
from bms_daemon.identification.reference.soc_reference import SocTrack

SOC_KNOTS = np.array([0.0, 0.03, 0.07, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.96, 1.0])
LEAST_ERROR = 0.0005  # of the full voltage: no model does better on logs that it was not fitted to
UNDRIVEN_FACTOR = 1.5  # a model that has seen only pulses and steady loads does this much worse on a drive cycle
UNSEEN_ERROR = 0.1  # of the full voltage, added for each unit of SOC away from the data
ENOUGH_IMPORTANCE = 3.0


def model_voltage(cell: Cell, track: SocTrack) -> Floats:
    return simulate(cell, track.time_s, track.current_a, track.temperature_c, soc=track.soc)[1]


def with_error_map(cell: Cell, tracks: Sequence[SocTrack]) -> Cell:
    """The same cell, with `error_v` measured on these tracks. Its filter settings are relative to that."""
    knots_c = temperature_knots([track.temperature_c for track in tracks])
    squares, mass = mean_squares((_misses(cell, track) for track in tracks), SOC_KNOTS, knots_c)
    seen, measured_v = mass >= min(ENOUGH_IMPORTANCE, mass.max()), np.sqrt(squares)
    if not drive_cycles(tracks, cell.capacity_ah):
        measured_v *= UNDRIVEN_FACTOR
    untried_c_rate = max(1 - highest_c_rate(tracks, cell.capacity_ah) / SLOW_C_RATE, 0.0)
    least, curves = LEAST_ERROR + USUAL_DROP * untried_c_rate / 2, []
    for layer in np.flatnonzero(seen.any(axis=1)):
        known = SOC_KNOTS[seen[layer]]
        error_v = np.interp(SOC_KNOTS, known, measured_v[layer, seen[layer]])
        # A lucky fit at one knot is no promise, so each is at least most of what its neighbours' mean is.
        logs = np.log(np.pad(error_v + 1e-9, 1, "edge"))
        error_v = np.maximum(error_v, 0.8 * np.exp((logs[:-2] + logs[1:-1] + logs[2:]) / 3))
        error_v += UNSEEN_ERROR * cell.full_v * np.abs(SOC_KNOTS[:, None] - known).min(axis=1)
        curves.append(table(knots_c[layer], SOC_KNOTS, np.hypot(error_v, least * cell.full_v), digits=3))
    return cell.replace(model=dict(cell.model) | {"error_v": curves})


def _misses(cell: Cell, track: SocTrack) -> tuple[Floats, Floats, Floats, Floats]:
    square = np.nan_to_num(track.voltage_v - model_voltage(cell, track)) ** 2
    # A few wild readings are not the model's error.
    square = np.minimum(square, np.quantile(square, 0.998))
    return track.soc, track.temperature_c, row_importance(track, cell.capacity_ah), square


def table(temperature_c: float, soc: Floats, values: Floats, digits: int) -> Curve:
    rounded = tuple(float(f"{value:.{digits}g}") for value in values)
    return Curve(temperature_c=float(temperature_c), soc=tuple(soc.round(4).tolist()), values=rounded)
