"""What was assumed in finding the results, and what may make them mislead."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from bms_daemon.core.wording import option
from bms_daemon.logs.log import Quality
from bms_daemon.logs.runs import Mask
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.capacity import OTHER_CUT_OFF, PARTIAL_CHARGE, Choices
from bms_daemon.results.integration import HOUR_S, Timing
from bms_daemon.results.trace import Trace

LEFT_OUT_SHARE = 0.02  # of the largest step's charge: more in one rest is a warning
SWAPPED_RATIO = 1.003  # of the mean voltages, which sampling alone does not explain
SWING_SHARE = 0.1  # of the voltage: no resting cell goes so far down and up again


class Caveat(str):
    """A remark on what may make the figures mislead, as against a note of what was assumed."""


def on_counting(trace: Trace, steps: Steps, timing: Timing, is_netted: Mask) -> Iterator[str]:
    log = trace.log
    source = "are the log's own" if steps.are_labelled else "were found from the current"
    rule = "a sample at that instant" if log.is_instantaneous else "having flowed since the row before"
    yield f"Steps {source}. Each row's current was taken as {rule}."
    if blanks := np.count_nonzero(np.isnan(log.voltage_v)):
        yield f"{blanks:,} row(s) have no voltage. For energy, it was taken from the rows on either side."
    if len(rows := timing.gap_rows[~log.marked(Quality.GAP)[timing.gap_rows]]):
        yield f"The steps or counters show {len(rows):,} more gap(s), the first from {log.when(rows[0] - 1)}."
    if len(rows := log.trip_rows()):
        times = "" if len(rows) == 1 else f" {len(rows):,} times, first"
        yield Caveat(f"The channel tripped{times} at {log.when(rows[0])}.")
    if profiles := np.count_nonzero(steps.is_profile & steps.is_thinned):
        yield (Caveat if is_netted.any() else str)(
            f"{profiles:,} step(s) follow a profile with a period. Their net charge and energy are exact. What flowed "
            "each way is not known, and is at least what is given: for that, run the profile with no period."
        )
    if not log.current_a.any():
        swings_v = [np.abs(trace.voltage_v - end.accumulate(trace.voltage_v)).max() for end in (np.fmin, np.fmax)]
        if min(swings_v) > SWING_SHARE * np.abs(trace.voltage_v).max():
            yield Caveat(
                "The current is always 0 while the voltage cycles, so no charge was counted. If it was rounded away, "
                f"export it with more digits. For another column, give {option('columns', {'current': 'HEADING'})}."
            )


def on_rests(trace: Trace, steps: Steps, timing: Timing, by_step: pl.DataFrame) -> Iterator[str]:
    """What the meter read in the steps that were taken for rests."""
    moved = trace.log.current_a * trace.interval_s
    moved[timing.gap_rows] = 0.0
    moved[steps.starts[steps.lasts > steps.starts]] = 0.0  # which may still show the current of the step before
    left_out_ah = np.where(steps.is_rest, np.abs(np.add.reduceat(moved, steps.starts)) / HOUR_S, 0.0)
    if left_out_ah.any():
        is_large = left_out_ah.max() > LEFT_OUT_SHARE * by_step.select("charge_ah", "discharge_ah").to_numpy().max()
        most = f", {left_out_ah.max():.2g} Ah of it in step {by_step['step'][int(left_out_ah.argmax())]}"
        yield (Caveat if is_large else str)(
            f"A current of up to {trace.rest_a:.2g} A was taken as a rest, which leaves out "
            f"{left_out_ah.sum():.2g} Ah{most if is_large else ''}. To change that, give {option('rest_current_a')}."
        )


def on_cycles(trace: Trace, cycles: pl.DataFrame, choices: Choices) -> Iterator[str]:
    # A cycle that is far from balanced, as an anode's first is, covers other voltages each way.
    balanced = cycles.drop_nulls("energy_efficiency").filter(pl.col("coulombic_efficiency").is_between(0.8, 1.25))
    gains = (balanced["mean_discharge_voltage_v"] > SWAPPED_RATIO * balanced["mean_charge_voltage_v"]).sum()
    if 2 * gains > len(balanced):
        cure = f"Check {option('current_sign')}."
        yield Caveat(f"The voltage is higher on discharge than on charge, so the two may be swapped. {cure}")
    discharged, number = cycles.filter(pl.col("discharge_ah") > 0), choices.reference_cycle
    if number is not None:
        if cycles.filter(cycle=number, retention=1).is_empty():
            yield Caveat(f"{option('reference_cycle', number)} was not used, as no such cycle has a whole discharge.")
        return
    if len(references := (discharged["retention"] == 1).arg_true()) and references[0]:
        yield f"Retention is counted from cycle {discharged['cycle'][references[0]]}, as no earlier one has a capacity."
    others = discharged.filter(pl.col("remark").str.contains(f"{OTHER_CUT_OFF}|{PARTIAL_CHARGE}"))
    is_most = discharged["capacity_ah"].count() * 2 < len(discharged)
    lacking = f"{discharged['capacity_ah'].null_count():,} of {len(discharged):,} discharge(s) have no capacity."
    both = f"{option('empty_v')} and {option('full_v')}"
    if choices.empty_v is not None or choices.full_v is not None:
        cell = "" if trace.log.cell_voltage_v is None else " They are those of one cell of the string."
        yield from [Caveat(f"{lacking} Check {both} against the steps' last voltages.{cell}")] * is_most
    elif len(others):
        first = option("reference_cycle", others["cycle"][0])
        yield f"{lacking} If they are whole too, between other cut-offs, give those with {both}, or give {first}."
    elif is_most and discharged["remark"].str.contains("before the cell is empty|end of the log").any():
        yield f"{lacking} If they did reach the cut-off, give that with {option('empty_v')}."
