"""The table with a row for each cycle. A figure that would mislead is left empty, and `remark` says why."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import polars as pl

from bms_daemon.results.capacity import Discharge, is_open, judge
from bms_daemon.results.legs import Leg
from bms_daemon.results.runs import Mask, Rows, changes

_NAMES = {1: "discharge", -1: "charge"}


def cycle_rows_of(cycles: pl.Series, is_new_test: Mask) -> Rows:
    """For each step, its row in the table of cycles, or -1."""
    inside = np.flatnonzero(cycles.is_not_null().to_numpy())
    rows = np.full(len(cycles), -1)
    if len(inside):
        rows[inside] = np.cumsum(changes(cycles.drop_nulls().to_numpy()) | changes(np.cumsum(is_new_test)[inside])) - 1
    return rows


def cycle_table(
    steps: pl.DataFrame, cycle_rows: Rows, legs: Sequence[Leg], span_v: float, reference_cycle: int | None
) -> pl.DataFrame:
    table = _sums(steps, cycle_rows)
    table = table.hstack(_judged(table, legs, span_v, reference_cycle))

    def ratio(top: str, bottom: str) -> pl.Expr:
        return pl.when(pl.col(bottom) > 0).then(pl.col(top) / pl.col(bottom))

    return table.select(
        *("cycle", "start_s", "duration_s", "charge_ah", "discharge_ah", "charge_wh", "discharge_wh"),
        pl.when("is_closed").then(ratio("discharge_ah", "charge_ah")).alias("coulombic_efficiency"),
        pl.when("is_closed").then(ratio("discharge_wh", "charge_wh")).alias("energy_efficiency"),
        *("capacity_ah", "retention"),
        ratio("charge_wh", "charge_ah").alias("mean_charge_voltage_v"),
        ratio("discharge_wh", "discharge_ah").alias("mean_discharge_voltage_v"),
        *("peak_temperature_c", "resistance_10s_ohm", "gap", "gap_s", "remark", "test", "cell_id"),
    )


def _sums(steps: pl.DataFrame, cycle_rows: Rows) -> pl.DataFrame:
    energy_wh = pl.col("charge_wh", "discharge_wh")
    return (
        steps.with_columns(row=cycle_rows)
        .filter(pl.col("row") >= 0)
        .group_by("row", maintain_order=True)
        .agg(
            pl.col("cycle", "start_s", "test", "cell_id").first(),
            pl.col("duration_s", "charge_ah", "discharge_ah", "gap_s").sum(),
            pl.when(energy_wh.null_count() == 0).then(energy_wh.sum()),
            pl.col("peak_temperature_c").max(),
            pl.col("resistance_10s_ohm").filter(pl.col("kind") == "discharge").drop_nulls().first(),
            pl.col("gap").any(),
        )
    )


def _judged(table: pl.DataFrame, legs: Sequence[Leg], span_v: float, reference_cycle: int | None) -> pl.DataFrame:
    by_cycle: dict[int, list[int]] = defaultdict(list)
    for at, leg in enumerate(legs):
        by_cycle[leg.cycle].append(at)
    faults: list[list[str]] = []
    whole_discharges: dict[tuple[str | None, str | None], list[Discharge]] = defaultdict(list)
    for row, (has_gap, test, cell_id) in enumerate(table.select("gap", "test", "cell_id").iter_rows()):
        own = [legs[at] for at in by_cycle[row]]
        faults.append(["gap in the log"] if has_gap else _faults(own))
        if not faults[row] and (first := by_cycle[row][0]) and is_open(legs[first - 1], own[0], own[1], span_v):
            faults[row] = ["ends at another state of charge than it began"]
        discharges = [at for at in by_cycle[row] if legs[at].direction > 0]
        if len(discharges) == 1 and not legs[at := discharges[0]].fault and not has_gap:
            # Tests are of one cell only if they say so.
            whole_discharges[cell_id, None if cell_id else test].append(Discharge(legs[at], _charge_before(legs, at)))
    is_closed = [not own_faults for own_faults in faults]
    capacity_ah, retention = np.full((2, len(table)), np.nan)
    numbers = table["cycle"].to_list()
    for of_cell in whole_discharges.values():
        chosen = next((one for one in of_cell if numbers[one.leg.cycle] == reference_cycle), None)
        reference, unfit = judge(of_cell, span_v, chosen)
        for leg in (one.leg for one in of_cell):
            if leg.cycle in unfit:
                faults[leg.cycle].append(unfit[leg.cycle])
            elif reference:
                capacity_ah[leg.cycle], retention[leg.cycle] = leg.net_ah, leg.net_ah / reference.net_ah
    remarks = ["; ".join(own_faults) or None for own_faults in faults]
    columns = {"is_closed": is_closed, "capacity_ah": capacity_ah, "retention": retention, "remark": remarks}
    return pl.DataFrame(columns, schema_overrides={"is_closed": pl.Boolean, "remark": pl.String}).fill_nan(None)


def _charge_before(legs: Sequence[Leg], at: int) -> Leg | None:
    before, leg = legs[max(at - 1, 0)], legs[at]
    is_same_cell = before.test == leg.test or (leg.cell_id is not None and before.cell_id == leg.cell_id)
    return before if before.direction < 0 and is_same_cell else None


def _faults(legs: Sequence[Leg]) -> list[str]:
    faults = [f"{_NAMES[leg.direction]} {leg.fault}" for leg in legs if leg.fault]
    for direction, name in _NAMES.items():
        if (count := sum(leg.direction == direction for leg in legs)) != 1:
            faults.append(f"{count} {name}s" if count else f"no half-cycle of {name}")
    return faults
