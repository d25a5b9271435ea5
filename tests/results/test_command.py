"""`bms-daemon results`, and the labels that the reader hands it."""

import csv
import json
import re

import polars as pl
import pytest
from pytest import approx
from typer.testing import CliRunner

from bms_daemon import InputError
from bms_daemon.cli.main import app
from bms_daemon.logs import ReadOptions, read_log
from support.cycling import Cycler

TYPED = '=HYPERLINK("x"),</script><img src=x>\x1b[2J'


def results(*arguments):
    return CliRunner().invoke(app, ["results", *map(str, arguments)], catch_exceptions=False)


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def write_plain(path, top=0.9):
    path.parent.mkdir(exist_ok=True)
    Cycler(0.1).rest().cycles(2, top).table().select("time_s", "current_a", "voltage_v").write_csv(path)
    return path


def own_export():
    cycler = Cycler(0.1)
    cycler.test = cycler.cell_id = TYPED
    for cycler.cycle in (1, 2):
        cycler.rest().cycles(1)
    table = cycler.table().drop("step_time_s").with_row_index("seq")
    return table.select(pl.exclude("seq"), "seq", boot=pl.lit("b1"), step=pl.lit(TYPED), trip=pl.lit(None, pl.String))


def test_tables_are_printed_and_written(tmp_path):
    done = results(write_plain(tmp_path / "a.csv"), "--out-dir", tmp_path)
    assert re.search(r"^2 +0\.8000 +0\.8000 .* 100\.00 ", done.stdout, re.MULTILINE)
    assert "Steps were found from the current" in done.stderr
    assert [float(row["charge_ah"]) for row in rows_of(tmp_path / "a.steps.csv")[:3]] == approx([0, 0.8, 0])
    assert [float(row["coulombic_efficiency"]) for row in rows_of(tmp_path / "a.cycles.csv")] == approx([1, 1])


def test_logs_of_one_stem_keep_their_own_outputs(tmp_path):
    tops = {"x/a.csv": 0.9, "y/a.csv": 0.8, "y/A.txt": 0.7}
    results(*(write_plain(tmp_path / name, top) for name, top in tops.items()), "--out-dir", tmp_path)
    found = [rows_of(tmp_path / f"{stem}.cycles.csv")[0]["discharge_ah"] for stem in ("x-a", "y-a", "y-A-2")]
    assert list(map(float, found)) == approx([0.8, 0.7, 0.6])


def test_an_input_is_never_overwritten(tmp_path):
    logs = [write_plain(tmp_path / name) for name in ("a.csv", "a.steps.csv")]
    with pytest.raises(InputError, match="is also an input"):
        results(*logs, "--out-dir", tmp_path)


def test_it_takes_the_readers_options(tmp_path):
    results(write_plain(tmp_path / "a.csv"), "--unit", "current=mA", "--out-dir", tmp_path)
    assert float(rows_of(tmp_path / "a.cycles.csv")[0]["charge_ah"]) == approx(0.0008)


def test_typed_names_stay_text(tmp_path):
    own_export().write_csv(log := tmp_path / "<b>.csv")
    done = results(log, "--out-dir", tmp_path, "--report", tmp_path / "r.html")
    assert "HYPERLINK" in done.stdout and "\x1b" not in done.stdout
    step, cycle = (rows_of(tmp_path / f"<b>.{table}.csv")[0] for table in ("steps", "cycles"))
    assert {step["step_name"], step["test"], step["cell_id"], cycle["test"], cycle["cell_id"]} == {f"'{TYPED}"}
    body = (tmp_path / "r.html").read_text().partition("</main>")[0]
    assert "&lt;img src=x&gt;" in body and "<img" not in body and "<b>" not in body


def test_the_report_sets_cells_side_by_side(tmp_path):
    logs = [write_plain(tmp_path / f"{name}.csv") for name in "ab"]
    results(*logs, "--report", tmp_path / "r.html")
    figures = map(json.loads, re.findall(r'application/json">(.*?)</script>', (tmp_path / "r.html").read_text()))
    shared = [
        figure["layout"]["yaxis"]["title"]["text"]
        for figure in figures
        if {trace["name"] for trace in figure["data"]} == {"a", "b"}
    ]
    assert {"Capacity, Ah", "Coulombic efficiency, %", "Voltage, V", "dQ/dV, Ah/V"} <= set(shared)


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_reading_that_only_tripped_the_channel_is_passed_over(tmp_path, kind):
    table = own_export()
    reading = table[99].with_columns(seq=None, current_a=9e37, trip=pl.lit("implausible"))
    record = table[100].with_columns(trip=pl.lit("too hot"))
    whole = pl.concat([table[:100], reading, record, table[101:]], how="vertical_relaxed")
    getattr(whole, f"write_{kind}")(path := tmp_path / f"a.{kind}")
    log = read_log(path, labels=True)
    assert log.current_a.tolist() == table["current_a"].to_list() and not log.is_instantaneous
    assert log.labels["cycle"].to_list() == table["cycle"].to_list()
    assert re.search(r"Left out row 10[12], with a reading that tripped", log.notes[0])


def test_labels_are_read_only_on_request(tmp_path):
    lines = [f"{t};{t // 4},000E+000;{t // 2};1;{4 - t / 100}".replace(".", ",") for t in range(8)]
    (path := tmp_path / "a.csv").write_text("\n".join(["time_s;cycle number;Ns;current_a;voltage_v", *lines]))
    assert read_log(path).labels is None
    assert read_log(path, labels=True).labels.row(-1, named=True) == {"step_index": "3", "cycle": 1}
    assert read_log(path, ReadOptions(columns={"cycle": "none"}), labels=True).labels.columns == ["step_index"]


def test_the_report_names_an_exports_test_and_cell(tmp_path):
    own_export().with_columns(test=pl.lit("in/out"), cell_id=pl.lit("B-17")).write_csv(log := tmp_path / "a.csv")
    results(log, "--report", tmp_path / "r.html")
    assert "<h2>a (in/out, B-17)</h2>" in (tmp_path / "r.html").read_text()
