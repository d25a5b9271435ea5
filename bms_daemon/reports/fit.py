"""The report of `fit`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.core.text_table import number
from bms_daemon.identification.fit.classical.points import Measured
from bms_daemon.identification.fit.classical.polynomial_form import PolynomialForm, forms_table
from bms_daemon.identification.fit.fitting import Fit, FittedLog
from bms_daemon.identification.fit.summary import (
    fitted_temperatures_c,
    headline,
    logs_table,
    parameters_table,
    vouched_for,
)
from bms_daemon.logs.log import Floats
from bms_daemon.reports import charts
from bms_daemon.reports.charts import Figure, Panel, Series
from bms_daemon.reports.page import Page


def write_fit_report(path: Path, fit: Fit, measured: Measured, forms: Sequence[PolynomialForm]) -> None:
    page = Page(f"Fit of {fit.cell.name}")
    page.paragraph(headline(fit.cell))
    page.paragraph(vouched_for(fit))
    page.notes(fit.warnings, warning=True)
    page.notes(fit.notes)
    page.table(logs_table(fit))
    page.paragraph(
        "These errors are on the logs that were fitted. Replay another log to see how the model carries over."
    )

    page.heading("Model")
    page.table(parameters_table(fit.cell))
    page.charts(*_parameter_charts(fit.cell, measured))
    if forms:
        page.heading("Polynomials")
        page.table(forms_table(forms))

    for log in fit.logs:
        if np.isfinite(log.rmse_v):
            page.heading(log.track.name)
            page.charts(_log_chart(log, among=len(fit.logs)))
    page.write(path)


def _parameter_charts(cell: Cell, measured: Measured) -> list[Figure]:
    temperatures_c, soc = np.array(fitted_temperatures_c(cell)), cell.tables.soc
    circuit = cell.tables.at(soc, temperatures_c[:, None])
    names = [f"{number(at_c, 0)} °C" for at_c in temperatures_c]
    colours = charts.graded_colours(len(names))

    def chart(key: str, title: str, layers: Floats, factor: float = 1000) -> Figure:
        series = [
            Series(name, 100 * soc, factor * layer, colour)
            for name, layer, colour in zip(names, layers, colours, strict=True)
        ]
        for points in measured.get(key, ()):
            near = int(np.abs(temperatures_c - points.temperature_c).argmin())
            series.append(Series(names[near], 100 * points.soc, factor * points.values, colours[near], "points"))
        y_range = None if key == "ocv_v" else (0.0, 1.05 * max(float(each.y.max()) for each in series) or 1.0)
        return charts.stacked("SOC, %", [Panel(title, series, height=1.5, y_range=y_range)])

    figures = [chart("ocv_v", "OCV, V", circuit.ocv_v, 1), chart("r0_ohm", "R0, mΩ", circuit.r0_ohm)]
    for index in range(len(cell.model.rc)):
        place, tau_s = index + 1, circuit.tau_s[..., index]
        fixed = np.ptp(tau_s) < 1e-6 * tau_s.max()
        title = f"R{place}, mΩ" + (f" (τ = {tau_s.max():.4g} s)" if fixed else "")
        figures.append(chart(f"rc[{place}].r_ohm", title, circuit.rc_ohm[..., index]))
        if not fixed:
            figures.append(chart(f"rc[{place}].tau_s", f"τ{place}, s", tau_s, 1))
    if cell.model.hysteresis:
        figures.append(chart("hysteresis.voltage_v", "Hysteresis, mV", circuit.hysteresis_v))
    return [*figures, chart("error_v", "Error map, mV", circuit.error_v)]


def _log_chart(log: FittedLog, among: int) -> Figure:
    track = log.track
    x_title, x = charts.elapsed(track.time_s)
    model_v = np.where(np.isfinite(track.voltage_v), log.model_v, np.nan)
    voltages = [Series("measured", x, track.voltage_v, charts.GREY, "wide"), Series("model", x, model_v, charts.ORANGE)]
    panels = [
        Panel("Voltage, V", voltages, height=1.3),
        Panel("Error, mV", [Series("measured less model", x, 1000 * (track.voltage_v - model_v))], height=0.8),
        *charts.conditions(x, track.current_a, track.temperature_c),
    ]
    return charts.stacked(x_title, panels, among)
