"""Voltage against capacity, and dQ/dV, for a few cycles spread over a test."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats
from bms_daemon.logs.runs import Rows
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.legs import Leg
from bms_daemon.results.trace import Trace

MOST_CYCLES = 10
MOST_POINTS = 600
VOLTAGE_BINS = 3000
SMOOTHING_BINS = 12  # sigma, at the least
RIPPLE = 0.02  # of dQ/dV: what the voltage's noise may leave
LEAST_SPAN_V = 1e-3
HOLD_BAND = 0.005  # of the voltage
HOLD_CURRENT_SHARE = 0.95
CHARGE_SLICES = 30_000
FEWEST_ROWS = 20
MOST_LOADED_STEPS = 8  # more are pulses, whose relaxation would pass for peaks


@dataclass(frozen=True)
class Curve:
    """One charge or discharge. dQ/dV is positive on charge, and empty where the load is not steady."""

    cycle: int
    is_discharge: bool
    is_whole: bool
    capacity_ah: Floats  # moved since it began
    voltage_v: Floats
    cell_voltage_v: Floats | None
    dq_dv_voltage_v: Floats
    dq_dv_ah_per_v: Floats


def find_curves(
    trace: Trace, steps: Steps, net_ah: Floats, legs: Sequence[Leg], step_table: pl.DataFrame, cycles: pl.DataFrame
) -> tuple[Curve, ...]:
    """`net_ah` is what each row discharged. Past a gap the capacity is not known, so a curve ends there."""
    rows_with_legs = np.unique([leg.cycle for leg in legs if leg.cycle >= 0]).astype(int)
    sound = rows_with_legs[~cycles["gap"].to_numpy()[rows_with_legs]]
    choice = sound if len(rows_with_legs) > MOST_CYCLES and len(sound) else rows_with_legs
    chosen = set(choice[np.linspace(0, len(choice) - 1, min(MOST_CYCLES, len(choice))).round().astype(int)].tolist())
    curves = []
    for leg in [leg for leg in legs if leg.cycle in chosen][: 4 * MOST_CYCLES]:
        rows = np.arange(steps.starts[leg.first], steps.lasts[leg.last] + 1)
        moved_ah = leg.direction * net_ah[rows]
        is_blind = np.isnan(moved_ah)
        is_kept = (moved_ah != 0) | (rows == rows[0])
        is_kept[1:] &= np.cumsum(is_blind[1:]) == 0
        rows, capacity_ah = rows[is_kept], np.nancumsum(moved_ah[is_kept])
        kinds = step_table["kind"][leg.first : leg.last + 1]
        is_steady = "dynamic" not in kinds and (kinds != "rest").sum() <= MOST_LOADED_STEPS
        voltage_v = trace.voltage_v[rows]
        end = _rows_before_hold(trace.log.current_a[rows], voltage_v)
        dq_dv = _dq_dv(capacity_ah[:end], voltage_v[:end], leg.direction) if is_steady else None
        drawn = _outline(capacity_ah, voltage_v)
        cells_v = trace.log.cell_voltage_v
        curves.append(
            Curve(
                cycles["cycle"][leg.cycle],
                leg.direction > 0,
                not leg.fault and not is_blind.any(),
                capacity_ah[drawn],
                trace.log.voltage_v[rows[drawn]],
                None if cells_v is None else cells_v[rows[drawn]],
                *(dq_dv or (np.empty(0), np.empty(0))),
            )
        )
    return tuple(curves)


def _outline(capacity_ah: Floats, voltage_v: Floats) -> Rows:
    """Rows evenly spaced in charge, and more at the steep ends: those that first reach evenly spaced voltages."""
    if len(capacity_ah) <= MOST_POINTS:
        return np.arange(len(capacity_ah))
    picks = [np.array([0, len(capacity_ah) - 1, voltage_v.argmin(), voltage_v.argmax()])]
    for values, points in ((capacity_ah, MOST_POINTS // 2), (voltage_v, 100), (-voltage_v, 100)):
        reached = np.maximum.accumulate(values)
        picks.append(np.searchsorted(reached, np.linspace(reached[0], reached[-1], points, endpoint=False)))
    return np.unique(np.minimum(np.concatenate(picks), len(capacity_ah) - 1))


def _rows_before_hold(current_a: Floats, voltage_v: Floats) -> int:
    """A hold would pile its charge up at the last voltage."""
    is_near_end = np.abs(voltage_v - voltage_v[-1]) <= HOLD_BAND * max(abs(voltage_v[-1]), 1.0)
    start = int(is_near_end.argmax())
    is_tapered = is_near_end & (np.abs(current_a) < HOLD_CURRENT_SHARE * abs(current_a[max(start - 1, 0)]))
    return int(is_tapered.argmax()) if is_tapered.any() else len(voltage_v)


def _smoothing_v(voltage_v: Floats) -> float:
    """The sigma of the Gaussian that brings the noise down to `RIPPLE`.

    With rows d volts apart and a noise of s, a sigma of h leaves a relative variance of s² d / (4 √π h³).
    """
    noise_v = np.median(np.abs(np.diff(voltage_v, 2))) / (0.6745 * np.sqrt(6))  # as for white noise
    return float(np.cbrt(noise_v**2 * np.ptp(voltage_v) / len(voltage_v) / (4 * np.sqrt(np.pi) * RIPPLE**2)))


def _dq_dv(capacity_ah: Floats, voltage_v: Floats, direction: int) -> tuple[Floats, Floats] | None:
    """The charge that moved in each narrow band of voltage. Unlike a quotient of differences, it bears noise."""
    if len(voltage_v) < FEWEST_ROWS or not np.ptp(voltage_v) > LEAST_SPAN_V or capacity_ah[-1] <= capacity_ah[0]:
        return None
    slices_ah, slice_ah = np.linspace(capacity_ah[0], capacity_ah[-1], CHARGE_SLICES, retstep=True)
    slices_v = np.interp(slices_ah, np.maximum.accumulate(capacity_ah), voltage_v)
    counts, edges_v = np.histogram(slices_v, VOLTAGE_BINS, (voltage_v.min(), voltage_v.max()))
    width_v = edges_v[1] - edges_v[0]
    # Bands narrower than the meter's steps would be full and empty in turn.
    resolution_v = np.diff(np.unique(voltage_v)).min()
    sigma = min(max(SMOOTHING_BINS, resolution_v / width_v, _smoothing_v(voltage_v) / width_v), VOLTAGE_BINS / 10)
    weights = np.exp(-0.5 * (np.arange(-int(4 * sigma), int(4 * sigma) + 1) / sigma) ** 2)
    # The hold may have begun a few rows before the current showed it.
    is_kept = np.ones(VOLTAGE_BINS, dtype=bool)
    is_kept[::direction][: 3 * SMOOTHING_BINS] = False
    sums, shares = (np.convolve(values, weights, "same")[is_kept] for values in (counts * is_kept, is_kept))
    drawn = slice(None, None, VOLTAGE_BINS // MOST_POINTS)
    return (edges_v[:-1] + width_v / 2)[is_kept][drawn], -direction * (sums / shares)[drawn] * slice_ah / width_v
