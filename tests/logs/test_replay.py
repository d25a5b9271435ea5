"""`bms-daemon replay`, called as the command line calls it."""

import gzip

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from bms_daemon import Estimator, load_cell
from bms_daemon.cli import replay as command
from bms_daemon.cli.main import app
from bms_daemon.logs import replay as stretches
from bms_daemon.logs.log import Log
from bms_daemon.logs.quality import sound_rows
from bms_drivers import InputError
from support import run, without_progress
from support.log_files import CURRENT_A, TEMPERATURE_C, TIME_S, VOLTAGE_V, plain, table, with_row


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def replay(*arguments):
    return CliRunner().invoke(app, ["replay", "--cell", "cell-a", *arguments], catch_exceptions=False)


def test_each_row_gets_the_estimators_numbers_to_the_last_digit(tmp_path, monkeypatch):
    monkeypatch.setattr(stretches, "STRETCH_VALUES", 200)
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress(plain().encode()))
    replay("x.csv.gz", "--out-dir", "new/out", "--initial-soc", "0.7", "--capacity-ah", "2", "--filter", "ekf")
    written = pl.read_csv(tmp_path / "new/out/x.csv")
    estimator = Estimator(load_cell("cell-a"), "ekf", initial_soc=0.7, capacity_ah=2)
    expected = [estimator.step(*row) for row in zip(TIME_S, CURRENT_A, VOLTAGE_V, TEMPERATURE_C, strict=True)]
    assert written.columns[:6] == ["time_s", "current_a", "voltage_v", "soc", "soc_sigma", "innovation_v"]
    for name in ("soc", "soc_sigma", "innovation_v", "nis"):
        assert written[name].to_list() == [getattr(estimate, name) for estimate in expected]


def test_the_reference_is_scored_and_never_used(tmp_path):
    (tmp_path / "bare.csv").write_text(table("time_s,current_a,voltage_v", "{s},{out},{v}"))
    (tmp_path / "scored.csv").write_text(table("time_s,current_a,voltage_v,soc_ref", "{s},{out},{v},0.25"))
    bare, scored = replay("bare.csv", "scored.csv", "--out-dir", "out").stdout.split("scored.csv:")
    soc = pl.read_csv("out/bare.csv")["soc"].to_numpy()
    assert soc.tolist() == pl.read_csv("out/scored.csv")["soc"].to_list()
    assert "RMSE" not in bare
    assert f"RMSE {100 * np.sqrt(np.mean((soc - 0.25) ** 2)):.2f} points, largest {100 * soc.max() - 25:.2f}" in scored


def test_a_string_has_a_filter_for_each_cell_and_names_the_emptiest(tmp_path):
    rows = [f"{t},{i},{v},{v - 0.2},{v + 0.05}" for t, i, v in zip(TIME_S, CURRENT_A, VOLTAGE_V, strict=True)]
    (tmp_path / "x.csv").write_text("\n".join(["time_s,current_a,cell1_v,cell2_v,cell3_v", *rows]))
    assert "cell2 empties first of 3" in replay("x.csv", "--out-dir", "out").stdout
    last = pl.read_csv("out/x.csv").row(-1, named=True)
    assert last["cell2_soc"] < last["cell1_soc"] < last["cell3_soc"]


def test_a_strings_sum_is_doubted_until_its_cells_are_given(tmp_path):
    rows = [f"{t},{i},{4 * v}" for t, i, v in zip(TIME_S, CURRENT_A, VOLTAGE_V, strict=True)]
    (tmp_path / "x.csv").write_text("\n".join(["time_s,current_a,voltage_v", *rows]))
    assert "--cells" in replay("x.csv").stderr
    assert without_progress(replay("x.csv", "--cells", "4").stderr) == ""


def test_milliamperes_under_our_heading_are_doubted(tmp_path):
    (tmp_path / "x.csv").write_text(table("time_s,current_a,voltage_v", "{s},{out_ma},{v}"))
    assert "--unit current=mA" in replay("x.csv").stderr
    assert without_progress(replay("x.csv", "--unit", "current=mA").stderr) == ""


def test_the_filters_alerts_are_printed(tmp_path):
    current_a = np.tile([0, 0, 2, 2], 100)
    rows = [f"{n},{-i},{3.9 - 0.15 * i}" for n, i in enumerate(current_a)]
    (tmp_path / "x.csv").write_text("\n".join(["time_s,current_a,voltage_v", *rows]))
    assert "current_sign_wrong at" in replay("x.csv").stdout
    assert "current_sign_wrong" not in replay("x.csv", "--current-sign", "charge-positive").stdout


