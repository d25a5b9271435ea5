"""Cycles: how they are paired, and which of them have an efficiency and a retention."""

from dataclasses import replace

import polars as pl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx

from bms_daemon import InputError
from bms_daemon.results import analyse
from support.cycling import Cycler

TIME_S = pl.col("time_s")


def column(log, name):
    return analyse(log).cycles[name].to_list()


def test_charge_first_cycling_with_fade():
    cycler = Cycler(0.1, efficiency=0.98, both_sides=True).rest()
    for cycler.capacity_ah in (1, 0.95, 0.9):
        cycler.to(0.9).rest().to(0.1).rest()
    cycles = analyse(cycler.log()).cycles
    assert cycles["coulombic_efficiency"].to_list() == approx([0.98] * 3)
    assert cycles["energy_efficiency"][0] == approx(0.98 * 3.5 / 3.7)
    assert cycles["retention"].to_list() == approx([1, 0.95, 0.9])


def test_discharge_first_cycling_in_several_steps_and_without_rests():
    cycler = Cycler(0.9, efficiency=0.95)
    for _ in range(3):
        cycler.to(0.5, 2).to(0.3).to(0.1, 0.5).to(0.9)
    assert column(cycler.log(), "coulombic_efficiency") == approx([0.95] * 3)
    assert column(cycler.log(), "capacity_ah") == approx([0.8] * 3)


def test_a_first_cycles_loss_is_not_taken_for_an_unfinished_one():
    cycler = Cycler(0.1, efficiency=0.85).rest().cycles(1)
    assert column(cycler.log(), "coulombic_efficiency") == approx([0.85])
    cycler.efficiency = 1
    assert column(cycler.cycles(1).log(), "coulombic_efficiency") == approx([0.85, 1])


@pytest.mark.parametrize("soc", [0.13, 0.5, 0.85])
@pytest.mark.parametrize("count", [1, 3])
def test_a_first_charge_from_storage_gives_no_efficiency(soc, count):
    log = Cycler(soc).rest().cycles(count).log()
    assert column(log, "coulombic_efficiency") == [None, *[approx(1)] * (count - 1)]
    assert column(log, "retention") == approx([1] * count)


@pytest.mark.parametrize("soc", [0.5, 0.87])
def test_a_first_discharge_from_storage_is_no_reference(soc):
    log = Cycler(soc).to(0.1).rest().cycles(2).log()
    assert column(log, "retention") == [None, approx(1), approx(1)]
    assert column(log, "coulombic_efficiency") == [None, approx(1), approx(1)]
    assert "Retention is counted from cycle 2, as no earlier one has a capacity." in analyse(log).notes


def test_after_a_discharge_from_storage_each_discharge_is_set_against_the_charge_before_it():
    cycler = Cycler(0.5).rest().to(0.1).rest()
    for bottom in (0.105, 0.11, 0.115):
        cycler.cycles(1, bottom=bottom)
    assert column(cycler.log(), "coulombic_efficiency")[1:] == approx([0.795 / 0.8, 0.79 / 0.795, 0.785 / 0.79])


@pytest.mark.parametrize("rest_s", [0, 600])
def test_a_change_of_rate_gives_no_efficiency(rest_s):
    cycler = Cycler(0.1).rest()
    for size_a in (1, 1, 5, 5, 1, 1):
        cycler.to(0.9).to(0.1 + (size_a - 1) / 12, size_a)  # to one voltage
        if rest_s:
            cycler.rest(rest_s)
    cycles = analyse(cycler.log()).cycles
    assert cycles["coulombic_efficiency"].to_list() == [approx(1), approx(1), None, approx(1), None, approx(1)]
    assert cycles["remark"][2] == cycles["remark"][4] == "ends at another state of charge than it began"


def test_nor_does_a_cold_cycle_that_reaches_the_same_cut_off_sooner():
    cycler = Cycler(0.1).rest().cycles(2).cycles(1, bottom=0.4).cycles(2)
    log, table = cycler.log(), cycler.table()
    cold_v = log.voltage_v - 0.36 * (table["step_index"] == 11).to_numpy()
    assert column(replace(log, voltage_v=cold_v), "coulombic_efficiency") == [*[approx(1)] * 2, None, None, approx(1)]


