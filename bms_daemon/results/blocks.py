"""The table with a row for each pass of a procedure's named blocks, whose capacities are the daemon's own."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from bms_daemon.results.boundaries import Steps
from bms_daemon.results.trace import Trace

_OF_BLOCK = ("run", "block")
_OF_PASS = (*_OF_BLOCK, "pass")


def block_steps(trace: Trace, steps: Steps, table: pl.DataFrame) -> pl.DataFrame:
    """The steps of `table`, once for each named block around them, outermost first. `cycle` must be the log's own.

    `run` counts the log's tests, and `capacity_ah` is what the daemon recorded as a discharge's end.
    """
    paths = trace.labels_at(steps.starts)["block_path"]
    cycle, part, ah = pl.col("cycle"), pl.col("part"), pl.col("capacity_ah")
    return (
        table.with_columns(
            at=pl.int_range(pl.len()),
            run=np.cumsum(trace.changes_at(steps.starts, "test")),
            part=paths.str.extract_all(r"[^/#]+#\d{1,9}"),
            capacity_ah=_recorded_ah(trace, steps, np.fmax),
            withdraws=pl.when(_recorded_ah(trace, steps, np.fmin) == 0).then(pl.lit(paths).str.extract("([^/]+)$")),
            is_resumed=pl.col("step_end").forward_fill().shift().is_in(["pause", "trip"]).fill_null(False),
        )
        .with_columns(cycles_before=pl.coalesce(cycle.backward_fill() - 1, cycle.forward_fill(), 0).over("run"))
        .filter(part.list.len() > 0)
        .explode("part", empty_as_null=False)
        .with_columns(part.str.extract(r"#(\d+)").cast(pl.Int64).alias("pass"), block=part.str.extract("^([^#]+)"))
        .with_columns(pl.when(~(pl.col("withdraws") == part).any().over(_OF_PASS), ah > 0).then(ah))
    )


def block_table(members: pl.DataFrame) -> pl.DataFrame:
    """From `block_steps`. Passes are in the order in which they began."""
    capacity_ah, energy_wh = pl.col("capacity_ah"), pl.col("charge_wh", "discharge_wh")
    passes = members.group_by(_OF_PASS, maintain_order=True).agg(
        pl.col("capacity_ah", "peak_temperature_c").max(),
        pl.col("cycles_before", "start_s", "test").first(),
        pl.col("duration_s", "charge_ah", "discharge_ah", "gap_s").sum(),
        pl.when(energy_wh.null_count() == 0).then(energy_wh.sum()),
        pl.col("gap").any(),
        pl.col("cell_id").last(),  # it may have been corrected
    )
    return passes.select(
        *("block", "pass", "capacity_ah"),
        (capacity_ah / capacity_ah.drop_nulls().first().over(_OF_BLOCK)).alias("retention"),
        *("cycles_before", "start_s", "duration_s", "charge_ah", "discharge_ah", "charge_wh", "discharge_wh"),
        *("peak_temperature_c", "gap", "gap_s", "test", "cell_id"),
    )


def late_references(members: pl.DataFrame) -> Iterator[str]:
    """The daemon counts from a first capacity that a part of a test may lack."""
    number, capacity_ah = pl.col("pass"), pl.col("capacity_ah")
    blocks = members.group_by(_OF_BLOCK, maintain_order=True).agg(
        reference=number.filter(capacity_ah.is_not_null()).first(),
        is_cut=(number.first() > 1) | ((pl.col("step").first() == 1) & pl.col("step_name").first().is_not_null()),
    )
    for name, reference in blocks.filter("is_cut").drop_nulls("reference").select("block", "reference").iter_rows():
        yield f"The retention of {name} is counted from pass {reference}, as the log begins part-way through its test."


def _recorded_ah(trace: Trace, steps: Steps, extreme: np.ufunc) -> pl.Series:
    label = trace.label("block_capacity_ah")
    values = np.full(len(steps.starts), np.nan) if label is None else extreme.reduceat(label.to_numpy(), steps.starts)
    return pl.Series(values, nan_to_null=True)
