"""`results --out-dir --report` of one and of ten million rows: under 60 s and 2 GB, and growing linearly."""

import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import verdict
from benchmarks.replay_scale import ROWS, Cost, cost_of, scales
from support import program
from support.cycling import Cycler

CYCLE_ROWS = 10_000
MOST_WALL_S = 60.0


def _cycle() -> pl.DataFrame:
    """At 1 Hz with noise: CC-CV, a drive cycle, a discharge, and rests."""
    cycler = Cycler(0.1, period_s=1.0).cccv().rest().drive(1500).to(0.1).rest(CYCLE_ROWS)
    random = np.random.default_rng(1)
    return (
        cycler.table()
        .head(CYCLE_ROWS)
        .with_columns(
            pl.col("current_a") + random.normal(0, 5e-4, CYCLE_ROWS),
            pl.col("voltage_v") + random.normal(0, 5e-4, CYCLE_ROWS),
            temperature_c=random.normal(25, 0.1, CYCLE_ROWS),
        )
    )


def _write_log(path: Path, rows: int, is_labelled: bool) -> None:
    cycle = _cycle()
    with path.open("wb") as file:
        for number in range(rows // CYCLE_ROWS):
            columns = [pl.col("time_s") + number * (CYCLE_ROWS + 1), pl.col("current_a", "voltage_v", "temperature_c")]
            if is_labelled:
                texts = {"step": "a step's text", "test": "life", "cell_id": "A17"}
                columns += [pl.col("step_index", "step_time_s"), pl.lit(number + 1).alias("cycle")]
                columns += [pl.lit(text).alias(name) for name, text in texts.items()]
            cycle.select(columns).write_csv(file, include_header=not number, float_precision=4)


def _results(rows: int, is_labelled: bool) -> Cost:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_log(log := folder / "log.csv", rows, is_labelled)
        cost = cost_of(
            [program("bms-daemon"), "results", log, "--out-dir", folder, "--report", folder / "r.html"], rows
        )
        capacity_ah = pl.read_csv(folder / "log.cycles.csv")["capacity_ah"]
        if capacity_ah.count() != rows // CYCLE_ROWS or (capacity_ah - 0.896).abs().max() > 0.003:
            sys.exit(f"results found the wrong cycles: {capacity_ah.describe()}")
        return cost


def main() -> bool:
    met = []
    for is_labelled in (False, True):
        print("with columns for step, cycle, test and cell" if is_labelled else "a plain log", flush=True)
        short, long = (_results(rows, is_labelled) for rows in ROWS)
        met += [scales(short, long), verdict(f"under {MOST_WALL_S:.0f} s", long.wall_s < MOST_WALL_S)]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
