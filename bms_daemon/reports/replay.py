"""The report of `replay`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.core.text_table import TextTable, number
from bms_daemon.logs.log import Floats, Log
from bms_daemon.logs.replay import SocErrors
from bms_daemon.reports import charts
from bms_daemon.reports.charts import Panel, Series
from bms_daemon.reports.page import Page

Run = Mapping[str, Floats]
MOST_CELLS_DRAWN = 8
_IDENTIFIED = {
    "r0_ohm": ("R0, mΩ", 1000),
    "capacity_ah": ("Capacity, Ah", 1),
    "current_offset_a": ("Offset, mA", 1000),
    "discharge_limit_a": ("10 s limit, A", 1),
}


def write_replay_report(path: Path, cell: Cell, filter_name: str, runs: Sequence[tuple[Log, Run]]) -> None:
    """`runs` pairs each log with what `Estimator.run` made of it."""
    page = Page(f"Replay on {cell.name}")
    page.paragraph(
        f"Filter: {filter_name}. Bands reach two sigma to each side; "
        "about 95 % of the errors and innovations of an honest filter lie inside them."
    )
    page.table(_summary(runs))
    for log, run in runs:
        page.heading(log.name)
        page.notes(log.notes)
        page.charts(charts.against_time(log, partial(_panels, log, run), among=len(runs)))
    page.write(path)


def _panels(log: Log, run: Run, x: Floats) -> list[Panel]:
    return [*_soc_panels(x, log, run), *_measurement_panels(x, log, run), *_identified_panels(x, run)]


def _summary(runs: Sequence[tuple[Log, Run]]) -> TextTable:
    header = ["Log", "Rows", "Last SOC, %", "Sigma, points", "Innovation RMS, mV", "SOC RMSE, points", "In band, %"]
    rows = []
    for log, run in runs:
        row = [log.name, f"{len(log.time_s):,}", number(100 * run["soc"][-1], 1), number(100 * run["soc_sigma"][-1], 2)]
        innovation_v = run["innovation_v"][np.isfinite(run["innovation_v"])]
        row.append(number(1000 * np.sqrt(np.mean(innovation_v**2)) if len(innovation_v) else None, 1))
        errors = SocErrors()
        if log.soc_ref is not None:
            errors.add(run["soc"] - log.soc_ref, run["soc_sigma"])
        if errors.rows:
            rows.append([*row, number(100 * errors.rms, 2), number(100 * errors.rows_in_band / errors.rows, 0)])
        else:
            rows.append([*row, "-", "-"])
    return TextTable(header, rows)


def _soc_panels(x: Floats, log: Log, run: Run) -> list[Panel]:
    soc, band = 100 * run["soc"], 200 * run["soc_sigma"]
    estimate = [
        Series("two sigma", x, np.minimum(soc + band, 100), lower=np.maximum(soc - band, 0)),
        Series("estimate", x, soc),
    ]
    panels = [Panel("SOC, %", estimate, height=1.5)]
    if log.soc_ref is not None:
        error = soc - 100 * log.soc_ref
        estimate.append(Series("reference", x, 100 * log.soc_ref, charts.INK, "dashed"))
        errors = [Series("two sigma", x, band, lower=-band), Series("estimate", x, error)]
        panels.append(
            Panel("SOC error, points", errors, y_range=charts.range_around_zero(np.fmax(np.abs(error), band)))
        )
    if "cell_soc" in run and run["cell_soc"].shape[1] > 1:
        panels.append(_cells_panel(x, run["cell_soc"]))
    return panels


def _cells_panel(x: Floats, cell_soc: Floats) -> Panel:
    """Of a long string, only the cells that end emptiest and fullest."""
    order = np.argsort(cell_soc[-1])
    drawn = np.union1d(order[: MOST_CELLS_DRAWN // 2], order[-MOST_CELLS_DRAWN // 2 :])
    mean = cell_soc.mean(axis=1)
    series = [
        Series(f"cell {index + 1}", x, 100 * (cell_soc[:, index] - mean), colour)
        for index, colour in zip(drawn, charts.graded_colours(len(drawn)), strict=True)
    ]
    return Panel("Cell less mean, points", series)


def _measurement_panels(x: Floats, log: Log, run: Run) -> list[Panel]:
    voltages = [Series("measured", x, log.voltage_v, charts.GREY, "wide")]
    panels = [Panel("Voltage, V", voltages)]
    if np.isfinite(run["innovation_v"]).any():
        innovation, band = 1000 * run["innovation_v"], 2000 * run["innovation_sigma_v"]
        voltages.append(Series("predicted", x, log.voltage_v - run["innovation_v"], charts.ORANGE))
        innovations = [Series("two sigma", x, band, lower=-band), Series("estimate", x, innovation)]
        panels.append(
            Panel("Innovation, mV", innovations, y_range=charts.range_around_zero(np.fmax(np.abs(innovation), band)))
        )
    return [*panels, *charts.conditions(x, log.current_a, log.temperature_c)]


def _identified_panels(x: Floats, run: Run) -> list[Panel]:
    return [
        Panel(title, [Series("identified", x, factor * run[key], charts.GREEN)], height=0.7)
        for key, (title, factor) in _IDENTIFIED.items()
        if key in run and np.isfinite(run[key]).any()
    ]
