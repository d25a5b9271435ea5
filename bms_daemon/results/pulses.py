"""Resistance against SOC in a procedure's pulse tests. SOC is counted from full, against what the cell then held."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats
from bms_daemon.logs.runs import run_of
from bms_daemon.results.half_cycles import SHALLOW_S
from bms_daemon.results.legs import AT_VOLTAGE, Leg

FEWEST_PULSES = 3  # of one text, within one half-cycle: the discharges of a block of cycles are no pulse test


def pulse_table(table: pl.DataFrame, members: pl.DataFrame, halves: Sequence[Leg]) -> pl.DataFrame:
    """A row for each pulse, under the innermost block that is a pulse test. `members` is from `block_steps`."""
    half = pl.Series(run_of(members["at"].to_numpy(), np.array([each.first for each in halves], dtype=np.intp)))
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
    for _, of_test in groupby(enumerate(halves), lambda each: each[1].test):
        _count_from_full(table, dict(of_test), set(pulses["half"]), out_ah, held_ah)
    at = pulses["at"].to_numpy()
    return pulses.select(
        *("block", "pass", "step", "kind"),
        pl.Series("soc", 1 - out_ah[at] / held_ah[at], nan_to_null=True),
        pl.Series("held_ah", held_ah[at], nan_to_null=True),
        *("resistance_ohm", "resistance_10s_ohm", "cycles_before", "gap", "step_name", "test"),
    )


def _count_from_full(
    table: pl.DataFrame, halves: dict[int, Leg], pulsed: set[int], out_ah: Floats, held_ah: Floats
) -> None:
    """For the steps of one test's pulsed half-cycles, fill in the charge out since full, and what the cell held."""
    level_ah = np.append(0.0, (table["discharge_ah"] - table["charge_ah"]).cum_sum().to_numpy())  # as each step begins
    ends = {at: half for at, half in halves.items() if half.direction < 0 or half.step_end in AT_VOLTAGE}
    # The furthest that each way goes, but for the overshoot of a reading.
    limits = {way: max((h.voltage for h in ends.values() if h.direction == way), default=None) for way in (1, -1)}
    whole = {at for at, half in ends.items() if (limit := limits[half.direction]) and half.voltage.reaches(limit)}
    fills = [at for at in whole if halves[at].direction < 0]
    whole_ah = {
        at + 1: half.net_ah
        for at in fills
        if at + 1 in whole
        and (half := halves[at + 1]).direction > 0
        and not table["gap"][half.first : half.last + 1].any()
    }
    for at in pulsed.intersection(halves):
        if (filled := max((each for each in fills if each < at), default=None)) is None or not whole_ah:
            continue
        steps = slice(halves[at].first, halves[at].last + 1)
        out_ah[steps] = level_ah[steps] - level_ah[halves[filled].last + 1]
        # Hard pulses meet the cut-off early, so a check just before them may show that the cell holds more.
        fresh = [each for each in (at, at - 2) if each in whole_ah and (each == at or each not in pulsed)]
        nearest = max((each for each in whole_ah if each < at), default=min(whole_ah))
        held_ah[steps] = max(whole_ah[each] for each in fresh or [nearest])
