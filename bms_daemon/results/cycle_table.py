"""The table with a row for each cycle. A figure that would mislead is left empty, and `remark` says why."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np
import polars as pl

from bms_daemon.logs.runs import Mask, Rows, changes
from bms_daemon.results.capacity import Choices, is_closed, mark_cut_ends, unfit_discharges, usual_end
from bms_daemon.results.legs import Leg

_NAMES = {1: "discharge", -1: "charge"}


def cycle_rows_of(cycles: pl.Series, is_new_test: Mask) -> Rows:
    """For each step, its row in the table of cycles, or -1."""
    inside = np.flatnonzero(cycles.is_not_null().to_numpy())
    rows = np.full(len(cycles), -1)
    if len(inside):
        rows[inside] = np.cumsum(changes(cycles.drop_nulls().to_numpy()) | changes(np.cumsum(is_new_test)[inside])) - 1
    return rows


def cycle_table(
    steps: pl.DataFrame, cycle_rows: Rows, legs: Sequence[Leg], is_netted: Mask, span_v: float, choices: Choices
) -> pl.DataFrame:
    """`is_netted` marks the steps whose records each hold a flow both ways, so that only their net charge is known."""
    table = _sums(steps.with_columns(is_netted=is_netted), cycle_rows)
    table = table.hstack(_judged(table, legs, span_v, choices))

    def ratio(top: str, bottom: str) -> pl.Expr:
        return pl.when(pl.col(bottom) > 0).then(pl.col(top) / pl.col(bottom))

    return table.select(
        *("cycle", "start_s", "duration_s", "charge_ah", "discharge_ah", "charge_wh", "discharge_wh"),
        pl.when("is_closed").then(ratio("discharge_ah", "charge_ah")).alias("coulombic_efficiency"),
        pl.when("is_closed").then(ratio("discharge_wh", "charge_wh")).alias("energy_efficiency"),
        *("capacity_ah", "retention"),
        ratio("charge_wh", "charge_ah").alias("mean_charge_voltage_v"),
        ratio("discharge_wh", "discharge_ah").alias("mean_discharge_voltage_v"),
        *("peak_temperature_c", "resistance_10s_ohm", "gap", "gap_s", "remark", "test", "cell_id", "cycle_index"),
    )


def _sums(steps: pl.DataFrame, cycle_rows: Rows) -> pl.DataFrame:
    energy_wh = pl.col("charge_wh", "discharge_wh")
    return (
        steps.with_columns(row=cycle_rows)
        .filter(pl.col("row") >= 0)
        .group_by("row", maintain_order=True)
        .agg(
            pl.col("cycle", "start_s", "test", "cell_id", "cycle_index").first(),
            pl.col("duration_s", "charge_ah", "discharge_ah", "gap_s").sum(),
            pl.when(energy_wh.null_count() == 0).then(energy_wh.sum()),
            pl.col("peak_temperature_c").max(),
            pl.col("resistance_10s_ohm").filter(pl.col("kind") == "discharge").drop_nulls().first(),
            pl.col("gap", "is_netted").any(),
        )
    )


def _judged(table: pl.DataFrame, legs: Sequence[Leg], span_v: float, choices: Choices) -> pl.DataFrame:
    usual = {}
    for test, of_test in groupby(legs, lambda leg: leg.test):
        mark_cut_ends(own := list(of_test), choices, span_v)
        for direction in _NAMES:
            sound = [leg for leg in own if leg.direction == direction and leg.cycle >= 0 and not leg.fault]
            usual[test, direction] = usual_end(sound)
    by_cycle: dict[int, list[tuple[Leg | None, Leg]]] = defaultdict(list)
    for before, leg in zip([None, *legs], legs, strict=False):
        by_cycle[leg.cycle].append((before, leg))
    faults: list[list[str]] = []
    by_cell: dict[tuple[str | None, str | None], list[tuple[Leg | None, Leg]]] = defaultdict(list)
    cell_ids = dict(enumerate(table["cell_id"]))
    for row, (has_gap, is_netted, test) in enumerate(table.select("gap", "is_netted", "test").iter_rows()):
        faults.append(["gap in the log"] if has_gap else _faults([leg for _, leg in by_cycle[row]]))
        if not faults[row]:
            (before, out), (_, back) = by_cycle[row]
            if not is_closed(before, out, back, usual[back.test, back.direction], choices, span_v):
                faults[row].append("ends at another state of charge than it began")
        faults[row] += ["profile recorded with a period"] * is_netted
        discharges = [(before, leg) for before, leg in by_cycle[row] if leg.direction > 0]
        if len(discharges) == 1 and not has_gap and not discharges[0][1].fault:
            (before, leg), cell_id = discharges[0], cell_ids[row]
            # Tests are of one cell only if they say so.
            is_same_cell = before and (before.test == leg.test or (cell_id and cell_id == cell_ids.get(before.cycle)))
            charge = before if before and is_same_cell and before.direction < 0 else None
            by_cell[cell_id, None if cell_id else test].append((charge, leg))
    has_efficiency = [not own_faults for own_faults in faults]
    capacity_ah, retention = np.full((2, len(table)), np.nan)
    numbers = table["cycle"].to_list()
    for discharges in by_cell.values():
        rows = [leg.cycle for _, leg in discharges]
        chosen = next((row for row in rows if numbers[row] == choices.reference_cycle), None)
        unfit = unfit_discharges(discharges, chosen, choices, span_v)
        for row, remark in unfit.items():
            faults[row].append(remark)
        if whole_ah := {leg.cycle: leg.net_ah for _, leg in discharges if leg.cycle not in unfit}:
            capacity_ah[list(whole_ah)] = list(whole_ah.values())
            retention[rows] = capacity_ah[rows] / capacity_ah[chosen if chosen in whole_ah else min(whole_ah)]
    remarks = ["; ".join(own_faults) or None for own_faults in faults]
    columns = {"is_closed": has_efficiency, "capacity_ah": capacity_ah, "retention": retention, "remark": remarks}
    return pl.DataFrame(columns, schema_overrides={"is_closed": pl.Boolean, "remark": pl.String}).fill_nan(None)


def _faults(legs: Sequence[Leg]) -> list[str]:
    faults = [f"{_NAMES[leg.direction]} {leg.fault}" for leg in legs if leg.fault]
    for direction, name in _NAMES.items():
        if (count := sum(leg.direction == direction for leg in legs)) != 1:
            faults.append(f"{count} {name}s" if count else f"no half-cycle of {name}")
    return faults
