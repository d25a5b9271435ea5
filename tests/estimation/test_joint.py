from dataclasses import replace

import numpy as np
import pytest

from bms_daemon import Estimator, load_cell
from bms_daemon.estimation import simulate
from support.made_logs import aged, drive, load, made_log, replayed, rms

PRESETS = ["lg-hg2", "cell-a", "cell-b"]


def cycle(cell, seed=0):
    """Eight tenths of the capacity out and in again, with rests."""
    return [*drive(cell, 5760, seed=seed), (1800, 0), (5760, -0.5 * cell.capacity_ah), (1800, 0)]


def kinds(estimator):
    return [alert.kind for _, alert in estimator.last_run_alerts]


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("restless", [True, False], ids=["drive cycles", "constant current"])
def test_three_cycles_identify_capacity_resistance_and_offset(name, restless):
    cell = load_cell(name)
    plant, offset_a = aged(cell, capacity=0.85, resistance=1.3), 0.05 * cell.capacity_ah / 2.78
    steady = [(5760, 0.5 * plant.capacity_ah), *cycle(plant)[-3:]]
    log = made_log(plant, (cycle(plant) if restless else steady) * 3, initial_soc=0.95)
    estimator = Estimator(cell)
    run = replayed(estimator, log, offset_a)
    assert run["capacity_ah"][-1] == pytest.approx(plant.capacity_ah, rel=0.02)
    assert run["soh"][-1] == pytest.approx(0.85, rel=0.02)
    assert run["r0_ohm"][-1] == pytest.approx(plant.r0_ohm(log.soc_ref[-1]), rel=0.05)
    assert run["current_offset_a"][-1] == pytest.approx(offset_a, rel=0.2)
    assert np.mean(np.abs(run["soc"] - log.soc_ref) <= 2 * run["soc_sigma"]) > 0.85
    assert kinds(estimator) == []


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize(("truth", "start"), [(0.9, 0.6), (0.5, 0.8)])
@pytest.mark.parametrize("duty", ["rest", "steady", "restless"])
def test_a_confident_but_wrong_start_is_reported_and_mended(name, truth, start, duty):
    cell = load_cell(name)
    steps = {"rest": [(900, 0)], "steady": [(900, 0.5 * cell.capacity_ah)], "restless": drive(cell, 900)}[duty]
    log = made_log(aged(cell, resistance=1.1), steps, truth)
    estimator = Estimator(cell, initial_soc=start, initial_soc_sigma=0.01)
    assert np.abs(replayed(estimator, log)["soc"] - log.soc_ref)[600:].max() < 0.03
    assert kinds(estimator) == ["filter_inconsistent"]


@pytest.mark.parametrize("new_soc", [0.3, 0.55, 0.95])
def test_a_swapped_cell_is_found_again(new_soc):
    cell = load_cell("lg-hg2")
    estimator = Estimator(cell)
    replayed(estimator, made_log(cell, drive(cell, 1500), 0.9))
    log = made_log(aged(cell, 0.95, 1.2), drive(cell, 900, seed=1), new_soc)
    run = replayed(estimator, replace(log, time_s=log.time_s + 1501))
    assert np.abs(run["soc"] - log.soc_ref)[600:].max() < 0.03
    assert kinds(estimator) == ["filter_inconsistent"]


def test_voltage_spikes_are_gated_in_silence():
    cell = load_cell("lg-hg2")
    log = made_log(cell, drive(cell, 2000), 0.9)
    spiked, estimator = replace(log, voltage_v=log.voltage_v + 0.5 * (np.arange(2001) % 100 == 99)), Estimator(cell)
    assert np.abs(replayed(estimator, spiked)["soc"] - replayed(Estimator(cell), log)["soc"]).max() < 0.001
    assert kinds(estimator) == []


