from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon import Cell, Estimator, InputError, load_cell
from bms_daemon.identification import FitOptions
from bms_daemon.identification.fit.classical.polynomial_form import with_polynomials
from bms_daemon.identification.fit.classical.pulse_edges import fit_pulse_edges
from bms_daemon.logs import read_log
from bms_daemon.logs.replay import rows_of
from support.made_logs import hppc, logged, pulsed_discharge, pulses_measured_in, random_rates

SOC = np.linspace(0.1, 0.9, 9)


def one_pair(tau_s=20.0, ocv_v=None, r0_ohm=0.03):
    ocv_v = ocv_v or {"polynomial": [3.0, 3.2, -6.4, 7.2, -2.8]}
    model = {"ocv_v": ocv_v, "r0_ohm": r0_ohm, "rc": [{"r_ohm": 0.02, "tau_s": tau_s}]}
    return Cell.model_validate({"name": "x", "capacity_ah": 2.0, "empty_v": 2.5, "full_v": 4.3, "model": model})


def lagging(log):
    return replace(log, voltage_v=np.r_[log.voltage_v[0], log.voltage_v[:-1]])


@given(
    pulse_taus=st.floats(0.3, 8),
    rest_taus=st.floats(1.3, 30),
    rows_a_tau=st.sampled_from([10, 20, 100]),
    rate=st.sampled_from([-1, 0.2, 3]),
)
def test_a_pulse_of_any_length_and_direction_gives_the_circuit(pulse_taus, rest_taus, rows_a_tau, rate):
    period_s = 20 / rows_a_tau
    steps = [(0, 5, 1), (rate, 20 * pulse_taus, period_s), (0, 20 * rest_taus, period_s)]

    [pulse] = pulses_measured_in(logged(one_pair(ocv_v=3.7), steps, initial_soc=0.5), 2.0)

    assert (pulse.r0_ohm, pulse.r1_ohm, pulse.tau_s) == pytest.approx((0.03, 0.02, 20), rel=0.01)


def test_a_voltage_that_lags_by_a_row_is_not_taken_for_the_pair():
    log = logged(one_pair(), [(0, 5, 1), (2, 10, 0.1), (0, 100, 0.1)])

    [pulse] = pulses_measured_in(lagging(log), 2.0)

    assert (pulse.r0_ohm, pulse.r1_ohm, pulse.tau_s) == pytest.approx((0.03, 0.02, 20), rel=0.02)


@pytest.mark.parametrize(
    "steps",
    [
        [(0, 5, 1), (1, 30, 1), (0, 10, 1)],
        [(0, 5, 1), (1, 30, 1), (3, 30, 1), (0, 200, 1)],
        [(0, 5, 1), (1, 300, 60), (0, 600, 60)],
        [(0, 5, 1), (-1, 30, 1), (1, 30, 1), (0, 200, 1)],
        [(0, 5, 1), (3, 30, 1), (0, 8, 1), (1, 30, 1), (0, 200, 1)],
    ],
    ids=["rest too short", "not steady", "sampled too slowly", "no rest before", "not settled before"],
)
def test_a_pulse_that_cannot_be_read_is_skipped(steps):
    assert pulses_measured_in(logged(one_pair(), steps, initial_soc=0.5), 2.0) == []


def test_a_gap_is_not_a_pulse_edge():
    log = logged(one_pair(), [(0, 5, 1), (1, 600, 1), (0, 200, 1), (1, 60, 1), (0, 200, 1)])

    pulses = pulses_measured_in(rows_of(log, np.r_[0:100, 700 : len(log.time_s)]), 2.0)

    assert [round(pulse.duration_s) for pulse in pulses] == [60]


def test_hppc_tests_at_two_temperatures_give_a_cell_that_a_filter_can_use():
    cell = one_pair(r0_ohm=[{"temperature_c": 0.0, "value": 0.08}, {"temperature_c": 30.0, "value": 0.03}])
    logs = [logged(cell, hppc(points), noise_v=3e-4, temperature_c=at_c) for at_c, points in ((30, 19), (0, 10))]

    fit, _ = fit_pulse_edges(logs)

    assert fit.cell.r0_ohm(0.7, [0, 30]) == pytest.approx([0.08, 0.03], rel=0.03)
    assert fit.cell.ocv_v(SOC, 0) == pytest.approx(cell.ocv_v(SOC), abs=0.002)  # also below where the cold test stopped
    load = logged(cell, random_rates(), noise_v=0.002, temperature_c=15)
    run = Estimator(fit.cell, initial_soc=0.6).run(load.time_s, load.current_a, load.voltage_v, load.temperature_c)
    assert np.abs(run["soc"] - load.soc_ref)[600:].max() < 0.015


@pytest.mark.parametrize("halves", [1, 2])
def test_a_slow_test_gives_the_ocv_though_its_charge_counts_more_than_its_discharge(halves):
    cell = one_pair()
    slow = logged(cell, [(0.05, 72_000, 120), (-0.05, 72_000, 120)][:halves])
    current_a = np.where(slow.current_a < 0, 1.07 * slow.current_a, slow.current_a)
    counted = 1 - np.cumsum(current_a * np.diff(slow.time_s, prepend=0)) / 7200
    pulse = logged(cell, [(0, 5, 1), (1, 10, 0.5), (0, 70, 0.5)])

    fit, _ = fit_pulse_edges([replace(slow, current_a=current_a, soc_ref=counted), pulse])

    assert "slow test" in fit.notes[-1]
    assert fit.cell.ocv_v(SOC) == pytest.approx(cell.ocv_v(SOC), abs=0.002)
    assert any("No pulse was measured from 0% to 100%" in warning for warning in fit.warnings)


def test_the_ocv_beyond_the_last_rest_comes_from_the_load():
    cell = one_pair()

    fit, _ = fit_pulse_edges([logged(cell, [*pulsed_discharge(14), (0.5, 2150, 5)])])

    assert fit.cell.ocv_v([0.02, 0.1, 0.2]) == pytest.approx(cell.ocv_v([0.02, 0.1, 0.2]), abs=0.003)


def test_a_few_pulses_near_full_give_a_usable_cell_and_a_warning():
    fit, measured = fit_pulse_edges([logged(one_pair(), pulsed_discharge(3, pulse_s=120))])
    as_polynomials, forms = with_polynomials(fit, 7, measured=measured)

    assert any("No OCV was measured from 0% to 90%" in warning for warning in fit.warnings)
    assert max(form.degree for form in forms) == 3  # through four rests
    assert 2.5 < as_polynomials.cell.ocv_v(0.0) < 3.8


def test_the_measured_leaf_cell(data_dir):
    fit, _ = fit_pulse_edges([read_log(data_dir / "leaf/cell_25C_HPPC.csv.gz")])

    assert fit.cell.r0_ohm(0.5) == pytest.approx(0.0016, rel=0.1)
    assert fit.logs[0].rmse_v < 0.02


@pytest.mark.parametrize(
    ("steps", "options", "message"),
    [
        (random_rates(), FitOptions(), "no steady pulse"),
        ([(0, 5, 1), (1, 600, 1), (0, 60, 1)], FitOptions(), "no OCV"),
        (pulsed_discharge(), FitOptions(rc_pairs=2), "one plain RC pair"),
        (pulsed_discharge(), FitOptions(max_tau_s=10), "one plain RC pair"),
    ],
)
def test_what_the_method_cannot_do_is_refused_with_the_cure(steps, options, message):
    with pytest.raises(InputError, match=f"{message}.*least-squares"):
        fit_pulse_edges([logged(load_cell("cell-a"), steps)], options)
