"""Resistance against SOC in a procedure's pulse tests. SOC is counted from full, against what the cell then held."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats
from bms_daemon.results.capacity import OTHER_CUT_OFF, OTHER_TOP
from bms_daemon.results.endings import Endings
from bms_daemon.results.half_cycles import SHALLOW_S, HalfCycle
from bms_daemon.results.legs import Leg
from bms_daemon.results.runs import Mask, run_of

FEWEST_PULSES = 3  # of one text, within one half-cycle: the discharges of a block of cycles are no pulse test


def pulse_table(
    table: pl.DataFrame,
    members: pl.DataFrame,
    halves: Sequence[HalfCycle],
    legs: Sequence[Leg],
    endings: Endings,
    span_v: float,
) -> pl.DataFrame:
    """A row for each pulse, under the innermost block that is a pulse test. `members` is from `block_steps`."""
    half = pl.Series(run_of(members["step"].to_numpy() - 1, np.array([each.first for each in halves], dtype=np.intp)))
    alike, duration_s = ("run", "block", "pass", "half", "step_name"), pl.col("duration_s")
    pulses = (
        members.with_columns(pl.col("gap").any().over("run", "block", "pass"), half=half)
        .filter(pl.col("resistance_ohm").is_not_null(), pl.col("step_name").is_not_null(), ~pl.col("is_resumed"))
        .filter(pl.len().over(alike) >= FEWEST_PULSES)
        .unique("step", keep="last", maintain_order=True)
        # The long steps between pulses only move the cell on, unless they are all that there is, as in a GITT.
        .with_columns(is_brief=duration_s.median().over(alike) < SHALLOW_S)
        .filter(pl.col("is_brief") | ~pl.col("is_brief").any().over("run", "block"))
    )
    out_ah, held_ah = np.full((2, len(table)), np.nan)
    if len(pulses):
        cell = _ChargeCount(table, legs, endings, span_v, set(pulses["half"]))
        tests = table["test"].rle_id().to_numpy()
        for _, of_test in groupby(enumerate(halves), lambda each: tests[each[1].first]):
            cell.count(dict(of_test), out_ah, held_ah)
    at = pulses["step"].to_numpy() - 1
    return pulses.select(
        *("block", "pass", "step", "kind"),
        pl.Series("soc", 1 - out_ah[at] / held_ah[at], nan_to_null=True),
        pl.Series("held_ah", held_ah[at], nan_to_null=True),
        *("resistance_ohm", "resistance_10s_ohm", "cycles_before", "gap", "step_name", "test"),
    )


class _ChargeCount:
    def __init__(
        self, table: pl.DataFrame, legs: Sequence[Leg], endings: Endings, span_v: float, pulsed: set[int]
    ) -> None:
        """`pulsed` numbers the half-cycles that hold pulses."""
        self._span_v, self._pulsed, self._end_v = span_v, pulsed, table["end_voltage_v"].to_numpy()
        self._has_gap = table["gap"].to_numpy()
        net_ah = pl.col("discharge_ah") - pl.col("charge_ah")
        self._level_ah = np.append(0.0, table.select(net_ah.cum_sum()).to_series().to_numpy())  # as each step begins
        # The records do not name a block's `until`, but it shows as a step that ends early with the cell near empty.
        looks_empty = np.isin(np.arange(len(table)), [leg.last for leg in legs if leg.ends_empty])
        self._may_empty: Mask = endings.is_met | (endings.is_cut & looks_empty & ~endings.is_tripped)

    def count(self, halves: dict[int, HalfCycle], out_ah: Floats, held_ah: Floats) -> None:
        """For the steps of one test's pulsed half-cycles, fill in the charge out since full, and what the cell held."""
        end_v = {at: half.direction * self._end_v[half.last] for at, half in halves.items()}
        # Each is made lowest at its own end of the range.
        top_v, foot_v = (min((end_v[at] for at in halves if halves[at].direction == way), default=0) for way in (-1, 1))
        fills = [at for at in halves if halves[at].direction < 0 and end_v[at] <= top_v + OTHER_TOP * self._span_v]
        whole_ah = {
            at + 1: self._level_ah[half.last + 1] - self._level_ah[half.first]
            for at in fills
            if (half := halves.get(at + 1)) and half.direction > 0 and self._may_empty[half.last]
            if end_v[at + 1] <= foot_v + OTHER_CUT_OFF * self._span_v
            if not self._has_gap[half.first : half.last + 1].any()
        }
        for at in self._pulsed.intersection(halves):
            if (filled := max((each for each in fills if each < at), default=None)) is None or not whole_ah:
                continue
            steps = slice(halves[at].first, halves[at].last + 1)
            out_ah[steps] = self._level_ah[steps] - self._level_ah[halves[filled].last + 1]
            # Hard pulses meet the cut-off early, so a check just before them may show that the cell holds more.
            fresh = [each for each in (at, at - 2) if each in whole_ah and (each == at or each not in self._pulsed)]
            nearest = max((each for each in whole_ah if each < at), default=min(whole_ah))
            held_ah[steps] = max(whole_ah[each] for each in fresh or [nearest])
