"""What `joint` is tuned on: the benchmark set, fitted and from datasheets, and a few cases that the set lacks."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon import Cell, load_cell
from bms_daemon.identification import fit_cell
from bms_daemon.logs import Log, read_log
from support import ROOT, benchmark_set
from support.made_logs import aged, drive, made_log
from support.measured import logs_in

# Of one row: how many logs, and how much of each.
MOST_LOGS = {"fitted": 12, "datasheet": 3, "other": 2}
LONGEST_S = {"fitted": 90_000, "datasheet": 90_000, "other": 150_000}
STEADY_C_RATE, STEADY_PERIOD_S = 0.05, 30.0


class Row(NamedTuple):
    name: str
    kinds: frozenset[str]  # the measured cells that it draws on
    part: str  # "fitted", "datasheet" or "other"
    cell: Cell
    logs: list[np.ndarray]


def benchmark_rows(data: Path, fitted: dict[str, Cell]) -> Iterator[Row]:
    for part in ("fitted", "datasheet"):
        for name, entry in benchmark_set.ENTRIES.items():
            cell = fitted[name] if part == "fitted" else benchmark_set.datasheet_cell(name)
            for group in entry.check:
                logs = benchmark_set.check_logs(data, name, group)
                yield Row(f"{name}/{group}", frozenset([entry.folder]), part, cell, logs)


def other_rows(data: Path, fitted: dict[str, Cell]) -> Iterator[Row]:
    """Two more measured cells, two poor files, and simulated duties that no measured log has."""

    def row(name: str, kinds: str, cell: Cell, *logs: Log | np.ndarray) -> Row:
        arrays = [benchmark_set.loaded_at_one_hertz(log, 0) if isinstance(log, Log) else log for log in logs]
        return Row(name, frozenset(kinds.split()), "other", cell, arrays)

    for name in ("a123-lfp", "lead-acid"):
        yield row(name, name, fit_cell(logs_in(data / name / "fit")).cell, *logs_in(data / name / "check"))
    lg, lfp = load_cell("lg-hg2"), fitted["a123-26650"]
    yield row("another cell's file", "lg-hg2 panasonic", lg, *benchmark_set.check_logs(data, "panasonic", "warm"))
    old = load_cell(ROOT / "tests/released/fc8f555/fitted-cell.toml")
    yield row("a file with no coverage", "dmegc", old, *benchmark_set.check_logs(data, "dmegc", "warm"))

    worn, half_a = aged(lg, 0.85, 1.3), 0.425 * lg.capacity_ah
    back = [(1800, 0), (5760, -half_a), (1800, 0)]
    cycles = ([*out, *back] * 2 for out in (drive(worn, 5760), [(5760, half_a)]))
    yield row("never full", "", lg, *(made_log(worn, steps, 0.95, 5) for steps in cycles))
    duties = ((drive(lg, 2500), 0.6), ([(3000, -1.4)], 0.3), ([(3000, 1.4)], 0.7))
    yield row("half-full", "", lg, *(made_log(aged(lg, 1, 1.1), steps, soc, 2) for steps, soc in duties))
    joined = (benchmark_set.loaded_at_one_hertz(made_log(lg, steps, 0.62, 2), 0)[:, 1:] for steps, _ in duties[::2])
    yield row("joined as the load begins", "", lg, *joined)
    shallow = made_log(lg, [(3600, 0.6), (3600, 0), (3600, -0.6), (3600, 0)] * 10, 0.6, 60)
    yield row("shallow cycles", "", benchmark_set.datasheet_cell("lg-hg2"), shallow)
    home = read_log(data / "misread-2/lfp_home_pack.csv")
    columns = np.array([home.time_s, home.current_a, home.voltage_v / 16, 25 + 0 * home.time_s, home.soc_ref])
    yield row("a home pack", "", load_cell(data / "misread-2/lfp_home_pack.cell.toml"), columns)
    yield row("slow LFP", "", lfp, *(made_log(lfp, [(7000 / each_a, each_a)], 1, 60) for each_a in (0.1, 0.05)))


def thinned(row: Row) -> Row:
    """Fewer logs, and fewer rows where the current is steady, so that a search can afford hundreds of trials."""
    logs = []
    for whole in row.logs[:: math.ceil(len(row.logs) / MOST_LOGS[row.part])]:
        columns = whole[:, whole[0] <= whole[0, 0] + LONGEST_S[row.part]]
        time_s, current_a = columns[:2]
        steps = np.abs(np.diff(current_a, append=np.inf)) > STEADY_C_RATE * row.cell.capacity_ah
        kept = np.flatnonzero(steps | np.roll(steps, 1) | (np.diff(time_s // STEADY_PERIOD_S, append=np.inf) > 0))
        thin, charge_as = columns[:, kept], np.cumsum(current_a * np.diff(time_s, prepend=time_s[0]))
        thin[1, 1:] = np.diff(charge_as[kept]) / np.diff(time_s[kept])
        logs.append(thin)
    return row._replace(logs=logs)
