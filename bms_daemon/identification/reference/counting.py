"""How far below full the cell is at each row of a log that has no `soc_ref`.

A log is cut at its gaps into pieces. A piece is pinned where a charge ends full, or else by starting at a full
cell's voltage, or else by matching its voltage to that of the pieces pinned already.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cell.curves import Floats
from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.identification.reference.alignment import Piece, place
from bms_daemon.logs.log import Log, Quality
from bms_daemon.logs.quality import with_quality

BRIDGED_SHARE = 0.005  # of the capacity: a gap that cannot hide more than this is counted across
REST_C_RATE = 0.01
TAPERED_C_RATE = 0.12
AT_TOP = 0.004  # of the highest voltage: a charge that ends this close to it has reached the charge voltage
RESTED_FULL = 0.012  # and a rested cell this close to it is full
FAR_FROM_EMPTY = 0.9  # of the highest voltage: no cut-off is higher
FASTEST_C_RATE = 100.0
HARD_C_RATE = 0.6  # a discharge that ends faster than this leaves charge behind
BRIEF_S = 120.0  # the longest pulse, or stop in a drive cycle


class Counted(NamedTuple):
    depth_ah: Floats  # NaN where it could not be found
    gaps: NDArray[np.bool_]


class Count(NamedTuple):
    logs: list[Counted | None]  # None for a log with `soc_ref`
    capacity_ah: float


def count_from_full(
    logs: Sequence[Log],
    capacity_ah: float | None,
    initial_soc: float | None,
    notes: list[str],
    warnings: list[str],
    empty_v: float | None = None,
) -> Count:
    size_ah = capacity_ah or max(span_ah(log) for log in logs)
    if size_ah <= 0:
        raise InputError("no current flows in these logs, so they say nothing of the cell. Add a discharge.")
    top_v = max(_top_v(log, size_ah) for log in logs)
    counted: list[Counted | None] = []
    pieces: list[Piece] = []
    for log in logs:
        if log.soc_ref is not None and capacity_ah:
            counted.append(None)
            pieces.append(Piece(log, slice(0, None), (1 - log.soc_ref) * capacity_ah, pinned=True))
        else:
            counted.append(each := _count(log, size_ah, top_v))
            edges = [0, *np.flatnonzero(each.gaps).tolist(), len(log.time_s)]
            for rows in (slice(*edge) for edge in pairwise(edges)):
                each.depth_ah[rows] -= each.depth_ah[rows.start]
                pieces.append(Piece(log, rows, each.depth_ah[rows]))
    loose = [piece for piece in pieces if not piece.pinned]
    if initial_soc is None:
        _pin_to_full(loose, size_ah, top_v, notes)
    else:
        _pin_to_start(loose, initial_soc, capacity_ah, notes)
    if not any(piece.pinned for piece in pieces):
        _assume_full(loose, warnings)
    for piece in loose:
        if not piece.pinned:
            place(piece, [other for other in pieces if other.pinned], notes, warnings)
    return Count(counted, capacity_ah or _deepest_ah(pieces, top_v, empty_v, notes, warnings))


def _top_v(log: Log, size_ah: float) -> float:
    """The highest voltage but for hard charging, which overshoots."""
    gentle_v = log.voltage_v[np.isfinite(log.voltage_v) & (log.current_a > -TAPERED_C_RATE * size_ah)]
    return float(np.quantile(gentle_v, 0.999) if len(gentle_v) else np.nanmax(log.voltage_v))


def unlogged_rows(log: Log) -> NDArray[np.bool_]:
    return with_quality(log).marked(Quality.GAP | Quality.UNLOGGED_REST)


def row_charge_as(log: Log) -> Floats:
    """What was seen to flow up to each row, which is nothing across a gap."""
    return log.current_a * np.diff(log.time_s, prepend=log.time_s[0]) * ~unlogged_rows(log)


def span_ah(log: Log) -> float:
    return float(np.ptp(np.cumsum(row_charge_as(log)))) / 3600


def _count(log: Log, size_ah: float, top_v: float) -> Counted:
    dt_h = np.diff(log.time_s, prepend=log.time_s[0]) / 3600
    charge_ah, gaps = log.current_a * dt_h, unlogged_rows(log)
    for row in np.flatnonzero(gaps):
        near_a = log.current_a[max(row - 30, 0) : row + 30]
        before_a, after_a = log.current_a[row - 1 : row + 1]
        change_v = log.voltage_v[row] - log.voltage_v[row - 1]
        resting = max(abs(before_a), abs(after_a)) < REST_C_RATE * size_ah and abs(change_v) < 0.002 * top_v
        carried_on = (
            np.ptp(near_a) < 0.02 * abs(after_a) and change_v * after_a < 0 and abs(charge_ah[row]) < 0.2 * size_ah
        )
        if resting or carried_on:
            gaps[row] = False
        elif np.abs(near_a).mean() * dt_h[row] < BRIDGED_SHARE * size_ah:
            gaps[row], charge_ah[row] = False, near_a.mean() * dt_h[row]
    return Counted(np.cumsum(charge_ah), gaps)


def long_charges(time_s: Floats, current_a: Floats, size_ah: float) -> list[tuple[int, int]]:
    """The first and last row of each charge that is more than a pulse."""
    edges = np.flatnonzero(np.diff(np.r_[False, current_a < -REST_C_RATE * size_ah, False]))
    charges = zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True)
    return [(first, last) for first, last in charges if time_s[last] - time_s[first] > BRIEF_S]


def _full_rows(piece: Piece, size_ah: float, top_v: float) -> list[int]:
    """The last rows of long charges that ended at the top voltage with little current."""
    return [
        last
        for _, last in long_charges(piece.time_s, piece.current_a, size_ah)
        if piece.voltage_v[last] > (1 - AT_TOP) * top_v and -piece.current_a[last] < TAPERED_C_RATE * size_ah
    ]


def _pin_to_full(pieces: Sequence[Piece], size_ah: float, top_v: float, notes: list[str]) -> None:
    for piece in pieces:
        depth_ah, full_rows = piece.depth_ah, _full_rows(piece, size_ah, top_v)
        start_v = piece.voltage_v[np.isfinite(piece.voltage_v).argmax()]
        starts_full = (
            piece.rows.start == 0
            and start_v > (1 - RESTED_FULL) * top_v
            and piece.current_a[0] > -REST_C_RATE * size_ah
            and depth_ah[: max(depth_ah.argmax(), 1)].min() > -0.003 * size_ah
        )
        if not (full_rows or starts_full):
            continue
        where = ["its start"] * bool(starts_full) + [f"the end of {len(full_rows)} charge(s)"] * bool(full_rows)
        notes.append(f"{piece.label}: no soc_ref, so charge is counted from a full cell at {' and '.join(where)}.")
        full_rows = [0] * bool(starts_full) + full_rows
        # The charge put back rarely equals that taken out. Rescale it, so that each full cell is at zero.
        charged_ah = np.cumsum(np.maximum(-np.diff(depth_ah, prepend=depth_ah[0]), 0))
        depth_ah -= np.interp(charged_ah, charged_ah[full_rows], depth_ah[full_rows])
        piece.pinned = True


def _pin_to_start(pieces: Sequence[Piece], initial_soc: float, capacity_ah: float | None, notes: list[str]) -> None:
    firsts = [piece for piece in pieces if piece.rows.start == 0]
    if firsts and capacity_ah is None:
        # Without a capacity, the log that goes furthest is taken to end empty, or else full.
        down_ah, up_ah = max(s.depth_ah.max() for s in firsts), -min(s.depth_ah.min() for s in firsts)
        capacity_ah = max(
            down_ah / initial_soc if initial_soc > 0.01 else 0, up_ah / (1 - initial_soc) if initial_soc < 0.99 else 0
        )
    for piece in firsts:
        piece.depth_ah += (1 - initial_soc) * (capacity_ah or 0.0)
        piece.pinned = True
        notes.append(f"{piece.label}: no soc_ref, so charge is counted from the given SOC of {initial_soc:g}.")


def _assume_full(pieces: Sequence[Piece], warnings: list[str]) -> None:
    def fullest_v(piece: Piece) -> float:
        return float(np.nan_to_num(piece.voltage_v[piece.depth_ah.argmin()]))

    fullest = max(pieces, key=fullest_v)
    warnings.append(
        f"No log shows a full cell, so {fullest.label} is taken as full at {fullest_v(fullest):.3f} V. "
        f"If it was not, give {option('initial_soc')} and {option('capacity_ah')}."
    )
    fullest.depth_ah -= fullest.depth_ah.min()
    fullest.pinned = True


def _deepest_ah(
    pieces: Sequence[Piece], top_v: float, empty_v: float | None, notes: list[str], warnings: list[str]
) -> float:
    pinned = [piece for piece in pieces if piece.pinned]
    deepest = max(pinned, key=lambda piece: float(piece.depth_ah.max()))
    row = int(deepest.depth_ah.argmax())
    capacity_ah = float(deepest.depth_ah[row])
    last = deepest.depth_ah[: row + 1] >= capacity_ah - 0.01 * abs(capacity_ah)
    last_v = np.fmin.reduce(deepest.voltage_v[: row + 1][last])
    if last_v > FAR_FROM_EMPTY * top_v or np.abs(deepest.current_a).max() > FASTEST_C_RATE * capacity_ah:
        raise InputError(
            f"{deepest.label}: no log takes the cell from full to empty, so its capacity is not known. "
            f"Add one that does, or give {option('capacity_ah')}, "
            f"and {option('initial_soc')} if the logs do not start full."
        )
    notes.append(f"The capacity is taken as {capacity_ah:.5g} Ah, the deepest discharge ({deepest.label}).")
    if (c_rate := _ending_c_rate(deepest, np.flatnonzero(last), capacity_ah, empty_v)) > HARD_C_RATE:
        warnings.append(
            f"That discharge ended at {c_rate:.1f}C, so the cell may hold more. "
            f"Add a slow discharge to cut-off, or give {option('capacity_ah')}."
        )
    return capacity_ah


def _ending_c_rate(piece: Piece, last_rows: NDArray[np.intp], capacity_ah: float, empty_v: float | None) -> float:
    """The load that stopped a discharge: the largest in its last rows, since the cell last had a rest.

    It is zero if the cell then rests at or below the cut-off, where no slower load could draw more.
    """
    time_s, c_rate = piece.time_s, piece.current_a / capacity_ah
    loaded = last_rows[c_rate[last_rows] > REST_C_RATE]
    if not len(loaded):
        return 0.0
    end = loaded[-1]
    rest = end + 1 + np.flatnonzero(np.logical_and.accumulate(np.abs(c_rate[end + 1 :]) <= REST_C_RATE))
    rested_v = piece.voltage_v[rest[time_s[rest] - time_s[end] > BRIEF_S]]
    if empty_v is not None and (rested_v <= empty_v).any():
        return 0.0
    # A row's current flows from the row before it, so a sparse log has no rest between two loaded rows.
    rests_s = time_s[loaded[1:] - 1] - time_s[loaded[:-1]]
    first = np.flatnonzero(np.r_[True, rests_s > BRIEF_S])[-1]
    return float(c_rate[loaded[first:]].max())