def test_charge_and_discharge_the_wrong_way_round_are_a_warning():
    log = Cycler(0.1).rest().cycles(2).log()
    assert not analyse(log).warnings
    assert "current_sign=" in analyse(replace(log, current_a=-log.current_a)).warnings[0]


@pytest.mark.parametrize(("row", "is_gap"), [(30, False), (380, False), (200, True)])
def test_a_cyclers_pause_is_no_gap_in_a_rest(row, is_gap):
    log = Cycler(0.1).rest().cycles(2).log(gap_rows=(row,))
    log.time_s[row:] += 7200
    assert column(log, "gap") == [is_gap, False]


@pytest.mark.parametrize("rests_after", [False, True])
@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize("soc", [0.6, 0.25])
def test_an_unfinished_last_discharge_gives_neither(rests_after, count, soc):
    cycler = Cycler(0.1).rest().cycles(count).to(0.9).rest().to(soc)
    last = analyse((cycler.rest() if rests_after else cycler).log()).cycles.row(-1, named=True)
    assert (last["coulombic_efficiency"], last["retention"], last["remark"]) == (None, None, "discharge is unfinished")
    assert last["discharge_ah"] == approx(0.9 - soc)


def test_a_minute_of_the_next_half_cycle_is_not_added_to_a_whole_one():
    assert column(Cycler(0.1).rest().cycles(2).load(-1, 60).log(), "coulombic_efficiency") == [
        approx(1),
        approx(1),
        None,
    ]
    assert column(Cycler(0.12).to(0.1).rest().cycles(2).log(), "coulombic_efficiency") == [None, *[approx(1)] * 2]


def test_a_cycle_that_is_cut_at_both_ends_gives_neither():
    cycles = analyse(Cycler(0.5).to(0.9).rest().to(0.6).log()).cycles
    assert cycles.select("coulombic_efficiency", "retention").rows() == [(None, None)]


def test_a_hold_that_is_cut_short_is_unfinished():
    cycler = Cycler(0.1).cccv().to(0.1).cccv().to(0.1).cccv(end_a=0.5)
    cycles = analyse(cycler.log(keep=pl.col("step_index") > 0)).cycles
    assert cycles["remark"].to_list() == [None, "charge is unfinished"]


def test_a_shallow_discharge_among_full_ones_is_no_loss_of_capacity():
    log = Cycler(0.1).rest().cycles(2).cycles(1, bottom=0.6).cycles(2).log()
    assert column(log, "retention") == [approx(1), approx(1), None, approx(1), approx(1)]
    assert column(log, "coulombic_efficiency") == [approx(1), approx(1), None, None, approx(1)]


@pytest.mark.parametrize("labels", [(), ("step_index",)])
@pytest.mark.parametrize(
    ("start_s", "end_s"),
    [(11500, 12100), (10800, 11700), (13500, 14200), (8000, 8300)],
    ids=["in a discharge", "over its start", "over its end", "in a charge"],
)
def test_a_hole_under_load_marks_its_cycle_and_is_not_counted(labels, start_s, end_s):
    log = Cycler(0.1).rest().cycles(3).log(*labels, keep=~TIME_S.is_between(start_s, end_s))
    cycles = analyse(log).cycles
    assert cycles["gap"].to_list() == [False, True, False]
    assert cycles.select("coulombic_efficiency", "retention").rows() == [approx((1, 1)), (None, None), approx((1, 1))]
    assert cycles["charge_ah"][1] + cycles["discharge_ah"][1] < 1.53


def test_a_hole_that_ends_just_before_a_rest_does():
    log = Cycler(0.1, 60).rest().cycles(3).log(keep=~TIME_S.is_between(11200, 14400))
    assert column(log, "gap") == [False, True, False]


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 23000), st.sampled_from([300, 700, 3000, 4500]), st.booleans())
@example(6850, 690, True)  # leaves one row of a rest
@example(7500, 3560, True)  # hides a charge, and the step time after it fits
def test_no_hole_gives_a_false_efficiency_or_retention(start_s, duration_s, is_labelled):
    cycler, keep = Cycler(0.1, 30).rest().cycles(4), ~TIME_S.is_between(start_s, start_s + duration_s)
    step_time_s = cycler.table().filter(keep)["step_time_s"].to_numpy()
    log = cycler.log("step_index", keep=keep, step_time_s=step_time_s) if is_labelled else cycler.log(keep=keep)
    figures = analyse(log).cycles.select("coulombic_efficiency", "retention").unpivot()["value"].drop_nulls()
    assert len(figures) >= 3 and figures.to_numpy() == approx(1, abs=0.015)


