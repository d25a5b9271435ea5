"""What was assumed in finding the results, and what may make them mislead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from bms_daemon.core.wording import option
from bms_daemon.logs import Log
from bms_daemon.logs.gaps import LONG_GAP_NOTE
from bms_daemon.logs.log import Floats
from bms_daemon.results.boundaries import Steps
from bms_daemon.results.capacity import OTHER_CUT_OFF_REMARK, PARTIAL_CHARGE_REMARK
from bms_daemon.results.endings import trip_rows
from bms_daemon.results.integration import HOUR_S, Timing
from bms_daemon.results.meter_faults import frozen_readings
from bms_daemon.results.runs import Rows
from bms_daemon.results.trace import Trace

LEFT_OUT_SHARE = 0.02  # of the largest step's charge: more in one rest is a warning
COUNTER_SHARE = 0.01  # of a step's charge: a larger difference from the file's counters is a warning
SMALL_STEP_SHARE = 0.2  # of the largest: a smaller step is judged as one of this size
ROWS_FOR_DIGIT = 1000
MOST_DIGITS = 1e5  # beyond this, rounding neither shows nor matters
SWAPPED_RATIO = 1.003  # of the mean voltages, which sampling alone does not explain


class LeftOut(NamedTuple):
    text: str
    is_large: bool


def assumptions(trace: Trace, steps: Steps, timing: Timing, unlogged_rests: Rows) -> Iterator[str]:
    # The reader says how much charge a gap would hold, which is not what is counted here.
    yield from (note for note in trace.log.notes if not note.startswith(LONG_GAP_NOTE))
    yield from _counting(trace, steps, timing)
    yield from _unlogged(trace, unlogged_rests)


def warnings(
    trace: Trace, steps: Steps, by_step: pl.DataFrame, by_cycle: pl.DataFrame, reference_cycle: int | None
) -> Iterator[str]:
    yield from _trips(trace)
    yield from _reversed_sign(trace, by_cycle)
    yield from frozen_readings(trace)
    yield from _against_counters(trace.log, steps, by_step)
    yield from _missing_reference(by_cycle, reference_cycle)


def on_rests(trace: Trace, steps: Steps, timing: Timing, by_step: pl.DataFrame) -> LeftOut | None:
    left_out_ah = _left_out_ah(trace, steps, timing)
    if not left_out_ah.any():
        return None
    is_large = left_out_ah.max() > LEFT_OUT_SHARE * by_step.select("charge_ah", "discharge_ah").to_numpy().max()
    most = f", {left_out_ah.max():.2g} Ah of it in step {left_out_ah.argmax() + 1}" if is_large else ""
    return LeftOut(
        f"A current of up to {trace.rest_a:.2g} A was taken as a rest, which leaves out "
        f"{left_out_ah.sum():.2g} Ah{most}. To change that, give {option('rest_current_a')}.",
        is_large,
    )


def _left_out_ah(trace: Trace, steps: Steps, timing: Timing) -> Floats:
    """What the meter read in each step that was taken for a rest."""
    moved = trace.log.current_a * trace.interval_s
    moved[timing.gap_rows] = 0.0
    moved[steps.starts[steps.lasts > steps.starts]] = 0.0  # which may still show the current of the step before
    return np.where(steps.is_rest, np.abs(np.add.reduceat(moved, steps.starts)) / HOUR_S, 0.0)


def _trips(trace: Trace) -> Iterator[str]:
    if len(rows := trip_rows(trace)):
        times = "" if len(rows) == 1 else f" {len(rows):,} times, first"
        yield f"The channel tripped{times} at {trace.log.time_s[rows[0]]:.0f} s."


def _reversed_sign(trace: Trace, cycles: pl.DataFrame) -> Iterator[str]:
    closed = cycles.drop_nulls("energy_efficiency")
    gains = (closed["mean_discharge_voltage_v"] > SWAPPED_RATIO * closed["mean_charge_voltage_v"]).sum()
    if 2 * gains > len(closed) and trace.lowest_v > 0:
        yield (
            "The voltage is higher on discharge than on charge, so the two may be swapped. "
            f"Check {option('current_sign')}."
        )


def _against_counters(log: Log, steps: Steps, table: pl.DataFrame) -> Iterator[str]:
    if log.counted_ah is None:
        return
    counted_ah = np.add.reduceat(log.counted_ah, steps.starts, dtype=np.float64)
    own_ah = (table["charge_ah"] + table["discharge_ah"]).to_numpy()
    excess_ah = np.abs(own_ah - counted_ah) - COUNTER_SHARE * np.maximum(own_ah, SMALL_STEP_SHARE * own_ah.max())
    rises_ah = log.counted_ah[log.counted_ah > 0][:ROWS_FOR_DIGIT].astype(float)
    excess_ah -= 2 * _last_digit_ah(rises_ah)  # one for each counter
    excess_ah[table["gap"].to_numpy() | steps.is_rest] = 0
    if excess_ah[worst := excess_ah.argmax()] > 0:
        yield (
            f"In {np.count_nonzero(excess_ah > 0):,} step(s), the logged current does not come to the charge that the "
            f"file's own counters show: in step {worst + 1}, {own_ah[worst]:.4g} Ah against {counted_ah[worst]:.4g}. "
            "Its rows may be too sparse for the load."
        )


def _last_digit_ah(rises_ah: Floats) -> float:
    """What the counters were rounded to, if that shows."""
    for digit_ah in 10.0 ** -np.arange(2, 9):
        digits = rises_ah / digit_ah
        if digits.max(initial=0) > MOST_DIGITS:
            break
        if np.allclose(digits, digits.round(), rtol=0, atol=0.02):
            return float(digit_ah)
    return 0.0


def _missing_reference(cycles: pl.DataFrame, number: int | None) -> Iterator[str]:
    if number is not None and cycles.filter(cycle=number, retention=1).is_empty():
        yield f"{option('reference_cycle', number)} was not used, as the log has no whole discharge in such a cycle."


def _unlogged(trace: Trace, rows: Rows) -> Iterator[str]:
    if len(rows):
        yield (
            f"{len(rows):,} hole(s) in time last {trace.interval_s[rows].sum():,.0f} s in all, the first from "
            f"{trace.log.time_s[rows[0] - 1]:.0f} s. They were taken as rest, going by the voltage."
        )


def on_reference(cycles: pl.DataFrame) -> Iterator[str]:
    discharged = cycles.filter(pl.col("discharge_ah") > 0)
    if len(references := (discharged["retention"] == 1).arg_true()) and references[0]:
        yield f"Retention is counted from cycle {discharged['cycle'][references[0]]}, as no earlier one has a capacity."
    others = discharged.filter(pl.col("remark").str.contains(f"{OTHER_CUT_OFF_REMARK}|{PARTIAL_CHARGE_REMARK}"))
    if 2 * len(others) > len(discharged):
        yield (
            f"{len(others):,} of {len(discharged):,} discharges span another range of voltage, and have no "
            f"retention. To count from the first of those, give {option('reference_cycle', others['cycle'][0])}."
        )


def _counting(trace: Trace, steps: Steps, timing: Timing) -> Iterator[str]:
    log = trace.log
    source = "are the log's own" if steps.are_labelled else "were found from the current"
    rule = "a sample at that instant" if log.is_instantaneous else "having flowed since the row before"
    yield f"Steps {source}. Each row's current was taken as {rule}."
    if blanks := np.count_nonzero(np.isnan(log.voltage_v)):
        yield f"{blanks:,} row(s) have no voltage. For energy, it was taken from the rows on either side."
    if len(rows := timing.gap_rows):
        yield (
            f"{len(rows):,} gap(s) last {trace.interval_s[rows].sum():,.0f} s in all, the first from "
            f"{log.time_s[rows[0] - 1]:.0f} s. No charge was counted across them, and any cycle with one is marked."
        )
