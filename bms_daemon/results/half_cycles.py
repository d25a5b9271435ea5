"""Steps gathered into half-cycles: a whole charge or discharge, with its rests, pulses and regeneration."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats
from bms_daemon.results.runs import Mask, Rows, changes

# Shares of the largest half-cycle:
REVERSAL_SHARE = 0.1  # less, the other way, is a pulse or regeneration
SHALLOW_SHARE = 0.01  # unless it is this much and lasts
SHALLOW_S = 130.0
OPEN_SHARE = 0.0005  # or this much, at an end of the log
REFILL_SHARE = 0.4  # of the span of voltage: going back so far across a gap hides a half-cycle


@dataclass(frozen=True)
class HalfCycle:
    direction: int  # 1 for discharge, -1 for charge
    first: int  # step, from 0; the first and the last are under load
    last: int


def find_half_cycles(steps: pl.DataFrame, is_new_test: Mask, span_v: float) -> list[HalfCycle]:
    net_ah = (steps["discharge_ah"] - steps["charge_ah"]).to_numpy()
    loaded = np.flatnonzero(net_ah)
    if not len(loaded):
        return []
    net_ah, duration_s = net_ah[loaded], steps["duration_s"].to_numpy()[loaded]
    is_cut = changes(np.cumsum(is_new_test)[loaded]) | _follows_hidden_half(steps, loaded, np.sign(net_ah), span_v)
    is_last = np.append(is_new_test[1:], True)
    halves = []
    for start, end in pairwise([*np.flatnonzero(is_cut).tolist(), len(loaded)]):
        runs = np.flatnonzero(changes(net_ah[start:end] > 0))
        run_ah, run_s = (np.add.reduceat(values[start:end], runs) for values in (net_ah, duration_s))
        edges = start + np.append(runs, end - start)
        # However little was logged of a load that a test begins or ends in, it may be part of a half-cycle.
        is_open = np.zeros(len(runs), dtype=bool)
        is_open[0] = is_new_test[loaded[start]]
        is_open[-1] |= is_last[loaded[end - 1]]
        for first, after in pairwise(_reversals(run_ah, run_s, is_open)):
            direction = 1 if run_ah[first:after].sum() > 0 else -1
            halves.append(HalfCycle(direction, int(loaded[edges[first]]), int(loaded[edges[after] - 1])))
    return halves


def _follows_hidden_half(steps: pl.DataFrame, loaded: Rows, direction: Floats, span_v: float) -> Mask:
    """Whether, across a gap, the voltage has gone back since the last step in the same direction."""
    gaps = np.cumsum(steps["gap"].to_numpy())[loaded]
    start_v, end_v, duration_s = (
        steps[name].to_numpy()[loaded] for name in ("start_voltage_v", "end_voltage_v", "duration_s")
    )
    follows = np.zeros(len(loaded), dtype=bool)
    for way in (1, -1):
        like = np.flatnonzero(direction == way)
        before, after = like[:-1], like[1:]
        went_back = way * (start_v[after] - end_v[before]) > REFILL_SHARE * span_v
        # After a pulse, it does so by itself.
        follows[after] = went_back & (gaps[after] > gaps[before]) & (duration_s[before] >= SHALLOW_S)
    return follows


def _reversals(run_ah: Floats, run_s: Floats, is_open: Mask) -> list[int]:
    """The run at which each half-cycle starts, and then their count. The runs go one way and the other in turn."""
    level_ah = np.append(0.0, np.cumsum(run_ah))
    size_ah = np.abs(run_ah)
    rough = _turning_points(level_ah, size_ah.max() / 2, np.zeros(len(run_ah), dtype=bool))
    largest_ah = max(np.abs(np.diff(level_ah[rough])).max(), size_ah.max())
    is_shallow_half = (run_s >= SHALLOW_S) & (size_ah >= SHALLOW_SHARE * largest_ah)
    return _turning_points(
        level_ah, REVERSAL_SHARE * largest_ah, is_shallow_half | (is_open & (size_ah >= OPEN_SHARE * largest_ah))
    )


def _turning_points(level_ah: Floats, least_ah: float, always_turns: Mask) -> list[int]:
    """The extremes from which the level comes back by `least_ah`, between its first point and its last."""
    levels, points = level_ah.tolist(), [0]
    direction, extreme = 0, 0
    for at, must_turn in enumerate(always_turns.tolist(), start=1):
        moved_ah = levels[at] - levels[extreme]
        if direction * moved_ah > 0:
            extreme = at
        elif abs(moved_ah) >= least_ah or (must_turn and direction * (levels[at] - levels[at - 1]) <= 0):
            if direction:
                points.append(extreme)
            direction, extreme = 1 if moved_ah > 0 else -1, at
    return [*points, len(levels) - 1]