def test_step_time_shows_a_cycle_missing_between_a_cut_off_and_a_rest():
    cycler, keep = Cycler(0.1, 30).rest().cycles(3), ~TIME_S.is_between(6961, 14000)
    log = cycler.log("step_index", keep=keep, step_time_s=cycler.table().filter(keep)["step_time_s"].to_numpy())
    assert analyse(log).cycles.select("gap", "discharge_ah").rows() == [(True, approx(0.8)), (False, approx(0.8))]


def test_a_gap_that_the_log_names_counts_however_short():
    log = Cycler(0.1).rest().cycles(2).log(gap_rows=(200,), is_instantaneous=False)
    assert column(log, "gap_s") == [10, 0]
    assert column(log, "charge_ah") == approx([0.8 - 10 / 3600, 0.8])


def test_a_hole_at_rest_is_a_gap_only_if_the_voltage_shows_a_load():
    cycler = Cycler(0.9).rest().to(0.1).rest().cycles(2)
    assert column(cycler.log(keep=~TIME_S.is_between(3550, 4000)), "gap") == [False] * 3
    without_a_charge = cycler.log(keep=~TIME_S.is_between(3700, 7300))
    assert column(without_a_charge, "gap") == [True, False, False]
    assert column(without_a_charge, "discharge_ah") == approx([0.8] * 3)


def test_a_logs_own_cycles_are_kept_and_steps_outside_them_spoil_none():
    cycler = Cycler(0.5).rest().to(0.9).rest()
    for cycler.cycle in (1, 2):
        cycler.to(0.1).rest().to(0.9).rest()
    cycler.cycle = None
    results = analyse(cycler.to(0.5).rest().log("step_index", "cycle", is_instantaneous=False))
    assert results.cycles.select("cycle", "coulombic_efficiency", "retention").rows() == [
        approx((1, 1, 1)),
        approx((2, 1, 1)),
    ]
    assert results.steps["cycle"].null_count() == 5


def test_a_cycle_number_that_never_changes_is_passed_over():
    cycler = Cycler(0.1)
    cycler.cycle = 1
    assert column(cycler.rest().cycles(3).log("cycle"), "cycle") == [1, 2, 3]


def test_passes_of_a_pulse_test_have_no_retention():
    cycler = Cycler(0.9).rest()
    for cycler.cycle in range(1, 5):
        cycler.load(1, 360).rest()
    assert column(cycler.log("step_index", "cycle"), "retention") == [None] * 4


def test_each_cell_of_a_channel_is_its_own_reference():
    cycler = Cycler(0.1)
    for cycler.test, cycler.cell_id, cycler.capacity_ah in (("new", "A", 1), ("aged", "A", 0.9), ("new", "B", 0.75)):
        cycler.rest().cycles(1)
    log = cycler.log("step_index", "test", "cell_id", is_instantaneous=False)
    assert column(log, "retention") == approx([1, 0.9, 1])
    assert column(replace(log, labels=log.labels.drop("cell_id")), "retention") == approx([1, 1, 0.75])


def test_given_cut_offs_decide_which_discharges_are_whole():
    log = Cycler(0.0).cycles(2, top=1.0, bottom=0.0).cycles(3, top=0.9, bottom=0.3).cycles(1, 0.9, 0.32).log()

    def capacities(**cut_offs):
        return analyse(log, **cut_offs).cycles["capacity_ah"].to_list()

    assert capacities() == [approx(1), approx(1), *[None] * 4]
    assert any("`empty_v=` and `full_v=`" in note for note in analyse(log).notes)
    assert capacities(empty_v=3.26, full_v=4.18) == [approx(1), approx(1), *[approx(0.6)] * 3, None]
    assert capacities(empty_v=3.26, full_v=4.3) == [approx(1), approx(1), *[None] * 4]
    assert "6 of 6 discharge(s) have no capacity" in analyse(log, empty_v=2.5).warnings[0]


