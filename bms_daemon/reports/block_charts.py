"""The charts of a procedure's named blocks, in the report of `results`."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import islice

import numpy as np
import polars as pl

from bms_daemon.reports import charts
from bms_daemon.reports.charts import Figure, Series
from bms_daemon.reports.results_charts import chart, floats
from bms_daemon.results import Results
from bms_daemon.results.text import largest_of, plain, unit_for

MOST_BLOCKS_DRAWN = 12
MOST_PULSE_CHARTS = 8
MOST_PASSES_DRAWN, MOST_PASSES_NAMED = 200, 5

HOW_SOC_IS_FOUND = (
    "A pulse's SOC is counted down from the last full charge, against what the cell then held: the discharge from full "
    "to cut-off just before its pass, or the pass's own if that is larger, or else the nearest one of the test."
)


def retention(results: Results) -> list[Figure]:
    blocks = _named(results.blocks.drop_nulls("retention"))
    # A block whose capacity is always that of one inside it would hide behind that one's line.
    alike: dict[tuple[float, ...], list[pl.DataFrame]] = defaultdict(list)
    for part in blocks.filter(pl.len().over("name") > 1).partition_by("name", maintain_order=True):
        alike[tuple(part["capacity_ah"])].append(part)
    lines = {", ".join(part["name"][0] for part in parts): parts[-1] for parts in alike.values()}
    return _retention("Retention by block, %", dict(islice(lines.items(), MOST_BLOCKS_DRAWN)))


def retention_side_by_side(logs: Mapping[str, Results]) -> list[Figure]:
    """A chart for each block, with each log in the colour that it has in the others."""
    measured = {name: results.blocks.drop_nulls("retention") for name, results in logs.items()}
    blocks = dict.fromkeys(name for each in measured.values() if len(each) for name in each["block"])
    return [
        figure
        for block in list(blocks)[:MOST_BLOCKS_DRAWN]
        for figure in _retention(
            f"Retention of {plain(block)}, %", {name: each.filter(block=block) for name, each in measured.items()}
        )
    ]


def resistance(results: Results) -> list[Figure]:
    """A chart for each kind of pulse, with a curve for each pass."""
    kinds = _named(results.pulses.drop_nulls("soc")).partition_by("name", "step_name", maintain_order=True)
    return [figure for pulses in kinds[:MOST_PULSE_CHARTS] for figure in _resistance(pulses)]


def _retention(title: str, parts: Mapping[str, pl.DataFrame]) -> list[Figure]:
    # Passes with no cycle between them, as in a calendar test, would all stand at one point.
    has_cycles = any(part["cycles_before"].n_unique() > 1 for part in parts.values())
    x_title, x = ("Cycles done", "cycles_before") if has_cycles else ("Pass", "pass")
    series = [
        Series(name, floats(part[x]), 100 * floats(part["retention"]), colour, "joined")
        for (name, part), colour in zip(parts.items(), charts.graded_colours(len(parts)), strict=False)
    ]
    return chart(x_title, title, series, is_counted=True)


def _resistance(pulses: pl.DataFrame) -> list[Figure]:
    column, title = "resistance_10s_ohm", "Resistance after 10 s"
    if 2 * pulses[column].count() < len(pulses):
        column, title = "resistance_ohm", "Resistance at the first row"
    unit, factor = unit_for(largest_of(pulses, column), "Ω")
    passes = pulses.drop_nulls(column).partition_by("pass", maintain_order=True)
    passes = [passes[at] for at in _spread(len(passes), MOST_PASSES_DRAWN)]
    series = [
        Series(_pass_name(part), 100 * floats(part["soc"]), factor * floats(part[column]), colour, "joined")
        for part, colour in zip(passes, charts.graded_colours(len(passes)), strict=True)
    ]
    (figure,) = chart(f"SOC, % ({pulses['name'][0]}: {plain(pulses['step_name'][0])})", f"{title}, {unit}", series)
    # The colours run in order, so a few names explain them all.
    named = _spread(len(passes), MOST_PASSES_NAMED)
    for at, trace in enumerate(figure["data"]):
        trace["showlegend"] = at in named
    return [figure]


def _pass_name(pulses: pl.DataFrame) -> str:
    first = pulses.row(0, named=True)
    cycles = f" ({first['cycles_before']:,} cycles)" if first["cycles_before"] else ""
    return f"pass {first['pass']}{cycles}{', with a gap' if first['gap'] else ''}"


def _named(table: pl.DataFrame) -> pl.DataFrame:
    """Each test counts its own passes, so a log of several has to say whose block it is."""
    test = pl.col("test").map_elements(plain, pl.String) if table["test"].n_unique() > 1 else pl.lit(None)
    block = pl.col("block").map_elements(plain, pl.String)
    return table.with_columns(name=pl.concat_str(block, test, separator=" of ", ignore_nulls=True))


def _spread(count: int, most: int) -> list[int]:
    return [round(at) for at in np.linspace(0, count - 1, min(count, most))]
