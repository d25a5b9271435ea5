"""`results --out-dir --report` of one and of ten million rows: under 60 s and 2 GB, and growing linearly."""

import sqlite3
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import verdict
from benchmarks.replay_scale import ROWS, Cost, cost_of, scales
from bms_daemon.journal import schema
from bms_daemon.journal.cell_tests import CellTest, write_tests
from support import program
from support.cycling import Cycler

CYCLE_ROWS = 10_000
MOST_WALL_S = 60.0
SOURCES = {
    "plain": "a plain log",
    "labelled": "with columns for step, cycle, test and cell",
    "arbin": "an Arbin export, with its clock and counters",
    "journal": "a rig's test",
}
CONFIG = 'rig = "r"\nstate_dir = "."\nchannels.a = { cell = "lg-hg2", device.profile = "simulator" }'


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


def _write_arbin(path: Path, rows: int) -> None:
    cycle = _cycle()
    with path.open("wb") as file:
        for number in range(rows // CYCLE_ROWS):
            time_s, moved_ah = pl.col("time_s") + number * (CYCLE_ROWS + 1), pl.col("current_a") / 3600
            columns = {
                "Data_Point": pl.int_range(CYCLE_ROWS) + number * CYCLE_ROWS,
                "Test_Time(s)": time_s,
                "Date_Time": pl.from_epoch((time_s + 1.7e9).cast(pl.Int64)).dt.to_string("%Y-%m-%d %H:%M:%S"),
                "Step_Time(s)": "step_time_s",
                "Step_Index": "step_index",
                "Cycle_Index": number + 1,
                "Current(A)": -pl.col("current_a"),
                "Voltage(V)": "voltage_v",
                "Charge_Capacity(Ah)": (-moved_ah).clip(0).cum_sum(),
                "Discharge_Capacity(Ah)": moved_ah.clip(0).cum_sum(),
                "Aux_Temperature_1(C)": "temperature_c",
            }
            cycle.select(**columns).write_csv(file, include_header=not number, float_precision=4)


def _write_journal(path: Path, rows: int) -> None:
    """Each record is as wide as a daemon's."""
    measured = ("time_s", "current_a", "voltage_v", "temperature_c", "step_index")
    fields = dict.fromkeys(schema.RECORD_COLUMNS[:-2], "0.123") | {name: name for name in measured}
    fields |= {"channel": "'a'", "boot": "'0123456789ab'", "step": "'Discharge at 1C until 3 V'", "test": "'log'"}
    fields |= {"tripped": "0", "simulated": "0", "block": "'cycling'", "block_path": "'cycling#1'", "polls": "NULL"}
    fields |= {"block_capacity_ah": "NULL"}
    fields |= {"cell_id": "'A17'", "cycle": ":cycle + 1", "time_s": f"time_s + :cycle * {CYCLE_ROWS + 1}"}
    with closing(sqlite3.connect(path)) as journal, journal:
        schema.upgrade(journal, 0)
        journal.execute(f"CREATE TEMP TABLE one ({','.join(measured)})")
        journal.executemany("INSERT INTO one VALUES (?,?,?,?,?)", _cycle().select(measured).iter_rows())
        insertion = f"INSERT INTO records ({','.join(fields)}) SELECT {','.join(fields.values())} FROM one"
        journal.executemany(insertion, ({"cycle": cycle} for cycle in range(rows // CYCLE_ROWS)))
        journal.execute("INSERT INTO events VALUES (0, 'a', '', 0, 0, 'test_started', '', NULL)")
        write_tests(journal, [CellTest(first_id=0, channel="a", name="log", start_unix_s=0)])


def _results(rows: int, source: str) -> Cost:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if source == "journal":
            _write_journal(folder / schema.FILE_NAME, rows)
            (folder / "rig.toml").write_text(CONFIG)
            given = [folder / "rig.toml", "--test", "log"]
        elif source == "arbin":
            _write_arbin(folder / "log.csv", rows)
            given = [folder / "log.csv"]
        else:
            _write_log(folder / "log.csv", rows, source == "labelled")
            given = [folder / "log.csv"]
        cost = cost_of(
            [program("bms-daemon"), "results", *given, "--out-dir", folder, "--report", folder / "r.html"], rows
        )
        capacity_ah = pl.read_csv(folder / "log.cycles.csv")["capacity_ah"]
        if capacity_ah.count() != rows // CYCLE_ROWS or (capacity_ah - 0.896).abs().max() > 0.003:
            sys.exit(f"results found the wrong cycles: {capacity_ah.describe()}")
        return cost


def main() -> bool:
    met = []
    for source in sys.argv[1:] or SOURCES:
        print(SOURCES[source], flush=True)
        short, long = (_results(rows, source) for rows in ROWS)
        met += [scales(short, long), verdict(f"under {MOST_WALL_S:.0f} s", long.wall_s < MOST_WALL_S)]
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
