"""`results --out-dir --report` of one and of ten million rows: under 60 s and 2 GB, and growing linearly.

A journal may take three times as long as the same rows in a plain log.
"""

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
MOST_JOURNAL_RATIO = 3.0
STEPS = {  # those of `_cycle`, and how each ends
    "Hold at 4.2 V until 0.05 A": "current",
    "Rest for 10 minutes": "time",
    "Follow drive.csv": "time",
    "Discharge at 1 A until 3.02 V": "voltage",
    "Rest for 1 hour": "time",
}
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
    """As a daemon writes it: every field of a record is filled, and an event follows each step."""
    texts, ends = zip(*STEPS.items(), strict=True)
    moved_ah = pl.col("current_a") / 3600
    cycle = _cycle().select(
        "time_s",
        "current_a",
        "voltage_v",
        "temperature_c",
        "step_index",
        id=pl.row_index() + pl.col("step_index") + 1,
        step=pl.col("step_index").replace_strict(range(len(texts)), texts),
        step_ah=moved_ah.cum_sum().over("step_index"),
        step_wh=(moved_ah * pl.col("voltage_v")).cum_sum().over("step_index"),
    )
    fields = dict.fromkeys(schema.RECORD_COLUMNS[:-2], "0.123") | {name: name for name in cycle.columns}
    fields |= {"channel": "'a'", "boot": "'0123456789ab'", "test": "'log'", "cell_id": "'A17'", "cycle": ":cycle + 1"}
    fields |= {"tripped": "0", "simulated": "0", "block": "'cycling'", "block_path": "'cycling#1'", "polls": "NULL"}
    fields |= {"block_capacity_ah": "NULL", "step_index": f"step_index + :cycle * {len(STEPS)}"}
    fields |= {"id": f"id + :cycle * {CYCLE_ROWS + len(STEPS)}", "time_s": f"time_s + :cycle * {CYCLE_ROWS + 1}"}
    fields |= {"time_unix_s": f"1.7e9 + {fields['time_s']}", "seq": fields["id"]}
    event = {name: fields[name] for name in ("channel", "boot", "seq", "time_unix_s", "step_index")}
    event |= {"id": f"1 + max({fields['id']})", "kind": "'step_done'", "message": "step || ': it has ended.'"}
    event |= {"step_end": f"CASE step_index {' '.join(f'WHEN {n} THEN {end!r}' for n, end in enumerate(ends))} END"}
    with closing(sqlite3.connect(path)) as journal, journal:
        schema.upgrade(journal, 0)
        journal.execute(f"CREATE TEMP TABLE one ({','.join(cycle.columns)})")
        journal.executemany(f"INSERT INTO one VALUES ({','.join('?' * cycle.width)})", cycle.iter_rows())
        for table, values, grouping in (("records", fields, ""), ("events", event, "GROUP BY step_index")):
            insertion = f"INSERT INTO {table} ({','.join(values)}) SELECT {','.join(values.values())} FROM one"
            journal.executemany(f"{insertion} {grouping}", ({"cycle": n} for n in range(rows // CYCLE_ROWS)))
        journal.execute("INSERT INTO events VALUES (0, 'a', '', 0, 0, 'test_started', '', NULL, NULL, NULL)")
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
    met, wall_s = [], {}
    for source in sys.argv[1:] or SOURCES:
        print(SOURCES[source], flush=True)
        short, long = (_results(rows, source) for rows in ROWS)
        met += [scales(short, long), verdict(f"under {MOST_WALL_S:.0f} s", long.wall_s < MOST_WALL_S)]
        wall_s[source] = long.wall_s
    if {"journal", "plain"} <= wall_s.keys():
        ratio = wall_s["journal"] / wall_s["plain"]
        target = f"a journal takes {ratio:.2f} times as long as a plain log; at most {MOST_JOURNAL_RATIO:g}"
        met.append(verdict(target, ratio <= MOST_JOURNAL_RATIO))
    return all(met)


if __name__ == "__main__":
    sys.exit(not main())
