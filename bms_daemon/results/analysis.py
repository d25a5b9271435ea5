"""From a log to its results."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.logs import Log, read_log
from bms_daemon.logs.gaps import LONG_GAP_NOTE
from bms_daemon.logs.log import Floats
from bms_daemon.results.boundaries import Steps, find_steps
from bms_daemon.results.curves import Curve, find_curves
from bms_daemon.results.cycle_table import cycle_rows_of, cycle_table
from bms_daemon.results.endings import trip_rows
from bms_daemon.results.gaps import find_gap_rows
from bms_daemon.results.half_cycles import find_half_cycles
from bms_daemon.results.integration import HOUR_S, Timing, integrate
from bms_daemon.results.legs import find_legs
from bms_daemon.results.numbering import number_cycles
from bms_daemon.results.signals import without_blind_rows, without_stray_currents
from bms_daemon.results.step_table import step_table
from bms_daemon.results.trace import Trace

LEFT_OUT_SHARE = 0.02  # of the largest step's charge: more in one rest is a warning


@dataclass(frozen=True)
class Results:
    steps: pl.DataFrame
    cycles: pl.DataFrame
    curves: tuple[Curve, ...]  # of up to ten cycles
    notes: tuple[str, ...]  # what was assumed, in reading the log too
    warnings: tuple[str, ...] = ()  # what may make the figures mislead


def analyse(log: Log | str | Path, rest_current_a: float | None = None) -> Results:
    """Tables by step and by cycle, for a log or for the file that holds one.

    A current of up to `rest_current_a` is a rest. Unless given, that is found from the log's offset and noise.
    """
    if rest_current_a is not None and not 0 <= rest_current_a < math.inf:
        raise InputError(f"--rest-current-a {rest_current_a:g}: give a number of amperes, 0 or more.")
    log = without_blind_rows(without_stray_currents(log if isinstance(log, Log) else read_log(log, labels=True)))
    trace = Trace.of(log, rest_current_a)
    steps = find_steps(trace)
    timing = Timing.of(trace, steps, find_gap_rows(trace, steps))
    charge, discharge = (integrate(trace, steps, timing, direction) for direction in (-1, 1))
    by_step = step_table(trace, steps, timing, charge, discharge)

    # A cycler's tests of one cell are often a half-cycle each, where a daemon's each number their own cycles.
    is_new_test = trace.label_changes("cell_id", *([] if log.is_instantaneous else ["test"]))[steps.starts]
    halves = find_half_cycles(by_step, is_new_test, trace.span_v)
    numbers, numbering_notes = number_cycles(by_step, halves, is_new_test)
    by_step = by_step.with_columns(numbers)
    cycle_rows = cycle_rows_of(numbers, is_new_test)
    legs = find_legs(trace, steps, by_step, halves, cycle_rows, is_new_test)
    by_cycle = cycle_table(by_step, cycle_rows, legs, trace.span_v)

    net_ah = np.subtract(discharge.row_ah, charge.row_ah, out=discharge.row_ah)
    net_ah[timing.gap_rows] = np.nan
    curves = find_curves(trace, steps, net_ah, legs, by_step, by_cycle)
    # Some cyclers give the rest before the first cycle a number of its own.
    by_cycle = by_cycle.filter(pl.col("gap") | (pl.col("charge_ah") + pl.col("discharge_ah") > 0))
    # The reader says how much charge a gap would hold, which is not what is counted here.
    reading_notes = (note for note in log.notes if not note.startswith(LONG_GAP_NOTE))
    notes = [*reading_notes, *_assumptions(trace, steps, timing), *numbering_notes, *_late_reference(by_cycle)]
    warnings = [*_trips(trace), *_reversed_sign(trace, by_cycle)]
    left_out_ah = _left_out_ah(trace, steps, timing)
    if left_out_ah.any():
        is_large = left_out_ah.max() > LEFT_OUT_SHARE * max(charge.step_ah.max(), discharge.step_ah.max())
        most = f", {left_out_ah.max():.2g} Ah of it in step {left_out_ah.argmax() + 1}" if is_large else ""
        (warnings if is_large else notes).append(
            f"A current of up to {trace.rest_a:.2g} A was taken as a rest, which leaves out "
            f"{left_out_ah.sum():.2g} Ah{most}. To change that, give --rest-current-a."
        )
    return Results(by_step, by_cycle, curves, tuple(notes), tuple(warnings))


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
    gains = (closed["mean_discharge_voltage_v"] > closed["mean_charge_voltage_v"]).sum()
    if 2 * gains > len(closed) and trace.lowest_v > 0:
        yield "The voltage is higher on discharge than on charge, so the two may be swapped. Check --current-sign."


def _late_reference(cycles: pl.DataFrame) -> Iterator[str]:
    discharged = cycles.filter(pl.col("discharge_ah") > 0)
    if len(references := (discharged["retention"] == 1).arg_true()) and references[0]:
        yield f"Retention is counted from cycle {discharged['cycle'][references[0]]}, as no earlier one has a capacity."


def _assumptions(trace: Trace, steps: Steps, timing: Timing) -> Iterator[str]:
    log = trace.log
    source = "are the log's own" if steps.are_labelled else "were found from the current"
    rule = "a sample at that instant" if log.is_instantaneous else "having flowed since the row before"
    yield f"Steps {source}. Each row's current was taken as {rule}."
    if blanks := np.count_nonzero(np.isnan(log.voltage_v)):
        yield f"{blanks:,} row(s) have no voltage. For energy, it was taken from the rows on either side."
    if len(rows := timing.gap_rows):
        yield (
            f"{len(rows):,} gap(s) last {trace.interval_s[rows].sum():,.0f} s in all, the first from "
            f"{log.time_s[rows[0] - 1]:.0f} s. No charge was counted across them, and their cycles are marked."
        )
