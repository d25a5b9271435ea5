"""Steps gathered into half-cycles, each with its rests, pulses and regeneration; and those into cycles."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import polars as pl

from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.runs import Mask, Rows, changes

# Shares of the largest half-cycle:
REVERSAL_SHARE = 0.1  # less, the other way, is a pulse or regeneration
SHALLOW_SHARE = 0.01  # unless it is this much and lasts
SHALLOW_S = 130.0
OPEN_SHARE = 0.0005  # or this much, at an end of the log
REFILL_SHARE = 0.4  # of the span of voltage: going back so far across a gap hides a half-cycle
PART_SHARE = 0.98  # of the next discharge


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
            # What goes the other way before it or after it, such as a top-up, is no regeneration.
            own = first + np.flatnonzero(direction * run_ah[first:after] > 0)
            halves.append(HalfCycle(direction, int(loaded[edges[own[0]]]), int(loaded[edges[own[-1] + 1] - 1])))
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
    follows[1:] &= (
        ~steps["step_end"].is_in(["pause", "trip"]).fill_null(False).to_numpy()[loaded[:-1]]
    )  # it was resumed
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


def number_cycles(
    steps: pl.DataFrame, halves: Sequence[HalfCycle], is_new_test: Mask, *, is_recorded: bool
) -> tuple[pl.Series, list[str]]:
    """Each step's cycle, null outside any, and what was assumed. Each test of a log is numbered by itself."""
    tests = np.cumsum(is_new_test)
    paired, first_directions = _paired(halves, is_new_test, (steps["discharge_ah"] - steps["charge_ah"]).to_numpy())
    given, ends_discharge = pl.col("cycle"), np.isin(np.arange(len(tests)), [h.last for h in halves if h.direction > 0])
    # One number throughout says nothing, and numbers that go back are those of an inner loop.
    counts = (given.n_unique() > 1) & (given.drop_nulls().diff().min().fill_null(0) >= 0)
    table = steps.select("cycle", test=tests, paired=paired, ends=ends_discharge).with_columns(
        counts=counts.over("test"),
        # A cycler counts only where its schedule says so, which a formation's often does not.
        misses=(pl.col("ends").sum().over("test", "cycle") > 1) & given.is_not_null() & (not is_recorded),
    )
    table = table.with_columns(is_usable=pl.col("counts") & ~pl.col("misses").any().over("test"))
    # Rows that a daemon logged between its tests have no cycle, unless the cell was driven then too.
    is_driven = pl.Series(np.isin(tests, [tests[half.first] for half in halves]) | (tests[-1] == 1))
    cycles = table.select(pl.when("is_usable").then(given).when(is_driven).then("paired")).to_series()
    notes = []
    if table["is_usable"].any():
        cure = option("columns", {"cycle": "none"})
        notes.append(f"Cycles are numbered as in the log. To pair them by the current, give {cure}.")
    if len(missed := table.filter("counts", "misses")):
        notes.append(
            f"The log's cycle {missed['cycle'][0]} holds several discharges, so cycles were numbered afresh. "
            "The tables' cycle_index has the log's own numbers."
        )
    if directions := {way for test, way in first_directions.items() if not table["is_usable"][test]}:
        orders = {1: "a discharge and the charge after it", -1: "a charge and the discharge after it"}
        notes.append(f"A cycle was taken to be {', or '.join(orders[way] for way in sorted(directions))}.")
    return cycles.cast(pl.Int64).alias("cycle"), notes


def _paired(halves: Sequence[HalfCycle], is_new_test: Mask, net_ah: Floats) -> tuple[pl.Series, dict[int, int]]:
    """Also the direction in which each test's cycles begin, by its first step."""
    test_starts = np.maximum.accumulate(np.where(is_new_test, np.arange(len(is_new_test)), 0))
    is_new_cycle = np.zeros(len(is_new_test), dtype=bool)
    first_directions: dict[int, int] = {}
    before = 0
    for at, half in enumerate(halves):
        test = int(test_starts[half.first])
        if test in first_directions:
            is_new_cycle[half.first] = half.direction in (first_directions[test], before)
        else:
            opening = [each for each in halves[at : at + 3] if test_starts[each.first] == test]
            first_directions[test] = -1 if _only_empties(opening, net_ah) else half.direction
        before = half.direction
    count = np.cumsum(is_new_cycle)
    return pl.Series(count - count[test_starts] + 1), first_directions


def _only_empties(opening: Sequence[HalfCycle], net_ah: Floats) -> bool:
    """Whether a test opens by emptying a cell that was part full, so that its cycles begin with the charge."""
    if [half.direction for half in opening] != [1, -1, 1]:
        return False
    first_ah, _, next_ah = (net_ah[half.first : half.last + 1].sum() for half in opening)
    return bool(first_ah < PART_SHARE * next_ah)
