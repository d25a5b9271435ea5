"""Logs whose numbers of steps, meters or ways of logging could mislead."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pytest import approx

from bms_daemon.logs import Log
from bms_daemon.results import analyse
from support.cycling import OHM, Cycler


def written(folder, cycler, **columns):
    """Under Arbin's headings."""
    table = cycler.table()
    moved_ah = pl.col("current_a") * pl.col("time_s").diff().fill_null(0) / 3600
    fields = {
        "Test_Time(s)": "time_s",
        "Step_Index": "step_index",
        "Cycle_Index": 1,
        "Current(A)": -pl.col("current_a"),
        "Voltage(V)": "voltage_v",
        "Charge_Capacity(Ah)": (-moved_ah).clip(0).cum_sum(),
        "Discharge_Capacity(Ah)": moved_ah.clip(0).cum_sum(),
    }
    table.select(**fields | columns).write_csv(folder / "log.csv")
    return folder / "log.csv"


def test_ec_labs_pulses_and_rests_under_one_number_are_steps_of_their_own():
    cycler = Cycler(0.9).rest()
    for _ in range(5):
        cycler.load(0.5, 300).rest(900)
    log = cycler.log("step_index")
    log = replace(log, labels=log.labels.select(pl.col("step_index").clip(0, 1)))
    assert len(analyse(replace(log, cycler="Arbin")).steps) == 2  # which may be a drive cycle
    steps = analyse(replace(log, cycler="BioLogic")).steps
    assert steps["kind"].to_list() == ["rest", *["discharge", "rest"] * 5]
    assert steps["resistance_ohm"].drop_nulls().to_list() == approx([OHM] * 5, rel=0.05)


def test_pulses_have_no_efficiency_and_no_capacity():
    cycler = Cycler(0.5, period_s=1)
    for _ in range(2):
        cycler.rest(60).load(2, 18).rest(40).load(-1.5, 10)
    cycles = analyse(cycler.rest(60).log()).cycles
    assert cycles.select(pl.col("coulombic_efficiency", "capacity_ah").count()).row(0) == (0, 0)
    assert all("only a pulse" in remark for remark in cycles["remark"])


def test_retention_can_be_counted_from_the_end_of_formation():
    cycler = Cycler(0.0).cycles(2, top=1.0, bottom=0.0)
    for capacity_ah in (1.0, 0.95, 0.9):
        cycler.capacity_ah = capacity_ah
        cycler.cycles(1, top=0.9, bottom=0.3)
    assert any("reference_cycle=3" in note for note in analyse(cycler.log()).notes)
    chosen = analyse(cycler.log(), reference_cycle=3)
    assert (chosen.cycles["retention"][2:].to_list(), chosen.warnings) == (approx([1, 0.95, 0.9]), ())
    assert "reference_cycle=9 was not used" in analyse(cycler.log(), reference_cycle=9).warnings[0]


def test_a_cycle_that_is_lost_between_two_rests_is_marked_by_the_steps_that_it_skips():
    cycler = Cycler(0.1).cycles(4)
    keep = ~pl.col("step_index").is_between(4, 6)
    assert analyse(cycler.log("step_index", keep=keep)).steps["gap"].sum() == 1
    unnumbered = analyse(cycler.log(keep=keep))
    assert not unnumbered.steps["gap"].any()
    assert any("1 hole(s)" in note and "taken as rest" in note for note in unnumbered.notes)


def test_a_current_that_drops_out_under_load_is_a_gap_and_no_rest():
    log = Cycler(0.1).cycles(2).log()
    log.current_a[(log.time_s > 4000) & (log.time_s < 4600)] = 0
    assert analyse(log).cycles.select("gap", "retention").rows() == [(True, None), (False, 1)]


def test_a_frozen_logger_is_a_warning():
    log = Cycler(0.1).cycles(2).log()
    assert not analyse(log).warnings
    frozen = np.flatnonzero((log.time_s > 5000) & (log.time_s < 8000))
    log.current_a[frozen], log.voltage_v[frozen] = log.current_a[frozen[0]], log.voltage_v[frozen[0]]
    results = analyse(log)
    assert "from 5020 s, where current and voltage stand still under load" in results.warnings[0]
    assert results.cycles["gap"][0]


@pytest.mark.parametrize(("lost_rows", "has_gap"), [(0, False), (4, True)])
def test_a_plateau_that_is_logged_by_change_of_voltage_has_no_gap(lost_rows, has_gap):
    intervals_s = np.concatenate([np.geomspace(2, 60, 30), [3000], np.geomspace(60, 2, 30)])
    time_s, voltage_v = np.cumsum(intervals_s), 3.6 - 0.01 * np.arange(61)
    rows = np.delete(np.arange(61), np.arange(30, 30 + lost_rows))
    steps = analyse(Log("lfp", time_s[rows], np.ones(len(rows)), voltage_v[rows], is_instantaneous=True)).steps
    assert steps["gap"].any() == has_gap
    assert (steps["discharge_ah"].sum() == approx(np.ptp(time_s) / 3600)) != has_gap


def test_rests_that_are_logged_at_zero_volts_are_rests(tmp_path):
    cycler = Cycler(0.1).cycles(2)
    path = written(tmp_path, cycler, **{"Voltage(V)": pl.col("voltage_v") * (pl.col("current_a") != 0)})
    assert analyse(path).cycles["coulombic_efficiency"].to_list() == approx([1, 1])


def test_a_difference_from_the_files_own_counters_is_a_warning(tmp_path):
    cycler = Cycler(0.1).cycles(2)
    assert not analyse(written(tmp_path, cycler)).warnings
    (warning,) = analyse(written(tmp_path, cycler, **{"Current(A)": -1.03 * pl.col("current_a")})).warnings
    assert "In 4 step(s)" in warning and "0.824 Ah against 0.8" in warning


def test_counters_that_are_rounded_bring_no_warning(tmp_path):
    cycler = Cycler(0.5, period_s=1).rest(60).load(2, 10).rest(60).load(-1.5, 10).rest(60)
    table = pl.read_csv(path := written(tmp_path, cycler))
    table.with_columns(pl.col("Charge_Capacity(Ah)", "Discharge_Capacity(Ah)").round(3)).write_csv(path)
    assert not analyse(path).warnings


def test_steps_that_are_logged_quickly_only_at_their_start_have_no_gap():
    cycler = Cycler(0.1, period_s=1).to(0.8).rest().load(0.5, 500).rest()
    is_last = pl.col("step_time_s") == pl.col("step_time_s").max().over("step_index")
    keep = (pl.col("step_time_s") <= 60) | (pl.col("step_time_s") % 300 == 0) | is_last | (pl.col("current_a") == 0)
    steps = analyse(cycler.log("step_index", keep=keep)).steps
    assert (steps["gap"].any(), steps["discharge_ah"].sum()) == (False, approx(0.5 * 500 / 3600))


def test_a_cell_with_no_resistance_is_not_taken_for_a_swapped_sign():
    voltage_v = np.append(np.linspace(3, 4.2, 100), np.linspace(4.2, 3, 100))
    log = Log("ideal", 36.0 * np.arange(200), np.repeat([-1.0, 1.0], 100), voltage_v, is_instantaneous=True)
    assert not analyse(log).warnings
