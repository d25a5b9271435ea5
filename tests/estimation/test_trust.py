"""`joint` with a model that is poor or only typical, and what a rig knows without one."""

import json
from dataclasses import replace

import numpy as np
import pytest

from bms_daemon import Cell, Estimator, InputError, load_cell
from bms_daemon.logs import Log
from bms_simulators.cli.demo import SCENARIO
from bms_simulators.plant import Plant, Setup
from support.made_logs import aged, drive, made_log, replayed
from support.missed import missed

CELL = load_cell("lg-hg2")
DATASHEET = Cell(name="sheet", chemistry="nmc", capacity_ah=3.0, empty_v=2.8, full_v=4.2)


def inside(run, log):
    return np.mean(np.abs(run["soc"] - log.soc_ref) <= 2 * run["soc_sigma"])


def plant_log(cell, setup, period_s, rows, set_points=None):
    """`set_points` maps a row to the current and voltage limit from then on."""
    now_s, columns = 0.0, []
    plant = Plant(cell, Setup.model_validate(setup), lambda: now_s)
    for row in range(rows):
        now_s = row * period_s
        reading = plant.measure()
        columns.append((now_s, reading.current_a, reading.voltage_v, reading.temperature_c, plant.truth().soc))
        if row in (set_points or {}):
            plant.set_current(*set_points[row])
    return Log("plant", *np.array(columns).T)


@pytest.fixture(scope="module")
def other_cells_log():
    """Of a cell whose OCV sags by up to 0.15 V below the model's."""
    log = made_log(CELL, drive(CELL, 5000))
    return replace(log, voltage_v=log.voltage_v - np.interp(log.soc_ref, [0.4, 0.6, 0.85, 0.95], [0.05, 0.15, 0.15, 0]))


def test_a_poor_model_is_reported_once_and_charge_is_counted(other_cells_log):
    estimator = Estimator(CELL, initial_soc=1.0, initial_soc_sigma=0.01)
    run = replayed(estimator, other_cells_log)
    assert [alert.kind for _, alert in estimator.last_run_alerts] == ["model_mismatch"]
    assert abs(run["soc"] - other_cells_log.soc_ref)[-1] < 0.07  # the voltage says 0.15
    assert run["soc_sigma"][-1] > 0.015
    assert inside(run, other_cells_log) > 0.85


def test_the_fall_back_outlasts_a_restart(other_cells_log):
    log = other_cells_log
    columns = np.array([log.time_s, log.current_a, log.voltage_v])
    first, second = Estimator(CELL), Estimator(CELL)
    first.run(*columns[:, :3003])
    assert second.restore(json.loads(json.dumps(first.snapshot())))
    expected, got = first.run(*columns[:, 3003:]), second.run(*columns[:, 3003:])
    for key in expected:
        np.testing.assert_allclose(got[key], expected[key], rtol=1e-7, atol=1e-12, err_msg=key)
    assert second.last_run_alerts == []


@pytest.mark.parametrize(("hold_v", "is_full"), [(4.2, True), (4.1, False)])
def test_only_a_hold_at_the_full_voltage_sets_soc(hold_v, is_full):
    log = plant_log(CELL, {"plant": {"initial_soc": 0.5}, "load": {"current_a": 0}}, 10, 600, {3: (-2.0, hold_v)})
    run = replayed(Estimator(DATASHEET), log)
    assert inside(run, log) > 0.95
    assert (run["soc_sigma"][-1] < 0.005) == is_full


@pytest.mark.parametrize("sigmas", [3, missed(2, "63 % of errors are inside two sigma")])
def test_weeks_of_shallow_cycles_do_not_make_a_typical_model_seem_exact(sigmas):
    log = made_log(CELL, [(3600, 0.6), (3600, 0), (3600, -0.6), (3600, 0)] * 100, 0.6, dt_s=60)
    run = replayed(Estimator(DATASHEET), log)
    assert np.mean(np.abs(run["soc"] - log.soc_ref) <= sigmas * run["soc_sigma"]) > 0.95
    assert run["soc_sigma"][-1] > 0.02