def test_an_open_sense_lead_is_reported_once_and_charge_is_counted_meanwhile():
    cell = load_cell("lg-hg2")
    log = made_log(cell, drive(cell, 3000), 1.0)
    log.voltage_v[1000:2500] = 0.02
    estimator = Estimator(cell)
    assert np.abs(replayed(estimator, log)["soc"] - log.soc_ref)[100:].max() < 0.01
    assert kinds(estimator) == ["filter_inconsistent"]


def test_a_voltage_that_sticks_under_a_changing_load_is_reported():
    cell = load_cell("lg-hg2")
    log = made_log(cell, drive(cell, 2000), 0.9)
    log.voltage_v[1000:] = log.voltage_v[1000]
    estimator = Estimator(cell)
    replayed(estimator, log)
    assert kinds(estimator)[0] == "filter_inconsistent"
    assert 1000 < estimator.last_run_alerts[0][0] < 1400


def test_a_noisy_sensor_is_learned():
    cell = load_cell("lg-hg2")
    log, estimator = made_log(cell, drive(cell, 4000), 0.9, noise_v=0.05), Estimator(cell)
    run = replayed(estimator, log)
    assert run["nis"][1000:].mean() == pytest.approx(1, abs=0.2)
    assert rms((run["soc"] - log.soc_ref)[1000:]) < 0.015
    assert kinds(estimator) == []


@pytest.mark.parametrize("name", ["joint", "coulomb"])
@pytest.mark.parametrize(
    ("duty", "reversed_from"), [("restless", 0), ("restless", 1000), ("charge", 0), ("charge", 1000)]
)
def test_a_reversed_current_is_named_once(name, duty, reversed_from):
    cell = load_cell("lg-hg2")
    log = made_log(cell, drive(cell, 2000) if duty == "restless" else [(2000, -1.4)], 0.5)
    log.current_a[reversed_from:] *= -1
    estimator = Estimator(cell, name)
    replayed(estimator, log)
    (row,) = [row for row, alert in estimator.last_run_alerts if alert.kind == "current_sign_wrong"]
    assert reversed_from < row < reversed_from + 700


@pytest.mark.parametrize(("true_a", "read_a"), [(0.0, -0.1), (0.1, 0.0), (-0.1, 0.0)])
def test_a_day_of_offset_or_of_unseen_inverse_soh_does_not_make_soc_drift(true_a, read_a):
    cell = aged(load_cell("lg-hg2"), capacity=100 / 2.78, resistance=2.78 / 100)
    log = made_log(cell, [(86_400, true_a)], 0.6, dt_s=10)
    runs = {name: replayed(Estimator(cell, name, 1, 0.6, 0.01), log, read_a - true_a) for name in ("joint", "coulomb")}
    assert abs(runs["coulomb"]["soc"][-1] - log.soc_ref[-1]) == pytest.approx(0.024, abs=1e-3)
    assert abs(runs["joint"]["soc"][-1] - log.soc_ref[-1]) < 0.005


def test_soc_stays_continuous_from_a_deep_discharge_through_a_rest_into_a_charge():
    cell = load_cell("lg-hg2")
    log = made_log(aged(cell, capacity=0.97), [(4500, 2.0), (7200, 0), (1800, -2.0)], 1.0)
    run = replayed(Estimator(cell, initial_soc=1.0, initial_soc_sigma=0.01), log)
    assert np.abs(np.diff(run["soc"] - log.soc_ref)).max() < 0.004
    assert run["soc"][-1] == pytest.approx(log.soc_ref[-1], abs=0.01)