def test_a_given_cut_off_settles_a_lone_discharge_that_runs_to_the_end_of_the_log():
    log = Cycler(0.9).to(0.5).log()
    assert column(log, "capacity_ah") == [None] and "give that with `empty_v=`" in analyse(log).notes[-1]
    assert analyse(log, empty_v=3.5).cycles["capacity_ah"].to_list() == approx([0.4])


@pytest.mark.parametrize(
    "cut_offs", [{"empty_v": "3"}, {"empty_v": 3000}, {"full_v": float("nan")}, {"empty_v": 4.2, "full_v": 3.0}]
)
def test_impossible_cut_offs_are_refused(cut_offs):
    with pytest.raises(InputError, match=next(iter(cut_offs))):
        analyse(Cycler(0.9).to(0.5).log(), **cut_offs)


@pytest.mark.parametrize("top_up_s", [20, 100])
def test_a_top_up_before_a_discharge_is_no_regeneration(top_up_s):
    cycler = Cycler(0.9 - top_up_s / 36_000).rest().load(-0.1, top_up_s).rest().to(0.1).rest().cycles(1)
    assert column(cycler.rest().load(-0.1, top_up_s).rest().log(), "capacity_ah") == approx([0.8, 0.8])


@pytest.mark.parametrize("rest_s", [10, 1800])
def test_steps_of_state_of_charge_have_no_efficiency(rest_s):
    cycler = Cycler(0.95)
    for _ in range(6):
        cycler.load(1, 720).rest(rest_s).load(-1, 360).rest(rest_s)
    assert column(cycler.log(), "coulombic_efficiency") == [None] * 6


def test_a_cycle_that_starts_a_little_fuller_has_no_efficiency():
    log = Cycler(0.1).rest().cycles(2).cycles(1, bottom=0.13).cycles(2).log()
    assert column(log, "coulombic_efficiency") == [approx(1), approx(1), None, None, approx(1)]


def test_a_cyclers_cycle_that_holds_several_is_numbered_afresh():
    cycler = Cycler(0.1)
    for cycler.cycle, count in ((1, 3), (2, 1), (3, 1)):
        cycler.cycles(count)
    cycles = analyse(cycler.log("step_index", "cycle")).cycles
    assert cycles.select("cycle", "cycle_index").rows() == [(1, 1), (2, 1), (3, 1), (4, 2), (5, 3)]
    assert cycles["retention"].to_list() == approx([1] * 5)


@pytest.mark.parametrize("whole_before", [0, 2])
def test_a_boost_in_mid_discharge_is_no_full_charge(whole_before):
    log = Cycler(0.1).rest().cycles(whole_before).cycles(1, bottom=0.6).cycles(1, top=0.65).cycles(2).log()
    assert column(log, "capacity_ah") == [*[approx(0.8)] * whole_before, None, None, approx(0.8), approx(0.8)]


def test_shallow_cycles_do_not_outvote_the_one_that_empties_the_cell():
    log = Cycler(0.1).rest().cycles(1).cycles(3, bottom=0.5).log()
    assert column(log, "capacity_ah") == [approx(0.8), None, None, None]


def test_one_higher_charge_leaves_the_others_whole():
    log = Cycler(0.1).rest().cycles(2).cycles(1, top=0.95).cycles(2).log()
    assert column(log, "capacity_ah") == approx([0.8, 0.8, 0.85, 0.8, 0.8])


def test_a_given_cut_off_allows_for_the_row_that_a_logger_missed():
    cycler = Cycler(0.1, 60).rest().cycles(3)
    is_last = pl.col("step_time_s") == pl.col("step_time_s").max().over("step_index")
    assert analyse(cycler.log(keep=~is_last), empty_v=3.02, full_v=4.18).cycles["capacity_ah"].count() == 3


def test_a_later_test_that_empties_a_half_full_cell_measures_no_fade():
    cycler = Cycler(0.1)
    cycler.test, cycler.cell_id = "first", "A"
    cycler.rest().cycles(2).cycles(1, bottom=0.5)
    cycler.test = "second"
    log = cycler.rest().to(0.1).rest().log("step_index", "test", "cell_id", is_instantaneous=False)
    assert column(log, "retention") == [approx(1), approx(1), None, None]
