"""The report of `study`."""

from pathlib import Path

import numpy as np

from bms_daemon.estimation.names import FILTERS
from bms_daemon.identification.reference.soc_reference import SocTrack
from bms_daemon.identification.scenarios import SCENARIOS, estimate_soc
from bms_daemon.identification.study import tables
from bms_daemon.identification.study.sensitivity import Study, Sweep
from bms_daemon.logs.log import Floats
from bms_daemon.reports import charts
from bms_daemon.reports.charts import Figure, Panel, Series
from bms_daemon.reports.page import Page

_COLOURS: dict[str, str] = dict(zip(FILTERS, (charts.BLUE, charts.ORANGE, charts.GREEN, charts.GREY), strict=True))
_TRACED_SCENARIOS = ("wrong", "current", "capacity")


def write_study_report(path: Path, study: Study) -> None:
    page = Page(f"Error study of {study.cell.name}")
    page.paragraph(f"Each figure is the mean over {len(study.tracks)} log(s). One point is 1 % of SOC.")
    page.notes(study.warnings, warning=True)
    page.notes(study.notes)

    page.heading("Filters side by side")
    page.paragraph("From a right start with true sensors, counting charge is hard to beat. The other rows tell more.")
    page.table(tables.scenarios_table(study))
    cases = study.scenarios.values()
    bars = [(name, _COLOURS[name], [100 * case.mean_rmse(name) for case in cases]) for name in study.filters]
    page.charts(charts.grouped_bars("SOC RMSE, points", [case.label for case in cases], bars))

    page.heading("What the model's detail is worth")
    page.paragraph(
        "The same filters and settings, on the model without its dependence on temperature, then on SOC too."
    )
    page.table(tables.parameter_sets_table(study))

    page.heading("Disturbances")
    page.charts(*(_sweep_chart(study, sweep) for sweep in study.sweeps.values()))
    page.table(tables.disturbances_table(study))

    page.heading("Does voltage error predict SOC error?")
    page.paragraph("One point for each log under each simplified or disturbed model. Voltage error is open loop.")
    page.table(tables.regression_table(study))
    if scatter := _regression_series(study):
        page.charts(charts.stacked("Voltage RMSE, scaled", [Panel("SOC RMSE, scaled", scatter, height=2)]))

    for track in study.tracks:
        page.heading(f"{track.name}: SOC error in points")
        page.charts(_errors_chart(study, track))
    page.write(path)


def _line(filter_name: str, x: Floats, y: Floats) -> Series:
    """`ekf` often runs over `aekf`, so it is dashed."""
    return Series(filter_name, x, y, _COLOURS[filter_name], "dashed" if filter_name == "ekf" else "line")


def _sweep_chart(study: Study, sweep: Sweep) -> Figure:
    sizes, cases = np.array([0, *sweep.sizes]), [study.undisturbed, *sweep.cases]
    series = [_line(name, sizes, np.array([100 * case.mean_rmse(name) for case in cases])) for name in study.filters]
    return charts.stacked(sweep.title, [Panel("SOC RMSE, points", series, height=1.4)])


def _regression_series(study: Study) -> list[Series]:
    ends, series = np.array([0.0, 1.0]), []
    for name in study.filters:
        if line := study.regression(name, study.parameter_sets + study.swept):
            series.append(Series(name, line.voltage, line.soc, _COLOURS[name], "points"))
            series.append(_line(name, ends, line.intercept + line.slope * ends))
    return series


def _errors_chart(study: Study, track: SocTrack) -> Figure:
    x_title, x = charts.elapsed(track.time_s)
    panels = []
    for scenario in _TRACED_SCENARIOS:
        errors = {
            name: 100 * (estimate_soc(study.cell, name, track, SCENARIOS[scenario])[1] - track.soc)
            for name in study.filters
        }
        # Counting never recovers, and would flatten the others.
        framed = [error for name, error in errors.items() if name != "coulomb"] or list(errors.values())
        series = [_line(name, x, error) for name, error in errors.items()]
        title = study.scenarios[scenario].label
        panels.append(Panel(title, series, y_range=charts.range_around_zero(np.abs(framed).max(axis=0))))
    return charts.stacked(x_title, panels, among=len(study.tracks))
