"""Steps, their charge and their resistance, on logs whose truth is known."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from bms_daemon import InputError
from bms_daemon.logs import Log
from bms_daemon.results import analyse
from bms_daemon.results.text import cycles_text, steps_text
from support.cycling import OHM, Cycler, net_ah

with_and_without_labels = pytest.mark.parametrize("labels", [(), ("step_index",)])


@with_and_without_labels
@pytest.mark.parametrize("both_sides", [False, True])
@pytest.mark.parametrize("period_s", [1, 60, 300])
def test_cc_cv_is_exact_however_sparsely_it_is_logged(labels, both_sides, period_s):
    cycler = Cycler(0.03, period_s, both_sides).rest(1800).cccv().rest(1800).to(0.5, 0.5).to(0.1, 0.2).rest(1800)
    steps = analyse(cycler.log(*labels)).steps
    assert steps["kind"].to_list() == ["rest", "charge", "rest", "discharge", "discharge", "rest"]
    assert net_ah(steps) == approx(cycler.step_ah, rel=1e-3)


def test_energy_mean_voltage_and_peak_temperature():
    log = Cycler(0.9, both_sides=True).rest().to(0.1).rest().log()
    step = analyse(replace(log, temperature_c=25 + 5 * log.current_a)).steps.row(1, named=True)
    assert (step["discharge_wh"], step["mean_voltage_v"]) == approx((0.8 * 3.5, 3.5))
    assert (step["duration_s"], step["mean_current_a"], step["peak_temperature_c"]) == approx((2880, 1, 30))


def test_a_daemons_current_flowed_since_the_row_before():
    log = Log("own", np.arange(5) * 900.0, np.array([0, 1.0, 0.96, 0.92, 0.88]), np.linspace(4, 3, 5))
    assert analyse(log).steps["discharge_ah"].sum() == approx(0.94)
    assert analyse(replace(log, is_instantaneous=True)).steps["discharge_ah"].sum() == approx(0.955)


@with_and_without_labels
@pytest.mark.parametrize("scale", [1e-6, 1, 300])
@pytest.mark.parametrize(("offset_a", "noise_a"), [(0, 0.002), (0.01, 0), (-0.008, 0.002)])
def test_noise_and_offset_at_rest_are_no_steps_at_any_scale(labels, scale, offset_a, noise_a):
    cycler = Cycler().rest(7200).cccv().rest(36000).to(0.1).rest(7200)
    log = cycler.log(*labels)
    error_a = offset_a * (log.current_a == 0) + np.random.default_rng(1).normal(0, noise_a, len(log.time_s))
    results = analyse(replace(log, current_a=scale * (log.current_a + error_a)))
    assert results.steps["kind"].to_list() == ["rest", "charge", "rest", "discharge", "rest"]
    assert net_ah(results.steps) == approx(scale * np.array(cycler.step_ah), rel=1e-3)
    said = results.warnings if offset_a else results.notes  # over ten hours, the offset comes to a tenth of the cell
    assert any("was taken as a rest" in line for line in said)


def test_a_slow_step_beside_large_pulses_is_no_rest_unless_the_user_says_so():
    cycler = Cycler(0.9).rest().load(10, 30, 1).rest().load(0.02, 36000).rest().to(0.1).rest()
    assert net_ah(analyse(cycler.log()).steps) == approx(cycler.step_ah)
    assert analyse(cycler.log(), rest_current_a=0.03).steps["kind"].to_list().count("discharge") == 2
    with pytest.raises(InputError, match="rest_current_a=nan"):
        analyse(cycler.log(), rest_current_a=float("nan"))


@with_and_without_labels
def test_a_drive_cycle_is_one_step_and_its_regeneration_no_cycle(labels):
    cycler = Cycler(0.1).rest().to(0.9).rest().drive(2400).to(0.1).rest()
    results = analyse(cycler.log(*labels))
    assert results.steps["kind"].to_list() == ["rest", "charge", "rest", "dynamic", "discharge", "rest"]
    assert net_ah(results.steps) == approx(cycler.step_ah, rel=5e-3)
    regeneration_ah = -np.random.default_rng(0).normal(1.0, 1.5, 2400).clip(max=0).sum() / 3600
    assert results.steps["charge_ah"][3] == approx(regeneration_ah, rel=5e-3)
    assert results.cycles.select("capacity_ah", "coulombic_efficiency").rows() == [approx((0.8, 1), rel=2e-3)]


@with_and_without_labels
def test_each_pulse_has_its_resistance_though_rests_are_logged_sparsely(labels):
    cycler = Cycler(0.95).rest(600, 60)
    for _ in range(8):
        cycler.load(3, 10, 0.1).rest(40, 1).load(-2, 10, 0.1).rest(600, 60).load(1, 360).rest(1800, 60)
    results = analyse(cycler.log(*labels))
    pulses = results.steps.filter(pl.col("duration_s") < 11)
    assert net_ah(results.steps) == approx(cycler.step_ah)
    assert pulses["resistance_ohm"].to_list() == approx([OHM + 1.2 * 0.1 / 3600] * 16)
    assert pulses["resistance_10s_ohm"].to_list() == approx([OHM + 1.2 * 10 / 3600] * 16)
    assert results.cycles["gap"].to_list() == [False]


def test_a_step_whose_end_was_not_logged_is_not_stretched_over_the_rest_before_it():
    cycler = Cycler(0.9).rest(590, 60).load(2, 30, 1).rest(600, 60)
    assert net_ah(analyse(cycler.log(keep=pl.col("time_s") != 590)).steps) == approx(cycler.step_ah)


def test_step_time_places_a_boundary_between_two_rows():
    cycler = Cycler(0.9, 60).rest(630).load(1, 615).load(0.5, 600)
    keep = pl.col("step_time_s") % 60 == 0
    log = cycler.log("step_index", keep=keep, step_time_s=cycler.table().filter(keep)["step_time_s"].to_numpy())
    assert net_ah(analyse(log).steps) == approx(cycler.step_ah)


def test_a_step_logged_only_at_its_ends_has_no_gap():
    cycler = Cycler(0.9, 1, both_sides=True).rest(60).load(1, 1800, 1800).rest(60)
    steps = analyse(cycler.log()).steps
    assert net_ah(steps) == approx(cycler.step_ah) and not steps["gap"].any()


def test_a_marker_for_a_current_and_a_blank_voltage_change_nothing():
    cycler = Cycler(0.9).rest().to(0.1).rest()
    log = cycler.log()
    log.current_a[100], log.voltage_v[150] = 3276.7, np.nan
    results = analyse(log)
    assert results.steps.select("discharge_ah", "discharge_wh").row(1) == approx((0.8, 2.8), rel=1e-5)
    assert "3276.7 A" in results.notes[0] and any("no voltage" in note for note in results.notes)


def test_a_string_names_its_lowest_cell():
    log = Cycler(0.9).rest().to(0.1).log()
    cells_v = log.voltage_v[:, None] + [0, -0.05, 0.02]
    step = analyse(replace(log, voltage_v=cells_v.sum(axis=1), cell_voltage_v=cells_v)).steps.row(1, named=True)
    assert (step["lowest_cell"], step["highest_cell"], step["lowest_cell_v"]) == (2, 3, approx(2.97))


def test_dq_dv_is_the_cells_and_leaves_out_the_hold():
    log = Cycler(period_s=1).rest().cccv().rest().to(0.1).rest().log()
    charge, discharge = analyse(replace(log, voltage_v=log.voltage_v.round(3))).curves
    assert charge.dq_dv_ah_per_v == approx(1 / 1.2, rel=0.08) and len(charge.dq_dv_ah_per_v) > 250
    assert np.median(discharge.dq_dv_ah_per_v) == approx(-1 / 1.2, rel=0.01)


def test_dq_dv_has_no_ripple_from_a_coarse_meter():
    log = Cycler(0.9, period_s=1).to(0.1).log()
    (curve,) = analyse(replace(log, voltage_v=log.voltage_v.round(2))).curves
    assert curve.dq_dv_ah_per_v[30:-30] == approx(-1 / 1.2, rel=0.02)


_ROW = st.tuples(
    st.sampled_from([0, 0.1, 1, 1, 1, 60, 5000]),
    st.sampled_from([0, 0, 1e-4, 1, 1, 0.5, -1, -1, -0.3, 40]),
    st.sampled_from([3, 3.5, 3.501, 4.2, 0, np.nan]),
    st.sampled_from([None, 1, 1, 2]),
)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.lists(_ROW, min_size=1, max_size=40), st.booleans(), st.sampled_from([None, "step_index", "cycle", "test"]))
@pytest.mark.filterwarnings("error")
def test_any_log_gives_tables_that_add_up(rows, is_instantaneous, label):
    interval_s, current_a, voltage_v = np.array([row[:3] for row in rows], dtype=float).T
    labels = label and pl.DataFrame({label: [row[3] for row in rows]})
    time_s = np.cumsum(interval_s)
    results = analyse(Log("any", time_s, current_a, voltage_v, is_instantaneous=is_instantaneous, labels=labels))
    moved_ah = results.steps["charge_ah"] + results.steps["discharge_ah"]
    assert results.steps["charge_ah"].min() >= 0 and results.steps["discharge_ah"].min() >= 0
    assert moved_ah.sum() <= np.abs(current_a).max() * np.ptp(time_s) / 3600 + 1e-9
    in_cycles = results.steps.drop_nulls("cycle")
    assert results.cycles["discharge_ah"].sum() == approx(in_cycles["discharge_ah"].sum())
    assert str(steps_text(results, 10)).startswith("Step") and str(cycles_text(results, 10)).startswith("Cycle")


@with_and_without_labels
@pytest.mark.parametrize(("slow_a", "noise_a"), [(0.02, 0), (0.004, 0), (0.02, 0.0005)])
def test_a_slow_discharge_among_fast_ones_is_no_rest(labels, slow_a, noise_a):
    cycler = Cycler(0.9, 60).rest()
    for size_a in (slow_a, 1, 3, 3):
        cycler.to(0.1, size_a).rest().to(0.9).rest()
    log = cycler.log(*labels)
    noisy_a = log.current_a + np.random.default_rng(1).normal(0, noise_a, len(log.time_s))
    results = analyse(replace(log, current_a=noisy_a))
    assert results.cycles["discharge_ah"].to_list() == approx([0.8] * 4, rel=0.005)
    assert not results.warnings


def test_a_slow_step_is_found_in_a_log_with_no_rest_and_leaving_it_out_is_a_warning():
    log = Cycler(0.9, 60).to(0.7, 0.01).to(0.1, 3).to(0.9).log()
    assert analyse(log).steps["discharge_ah"].sum() == approx(0.8, rel=0.005)
    assert "0.2 Ah of it in step 1" in analyse(log, rest_current_a=0.02).warnings[0]


@with_and_without_labels
@pytest.mark.parametrize("long_rest_s", [40, 600])
def test_rests_that_are_logged_more_slowly_than_their_pulses_have_no_gaps(labels, long_rest_s):
    cycler = Cycler(0.9, 1)
    for _ in range(4):
        cycler.rest(long_rest_s, 30).load(2, 10).rest(40, 30).load(-1.5, 10).rest(40, 30).load(1, 360)
    steps = analyse(cycler.log(*labels)).steps
    assert not steps["gap"].any()
    assert steps["duration_s"].to_list() == approx([long_rest_s, 10, 40, 10, 40, 360] * 4)


def test_dq_dv_is_smoothed_as_far_as_the_noise_needs():
    log = Cycler(0.9).rest().to(0.5).rest().log()
    noisy_v = log.voltage_v + np.random.default_rng(1).normal(0, 0.002, len(log.time_s))
    [curve] = analyse(replace(log, voltage_v=noisy_v)).curves
    assert curve.dq_dv_ah_per_v[30:-30] == approx(-1 / 1.2, rel=0.08)


@pytest.mark.parametrize("odd_rows", [[6], [6, 7], [40], [6, 40, 41]])
def test_a_ramp_or_an_odd_row_is_no_step(odd_rows):
    log = Cycler(0.9, 0.5).rest(2.5).load(1, 60).log()
    log.current_a[odd_rows] = 0.84
    assert analyse(log).steps["kind"].to_list() == ["rest", "discharge"]


def test_a_numbered_pulse_of_one_row_is_no_rest():
    log = Cycler(0.9).rest().load(4.8, 20).rest().log("step_index", is_instantaneous=False)
    log.current_a[62] = 0  # the channel has tripped
    assert analyse(log).steps.select("kind", "discharge_ah").row(1) == ("discharge", approx(4.8 / 360))


def test_a_current_of_zero_under_a_cycling_voltage_is_a_warning():
    log = Cycler(0.1).rest().cycles(2).log()
    assert "always 0 while the voltage cycles" in analyse(replace(log, current_a=0 * log.current_a)).warnings[0]
    assert not analyse(replace(log, current_a=0 * log.current_a, voltage_v=np.sort(log.voltage_v))).warnings


def test_a_soft_start_is_part_of_its_step():
    log = Cycler(0.9, 1).rest(10).load(1, 60).log()
    log.current_a[11:16] = 0.1, 0.2, 0.4, 0.6, 0.8
    assert analyse(log).steps["kind"].to_list() == ["rest", "discharge"]
