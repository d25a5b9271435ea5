"""How far below full the cell is at each row of a log that has no `soc_ref`.

A log is cut at its gaps into stretches. A stretch is pinned where a charge ends full, or else by starting at a full
cell's voltage, or else by matching its voltage to that of the stretches pinned already.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cell.curves import Floats
from bms_daemon.logs.log import Log
from bms_drivers import InputError

GAP_S = 20.0
GAP_RATIO = 10.0  # to the longer of the intervals on either side
BRIDGED_SHARE = 0.005  # of the capacity: a gap that cannot hide more than this is counted across
REST_C_RATE = 0.01
TAPERED_C_RATE = 0.12
AT_TOP = 0.004  # of the highest voltage: a charge that ends this close to it has reached the charge voltage
RESTED_FULL = 0.012  # and a rested cell this close to it is full
MATCHED_ROWS = 2000


class Counted(NamedTuple):
    depth_ah: Floats  # NaN where it could not be found
    gaps: NDArray[np.bool_]


class Count(NamedTuple):
    logs: list[Counted | None]  # None for a log with `soc_ref`
    capacity_ah: float


@dataclass
class _Stretch:
    log: Log
    rows: slice
    depth_ah: Floats  # a view into its log's; counted from the stretch's own start until it is pinned
    pinned: bool = False

    @property
    def label(self) -> str:
        return self.log.name + (f" after {self.log.time_s[self.rows.start]:.0f} s" if self.rows.start else "")

    @property
    def current_a(self) -> Floats:
        return self.log.current_a[self.rows]

    @property
    def voltage_v(self) -> Floats:
        return self.log.voltage_v[self.rows]


def find_gaps(time_s: Floats) -> NDArray[np.bool_]:
    """Mark each row that ends an interval far longer than those around it."""
    dt_s = np.diff(time_s, prepend=time_s[0])
    moving = np.flatnonzero(dt_s > 0)
    padded_s = np.r_[0.0, dt_s[moving], 0.0]
    gaps = np.zeros(len(time_s), bool)
    gaps[moving] = dt_s[moving] > np.maximum(GAP_S, GAP_RATIO * np.maximum(padded_s[:-2], padded_s[2:]))
    return gaps


def count_from_full(
    logs: Sequence[Log], capacity_ah: float | None, initial_soc: float | None, notes: list[str], warnings: list[str]
) -> Count:
    size_ah = capacity_ah or max(_span_ah(log) for log in logs)
    if size_ah <= 0:
        raise InputError("no current flows in these logs, so they say nothing of the cell. Add a discharge.")
    top_v = max(float(np.nanquantile(log.voltage_v, 0.999)) for log in logs)
    counted: list[Counted | None] = []
    stretches: list[_Stretch] = []
    for log in logs:
        if log.soc_ref is not None and capacity_ah:
            counted.append(None)
            stretches.append(_Stretch(log, slice(0, None), (1 - log.soc_ref) * capacity_ah, pinned=True))
        else:
            counted.append(each := _count(log, size_ah, top_v))
            edges = [0, *np.flatnonzero(each.gaps).tolist(), len(log.time_s)]
            for rows in (slice(*edge) for edge in pairwise(edges)):
                each.depth_ah[rows] -= each.depth_ah[rows.start]
                stretches.append(_Stretch(log, rows, each.depth_ah[rows]))
    loose = [stretch for stretch in stretches if not stretch.pinned]
    if initial_soc is None:
        _pin_to_full(loose, size_ah, top_v, notes)
    else:
        _pin_to_start(loose, initial_soc, capacity_ah, notes)
    if not any(stretch.pinned for stretch in stretches):
        _assume_full(loose, warnings)
    for stretch in loose:
        if not stretch.pinned:
            _pin_by_voltage(stretch, [other for other in stretches if other.pinned], size_ah, notes, warnings)
    return Count(counted, capacity_ah or _deepest_ah(stretches, notes, warnings))


def _span_ah(log: Log) -> float:
    return float(np.ptp(np.cumsum(log.current_a * np.diff(log.time_s, prepend=log.time_s[0]) * ~find_gaps(log.time_s)))) / 3600


def _count(log: Log, size_ah: float, top_v: float) -> Counted:
    dt_h = np.diff(log.time_s, prepend=log.time_s[0]) / 3600
    charge_ah, gaps = log.current_a * dt_h, find_gaps(log.time_s)
    for row in np.flatnonzero(gaps):
        near_a = log.current_a[max(row - 30, 0) : row + 30]
        before_a, after_a = log.current_a[row - 1 : row + 1]
        change_v = log.voltage_v[row] - log.voltage_v[row - 1]
        resting = max(abs(before_a), abs(after_a)) < REST_C_RATE * size_ah and abs(change_v) < 0.002 * top_v
        carried_on = np.ptp(near_a) < 0.02 * abs(after_a) and change_v * after_a < 0 and abs(charge_ah[row]) < 0.2 * size_ah
        if resting or carried_on:
            gaps[row] = False
        elif np.abs(near_a).mean() * dt_h[row] < BRIDGED_SHARE * size_ah:
            gaps[row], charge_ah[row] = False, near_a.mean() * dt_h[row]
    return Counted(np.cumsum(charge_ah), gaps)


def _full_rows(stretch: _Stretch, size_ah: float, top_v: float) -> list[int]:
    """The last rows of long charges that ended at the top voltage with little current."""
    current_a, time_s = stretch.current_a, stretch.log.time_s[stretch.rows]
    edges = np.flatnonzero(np.diff(np.r_[False, current_a < -REST_C_RATE * size_ah, False]))
    return [
        int(last)
        for first, last in zip(edges[::2], edges[1::2] - 1, strict=True)
        if stretch.voltage_v[last] > (1 - AT_TOP) * top_v
        and -current_a[last] < TAPERED_C_RATE * size_ah
        and time_s[last] - time_s[first] > 120
    ]


def _pin_to_full(stretches: Sequence[_Stretch], size_ah: float, top_v: float, notes: list[str]) -> None:
    for stretch in stretches:
        depth_ah, full_rows = stretch.depth_ah, _full_rows(stretch, size_ah, top_v)
        start_v = stretch.voltage_v[np.isfinite(stretch.voltage_v).argmax()]
        starts_full = (
            stretch.rows.start == 0
            and start_v > (1 - RESTED_FULL) * top_v
            and stretch.current_a[0] > -REST_C_RATE * size_ah
            and depth_ah[: max(depth_ah.argmax(), 1)].min() > -0.003 * size_ah
        )
        if not (full_rows or starts_full):
            continue
        where = ["its start"] * bool(starts_full) + [f"the end of {len(full_rows)} charge(s)"] * bool(full_rows)
        notes.append(f"{stretch.label}: no soc_ref, so charge is counted from a full cell at {' and '.join(where)}.")
        full_rows = [0] * bool(starts_full) + full_rows
        # The charge put back rarely equals that taken out. Rescale it, so that each full cell is at zero.
        charged_ah = np.cumsum(np.maximum(-np.diff(depth_ah, prepend=depth_ah[0]), 0))
        depth_ah -= np.interp(charged_ah, charged_ah[full_rows], depth_ah[full_rows])
        stretch.pinned = True


def _pin_to_start(stretches: Sequence[_Stretch], initial_soc: float, capacity_ah: float | None, notes: list[str]) -> None:
    firsts = [stretch for stretch in stretches if stretch.rows.start == 0]
    if firsts and capacity_ah is None:
        # Without a capacity, the log that goes furthest is taken to end empty, or else full.
        down_ah, up_ah = max(s.depth_ah.max() for s in firsts), -min(s.depth_ah.min() for s in firsts)
        capacity_ah = max(down_ah / initial_soc if initial_soc > 0.01 else 0, up_ah / (1 - initial_soc) if initial_soc < 0.99 else 0)
    for stretch in firsts:
        stretch.depth_ah += (1 - initial_soc) * (capacity_ah or 0.0)
        stretch.pinned = True
        notes.append(f"{stretch.label}: no soc_ref, so charge is counted from the given SOC of {initial_soc:g}.")


def _assume_full(stretches: Sequence[_Stretch], warnings: list[str]) -> None:
    def fullest_v(stretch: _Stretch) -> float:
        return float(np.nan_to_num(stretch.voltage_v[stretch.depth_ah.argmin()]))

    fullest = max(stretches, key=fullest_v)
    warnings.append(
        f"No log shows a full cell, so {fullest.label} is taken as full at {fullest_v(fullest):.3f} V. "
        "If it was not, give the initial SOC and the capacity."
    )
    fullest.depth_ah -= fullest.depth_ah.min()
    fullest.pinned = True


def _thinned(stretch: _Stretch) -> tuple[Floats, Floats, Floats]:
    rows = np.flatnonzero(np.isfinite(stretch.voltage_v) & np.isfinite(stretch.depth_ah))
    rows = rows[:: len(rows) // MATCHED_ROWS + 1]
    return stretch.depth_ah[rows], stretch.current_a[rows], stretch.voltage_v[rows]


def _pin_by_voltage(
    stretch: _Stretch, pinned: Sequence[_Stretch], size_ah: float, notes: list[str], warnings: list[str]
) -> None:
    """Slide the stretch along a rough model of the others, a curve and one resistance, to where it fits best."""
    depth_ah, current_a, voltage_v = (np.concatenate(part) for part in zip(*map(_thinned, pinned[:40]), strict=True))
    own_ah, own_a, own_v = _thinned(stretch)
    span_ah = float(np.ptp(depth_ah)) if len(depth_ah) else 0.0
    if len(own_ah) and span_ah > 0:
        knots_ah = np.linspace(depth_ah.min(), depth_ah.max(), 31)
        rough = np.column_stack([*(np.interp(depth_ah, knots_ah, unit) for unit in np.eye(31)), -current_a])
        bends = 0.3 * np.diff(np.eye(31, 32), 2, axis=0)
        solution = np.linalg.lstsq(np.vstack([rough, bends]), np.r_[voltage_v, np.zeros(29)])[0]
        curve_v, open_v = solution[:-1], own_v + solution[-1] * own_a
        # A little beyond what is known, the curve is continued in a straight line.
        reach_ah = knots_ah[-1] + 0.3 * span_ah
        far_v = curve_v[-1] + (curve_v[-1] - curve_v[-10]) * 0.3 * span_ah / (knots_ah[-1] - knots_ah[-10])
        shifts_ah = np.linspace(-own_ah.min() - 0.01 * size_ah, reach_ah, 1000)
        misfits_v = []
        for shift_ah in shifts_ah:
            known = own_ah + shift_ah <= max(knots_ah[-1], shift_ah + 0.05 * span_ah)
            expected_v = np.interp(own_ah[known] + shift_ah, np.r_[knots_ah, reach_ah], np.r_[curve_v, far_v])
            misfits_v.append(np.abs(open_v[known] - expected_v).mean() if known.any() else np.inf)
        if (best := int(np.argmin(misfits_v))) < len(shifts_ah) - 1:
            stretch.depth_ah += shifts_ah[best]
            stretch.pinned = True
            placed = f"{stretch.label}: no soc_ref and no full charge, so its voltage places it {shifts_ah[best]:.3g} Ah below full"
            if shifts_ah[best] <= knots_ah[-1]:
                notes.append(f"{placed}.")
            else:
                warnings.append(f"{placed}. That is beyond the other data, so it and the capacity are rough.")
            return
    stretch.depth_ah[:] = np.nan
    warnings.append(f"{stretch.label}: left out, as its SOC cannot be found. Add soc_ref, or a log of a whole discharge.")


def _deepest_ah(stretches: Sequence[_Stretch], notes: list[str], warnings: list[str]) -> float:
    pinned = [stretch for stretch in stretches if stretch.pinned]
    deepest = max(pinned, key=lambda stretch: float(stretch.depth_ah.max()))
    row = int(deepest.depth_ah.argmax())
    capacity_ah = float(deepest.depth_ah[row])
    if capacity_ah <= 0:
        raise InputError("the cell never gets below full in these logs. Check the current's sign, or add a discharge.")
    notes.append(f"The capacity is taken as {capacity_ah:.5g} Ah, the deepest discharge ({deepest.label}).")
    last_a = deepest.current_a[: row + 1][deepest.depth_ah[: row + 1] > 0.99 * capacity_ah]
    if last_a.max() > 0.6 * capacity_ah:
        warnings.append(
            f"That discharge ended at {last_a.max() / capacity_ah:.1f}C, so the cell may hold more. "
            "Add a slow discharge to cut-off, or give the capacity."
        )
    return capacity_ah
