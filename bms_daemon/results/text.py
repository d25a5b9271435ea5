"""Results as tables to read, in units that suit the cell."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from bms_daemon.core.text_table import TextTable, number, printable
from bms_daemon.results.analysis import Results

LONGEST_TEXT = 60
_PREFIXES = {-2: "µ", -1: "m", 0: "", 1: "k"}

Column = tuple[str, str, Callable[[Any], str]]  # a heading, the column's name, and how to write a value


def unit_for(largest: float, unit: str) -> tuple[str, float]:
    """A unit with the prefix that suits values up to `largest`, and the factor to it."""
    is_plain = (1 if unit == "Ω" else 0.1) <= largest < 10_000 or not 0 < largest < math.inf
    power = 0 if is_plain else math.floor(math.log10(largest) / 3)
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return _PREFIXES[power] + unit, 1000.0**-power


def largest_of(table: pl.DataFrame, *names: str) -> float:
    return float(table.select(pl.max_horizontal(pl.col(names).abs().max())).item() or 0.0)


def steps_text(results: Results, most_rows: int) -> TextTable:
    steps = results.steps
    first_row, after_10_s = _scaled(steps, "Ω", {"R": "resistance_ohm", "R 10 s": "resistance_10s_ohm"}, digits=4)
    columns: list[Column] = [
        ("Step", "step", str),
        ("Cycle", "cycle", str),
        ("Block", "block", plain),
        ("Kind", "kind", str),
        ("Time", "duration_s", _duration),
        *_scaled(steps, "A", {"Mean": "mean_current_a"}),
        *_amounts(steps),
        ("Mean V", "mean_voltage_v", _fixed(3)),
        ("End V", "end_voltage_v", _fixed(3)),
        ("Lowest cell", "lowest_cell", str),
        ("at V", "lowest_cell_v", _fixed(3)),
        ("Peak °C", "peak_temperature_c", _fixed(1)),
        first_row,
        ("at s", "resistance_after_s", lambda seconds: f"{seconds:.2g}"),
        after_10_s,
        ("Remark", "remark", plain),
    ]
    remark = pl.concat_str(pl.when("gap").then(pl.lit("GAP")), "step_name", separator=" ", ignore_nulls=True)
    return _table(steps.with_columns(remark=remark.replace("", None)), columns, most_rows)


def cycles_text(results: Results, most_rows: int) -> TextTable:
    cycles = results.cycles
    columns: list[Column] = [
        ("Cycle", "cycle", str),
        *_owners(cycles),
        *_amounts(cycles),
        ("Coul. %", "coulombic_efficiency", _fixed(2, 100)),
        ("Energy %", "energy_efficiency", _fixed(2, 100)),
        ("Retention %", "retention", _fixed(2, 100)),
        ("Mean V out", "mean_discharge_voltage_v", _fixed(3)),
        ("Peak °C", "peak_temperature_c", _fixed(1)),
        ("Remark", "remark", str),
    ]
    return _table(cycles, columns, most_rows)


def blocks_text(results: Results, most_rows: int) -> TextTable:
    blocks = results.blocks
    columns: list[Column] = [
        ("Block", "block", plain),
        ("Pass", "pass", str),
        *_owners(blocks),
        ("Cycles before", "cycles_before", str),
        *_scaled(blocks, "Ah", {"Capacity": "capacity_ah"}),
        ("Retention %", "retention", _fixed(2, 100)),
        ("Start", "start_s", _duration),
        ("Time", "duration_s", _duration),
        ("Peak °C", "peak_temperature_c", _fixed(1)),
        ("Remark", "remark", str),
    ]
    since_s = pl.col("start_s") - results.steps["start_s"][0]
    return _table(blocks.with_columns(since_s, remark=pl.when("gap").then(pl.lit("GAP"))), columns, most_rows)


def plain(text: str) -> str:
    """A user's text on one short line, with nothing in it that a terminal would act on."""
    line = printable(text[: LONGEST_TEXT + 1])
    return line if len(line) <= LONGEST_TEXT else f"{line[: LONGEST_TEXT - 3]}..."


def _table(table: pl.DataFrame, columns: Sequence[Column], most_rows: int) -> TextTable:
    """Without its empty columns. Of too many rows, the first and the last."""
    filled = [column for column in columns if column[1] in table and table[column[1]].null_count() < len(table)]
    filled = filled or list(columns[:1])

    def lines(part: pl.DataFrame) -> list[list[str]]:
        return [
            [("" if name == "remark" else "-") if row[name] is None else write(row[name]) for _, name, write in filled]
            for row in part.iter_rows(named=True)
        ]

    rows = lines(table.head(most_rows if len(table) <= most_rows else most_rows // 2))
    if len(table) > most_rows:
        rows += [["...", *[""] * (len(filled) - 1)], *lines(table.tail(most_rows // 2))]
    return TextTable([heading for heading, _, _ in filled], rows, ends_in_text=filled[-1][1] == "remark")


def _owners(table: pl.DataFrame) -> list[Column]:
    names = {"Cell": "cell_id", "Test": "test"}
    return [(heading, name, plain) for heading, name in names.items() if table[name].n_unique() > 1]


def _amounts(table: pl.DataFrame) -> list[Column]:
    return [
        *_scaled(table, "Ah", {"In": "charge_ah", "Out": "discharge_ah"}),
        *_scaled(table, "Wh", {"In": "charge_wh", "Out": "discharge_wh"}),
    ]


def _scaled(table: pl.DataFrame, unit: str, names: dict[str, str], digits: int = 5) -> list[Column]:
    largest = largest_of(table, *names.values())
    unit, factor = unit_for(largest, unit)
    decimals = max(digits - len(f"{largest * factor:.0f}"), 0)
    return [(f"{heading} {unit}", name, _fixed(decimals, factor)) for heading, name in names.items()]


def _fixed(decimals: int, factor: float = 1.0) -> Callable[[float], str]:
    return lambda value: number(factor * value, decimals)


def _duration(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"
