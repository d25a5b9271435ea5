"""`replay --out-dir` of one and of ten million rows: time should grow linearly, in under 2 GB."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import verdict
from bms_daemon import load_cell
from bms_daemon.estimation import warm_up
from support import program

ROWS = (1_000_000, 10_000_000)
PERIOD_S = 0.1
CYCLE_ROWS = 100_000
MOST_BYTES = 2e9
MOST_GROWTH = 1.25  # of the time a row, from the short log to the long


@dataclass(frozen=True)
class Cost:
    rows: int
    wall_s: float
    cpu_s: float
    peak_bytes: int


def measure() -> list[Cost]:
    """The whole command, start-up included, with the `joint` filter on `lg-hg2` and a compiled kernel."""
    warm_up()
    return [_replay(rows) for rows in ROWS]


def _write_log(path: Path, rows: int) -> None:
    """Pulsed discharge and charge in turn, with all five columns."""
    cell, random = load_cell("lg-hg2"), np.random.default_rng(1)
    pulses_a = np.repeat(random.normal(1.5, 1.5, CYCLE_ROWS // 200), 100)
    current_a = np.concatenate([pulses_a, -pulses_a])
    soc = 0.95 - np.cumsum(current_a) * PERIOD_S / 3600 / cell.capacity_ah
    voltage_v = cell.ocv_v(soc) - current_a * cell.r0_ohm(soc) + random.normal(0, 1e-3, CYCLE_ROWS)
    cycle = pl.DataFrame({"current_a": current_a, "voltage_v": voltage_v, "temperature_c": 25.0, "soc_ref": soc})
    with path.open("wb") as file:
        for start in range(0, rows, CYCLE_ROWS):
            time_s = pl.Series("time_s", PERIOD_S * np.arange(start, start + CYCLE_ROWS))
            cycle.select(time_s, pl.all()).write_csv(file, include_header=not start, float_precision=4)


def _replay(rows: int) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        log, out_dir = Path(folder, "log.csv"), Path(folder, "out")
        _write_log(log, rows)
        command = [program("bms-daemon"), "replay", log, "--cell", "lg-hg2", "--out-dir", out_dir]
        cost = cost_of(command, rows)
        with (out_dir / log.name).open("rb") as file:
            written = sum(block.count(b"\n") for block in iter(lambda: file.read(2**24), b"")) - 1
        if written != rows:
            sys.exit(f"replay wrote {written} rows for {rows}")
        return cost


def cost_of(command: list[str | Path], rows: int) -> Cost:
    start_s = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    wall_s = time.perf_counter() - start_s
    if status:
        sys.exit(f"{command[1]} failed with the wait status {status}")
    return Cost(rows, wall_s, usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss)


def scales(short: Cost, long: Cost) -> bool:
    for cost in (short, long):
        print(f"{cost.rows:>10,} rows: {cost.wall_s:5.1f} s, {cost.cpu_s:5.1f} CPU s, {cost.peak_bytes / 1e6:4.0f} MB")
    growth = long.cpu_s / short.cpu_s
    is_linear = verdict(
        f"{growth:.1f} times the CPU for 10 times the rows", growth < MOST_GROWTH * long.rows / short.rows
    )
    return verdict("under 2 GB", long.peak_bytes < MOST_BYTES) and is_linear


if __name__ == "__main__":
    sys.exit(not scales(*measure()))