@pytest.mark.parametrize(("period_s", "days"), [(60.0, 30), (5.0, 30), (0.01, 0.1)])
@pytest.mark.slow
def test_long_cycling_stays_within_a_point(period_s, days):
    cell = load_cell("lg-hg2")
    plant, rng = aged(cell, capacity=0.95, resistance=1.15), np.random.default_rng(0)
    one_c = plant.capacity_ah
    steps = [(2880, one_c), (600, 0), (5760, -one_c / 2), (600, 0)] * int(np.ceil(days * 86_400 / 9840))
    time_s, current_a = load(steps, period_s)
    soc, voltage_v = simulate(plant, time_s, current_a, initial_soc=0.95)
    estimator = Estimator(cell)
    read_a = 1.005 * current_a + rng.normal(0.01, 0.005, len(soc))
    run = estimator.run(time_s, read_a, voltage_v + rng.normal(0, 0.002, len(soc)))
    error, settled = np.abs(run["soc"] - soc), time_s > 9000
    assert error[settled].max() < 0.01
    assert np.mean(error <= 2 * run["soc_sigma"]) > 0.9
    assert kinds(estimator) == []


def test_time_to_empty_is_what_is_held_over_the_load():
    cell = load_cell("lg-hg2")
    log = made_log(cell, [(1000, 1.0), (1500, 0), (100, -1.0)], 0.8)
    time_to_empty_s = replayed(Estimator(cell), log)["time_to_empty_s"]
    assert time_to_empty_s[1000] == pytest.approx(0.8 * cell.capacity_ah * 3600 - 1000, rel=0.03)
    assert np.isnan(time_to_empty_s[[0, 2500, -1]]).all()


@pytest.mark.parametrize("soc", np.linspace(0.05, 1, 20).round(2))
def test_a_rested_cell_is_placed_within_three_points_in_ten_seconds(soc):
    cell = load_cell("lg-hg2")
    run = replayed(Estimator(cell), made_log(cell, [(10, 0)], soc, dt_s=0.1))
    assert abs(run["soc"][-1] - soc) < 2 * run["soc_sigma"][-1] < 0.06


@pytest.mark.parametrize("how", ["a pause of days", "a jump", "set_soc"])
def test_health_outlasts_a_restart_of_soc(how):
    cell = load_cell("lg-hg2")
    plant, estimator = aged(cell, capacity=0.7, resistance=1.6), Estimator(cell)
    log = made_log(plant, cycle(plant) * 2, initial_soc=0.95, dt_s=2)
    before = replayed(estimator, log)
    if how == "a pause of days":
        estimator.mark_gap()
    elif how == "set_soc":
        estimator.set_soc(0.4, 0.1)
    later = made_log(plant, [(120, 0), *drive(plant, 600)], 0.4)
    after = replayed(estimator, replace(later, time_s=later.time_s + log.time_s[-1] + (3e5 if "days" in how else 1)))
    assert kinds(estimator) == ["filter_inconsistent"] * (how == "a jump")
    assert after["soc"][-1] == pytest.approx(later.soc_ref[-1], abs=0.03)
    assert before["soh"][-1] == pytest.approx(0.7, abs=0.03)
    assert np.abs(after["soh"] - before["soh"][-1]).max() < 0.02


def test_each_sample_has_its_own_innovation_between_updates():
    cell = load_cell("lg-hg2")
    log = made_log(cell, drive(cell, 60), 0.8, dt_s=0.1, noise_v=0)
    log.voltage_v[333] += 0.004
    innovation_v = replayed(Estimator(cell), log)["innovation_v"]
    assert np.diff(innovation_v[332:335]) == pytest.approx([0.004, -0.004], abs=2e-4)


def test_a_ripple_on_a_held_voltage_is_no_reversed_current():
    cell, time_s = load_cell("lg-hg2"), np.arange(0, 600, 10.0)
    estimator = Estimator(cell, "coulomb", initial_soc=0.8)
    estimator.run(time_s, -2.0, 4.205 - 0.012 * time_s / 360)
    assert kinds(estimator) == []


def test_a_lead_that_is_open_from_the_start_is_reported():
    estimator = Estimator(load_cell("lg-hg2"))
    assert estimator.run(np.arange(60.0), 0.0, 0.02)["soc_sigma"].min() > 0.29
    assert kinds(estimator) == ["filter_inconsistent"]