def test_current_is_not_counted_over_a_restart_of_the_daemon(tmp_path):
    (tmp_path / "x.csv").write_text("time_s,current_a,voltage_v,boot\n0,0,3.9,a\n1,0,3.9,a\n3600,1,3.8,b\n")
    replay("x.csv", "--filter", "coulomb", "--initial-soc", "0.8", "--out-dir", "out")
    assert pl.read_csv("out/x.csv")["soc"][-1] == pytest.approx(0.8)


def test_a_report_of_a_long_log_is_thinned_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(stretches, "STRETCH_VALUES", 200)
    monkeypatch.setattr(command, "REPORT_VALUES", 400)
    (tmp_path / "x.csv").write_text(plain())
    last_soc = replay("x.csv", "--report", "report.html").stdout.partition(" to ")[2].partition("%")[0]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "one row in 5" in page
    assert f">{last_soc}<" in page


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["x.csv", "--out-dir", "."], "also an input"),
        (["x.csv", "--out-dir", "link"], "also an input"),
        (["x.csv", "--report", "x.csv"], "also an input"),
        (["x.csv", "link/x.csv", "--out-dir", "out"], "would both be written"),
        (["x.csv", "--out-dir", "out", "--report", "out/x.csv"], "two outputs"),
        (["x.csv", "--out-dir", "x.csv"], "is a file, not a folder"),
        (["x.csv", "absent.csv", "--out-dir", "out"], "absent.csv: No such file"),
        (["x.csv", "--out-dir", "out", "--initial-soc", "80"], "outside 0 to 1"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, arguments, message):
    (tmp_path / "x.csv").write_text(plain())
    (tmp_path / "link").symlink_to(tmp_path)
    with pytest.raises(InputError, match=message):
        replay(*arguments)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["link", "x.csv"]
    assert (tmp_path / "x.csv").read_text() == plain()


def test_a_bad_log_ends_in_status_2_and_one_line(tmp_path):
    (tmp_path / "x.csv").write_text(with_row(plain(), 20, "225,oops,3.8,25"))
    done = run("bms-daemon", "replay", "x.csv", "--cell", "cell-a")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith("error: x.csv: row 20: 'oops'") and done.stderr.count("\n") == 1


@pytest.mark.parametrize(("before_a", "is_counted"), [(0.0, False), (0.5, True)])
def test_a_gap_is_counted_only_with_one_load_on_both_sides(tmp_path, before_a, is_counted):
    rows = [f"{t},{before_a},3.8" for t in range(30)] + [f"{3630 + t},0.5,3.8" for t in range(30)]
    (tmp_path / "x.csv").write_text("\n".join(["time_s,current_a,voltage_v", *rows]))
    said = replay("x.csv", "--filter", "coulomb", "--initial-soc", "0.8", "--out-dir", "out")
    assert pl.read_csv("out/x.csv")["soc"][-1] == pytest.approx(0.8 - is_counted * 0.5 / 1.83, abs=0.01)
    assert ("1 gap(s)" in said.stdout, "taken to have flowed" in said.stderr) == (not is_counted, is_counted)


def test_the_meters_accuracy_is_taken_and_the_forecasts_are_written(tmp_path):
    (tmp_path / "x.csv").write_text(plain())
    replay("x.csv", "--current-accuracy-a", "0.001", "--out-dir", "out")
    written = pl.read_csv("out/x.csv")
    assert written["current_offset_a"].abs().max() < 0.0011
    known, loaded = written["time_to_cutoff_s"].is_not_null(), written["current_a"] > 0
    assert (known <= loaded).all()
    assert 0 < (loaded & ~known).sum() <= 2  # a discharge's first row says too little
    assert written.select("^.*_limit_[aw]$", "capacity_sigma_ah").null_count().row(0) == (0,) * 5


def test_a_stray_impossible_current_is_not_counted():
    time_s = np.arange(1000.0)
    log = Log("log", time_s, np.where(time_s % 400 == 7, 3276.7, 1.0), np.full(1000, 3.7))
    mended = sound_rows(log)
    assert (set(mended.current_a), "3 row(s)" in mended.notes[0]) == ({1.0}, True)
    in_milliamperes = Log("log", time_s, np.where(time_s == 7, 900.0, 250.0), log.voltage_v)
    assert sound_rows(in_milliamperes).current_a is in_milliamperes.current_a
