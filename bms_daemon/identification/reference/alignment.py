"""Finding how far below full a piece of a log lies, when no full charge says so."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms_daemon.cell.curves import Floats
from bms_daemon.logs.log import Log

MATCHED_ROWS = 2000
MATCHED_PIECES = 40
KNOTS = 31
REACH = 0.3  # how far the known curve may be continued, as a share of its span


@dataclass
class Piece:
    """The rows of a log between two gaps."""

    log: Log
    rows: slice
    depth_ah: Floats  # a view into its log's; counted from the piece's own start until it is pinned
    pinned: bool = False

    @property
    def label(self) -> str:
        return self.log.name + (f" after {self.log.time_s[self.rows.start]:.0f} s" if self.rows.start else "")

    @property
    def time_s(self) -> Floats:
        return self.log.time_s[self.rows]

    @property
    def current_a(self) -> Floats:
        return self.log.current_a[self.rows]

    @property
    def voltage_v(self) -> Floats:
        return self.log.voltage_v[self.rows]


def place(piece: Piece, pinned: Sequence[Piece], notes: list[str], warnings: list[str]) -> None:
    """Pin the piece by its voltage or, failing that, by the load around the gap before it. Else leave it out."""
    depth_ah, current_a, voltage_v = map(np.concatenate, zip(*map(_thinned, pinned[-MATCHED_PIECES:]), strict=True))
    own_ah, own_a, own_v = _thinned(piece)
    shift_ah = None
    if len(own_ah) and len(depth_ah) and np.ptp(depth_ah) > 0:
        knots_ah, curve_v, r_ohm = _rough_model(depth_ah, current_a, voltage_v)
        open_v = own_v + r_ohm * own_a
        shift_ah = _best_shift_ah(knots_ah, curve_v, own_ah, open_v)
        if shift_ah is not None and shift_ah <= knots_ah[-1]:
            notes.append(f"{piece.label}: no soc_ref, so its voltage places it {shift_ah:.3g} Ah below full.")
        else:
            shift_ah = _bridged_ah(piece, pinned, knots_ah, curve_v, open_v) or shift_ah
            if shift_ah is not None:
                warnings.append(
                    f"{piece.label}: beyond the other data, and guessed to start {shift_ah:.3g} Ah below full. "
                    "SOC and capacity are rough; add soc_ref, or a log of a whole discharge."
                )
    if shift_ah is None:
        warnings.append(f"{piece.label}: left out, as its SOC cannot be found. Add soc_ref, or a whole discharge.")
    piece.depth_ah += np.nan if shift_ah is None else shift_ah
    piece.pinned = shift_ah is not None


def _thinned(piece: Piece) -> tuple[Floats, Floats, Floats]:
    rows = np.flatnonzero(np.isfinite(piece.voltage_v) & np.isfinite(piece.depth_ah))
    rows = rows[:: len(rows) // MATCHED_ROWS + 1]
    return piece.depth_ah[rows], piece.current_a[rows], piece.voltage_v[rows]


def _rough_model(depth_ah: Floats, current_a: Floats, voltage_v: Floats) -> tuple[Floats, Floats, float]:
    """A curve over depth, and one resistance."""
    knots_ah = np.linspace(depth_ah.min(), depth_ah.max(), KNOTS)
    columns = np.column_stack([*(np.interp(depth_ah, knots_ah, unit) for unit in np.eye(KNOTS)), -current_a])
    smoothing = 0.3 * np.diff(np.eye(KNOTS, KNOTS + 1), 2, axis=0)
    solution = np.linalg.lstsq(np.vstack([columns, smoothing]), np.r_[voltage_v, np.zeros(KNOTS - 2)])[0]
    return knots_ah, solution[:-1], float(solution[-1])


def _best_shift_ah(knots_ah: Floats, curve_v: Floats, own_ah: Floats, open_v: Floats) -> float | None:
    """Slide the piece along the curve, which is continued a little in a straight line. None if it falls off the end."""
    span_ah, back = np.ptp(knots_ah), round(REACH * (KNOTS - 1))
    far_ah, far_v = 2 * knots_ah[-1] - knots_ah[-1 - back], 2 * curve_v[-1] - curve_v[-1 - back]
    shifts_ah = np.linspace(-own_ah.min() - 0.01 * span_ah, far_ah, 1000)
    misfits_v = []
    for shift_ah in shifts_ah:
        known = own_ah + shift_ah <= max(knots_ah[-1], shift_ah + 0.05 * span_ah)
        expected_v = np.interp(own_ah[known] + shift_ah, np.r_[knots_ah, far_ah], np.r_[curve_v, far_v])
        misfits_v.append(np.abs(open_v[known] - expected_v).mean() if known.any() else np.inf)
    best = int(np.argmin(misfits_v))
    return float(shifts_ah[best]) if best < len(shifts_ah) - 1 else None


def _bridged_ah(
    piece: Piece, pinned: Sequence[Piece], knots_ah: Floats, curve_v: Floats, open_v: Floats
) -> float | None:
    """Take the test to have gone on through the gap as it did around it, if the fall in voltage bears that out."""
    log, row = piece.log, piece.rows.start
    before = [other for other in pinned if other.log is log and other.rows.stop == row]
    if not before:
        return None
    dt_s = np.diff(log.time_s, prepend=log.time_s[0])
    gap_s = dt_s[row]
    near = (np.abs(log.time_s - (log.time_s[row] - gap_s / 2)) < 2.5 * gap_s) & (dt_s < gap_s)
    if not dt_s[near].any():
        return None
    shift_ah = before[0].depth_ah[-1] + np.average(log.current_a[near], weights=dt_s[near]) * gap_s / 3600
    expected_v = (shift_ah - knots_ah[-1]) * (curve_v[0] - curve_v[-1]) / np.ptp(knots_ah)
    fall_v = curve_v[-1] - np.median(open_v[: len(open_v) // 20 + 1])
    return float(shift_ah) if 0 < expected_v / 4 < fall_v < 4 * expected_v else None
