"""The report of `results`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from bms_daemon.core.text_table import TextTable, number, printable
from bms_daemon.logs.log import Floats, Log
from bms_daemon.logs.quality import sound_rows
from bms_daemon.reports import block_charts, charts, results_charts
from bms_daemon.reports.charts import Figure, Panel, Series
from bms_daemon.reports.page import Page
from bms_daemon.results import Results
from bms_daemon.results.text import blocks_text, cycles_text, plain, steps_text, unit_for

ROWS_SHOWN = 1000
ROWS_UNFOLDED = 15
MARKED_CYCLES_NAMED = 20


@dataclass(frozen=True)
class _Section:
    name: str
    results: Results
    history: Figure


class ResultsReport:
    """Takes the logs one at a time, and keeps only what it will draw of each."""

    def __init__(self, logs: int) -> None:
        self._logs = logs
        self._sections: list[_Section] = []

    def add(self, name: str, log: Log, results: Results) -> None:
        log = sound_rows(log)

        def panels_at(x: Floats) -> list[Panel]:
            voltage = Panel("Voltage, V", [Series("measured", x, log.voltage_v)], height=0.8)
            return [voltage, *charts.conditions(x, log.current_a, log.temperature_c)]

        # An export names its test and its cell, if it is of one alone.
        labels = (results.steps[column].drop_nulls().unique() for column in ("test", "cell_id"))
        known = [plain(label[0]) for label in labels if len(label) == 1 and not name.startswith(label[0])]
        name = wanted = f"{printable(name)} ({', '.join(known)})" if known else printable(name)
        copy = 1
        while any(section.name == name for section in self._sections):
            copy += 1
            name = f"{wanted}, {copy}"
        self._sections.append(_Section(name, results, charts.against_time(log, panels_at, among=3 * self._logs)))

    def write(self, path: Path) -> None:
        sections = self._sections
        page = Page(f"Results of {sections[0].name if len(sections) == 1 else f'{len(sections)} logs'}")
        page.table(_summary(sections))
        page.paragraph(
            "Capacity is that of a whole discharge. Efficiency is what came out over what went in. "
            "A cycle with a gap has neither, and one that is unfinished has no efficiency."
        )
        if len(sections) > 1:
            page.heading("Side by side")
            logs = {section.name: section.results for section in sections}
            page.charts(*block_charts.retention_side_by_side(logs), *results_charts.side_by_side(logs))
        for section in sections:
            _add_section(page, section, is_alone=len(sections) == 1)
        page.write(path)


def _summary(sections: Sequence[_Section]) -> TextTable:
    header = [
        "Log",
        "Cycles",
        "With a gap",
        "Discharged",
        "Energy",
        "First capacity",
        "Last capacity",
        "Last retention, %",
    ]
    rows = []
    for section in sections:
        cycles = section.results.cycles
        whole = cycles.drop_nulls("capacity_ah")
        row = [section.name, f"{len(cycles):,}", f"{cycles['gap'].sum():,}"]
        steps = section.results.steps
        row += [_amount(float(steps["discharge_ah"].sum()), "Ah"), _amount(float(steps["discharge_wh"].sum()), "Wh")]
        for at in (0, -1):
            row.append(f"{_amount(whole['capacity_ah'][at], 'Ah')} (cycle {whole['cycle'][at]})" if len(whole) else "-")
        row.append(number(100 * whole["retention"][-1] if len(whole) else None, 1))
        medians = cycles.select(pl.col("coulombic_efficiency", "energy_efficiency").median() * 100).row(0)
        rows.append([*row, *(number(median, 2) for median in medians)])
    return TextTable([*header, "Median coulombic, %", "Median energy, %"], rows)


def _amount(value: float, unit: str) -> str:
    unit, factor = unit_for(value, unit)
    return f"{factor * value:#.4g}".rstrip(".") + f" {unit}"


def _add_section(page: Page, section: _Section, *, is_alone: bool) -> None:
    results = section.results
    page.heading(section.name)
    page.notes(results.warnings, warning=True)
    if marked := results.cycles.filter("gap")["cycle"].to_list():
        more = " and more" if len(marked) > MARKED_CYCLES_NAMED else ""
        listed = ", ".join(map(str, marked[:MARKED_CYCLES_NAMED]))
        page.notes([f"There is a gap in cycle {listed}{more}. Its sums may lack what flowed then."], warning=True)
    if by_block := [*block_charts.retention(results), *block_charts.resistance(results)]:
        page.charts(*by_block)
    if results.pulses["soc"].count():
        page.paragraph(block_charts.HOW_SOC_IS_FOUND)
    page.charts(*results_charts.of_one_log(results))
    page.charts(section.history)
    blocks = [("Blocks", blocks_text(results, ROWS_SHOWN), len(results.blocks))] if len(results.blocks) else []
    for noun, table, count in (
        *blocks,
        ("Cycles", cycles_text(results, ROWS_SHOWN), len(results.cycles)),
        ("Steps", steps_text(results, ROWS_SHOWN), len(results.steps)),
    ):
        shown = f", the first and last {ROWS_SHOWN // 2} shown" if count > ROWS_SHOWN else ""
        page.folded_table(f"{noun} ({count:,}{shown})", table, is_open=is_alone and count <= ROWS_UNFOLDED)
    page.notes(results.notes)
