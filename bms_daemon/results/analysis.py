"""From a log to its results."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from bms_daemon.logs import Log, as_log
from bms_daemon.logs.options import ReadKeywords
from bms_daemon.logs.quality import FROZEN_NOTE, sound_rows
from bms_daemon.results import remarks
from bms_daemon.results.blocks import block_steps, block_table, late_references
from bms_daemon.results.boundaries import find_steps
from bms_daemon.results.capacity import Choices
from bms_daemon.results.counters import scale_to_counters
from bms_daemon.results.curves import Curve, find_curves
from bms_daemon.results.cycle_table import cycle_rows_of, cycle_table
from bms_daemon.results.half_cycles import find_half_cycles, number_cycles
from bms_daemon.results.integration import Timing, integrate
from bms_daemon.results.legs import find_legs
from bms_daemon.results.pulses import pulse_table
from bms_daemon.results.remarks import Caveat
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
    *,
    empty_v: float | None = None,
    full_v: float | None = None,
    **reading: Unpack[ReadKeywords],
) -> Results:
    """Tables by step, by cycle and by block, for a log or for the file that holds one.

    A current of up to `rest_current_a` is a rest. Unless given, that is found from the log's offset and noise.
    Retention is counted from `reference_cycle`, or else from the first whole discharge.
    A whole discharge runs from `full_v` to `empty_v`, which are found from the log unless given.
    The other keywords are those of `read_log`.
    """
    choices = Choices(rest_current_a, reference_cycle, empty_v, full_v)
    log = sound_rows(as_log(log, reading, labels=True))
    choices.check_against(log)
    trace = Trace.of(log, rest_current_a)
    steps = find_steps(trace)
    timing = Timing.of(trace, steps)
    charge, discharge = (integrate(trace, steps, timing, direction) for direction in (-1, 1))
    on_counters = list(scale_to_counters(trace, steps, timing, charge, discharge))
    by_step = step_table(trace, steps, timing, charge, discharge)
    members = block_steps(trace, steps, by_step)
    row_ah = np.subtract(discharge.row_ah, charge.row_ah, out=discharge.row_ah)

    # A cycler's tests of one cell are often a half-cycle each, where a daemon's each number their own cycles.
    is_new_test = trace.changes_at(steps.starts, "cell_id", *([] if log.is_instantaneous else ["test"]))
    halves = find_half_cycles(by_step, is_new_test, trace.span_v)
    numbers, numbering_notes = number_cycles(by_step, halves, is_new_test, is_recorded=not log.is_instantaneous)
    by_step, cycle_rows = by_step.with_columns(numbers), cycle_rows_of(numbers, is_new_test)
    legs = list(find_legs(trace, steps, by_step, row_ah, halves, cycle_rows, is_new_test))
    is_netted = steps.is_profile & steps.is_thinned & (np.minimum(charge.step_ah, discharge.step_ah) > 0)
    by_cycle = cycle_table(by_step, cycle_rows, legs, is_netted, trace.span_v, choices)
    uncut = find_legs(trace, steps, by_step, row_ah, halves, np.zeros_like(cycle_rows), is_new_test)
    pulses = pulse_table(by_step, members, list(uncut) if len(members) else [])

    row_ah[timing.gap_rows] = np.nan
    curves = find_curves(trace, steps, row_ah, legs, by_step, by_cycle)
    # Some cyclers give the rest before the first cycle a number of its own.
    by_cycle = by_cycle.filter(pl.col("gap") | (pl.col("charge_ah") + pl.col("discharge_ah") > 0))
    said = [
        *(Caveat(note) if FROZEN_NOTE in note else note for note in log.notes),
        *remarks.on_counting(trace, steps, timing, is_netted),
        *on_counters,
        *numbering_notes,
        *late_references(members),
        *remarks.on_cycles(trace, by_cycle, choices),
        *remarks.on_rests(trace, steps, timing, by_step),
    ]
    notes, warnings = (tuple(str(text) for text in said if isinstance(text, Caveat) == kind) for kind in (False, True))
    return Results(by_step.drop_nulls("step"), by_cycle, curves, notes, warnings, block_table(members), pulses)
