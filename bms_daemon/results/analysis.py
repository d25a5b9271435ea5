"""From a log to its results."""

import math
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs import Log, as_log
from bms_daemon.logs.options import ReadKeywords
from bms_daemon.results import profiles, remarks
from bms_daemon.results.blocks import block_steps, block_table, late_references
from bms_daemon.results.boundaries import find_steps
from bms_daemon.results.curves import Curve, find_curves
from bms_daemon.results.cycle_table import cycle_rows_of, cycle_table
from bms_daemon.results.endings import find_endings
from bms_daemon.results.gaps import find_gap_rows
from bms_daemon.results.half_cycles import find_half_cycles
from bms_daemon.results.integration import Timing, integrate
from bms_daemon.results.legs import find_legs
from bms_daemon.results.meter_faults import without_blind_rows, without_stray_currents
from bms_daemon.results.numbering import number_cycles
from bms_daemon.results.pulses import pulse_table
from bms_daemon.results.step_table import step_table
from bms_daemon.results.trace import Trace


@dataclass(frozen=True)
class Results:
    steps: pl.DataFrame
    cycles: pl.DataFrame
    curves: tuple[Curve, ...]  # of up to ten cycles
    notes: tuple[str, ...]  # what was assumed, in reading the log too
    warnings: tuple[str, ...] = ()  # what may make the figures mislead
    blocks: pl.DataFrame = field(default_factory=pl.DataFrame)  # a row for each pass of a procedure's named blocks
    pulses: pl.DataFrame = field(default_factory=pl.DataFrame)  # of those blocks that are pulse tests


def analyse(
    log: Log | str | Path,
    rest_current_a: float | None = None,
    reference_cycle: int | None = None,
    **reading: Unpack[ReadKeywords],
) -> Results:
    """Tables by step, by cycle and by block, for a log or for the file that holds one.

    A current of up to `rest_current_a` is a rest. Unless given, that is found from the log's offset and noise.
    Retention is counted from `reference_cycle`, or else from the first whole discharge.
    The other keywords are those of `read_log`.
    """
    if rest_current_a is not None and not (isinstance(rest_current_a, Real) and 0 <= rest_current_a < math.inf):
        raise InputError(f"{option('rest_current_a', rest_current_a)}: give a number of amperes, 0 or more.")
    log = without_blind_rows(without_stray_currents(as_log(log, reading, labels=True)))
    trace = Trace.of(log, rest_current_a)
    steps = find_steps(trace)
    gap_rows, unlogged_rests = find_gap_rows(trace, steps)
    timing = Timing.of(trace, steps, gap_rows)
    charge, discharge = (integrate(trace, steps, timing, direction) for direction in (-1, 1))
    by_step = step_table(trace, steps, timing, charge, discharge)
    endings = find_endings(trace, steps, by_step)
    members = block_steps(trace, steps, by_step, endings)

    # A cycler's tests of one cell are often a half-cycle each, where a daemon's each number their own cycles.
    is_new_test = trace.label_changes("cell_id", *([] if log.is_instantaneous else ["test"]))[steps.starts]
    halves = find_half_cycles(by_step, is_new_test, trace.span_v)
    numbers, numbering_notes = number_cycles(by_step, halves, is_new_test)
    by_step = by_step.with_columns(numbers)
    cycle_rows = cycle_rows_of(numbers, is_new_test)
    legs = find_legs(trace, steps, by_step, endings, halves, cycle_rows, is_new_test)
    by_cycle = cycle_table(by_step, cycle_rows, legs, trace.span_v, reference_cycle)
    is_netted = profiles.two_way_profiles(steps, by_step)
    by_cycle = profiles.without_netted_efficiencies(by_cycle, cycle_rows[is_netted])

    net_ah = np.subtract(discharge.row_ah, charge.row_ah, out=discharge.row_ah)
    net_ah[timing.gap_rows] = np.nan
    curves = find_curves(trace, steps, net_ah, legs, by_step, by_cycle)
    # Some cyclers give the rest before the first cycle a number of its own.
    by_cycle = by_cycle.filter(pl.col("gap") | (pl.col("charge_ah") + pl.col("discharge_ah") > 0))
    notes = [*remarks.assumptions(trace, steps, timing, unlogged_rests), *numbering_notes, *late_references(members)]
    notes += remarks.on_reference(by_cycle) if reference_cycle is None else ()
    warnings = [*remarks.warnings(trace, steps, by_step, by_cycle, reference_cycle)]
    if left_out := remarks.on_rests(trace, steps, timing, by_step):
        (warnings if left_out.is_large else notes).append(left_out.text)
    if on_profiles := profiles.on_profiles(steps):
        (warnings if is_netted.any() else notes).append(on_profiles)
    pulses = pulse_table(by_step, members, halves, legs, endings, trace.span_v)
    return Results(by_step, by_cycle, curves, tuple(notes), tuple(warnings), block_table(members), pulses)
