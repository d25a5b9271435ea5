"""`joint` on plants that are unlike their file, and from starts that are confident but wrong."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import pytest

from bms_daemon import Cell, Estimator, load_cell
from support.made_logs import aged, drive, made_log
from support.missed import missed

CELL = load_cell("lg-hg2")
SOC = (0.0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.97, 1.0)
OCV_V = {
    "nmc": (2.8, 3.15, 3.44, 3.6, 3.74, 3.93, 4.09, 4.15, 4.2),
    "lfp": (2.45, 2.92, 3.2, 3.28, 3.295, 3.325, 3.338, 3.35, 3.6),
    "lead-acid": (10.4, 11.3, 11.8, 12.05, 12.27, 12.49, 12.71, 12.78, 12.82),
}
SHEETS = {
    chemistry: Cell(name="sheet", chemistry=chemistry, capacity_ah=10.0, empty_v=empty_v, full_v=full_v)
    for chemistry, empty_v, full_v in [("nmc", 2.8, 4.2), ("lfp", 2.5, 3.6), ("lead-acid", 10.5, 14.4)]
}


@dataclass
class Plant:
    """With a quick pair, hysteresis, and a charge overpotential that soars towards full."""

    chemistry: str
    capacity_ah: float
    ohm: float
    hysteresis_v: float = 0.0
    gassing_v: float = 0.0
    soc: float = 1.0
    pair_v: float = 0.0
    side: float = 1.0

    def step(self, current_a, dt_s):
        moved = current_a * dt_s / (3600 * self.capacity_ah)
        self.soc = min(self.soc - moved, 1.0)
        self.pair_v -= math.expm1(-dt_s / 10) * (0.6 * self.ohm * current_a - self.pair_v)
        self.side -= math.expm1(-40 * abs(moved)) * (-math.copysign(1, current_a) - self.side)
        gassing_v = self.gassing_v * math.asinh(3 * max(-current_a, 0) / self.capacity_ah / (1.001 - self.soc))
        open_v = np.interp(self.soc, SOC, OCV_V[self.chemistry]) + self.side * self.hysteresis_v
        return open_v + gassing_v - self.ohm * current_a - self.pair_v


def cycled(plant, load_a, dt_s):
    """Two discharges and CC-CV charges, with rests. Returns the samples, and the plant after each."""
    sheet, rows, plants = SHEETS[plant.chemistry], [], []

    def take(current_a):
        rows.append((len(rows) * dt_s, current_a, plant.step(current_a, dt_s)))
        plants.append(copy.copy(plant))

    def rest():
        for _ in range(round(1200 / dt_s)):
            take(0.0)

    for _ in range(2):
        rest()
        while rows[-1][2] > sheet.empty_v and plant.soc > 0:
            take(load_a)
        rest()
        charge_a = load_a
        while charge_a > 0.015 * plant.capacity_ah and plant.soc < 1:
            while copy.copy(plant).step(-charge_a, dt_s) > sheet.full_v and charge_a > 0.01 * plant.capacity_ah:
                charge_a *= 0.99
            take(-charge_a)
    rest()
    return np.array(rows).T, plants


def broken_share(run, plants, limits):
    """Of draws of the published limits, in both directions."""
    broken = [
        copy.copy(plants[row]).step(run["discharge_limit_a"][row], 10) < limits.min_cell_v
        or copy.copy(plants[row]).step(-run["charge_limit_a"][row], 10) > limits.max_cell_v
        for row in range(len(plants) // 2, len(plants), 10)
    ]
    return float(np.mean(broken))


@pytest.mark.parametrize("steps", [[(900, 0.0)], [(900, 0.7)], drive(CELL, 900, 0.25)], ids=["rest", "steady", "drive"])
@pytest.mark.parametrize("start", [0.2, 0.4, 0.9])
def test_a_confident_wrong_start_is_given_up_and_the_model_is_not_blamed(steps, start):
    log = made_log(CELL, steps, 0.62)
    estimator = Estimator(CELL, initial_soc=start, initial_soc_sigma=0.01)
    run = estimator.run(log.time_s[1:], log.current_a[1:], log.voltage_v[1:])  # with no rest before the load
    assert [alert.kind for _, alert in estimator.last_run_alerts] == ["filter_inconsistent"]
    assert run["soc"][-1] == pytest.approx(log.soc_ref[-1], abs=0.02)


@pytest.mark.parametrize(
    ("plant", "load_a", "dt_s"),
    [(Plant("lfp", 10.0, 0.007, 0.02), 5.0, 5.0), (Plant("lead-acid", 10.0, 0.08, 0.02, 0.45), 1.0, 30.0)],
    ids=["lfp", "lead-acid"],
)
def test_a_charge_above_the_typical_curve_is_not_taken_for_capacity_or_an_offset(plant, load_a, dt_s):
    samples, plants = cycled(copy.copy(plant), load_a, dt_s)
    estimator = Estimator(SHEETS[plant.chemistry], initial_soc=1.0)
    run = estimator.run(*samples)
    assert estimator.last_run_alerts == []
    assert run["capacity_ah"][-1] == pytest.approx(10.0, rel=0.1)
    assert abs(run["current_offset_a"][-1]) < 0.02
    assert np.abs(run["soc"] - [each.soc for each in plants]).mean() < 0.04


@pytest.mark.parametrize(("chemistry", "voltage_v"), [("nmc", 4.18), ("lead-acid", 13.6)])
@pytest.mark.parametrize("reading_a", [0.2, 0.0, -0.1])
def test_a_datasheet_cell_stays_full_for_days_at_rest_or_on_float(chemistry, voltage_v, reading_a):
    time_s = np.arange(0, 3e5, 60.0)
    estimator = Estimator(SHEETS[chemistry], initial_soc=1.0, initial_soc_sigma=0.01)
    run = estimator.run(time_s, np.full_like(time_s, reading_a), np.full_like(time_s, voltage_v))
    assert run["soc"].min() > 0.93
    assert (1 - run["soc"] <= 2 * run["soc_sigma"]).all()
    assert run["soc_sigma"].max() < 0.04


def lfp_taper(voltage_v):
    sheet, time_s = SHEETS["lfp"], np.arange(0, 300, 2.0)
    current_a = -sheet.capacity_ah * np.maximum(0.5 * np.exp(-time_s / 25), 0.01)
    run = Estimator(sheet, initial_soc=0.6, initial_soc_sigma=0.1).run(time_s, current_a, voltage_v(time_s))
    return run["soc"][-1], run["soc_sigma"][-1]


@pytest.mark.parametrize("least", [0.9, missed(0.97, "it is 0.95")])
def test_an_lfp_charge_that_tapers_short_of_full_v_says_less_than_one_at_it_and_one_odd_sample_nothing(least):
    assert lfp_taper(lambda time_s: 0 * time_s + 3.6)[0] > 0.99
    soc, sigma = lfp_taper(lambda time_s: 0 * time_s + 3.546)
    assert least < soc < 1 < soc + 2.5 * sigma
    assert lfp_taper(lambda time_s: np.where(time_s == 200, 3.546, 3.32))[0] < 0.8


def test_a_worn_datasheet_cells_capacity_sigma_and_limits_hold():
    samples, plants = cycled(Plant("nmc", 7.0, 0.018), 3.5, 10.0)
    run = Estimator(SHEETS["nmc"]).run(*samples)
    assert abs(run["capacity_ah"][-1] - 7.0) < 2 * run["capacity_sigma_ah"][-1]
    assert broken_share(run, plants, SHEETS["nmc"].limits) < 0.02


def test_the_limits_shrink_beyond_the_temperatures_of_the_fit():
    cell = load_cell("cell-a")  # one temperature, and the same resistance at any other
    limits = cell.limits.model_copy(update={"max_discharge_a": None, "min_temperature_c": None})
    fitted, cold = (Estimator(cell, limits=limits).step(0, 0, float(cell.ocv_v(0.5)), at_c) for at_c in (25, 0))
    assert cold.discharge_limit_a < 0.85 * fitted.discharge_limit_a


def test_a_strings_cells_keep_their_order_when_their_capacities_are_nearly_the_files():
    logs = [made_log(aged(CELL, capacity), [(1500, 6.0)]) for capacity in (1.03, 1.0, 1.04)]
    voltages_v = np.column_stack([log.voltage_v for log in logs])
    estimator = Estimator(CELL, cells=3, initial_soc=1.0, initial_soc_sigma=0.01)
    soc = estimator.run(logs[0].time_s, logs[0].current_a, voltages_v)["cell_soc"][-1]
    assert soc[1] + 0.005 < soc[0] < soc[2]


def test_a_datasheet_cell_of_seven_times_the_typical_resistance_keeps_its_count():
    samples, plants = cycled(Plant("nmc", 10.0, 0.04), 2.0, 5.0)
    estimator = Estimator(SHEETS["nmc"], initial_soc=1.0, initial_soc_sigma=0.01)
    run = estimator.run(*samples)
    assert estimator.last_run_alerts == []
    assert np.mean(np.abs(run["soc"] - [each.soc for each in plants]) <= 2 * run["soc_sigma"]) > 0.9


@pytest.mark.parametrize("loss", [0.0, 0.2])
def test_capacity_stays_true_through_hundreds_of_cycles_that_reach_neither_end(loss):
    estimator, start_s = Estimator(CELL), 0.0
    for stage in range(10):
        plant = aged(CELL, 1 - loss * stage / 9, 1.1)
        half_a = plant.capacity_ah / 2
        log = made_log(plant, [(4200, half_a), (1200, 0), (4200, -half_a), (1200, 0)] * 50, 0.85, 30, seed=stage)
        bowed_v = log.voltage_v + 0.004 * np.sin(9 * log.soc_ref) - 0.005 * np.sign(log.current_a)
        run = estimator.run(start_s + log.time_s, log.current_a, bowed_v)
        start_s += log.time_s[-1] + 30
        assert estimator.last_run_alerts == []
    assert run["capacity_ah"][-1] == pytest.approx(plant.capacity_ah, rel=0.02)
    assert np.abs(run["soc"] - log.soc_ref).max() < 0.02


def test_a_datasheet_cell_learns_a_capacity_well_below_its_rating():
    samples, _ = cycled(Plant("nmc", 8.0, 0.006), 4.0, 10.0)
    estimator = Estimator(SHEETS["nmc"])
    for repeat in range(3):
        run = estimator.run(samples[0] + repeat * (samples[0, -1] + 10), *samples[1:])
        assert estimator.last_run_alerts == []
    assert run["capacity_ah"][-1] == pytest.approx(8.0, rel=0.04)


def test_a_slow_test_on_a_datasheet_cell_is_as_good_as_counted():
    samples, plants = cycled(Plant("nmc", 10.0, 0.006), 0.2, 60.0)
    run = Estimator(SHEETS["nmc"], initial_soc=1.0, initial_soc_sigma=0.01).run(*samples)
    assert np.sqrt(np.mean((run["soc"] - [each.soc for each in plants]) ** 2)) < 0.02


def test_a_noisy_meter_does_not_move_a_stored_lfp_cell():
    model = dict(SHEETS["lfp"].model) | {"hysteresis": {"voltage_v": 0.02, "rate": 30}, "coverage": None}
    cell = SHEETS["lfp"].replace(chemistry=None, model=model)
    log = made_log(cell, [(3240, 5.0), (14 * 86_400, 0)], dt_s=30, noise_v=0.0005)
    read_a = log.current_a + np.random.default_rng(0).normal(0.03, 0.01, len(log.time_s))
    run = Estimator(cell, initial_soc=1.0, initial_soc_sigma=0.01).run(log.time_s, read_a, log.voltage_v)
    assert np.abs(run["soc"] - log.soc_ref).max() < 0.02


def test_a_dead_meter_is_reported_and_soc_follows_the_voltage():
    log = made_log(CELL, [(60, 0), (5000, 1.4), (3600, 0)], 0.9)
    estimator = Estimator(CELL)
    run = estimator.run(log.time_s, log.current_a * (log.time_s < 1000), log.voltage_v)
    assert {alert.kind for _, alert in estimator.last_run_alerts} == {"filter_inconsistent"}
    assert run["soc"][-1] == pytest.approx(log.soc_ref[-1], abs=0.05)
