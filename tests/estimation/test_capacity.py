"""What `joint` takes for a change of capacity, and what it does not."""

import numpy as np
import pytest

from bms_daemon import Cell, Estimator, load_cell
from bms_daemon.logs import read_log
from support.forecasts import replayed_whole
from support.made_logs import aged, made_log

LG = load_cell("lg-hg2")


def sheet(chemistry, capacity_ah, empty_v, full_v):
    return Cell(name="sheet", chemistry=chemistry, capacity_ah=capacity_ah, empty_v=empty_v, full_v=full_v)


@pytest.mark.parametrize("current_accuracy_a", [None, 0.02])
def test_a_month_on_float_leaves_the_capacity_alone(current_accuracy_a):
    time_s = np.arange(0, 30 * 86_400, 60.0)
    noise = np.random.default_rng(0).normal(0, 0.003, (2, len(time_s)))
    cell = sheet("lead-acid", 20.0, 10.5, 14.4)
    estimator = Estimator(cell, initial_soc=1.0, initial_soc_sigma=0.01, current_accuracy_a=current_accuracy_a)
    assert estimator.run(time_s, noise[0] - 0.04, noise[1] + 13.6)["soh"] == pytest.approx(1, abs=0.02)


def test_a_load_beyond_the_meters_accuracy_is_no_rest():
    log = made_log(LG, [(400 * 3600, LG.capacity_ah / 500)], 1.0, 60)
    estimator = Estimator(LG, initial_soc=1.0, initial_soc_sigma=0.01, current_accuracy_a=0.001)
    run = estimator.run(log.time_s, log.current_a, log.voltage_v)
    assert np.abs(run["soc"] - log.soc_ref).max() < 0.005
    assert run["soh"] == pytest.approx(1, abs=0.02)


def test_a_cutoff_that_comes_far_too_soon_corrects_a_capacity_that_was_sure():
    cell, worn = sheet("nmc", 2.78, 2.8, 4.2), aged(LG, 0.7)
    cycle = [(6840, 1.39), (1800, 0), (6840, -1.39), (1800, 0)]
    first, then = made_log(LG, cycle * 20, 0.95, 10), made_log(worn, [(4790, 1.39)], 0.95, 10)
    estimator = Estimator(cell)
    assert estimator.run(first.time_s, first.current_a, first.voltage_v)["soh"][-1] == pytest.approx(1, abs=0.05)
    run = estimator.run(first.time_s[-1] + 10 + then.time_s, then.current_a, then.voltage_v)
    assert then.voltage_v[-1] < cell.empty_v
    assert (run["soc"][-1], run["soh"][-1]) == pytest.approx((0, 0.7), abs=0.05)


@pytest.mark.parametrize("nameplate_ah", [1.7, 2.0])
def test_a_datasheet_cell_follows_a_cold_cell_through_its_life(data_dir, nameplate_ah):
    run = replayed_whole(sheet("nmc", nameplate_ah, 2.5, 4.2), read_log(data_dir / "ageing/4C_life.csv.gz"))
    assert run["capacity_ah"][-1] == pytest.approx(1.16, rel=0.1)  # what its last discharge gave
