"""The charts in the report of `results`."""

from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats
from bms_daemon.reports import charts
from bms_daemon.reports.charts import Figure, Panel, Series
from bms_daemon.results import Results
from bms_daemon.results.curves import Curve
from bms_daemon.results.text import largest_of, unit_for

HEIGHT = 1.9
MOST_CELLS_DRAWN = 8
MOST_PULSES_DRAWN = 5000
FEWEST_PULSES = 3

Named = Sequence[tuple[str, str, Curve]]  # a name, a colour and a curve


def of_one_log(results: Results) -> list[Figure]:
    numbers = list(dict.fromkeys(curve.cycle for curve in results.curves))
    colours = dict(zip(numbers, charts.graded_colours(len(numbers)), strict=False))
    figures = _curves([(f"cycle {curve.cycle}", colours[curve.cycle], curve) for curve in results.curves])
    cycles = results.cycles
    if len(cycles) > 1:
        unit, factor = unit_for(largest_of(cycles, "charge_ah", "discharge_ah"), "Ah")
        is_sound = pl.col("coulombic_efficiency").is_not_null()
        is_part = pl.col("capacity_ah").is_null() & ~pl.col("gap") & (pl.col("discharge_ah") > 0)
        amounts = [
            _by_cycle("charge", cycles.filter(is_sound), "charge_ah", factor, charts.ORANGE),
            _by_cycle("discharge", cycles, "capacity_ah", factor, charts.BLUE),
            _by_cycle("part of a discharge", cycles.filter(is_part), "discharge_ah", factor, charts.GREY),
            _by_cycle("with a gap", cycles.filter("gap"), "discharge_ah", factor, charts.INK),
        ]
        efficiencies = [
            _by_cycle("coulombic", cycles, "coulombic_efficiency", 100, charts.BLUE),
            _by_cycle("energy", cycles, "energy_efficiency", 100, charts.GREEN),
        ]
        figures += chart("Cycle", f"Capacity, {unit}", amounts) + chart("Cycle", "Efficiency, %", efficiencies)
    return figures + _resistance(results.steps, results.pulses) + _cells(results.curves)


def side_by_side(logs: Mapping[str, Results]) -> list[Figure]:
    """Each log in a colour of its own: its cycles, and the curves of its first whole charge and discharge."""
    colours = dict(zip(logs, charts.graded_colours(len(logs)), strict=True))
    unit, factor = unit_for(max(largest_of(results.cycles, "capacity_ah") for results in logs.values()), "Ah")
    figures = []
    for title, column, scale in (
        (f"Capacity, {unit}", "capacity_ah", factor),
        ("Retention, %", "retention", 100),
        ("Coulombic efficiency, %", "coulombic_efficiency", 100),
        ("Energy efficiency, %", "energy_efficiency", 100),
    ):
        series = [_by_cycle(name, results.cycles, column, scale, colours[name]) for name, results in logs.items()]
        figures += chart("Cycle", title, series)
    firsts = [
        (name, colours[name], max(curves, key=lambda curve: curve.is_whole))
        for name, results in logs.items()
        for is_discharge in (True, False)
        if (curves := [curve for curve in results.curves if curve.is_discharge == is_discharge])
    ]
    return figures + _curves(firsts)


def _curves(curves: Named) -> list[Figure]:
    unit, factor = unit_for(max((curve.capacity_ah.max() for _, _, curve in curves), default=0.0), "Ah")
    voltages = [Series(name, factor * c.capacity_ah, c.voltage_v, colour) for name, colour, c in curves]
    slopes = [Series(name, c.dq_dv_voltage_v, factor * c.dq_dv_ah_per_v, colour) for name, colour, c in curves]
    return chart(f"Capacity, {unit}", "Voltage, V", voltages) + chart("Voltage, V", f"dQ/dV, {unit}/V", slopes)


def _resistance(steps: pl.DataFrame, by_soc: pl.DataFrame) -> list[Figure]:
    """Against the charge taken out in a pulse test, and against the cycle in a life test."""
    if by_soc["soc"].count():  # those have charts of their own, and would bury the cycles' here
        steps = steps.filter(
            pl.col("cycle").is_not_null(), ~pl.col("block").is_in(by_soc["block"].implode()).fill_null(False)
        )
    column, title = "resistance_10s_ohm", "Resistance after 10 s"
    if steps[column].count() < FEWEST_PULSES:
        column, title = "resistance_ohm", "Resistance at the first row"
    net_ah = pl.col("discharge_ah") - pl.col("charge_ah")
    pulses = steps.with_columns(out_ah=net_ah.cum_sum() - net_ah).drop_nulls(column)
    if len(pulses) < FEWEST_PULSES:
        return []
    pulses = pulses.gather_every(1 + len(pulses) // MOST_PULSES_DRAWN)
    unit, factor = unit_for(largest_of(pulses, column), "Ω")
    x_unit, x_factor = unit_for(largest_of(pulses, "out_ah"), "Ah")
    x_title, x = f"Charge taken out, {x_unit}", pl.col("out_ah") * x_factor
    if pulses["cycle"].n_unique() > 2 and pulses["cycle"].n_unique() * 10 > len(pulses):
        x_title, x = "Cycle", pl.col("cycle")
    elif steps["gap"].any():  # the charge is not known past it
        x_title, x = "Step", pl.col("step")
    series = []
    for kind, colour in (("discharge", charts.BLUE), ("charge", charts.ORANGE)):
        points = pulses.filter(pl.col("kind") == kind).select(x=x, y=factor * pl.col(column))
        series.append(Series(kind, floats(points["x"]), floats(points["y"]), colour, "points"))
    return chart(x_title, f"{title}, {unit}", series)


def _cells(curves: Sequence[Curve]) -> list[Figure]:
    """A string's cells in its last discharge: of many, those that end lowest and highest."""
    curve = max(reversed(curves), key=lambda curve: (curve.is_discharge, curve.is_whole), default=None)
    if curve is None or curve.cell_voltage_v is None:
        return []
    order = np.argsort(curve.cell_voltage_v[-1])
    drawn = np.union1d(order[: MOST_CELLS_DRAWN // 2], order[-MOST_CELLS_DRAWN // 2 :])
    unit, factor = unit_for(curve.capacity_ah.max(), "Ah")
    series = [
        Series(f"cell {index + 1}", factor * curve.capacity_ah, curve.cell_voltage_v[:, index], colour)
        for index, colour in zip(drawn, charts.graded_colours(len(drawn)), strict=True)
    ]
    return chart(f"Capacity in cycle {curve.cycle}, {unit}", "Cell voltage, V", series)


def _by_cycle(name: str, cycles: pl.DataFrame, column: str, factor: float, colour: str) -> Series:
    known = cycles.drop_nulls(column)
    return Series(name, floats(known["cycle"]), factor * floats(known[column]), colour, "points")


def chart(x_title: str, y_title: str, series: Sequence[Series], is_counted: bool = False) -> list[Figure]:
    """One chart, or none if there is nothing to draw. `is_counted` if x is whole numbers, as cycles are."""
    if not (filled := [one for one in series if len(one.x)]):
        return []
    figure = charts.stacked(x_title, [Panel(y_title, filled, HEIGHT)])
    figure["data"][0]["showlegend"] = True  # a series that is alone still has to say which it is
    if (is_counted or x_title == "Cycle") and np.ptp(np.concatenate([one.x for one in filled])) < 8:
        figure["layout"]["xaxis"]["dtick"] = 1
    return [figure]


def floats(values: pl.Series) -> Floats:
    return values.cast(pl.Float64).to_numpy()