def test_a_plant_can_be_made_from_a_datasheet():
    log = plant_log(DATASHEET, {"load": {"c_rate": 1}}, 10, 100)
    assert 3.4 < log.voltage_v[-1] < log.voltage_v[0] < 4.1


def test_a_stated_accuracy_bounds_the_offset_and_narrows_sigma():
    log = made_log(aged(CELL, resistance=1.2), [(7200, 0.3)], 0.9, dt_s=5)
    stated = replayed(Estimator(CELL, current_accuracy_a=0.002), log, current_offset_a=0.1)
    assert np.abs(stated["current_offset_a"]).max() <= 0.0021
    blind = (Estimator(CELL, "joint", 1, 0.9, 0.005, None, a).run([0, 7200], [0, 0], None) for a in (None, 0.002))
    assert [run["soc_sigma"][-1] for run in blind] == pytest.approx([0.072, 0.005], abs=0.001)


@pytest.mark.parametrize("accuracy_a", [0.0, -1.0, float("nan"), float("inf")])
def test_an_impossible_accuracy_is_refused(accuracy_a):
    with pytest.raises(InputError, match="current_accuracy_a"):
        Estimator(CELL, current_accuracy_a=accuracy_a)


def test_a_long_rest_shows_the_meters_offset_where_the_voltage_cannot():
    lfp = Cell(name="lfp", chemistry="lfp", capacity_ah=3.0, empty_v=2.0, full_v=3.6)
    log = made_log(lfp, [(600, 3.0), (3600, 0)], 0.7, dt_s=2)
    run = replayed(Estimator(lfp, initial_soc=0.7, initial_soc_sigma=0.01), log, current_offset_a=0.1)
    assert run["current_offset_a"][-1] == pytest.approx(0.1, abs=0.03)


def test_rests_that_all_read_the_same_show_even_a_large_offset():
    lfp = Cell(name="lfp", chemistry="lfp", capacity_ah=3.0, empty_v=2.0, full_v=3.6)
    log = made_log(lfp, [(480, 1.0), (180, 0)] * 8, 0.8, dt_s=2)
    run = replayed(Estimator(lfp, initial_soc=0.8, initial_soc_sigma=0.01), log, current_offset_a=0.15)
    assert run["current_offset_a"][-1] == pytest.approx(0.15, abs=0.02)


@pytest.mark.parametrize("base_a", [0.06, 0.15, 0.3])
def test_a_small_load_between_pulses_is_no_offset_after_a_true_rest(base_a):
    lfp = Cell(name="lfp", chemistry="lfp", capacity_ah=3.0, empty_v=2.0, full_v=3.6)
    log = made_log(lfp, [(10, 0), *[(60, 3.0), (300, base_a)] * 20], 0.95, dt_s=2)
    run = replayed(Estimator(lfp, initial_soc=0.95, initial_soc_sigma=0.01), log)
    assert np.abs(run["soc"] - log.soc_ref).max() < 0.005


@pytest.mark.parametrize(("soc_after", "is_kept"), [(0.7, True), (0.4, False)])
def test_a_gap_widens_sigma_as_far_as_the_voltage_has_moved(soc_after, is_kept):
    estimator = Estimator(DATASHEET, initial_soc=0.7, initial_soc_sigma=0.01)
    replayed(estimator, made_log(CELL, [(600, 0)], 0.7))
    estimator.mark_gap()
    estimate = estimator.step(4000, 0.0, float(CELL.ocv_v(soc_after)))
    assert abs(estimate.soc - soc_after) < 2 * estimate.soc_sigma
    assert (estimate.soc_sigma < 0.03) == is_kept


def test_the_demos_innovations_fill_their_band():
    log = plant_log(CELL, SCENARIO, 0.1, 1200)
    run = replayed(Estimator(CELL, initial_soc=0.5), log)
    assert 0.5 < run["nis"][:200].mean() < 2
    assert 0.5 < run["nis"].mean() < 2
    assert np.median(run["innovation_sigma_v"]) < 0.004
