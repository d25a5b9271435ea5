"""`replay` and `fit_cell` give what their commands give."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from bms_daemon import DataWarning, fit_cell, load_cell, read_log, replay
from bms_daemon.cli.main import app
from support.log_files import csv, plain, table
from support.made_logs import made_log, pulses


def test_replay_gives_the_commands_table(tmp_path):
    (path := tmp_path / "x.csv").write_text(plain())
    arguments = ["replay", str(path), "--cell", "cell-a", "--initial-soc", "0.7", "--out-dir", str(tmp_path / "out")]
    CliRunner().invoke(app, arguments, catch_exceptions=False)
    estimates = replay(read_log(path), load_cell("cell-a"), initial_soc=0.7)
    assert_frame_equal(estimates, pl.read_csv(tmp_path / "out/x.csv", schema=estimates.schema), check_exact=True)


def test_replay_warns_with_advice_that_works(tmp_path, recwarn):
    (path := tmp_path / "x.csv").write_text(table("time_s,current_a,voltage_v", "{s},{out_ma},{v}"))
    replay(path, "cell-a")
    assert any(each.category is DataWarning and 'units={"current": "mA"}' in str(each.message) for each in recwarn)
    recwarn.clear()
    assert replay(str(path), "cell-a", units={"current": "mA"})["current_a"].max() == 2.25
    assert [each for each in recwarn if each.category is DataWarning] == []


def test_a_fit_is_the_commands_and_can_be_saved(tmp_path):
    cell = load_cell("cell-a")
    log = made_log(cell, pulses(cell, 10), dt_s=10)
    columns = {"Time (s)": log.time_s, "current_a": log.current_a, "voltage_v": log.voltage_v, "soc_ref": log.soc_ref}
    (path := tmp_path / "x.csv").write_text(csv(columns))
    arguments = ["fit", str(path), "--method", "pulse-edges", "--degree", "5", "--out", str(tmp_path / "mine.toml")]
    printed = CliRunner().invoke(app, arguments, catch_exceptions=False).stdout
    fit = fit_cell(str(path), name="mine", method="pulse-edges", degree=5)
    fit.save(str(tmp_path / "saved.toml"))
    assert load_cell(tmp_path / "saved.toml") == load_cell(tmp_path / "mine.toml")
    assert fit.cell.capacity_ah == pytest.approx(cell.capacity_ah, rel=0.01)
    assert printed.startswith(fit.summary) and "R-squared" in fit.summary
    assert "Read from the columns" in fit.notes[0]


def test_a_log_that_shows_no_resistance_still_fits(tmp_path):
    rows = "".join(f"{row},1.5,{4 - row * 1e-4}\n" for row in range(300))
    (tmp_path / "line.csv").write_text(f"time_s,current_a,voltage_v\n{rows}")
    cell = fit_cell(tmp_path / "line.csv", capacity_ah=3, initial_soc=0.8).cell
    assert cell.ocv_v(0.8) - 1.5 * cell.r0_ohm(0.8) == pytest.approx(4, abs=0.002)
