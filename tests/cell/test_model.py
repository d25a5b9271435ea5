import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.cell import Cell, load_cell
from bms_daemon.estimation import simulate
from support.made_logs import load


def flat_cell(**model):
    model = {"ocv_v": 3.5, "r0_ohm": 0.0} | model
    return Cell.model_validate({"name": "flat", "capacity_ah": 1, "empty_v": 3, "full_v": 4, "model": model})


@given(st.lists(st.floats(0, 100), min_size=1, max_size=20))
def test_a_step_response_is_exact_at_any_intervals(intervals_s):
    cell = flat_cell(r0_ohm=0.1, rc=[{"r_ohm": 0.05, "c_f": 200}, {"r_ohm": 0.02, "tau_s": 300}])
    time_s = np.cumsum([0.0, *intervals_s])
    soc, voltage_v = simulate(cell, time_s, 1.0)
    assert soc == pytest.approx(1 - time_s / 3600)
    assert voltage_v == pytest.approx(3.4 + 0.05 * np.expm1(-time_s / 10) + 0.02 * np.expm1(-time_s / 300))


def test_a_saturating_pair_settles_to_the_asinh_of_its_current():
    cell = flat_cell(rc=[{"r_ohm": 0.1, "tau_s": 1, "saturation_a": 2}])
    expected_v = 0.1 * 2 * np.arcsinh(np.array([6, -6]) / 2)
    assert 3.5 - simulate(cell, [0, 50, 100], [0, 6, -6])[1][1:] == pytest.approx(expected_v)
    assert cell.tables.at(0.5).settled_rc_v([6, -6])[:, 0] == pytest.approx(expected_v)


def test_hysteresis_moves_with_charge_and_stays_at_rest():
    cell = flat_cell(hysteresis={"voltage_v": 0.02, "rate": 10})
    _, voltage_v = simulate(cell, [0, 360, 9000], [0, 1, 0])
    assert voltage_v - 3.5 == pytest.approx([0.02, -0.02 + 0.04 / np.e, -0.02 + 0.04 / np.e])


def test_capacity_follows_temperature_and_efficiency_the_direction():
    capacity = [{"temperature_c": 0, "value": 0.8}, {"temperature_c": 20, "value": 1.0}]
    cell = flat_cell(relative_capacity=capacity, discharge_efficiency=0.98)
    soc, _ = simulate(cell, *load([(360, 1), (360, -1)], 360), 10.0, initial_soc=0.5)
    assert np.diff(soc) == pytest.approx([-0.098 / 0.9, 0.1 / 0.9])


@pytest.fixture(scope="module")
def cell():
    cell = load_cell("lg-hg2")
    return cell.replace(model=dict(cell.model) | {"hysteresis": None})


@given(st.floats(-0.2, 1.2), st.floats(-40, 70), st.floats(-10, 10))
def test_the_kernel_reads_the_tables_as_numpy_does(cell, soc, temperature_c, current_a):
    circuit = cell.tables.at(soc, temperature_c)
    settled_v = circuit.ocv_v - circuit.r0_ohm * current_a - circuit.settled_rc_v(current_a).sum()
    assert simulate(cell, [0, 1e7], current_a, temperature_c, soc=soc)[1][1] == pytest.approx(settled_v, abs=1e-9)
