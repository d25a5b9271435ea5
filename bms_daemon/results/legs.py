"""The charge or the discharge of each cycle, and the state in which it left the cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bms_daemon.logs.gaps import NOISE_SHARE
from bms_daemon.logs.log import Floats
from bms_daemon.logs.runs import Mask, Rows, changes
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.half_cycles import SHALLOW_S, HalfCycle
from bms_daemon.results.trace import Trace

END_SHARE = 0.01  # of a half-cycle's charge: two that end nearer than this end alike
SLIVER_SHARE = 0.02  # of a half-cycle: so little of it in another cycle does not matter
EMPTY_SHARE = 0.8  # of its first voltage: a discharge that ends lower has emptied the cell
KNEE_SHARE, KNEE_FALL = 0.05, 0.025  # so has one whose voltage falls by that share in this last share of its charge
PULSE_SHARE = 0.1  # of its first voltage

AT_VOLTAGE = ("voltage", "block_voltage", "current")  # of a record's `step_end`
BROKEN_OFF = ("skip", "stop", "pause", "trip")


class Band(NamedTuple):
    """What a quantity passed through in the last hundredth of a half-cycle's charge, signed so that it rises.

    Ends are compared by these, so that a tenth of a volt is nothing at a knee and much on a plateau.
    """

    near: float
    far: float

    def reaches(self, other: "Band") -> bool:
        return self.far >= other.near - NOISE_SHARE * abs(other.near)

    def meets(self, other: "Band") -> bool:
        return self.reaches(other) and other.reaches(self)


@dataclass
class Leg:
    """The part of a half-cycle that lies in one cycle."""

    cycle: int  # the row of the table of cycles, or -1 outside any
    test: int
    direction: int
    first: int  # step
    last: int
    net_ah: float  # positive
    start_v: float
    rest_before_v: float | None
    rest_after_v: float | None
    voltage: Band  # of a string, that of the cell which is furthest on
    knee: Band  # likewise, in the last twentieth
    current: Band
    step_end: str | None  # why a daemon ended it
    ends_log: bool  # while under load
    looks_empty: bool
    fault: str  # why it is not a whole charge or discharge


def find_legs(
    trace: Trace,
    steps: Steps,
    table: pl.DataFrame,
    row_ah: Floats,
    halves: Sequence[HalfCycle],
    cycle_rows: Rows,
    is_new_test: Mask,
) -> Iterator[Leg]:
    """`row_ah` is what each row discharged."""
    tests, net_ah = np.cumsum(is_new_test), (table["discharge_ah"] - table["charge_ah"]).to_numpy()
    end_v, duration_s = table["end_voltage_v"].to_numpy(), table["duration_s"].to_numpy()
    step_ends, is_numbered = table["step_end"].to_list(), table["step_index"].is_not_null().to_numpy()

    def leg_of(direction: int, loaded: Rows, fault: str) -> Leg:
        first, last = int(loaded[0]), int(loaded[-1])
        # A poll or two may still be under load after a procedure has let go.
        driven = loaded[is_numbered[loaded] & (direction * net_ah[loaded] > 0)]
        step_end = step_ends[driven[-1] if len(driven) else last]
        rows = slice(steps.starts[first], steps.lasts[last] + 1)
        moved_ah = np.maximum.accumulate(np.cumsum(direction * row_ah[rows]))
        # A logger may miss the very end by a row, and a daemon passes it by the two that confirm it.
        share = np.clip(1 - moved_ah[-4 if step_end else -2 :][0] / moved_ah[-1], END_SHARE, KNEE_SHARE)
        marks_ah = moved_ah[-1] * np.array([1 - KNEE_SHARE, 1 - share])
        knee, near = np.maximum(np.searchsorted(moved_ah, marks_ah) - 1, 0)
        depth_v = _depth_v(trace, rows, direction)
        furthest_v, last_a = np.maximum.accumulate(depth_v[knee:]), np.abs(trace.log.current_a[rows][near:])
        knee_v, near_v = np.interp(marks_ah, moved_ah[knee:], furthest_v)
        if steps.is_dynamic[last]:  # its peaks reach the cut-off long before it ends, each a little differently
            near_v = depth_v[knee:].mean()
        elif step_end and trace.is_taper[steps.starts[last] : rows.stop].any():  # a daemon's hold may stray upwards
            near_v = depth_v[max(steps.starts[last] - rows.start - 1, 0) :].min()
        last_a = last_a[: 1 + np.flatnonzero(last_a > trace.rest_a).max(initial=0)]  # its last row may show it off
        first_v, last_v = abs(depth_v[0]), abs(depth_v[-1])
        if step_end in BROKEN_OFF:
            fault = "was ended by a trip" if step_end == "trip" else "is unfinished"
        elif duration_s[loaded].sum() < SHALLOW_S and abs(last_v - first_v) < PULSE_SHARE * first_v:
            fault = fault or ("" if step_end in AT_VOLTAGE else "is only a pulse")
        before_v, after_v = (
            float(end_v[step]) if 0 <= step < len(tests) and steps.is_rest[step] else None
            for step in (first - 1, last + 1)
        )
        is_steady = not steps.is_dynamic[last] and rows.start + knee >= steps.starts[last]
        return Leg(
            *(int(cycle_rows[first]), int(tests[first]), direction, first, last),
            net_ah=direction * float(net_ah[loaded].sum()),
            start_v=float(trace.voltage_v[rows.start]),
            rest_before_v=before_v,
            rest_after_v=after_v,
            voltage=Band(near_v, furthest_v[-1]),
            knee=Band(min(knee_v, near_v), furthest_v[-1]),
            current=Band(-np.inf, 0.0) if steps.is_dynamic[last] else Band(-last_a.max(), -last_a[-1]),
            step_end=step_end,
            ends_log=last + 1 == len(tests),
            looks_empty=bool(last_v < max(EMPTY_SHARE * first_v, is_steady * (1 - KNEE_FALL) * abs(knee_v))),
            fault=fault,
        )

    for half in halves:
        loaded = half.first + np.flatnonzero(net_ah[half.first : half.last + 1])
        parts = np.split(loaded, np.flatnonzero(changes(cycle_rows[loaded]))[1:])
        sizes_ah = [half.direction * net_ah[part].sum() for part in parts]
        parts = [part for part, size_ah in zip(parts, sizes_ah, strict=True) if size_ah > SLIVER_SHARE * max(sizes_ah)]
        is_shared = sum(cycle_rows[part[0]] >= 0 for part in parts) > 1
        yield from (leg_of(half.direction, part, "runs over several cycles" * int(is_shared)) for part in parts)


def _depth_v(trace: Trace, rows: slice, direction: int) -> Floats:
    if (cells_v := trace.log.cell_voltage_v) is None:
        return -direction * trace.voltage_v[rows]
    depth_v = np.fmax.reduce(-direction * cells_v[rows], axis=1)
    return np.asarray(np.where(np.isnan(depth_v), -direction * trace.voltage_v[rows] / cells_v.shape[1], depth_v))
