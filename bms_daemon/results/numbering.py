"""Which cycle each step belongs to: as the log numbers them, or else by pairing half-cycles."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.results.half_cycles import HalfCycle
from bms_daemon.results.runs import Mask

PART_SHARE = 0.98  # of the next discharge


def number_cycles(steps: pl.DataFrame, halves: Sequence[HalfCycle], is_new_test: Mask) -> tuple[pl.Series, list[str]]:
    """Each step's cycle, null outside any, and what was assumed. Each test of a log is numbered by itself."""
    tests = np.cumsum(is_new_test)
    paired, first_directions = _paired(halves, is_new_test, (steps["discharge_ah"] - steps["charge_ah"]).to_numpy())
    given = pl.col("cycle")
    # One number throughout says nothing, and numbers that go back are those of an inner loop.
    is_usable = (given.n_unique() > 1) & (given.drop_nulls().diff().min().fill_null(0) >= 0)
    table = steps.select("cycle", test=tests, paired=paired).with_columns(is_usable=is_usable.over("test"))
    # Rows that a daemon logged between its tests have no cycle, unless the cell was driven then too.
    is_driven = pl.Series(np.isin(tests, [tests[half.first] for half in halves]) | (tests[-1] == 1))
    cycles = table.select(pl.when("is_usable").then(given).when(is_driven).then("paired")).to_series()
    notes = []
    if table["is_usable"].any():
        notes.append(
            "Cycles are numbered as in the log. "
            f"To pair them by the current, give {option('columns', {'cycle': 'none'})}."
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
