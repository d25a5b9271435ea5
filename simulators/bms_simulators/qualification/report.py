"""The HTML report: truth, device and our filter side by side."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from bms_daemon.core.text_table import TextTable, number
from bms_daemon.reports import charts
from bms_daemon.reports.charts import Panel, Series
from bms_daemon.reports.page import Page
from bms_simulators.qualification.device_file import DeviceFile
from bms_simulators.qualification.outcome import Outcome


def write_report(path: Path, name: str, outcomes: Sequence[Outcome], skipped: Mapping[str, str]) -> None:
    failed = [outcome.name for outcome in outcomes if not outcome.passed]
    page = Page(f"{'FAIL' if failed else 'PASS'}: qualification of {name}")
    device = outcomes[0].device
    page.paragraph(
        f"{len(outcomes) - len(failed)} of {len(outcomes)} scenarios passed on {datetime.now():%Y-%m-%d at %H:%M}. "
        f"The device was {_form(device)}, on {device.cells} × {device.cell_model.name} in series, "  # noqa: RUF001
        f"sampled every {device.period_s:g} s. Our filter ran on the same sensors, for comparison; it is not judged."
    )
    page.table(summary(outcomes))
    page.paragraph("An RMSE covers the samples that were judged. One in brackets has no part in the verdict.")
    page.notes([f"{scenario} was left out: {reason}." for scenario, reason in skipped.items()], warning=True)
    for outcome in outcomes:
        page.heading(f"{outcome.name}: {'PASS' if outcome.passed else 'FAIL'}")
        page.paragraph(outcome.description)
        not_met = [f"Not met: {each.expected}: {each.found}" for each in outcome.verdicts if not each.passed]
        page.notes([*not_met, *outcome.warnings], warning=True)
        page.notes(
            [*(f"Met: {each.expected}: {each.found}" for each in outcome.verdicts if each.passed), *outcome.notes]
        )
        if len(outcome.samples["time_s"]) > 1:
            page.charts(*_figures(outcome, among=2 * len(outcomes)))
    page.write(path)


def summary(outcomes: Sequence[Outcome]) -> TextTable:
    def row(outcome: Outcome) -> list[str]:
        samples = outcome.samples
        judged = 100 * samples["true_soc"][samples["soc_is_judged"] > 0]
        errors = (outcome.rms_error(column, judged_only=bool(len(judged))) for column in ("device_soc", "filter_soc"))
        device, ours = (number(error and 100 * error, 2) for error in errors)
        minutes = number(float(samples["time_s"].max(initial=0.0)) / 60, 1)
        span = f"{judged.min():.0f} to {judged.max():.0f}" if len(judged) else "not judged"
        figures = [device, ours] if len(judged) else [f"({device})", f"({ours})"]
        return [outcome.name, "PASS" if outcome.passed else "FAIL", minutes, span, *figures]

    header = ["Scenario", "Verdict", "Minutes", "SOC judged, %", "Device's SOC RMSE, points", "Our filter's"]
    return TextTable(header, [row(outcome) for outcome in outcomes])


def _form(device: DeviceFile) -> str:
    if device.object is not None:
        return "a Python object in virtual time"
    sources = [f"an emulated {device.front_end.profile} front-end"] if device.front_end else []
    reads = " and ".join(["a cell emulator"] * (device.cell_emulator is not None) + sources)
    return f"reading {reads} in {'lock-step' if device.lock_step else 'real time'}"


def _figures(outcome: Outcome, among: int) -> list[charts.Figure]:
    samples = outcome.samples
    x_title, x = charts.elapsed(samples["time_s"])
    truth = 100 * samples["true_soc"]
    estimates = [
        ("our filter", 100 * samples["filter_soc"], charts.BLUE),
        ("device", 100 * samples["device_soc"], charts.ORANGE),
    ]
    socs = [
        Series("truth", x, truth, charts.GREY, "wide"),
        *(Series(name, x, soc, colour) for name, soc, colour in estimates),
    ]
    errors = [Series(name, x, soc - truth, colour) for name, soc, colour in estimates]
    voltages = [Series("highest cell", x, samples["max_cell_v"], charts.INK)]
    if (samples["min_cell_v"] != samples["max_cell_v"]).any():
        voltages.append(Series("lowest cell", x, samples["min_cell_v"], charts.GREEN))
    plant = [Panel("Voltage, V", voltages), *charts.conditions(x, samples["current_a"], samples["temperature_c"])]
    if np.ptp(samples["soc_spread"]) > 1e-3:
        plant.append(Panel("Spread, points", [Series("spread", x, 100 * samples["soc_spread"], charts.GREY)], 0.6))
    height = sum(panel.height for panel in plant) + (len(plant) - 2) * charts.PANEL_GAP_PX / charts.PANEL_HEIGHT_PX
    estimate = [Panel("SOC, %", socs, 0.6 * height), Panel("Error, points", errors, 0.4 * height)]
    return [charts.stacked(x_title, panels, among) for panels in (estimate, plant)]
