"""`joint` on plants that are unlike their file, and from starts that are confident but wrong."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import pytest

from bms_daemon import Cell, Estimator, load_cell
from support.made_logs import aged, drive, made_log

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
    assert run["soc_sigma"].max() < 0.04


@pytest.mark.parametrize("is_spike", [False, True])
def test_an_lfp_charge_that_tapers_short_of_full_v_fills_the_cell_and_one_odd_sample_does_not(is_spike):
    sheet, time_s = SHEETS["lfp"], np.arange(0, 300, 2.0)
    current_a = -sheet.capacity_ah * np.maximum(0.5 * np.exp(-time_s / 25), 0.01)
    voltage_v = np.where((time_s == 200) | (not is_spike), 0.985 * sheet.full_v, float(sheet.ocv_v(0.6)) + 0.02)
    soc = Estimator(sheet, initial_soc=0.6, initial_soc_sigma=0.1).run(time_s, current_a, voltage_v)["soc"][-1]
    assert soc < 0.8 if is_spike else soc > 0.97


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
