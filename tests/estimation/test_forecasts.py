"""The time to cut-off and the 10 s limits, on simulated cells that differ from their model."""

import numpy as np
import pytest

from bms_daemon import Estimator, InputError, load_cell
from bms_daemon.cell import CellLimits
from bms_daemon.estimation import simulate
from support.made_logs import aged, drive, load, made_log, replayed

CELL = load_cell("lg-hg2")
PLANT = aged(CELL, capacity=0.92, resistance=1.3)
VOLTAGES_ONLY = CellLimits(min_cell_v=3.0, max_cell_v=4.2)


@pytest.mark.parametrize(("temperature_c", "share"), [(25.0, 0.03), (-10.0, 0.1)])
@pytest.mark.parametrize("cutoff_v", [None, 3.2])
def test_time_to_cutoff_is_when_the_voltage_gets_there(temperature_c, share, cutoff_v):
    log = made_log(PLANT, [*drive(CELL, 600), (600, 0), (5000, 2.0)], temperature_c=temperature_c)
    estimator = Estimator(CELL)
    estimator.set_cutoff_v(cutoff_v)
    forecast_s = replayed(estimator, log)["time_to_cutoff_s"]
    end = np.argmax(log.voltage_v < (cutoff_v or CELL.empty_v))
    half = (1200 + end) // 2
    assert half + forecast_s[half] == pytest.approx(end, abs=share * (end - 1200))
    assert forecast_s[end - 20] < 90
    assert forecast_s[end] == 0


def test_time_to_cutoff_is_there_only_once_a_discharge_has_shown_itself():
    log = made_log(CELL, [(100, 0), (20, 0.07), (100, 2.0), (100, 0), (100, -1.0)], 0.7)
    forecast_s = replayed(Estimator(CELL), log)["time_to_cutoff_s"]
    assert np.isnan(forecast_s[:125]).all()  # the idle current before it would have lasted for a day
    assert np.isfinite(forecast_s[140:221]).all()
    assert np.isnan(forecast_s[221:]).all()
    assert forecast_s[181] == pytest.approx(forecast_s[220] + 39, rel=0.05)


@pytest.mark.parametrize("period_s", [0.1, 1.0])
def test_time_to_cutoff_is_steady_through_coasts_and_braking_and_allows_for_the_peaks(period_s):
    lap = [(20, 3.0), (8, 12.0), (25, 0.0), (10, -3.0), (30, 1.5)]
    log = made_log(PLANT, lap * 60, dt_s=period_s)
    end_s = log.time_s[np.argmax(log.voltage_v < CELL.empty_v)]
    run = replayed(Estimator(CELL), log)
    middle = np.abs(log.time_s - end_s / 2) < end_s / 4
    assert np.abs(log.time_s + run["time_to_cutoff_s"] - end_s)[middle].max() < 0.1 * end_s
    assert np.median((log.time_s + run["time_to_empty_s"])[middle]) > 1.1 * end_s


def test_a_discharge_like_the_last_is_forecast_to_last_as_long():
    def discharge(log):
        """Its voltage collapses early, as the model's never does."""
        log.voltage_v[:] -= np.interp(log.soc_ref, [0.25, 0.3], [1.0, 0.0]) * (log.current_a > 0)
        return log

    cycle = [(300, 0), (2680, CELL.capacity_ah), (300, 0), (2680, -CELL.capacity_ah)]
    log = discharge(made_log(CELL, cycle * 2, dt_s=5, noise_v=0))
    forecast_s = replayed(Estimator(CELL), log)["time_to_cutoff_s"]
    first, second = (np.searchsorted(log.time_s, 1300 + start_s) for start_s in (0, 5960))
    left_s = log.time_s[np.argmax(log.voltage_v < CELL.empty_v)] - 1300
    assert forecast_s[first] > 1.3 * left_s
    assert forecast_s[second] == pytest.approx(left_s, rel=0.03)


def test_a_cutoff_that_is_no_number_is_refused():
    with pytest.raises(InputError, match="cut-off"):
        Estimator(CELL).set_cutoff_v(float("nan"))


def breaks_a_limit(plant, steps, initial_soc, temperature_c, current_a):
    voltage_v = simulate(plant, *load([*steps, (10, current_a)]), temperature_c, initial_soc=initial_soc)[1][-10:]
    return voltage_v.min() < VOLTAGES_ONLY.min_cell_v or voltage_v.max() > VOLTAGES_ONLY.max_cell_v


@pytest.mark.parametrize(("name", "temperature_c"), [("lg-hg2", 25.0), ("lg-hg2", 0.0), ("cell-a", 25.0)])
@pytest.mark.parametrize("resistance", [0.8, 1.4])
@pytest.mark.parametrize("soc", [0.45, 0.85])
@pytest.mark.parametrize(("key", "sign"), [("discharge_limit_a", 1), ("charge_limit_a", -1)])
def test_the_limit_can_be_held_for_ten_seconds_and_a_fifth_more_cannot(name, temperature_c, resistance, soc, key, sign):
    cell = load_cell(name)
    plant, steps = aged(cell, 0.92, resistance), drive(cell, 900, 0.3)
    log = made_log(plant, steps, soc, temperature_c=temperature_c)
    limit_a = sign * replayed(Estimator(cell, limits=VOLTAGES_ONLY), log)[key][-1]
    assert not breaks_a_limit(plant, steps, soc, temperature_c, limit_a)
    assert breaks_a_limit(plant, steps, soc, temperature_c, 1.2 * limit_a)


def test_the_limits_keep_to_the_cells_currents_and_temperatures():
    warm, frozen, hot = (Estimator(CELL).step(0, 0, 3.8, at_c) for at_c in (25, -5, 65))
    assert (warm.discharge_limit_a, warm.charge_limit_a) == (20, 4)
    assert 2.75 < warm.discharge_limit_w / 20 < 3.8 < warm.charge_limit_w / 4 < 4.25
    assert (frozen.charge_limit_a, frozen.charge_limit_w, hot.discharge_limit_a) == (0, 0, 0)
    assert frozen.discharge_limit_a > 0


def test_a_string_is_limited_by_its_weakest_cell():
    low, middle, high, string = (
        Estimator(CELL, cells=np.size(voltage_v), limits=VOLTAGES_ONLY).step(0, 0, voltage_v)
        for voltage_v in (3.45, 3.8, 4.1, [3.8, 3.45, 4.1])
    )
    assert string.discharge_limit_a == pytest.approx(low.discharge_limit_a, rel=0.02)
    assert string.charge_limit_a == pytest.approx(high.charge_limit_a, rel=0.02)
    assert 3 * low.discharge_limit_w < string.discharge_limit_w < 3 * middle.discharge_limit_w


def test_the_capacitys_sigma_covers_its_error_and_narrows():
    log = made_log(PLANT, [*drive(CELL, 5000), (1800, 0)])
    run = replayed(Estimator(CELL), log)
    assert (np.abs(run["capacity_ah"] - PLANT.capacity_ah) < 2 * run["capacity_sigma_ah"]).mean() > 0.9
    assert run["capacity_sigma_ah"][-1] < 0.02 * CELL.capacity_ah < run["capacity_sigma_ah"][0]
