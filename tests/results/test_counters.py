"""A file's own counters are the first witness, however they restart."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from bms_daemon import analyse
from support.cycling import Cycler, net_ah

MOVED_AH = pl.col("current_a") * pl.col("time_s").diff().fill_null(0) / 3600
OUT_AH, IN_AH = MOVED_AH.clip(0), (-MOVED_AH).clip(0)
COUNTERS = {
    "a pair that runs on": {"Discharge Capacity (Ah)": OUT_AH.cum_sum(), "Charge Capacity (Ah)": IN_AH.cum_sum()},
    "a pair for each step": {
        "DChg. Cap.(mAh)": 1e3 * OUT_AH.cum_sum().over("step_index"),
        "Chg. Cap.(mAh)": 1e3 * IN_AH.cum_sum().over("step_index"),
    },
    "one that runs on": {"Amp-Hours": 0.3 - MOVED_AH.cum_sum()},
    "one for each step": {"Capacity(Ah)": MOVED_AH.abs().cum_sum().over("step_index")},
    "one with a sign": {"電量(Ah)": -MOVED_AH.cum_sum().over("step_index")},
}


def written(folder, cycler, counters, gain=1.0, keep=True, has_steps=True):
    fields = {"Time (s)": "time_s", "Current (A)": -gain * pl.col("current_a"), "Voltage (V)": "voltage_v"}
    table = cycler.table().with_columns(**counters).filter(keep)
    table.select(*counters, **fields, **{"Step": "step_index"} if has_steps else {}).write_csv(folder / "log.csv")
    return folder / "log.csv"


def cycling():
    return Cycler(0.1, both_sides=True).rest().to(0.5).to(0.9, 0.5).rest().to(0.1).to(0.9).to(0.1).rest()


@pytest.mark.parametrize("has_steps", [False, True])
@pytest.mark.parametrize("kind", COUNTERS)
def test_the_counters_give_the_charge_and_a_difference_is_said(tmp_path, kind, has_steps):
    cycler = cycling()
    for gain, warnings, said in ((1, 0, "comes to the charge"), (1.003, 0, "differs"), (1.13, 1, "In 5 step(s)")):
        results = analyse(written(tmp_path, cycler, COUNTERS[kind], gain, has_steps=has_steps))
        assert net_ah(results.steps) == approx(cycler.step_ah, abs=1e-6)
        assert results.cycles["discharge_wh"].to_list() == approx([2.8, 2.8])
        assert len(results.warnings) == warnings and said in " ".join(results.notes + results.warnings)


@pytest.mark.parametrize("kind", COUNTERS)
def test_they_count_through_a_gap_inside_a_step(tmp_path, kind):
    cycler = cycling()
    results = analyse(written(tmp_path, cycler, COUNTERS[kind], keep=~pl.col("time_s").is_between(6500, 7000)))
    assert net_ah(results.steps) == approx(cycler.step_ah) and not results.warnings
    assert results.cycles["gap"].to_list() == [True, False]
    assert results.steps.filter("gap").select("mean_current_a", "discharge_wh").row(0) == approx((1, 2.8))


def test_a_pair_gives_both_ways_of_a_sparsely_logged_drive_cycle(tmp_path):
    cycler = Cycler(0.9, 1).rest(60).drive(2400).rest(60)
    path = written(tmp_path, cycler, COUNTERS["a pair that runs on"], keep=pl.col("time_s") % 5 == 0)
    levels_ah = np.random.default_rng(0).normal(1.0, 1.5, 2400) / 3600
    wanted = -levels_ah.clip(max=0).sum(), levels_ah.clip(0).sum()
    assert analyse(path).steps.select("charge_ah", "discharge_ah").row(1) == approx(wanted)


@pytest.mark.parametrize("count", [pl.lit(2.5), pl.lit(0.0), pl.col("step_index") * 1.0])
def test_a_column_of_capacity_that_is_no_counter_is_not_used(tmp_path, count):
    results = analyse(written(tmp_path, cycler := cycling(), {"Capacity (Ah)": count}))
    assert net_ah(results.steps) == approx(cycler.step_ah)
    assert any("does not follow the current" in note for note in results.notes)


def test_a_current_in_the_wrong_unit_is_not_hidden_by_the_counters(tmp_path):
    (warning,) = analyse(written(tmp_path, cycling(), COUNTERS["a pair that runs on"], 1e-3)).warnings
    assert "The current's figures are given" in warning and "`units=`" in warning


@pytest.mark.parametrize("fault", ["a row of zero", "stuck", "a thousand times"])
def test_a_broken_counter_does_not_overrule_a_sound_current(tmp_path, fault):
    count = COUNTERS["one for each step"]["Capacity(Ah)"]
    count = {
        "a row of zero": count * (pl.col("time_s") != 7000),
        "stuck": pl.when(pl.col("step_index") == 4).then(count.clip(0, 0.6)).otherwise(count),
        "a thousand times": 1e3 * count,
    }[fault]
    results = analyse(written(tmp_path, cycler := cycling(), {"Capacity(Ah)": count}))
    assert net_ah(results.steps) == approx(cycler.step_ah)
    assert ["The current's figures are given" in warning for warning in results.warnings] == [True]


def test_a_counter_that_rises_in_an_unlogged_rest_shows_a_gap(tmp_path):
    cycler, keep = Cycler(0.1).rest().cycles(3), ~pl.col("time_s").is_between(7200, 14_200)
    for counters, gaps in (({}, 0), (COUNTERS["a pair that runs on"], 1)):
        assert analyse(written(tmp_path, cycler, counters, keep=keep, has_steps=False)).steps["gap"].sum() == gaps
