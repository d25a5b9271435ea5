from dataclasses import replace

import numpy as np
import pytest

from bms_daemon import Cell, Estimator, InputError, load_cell
from bms_daemon.estimation import simulate
from bms_daemon.identification import FitOptions, fit_cell
from bms_daemon.identification.fit.design import temperature_knots
from bms_daemon.identification.fit.summary import vouched_for
from support.made_logs import drive, made_log, pulses, replayed, rms

OCV = {"polynomial": [2.993, 3.235, -6.464, 7.246, -2.836]}


def plain_cell(**model):
    model = {"ocv_v": OCV, "r0_ohm": 0.03, "rc": [{"r_ohm": 0.02, "tau_s": 8}, {"r_ohm": 0.015, "tau_s": 150}]} | model
    return Cell.model_validate({"name": "plain", "capacity_ah": 2.5, "empty_v": 2.9, "full_v": 4.2, "model": model})


def miss_v(fitted, plant, temperature_c=25.0):
    """The fitted cell's error under a load that it has not seen."""
    log = made_log(plant, drive(plant, 6000, seed=9), noise_v=0.0, temperature_c=temperature_c)
    return rms(simulate(fitted, log.time_s, log.current_a, temperature_c)[1] - log.voltage_v)


def taus_s(cell):
    return cell.tables.at(0.5).tau_s


@pytest.fixture(scope="module")
def pulsed():
    return made_log(plain_cell(), pulses(plain_cell(), 10), dt_s=2.0, noise_v=0.001)


def test_a_plain_cell_comes_back_plain_and_ready_to_use(pulsed):
    fit = fit_cell([pulsed])
    circuit = fit.cell.tables.at(0.5)
    assert (fit.cell.model.hysteresis, fit.cell.model.rc[0].saturation_a) == (None, None)
    assert fit.cell.capacity_ah == pytest.approx(2.5, rel=1e-3)
    assert circuit.tau_s == pytest.approx([8, 150], rel=0.1)
    assert [circuit.r0_ohm, *circuit.rc_ohm] == pytest.approx([0.03, 0.02, 0.015], rel=0.1)
    assert fit.logs[0].rmse_v < 0.0015
    assert [warning.split(":")[0] for warning in fit.warnings] == [
        "All data is near 25 degC",
        "There is next to no charging",
        "The logs never show the charge voltage",
    ]
    assert "0 to 100 % SOC, crossed 1 time(s), at 25 degC, and for a lasting discharge of 2.5 A" in vouched_for(fit)
    log = made_log(plain_cell(), drive(plain_cell(), 3000), 0.8)
    assert rms((replayed(Estimator(fit.cell), log)["soc"] - log.soc_ref)[300:]) < 0.005


@pytest.mark.parametrize("name", ["cell-a", "lg-hg2"])
@pytest.mark.slow
def test_procedure_logs_without_soc_ref_recover_the_cell(name):
    cell = load_cell(name)
    one_c = cell.capacity_ah
    # The taper stands in for a hold at constant voltage.
    taper = [(720, -one_c / 4), (1440, -one_c / 8), (1440, -one_c / 20), (2700, -one_c / 25), (3600, 0)]
    point = [(30, one_c), (40, 0), (10, -0.75 * one_c), (472, one_c / 3), (1800, 0)]
    logs = [
        made_log(cell, [(4860, -one_c / 3), *taper, (10_200, one_c / 3), (3600, 0)], 0.4, 10.0, 0.001, seed=1),
        made_log(cell, [(90_000, one_c / 25), (7200, 0), (90_000, -one_c / 25)], 1.0, 60.0, 0.001, seed=2),
        made_log(cell, [(2700, -one_c / 3), *taper, *point * 19], 0.6, 1.0, 0.001, seed=3),
    ]
    fit = fit_cell([replace(log, soc_ref=None) for log in logs])
    assert fit.cell.capacity_ah == pytest.approx(one_c, rel=0.005)
    assert miss_v(fit.cell, cell) < 0.005
    assert sum("counted from a full cell" in note for note in fit.notes) == 3


def test_temperature_hysteresis_and_saturation_are_found_where_they_exist():
    plant = plain_cell(
        r0_ohm=[{"temperature_c": 0, "value": 0.08}, {"temperature_c": 15, "value": 0.04}],
        rc=[{"r_ohm": 0.04, "tau_s": 5, "saturation_a": 1.5}],
        hysteresis={"voltage_v": 0.015, "rate": 40},
    )
    steps = [*drive(plant, 6800), (900, 0), (6800, -1.25)]
    cell = fit_cell(
        [made_log(plant, steps, dt_s=2.0, temperature_c=at_c) for at_c in (0.0, 15.0)], FitOptions(rc_pairs=1)
    ).cell
    assert cell.r0_ohm(0.5, [0, 15]) == pytest.approx([0.08, 0.04], rel=0.05)
    assert cell.tables.at(0.5, 5).hysteresis_v == pytest.approx(0.015, rel=0.2)
    assert cell.tables.at(0.5, 5).saturation_a == pytest.approx([1.5], rel=0.2)
    assert miss_v(cell, plant, 7.0) < 0.003


def test_each_chamber_temperature_gets_a_knot_and_a_wide_space_one_more():
    held_c = [np.full(9, at_c) for at_c in (0.0, 0.6, 5.0, 10.0, 40.0)]
    assert temperature_knots(held_c).tolist() == [0, 5, 10, 25, 40]


def test_constraints_on_the_pairs_hold(pulsed):
    plain = {"hysteresis": False, "saturation": False}
    bounded = FitOptions(rc_pairs=2, min_tau_s=12, max_tau_s=400, min_tau_ratio=30, max_resistance_ratio=0.3, **plain)
    cell = fit_cell([pulsed], bounded).cell
    (fast_s, slow_s), rc_ohm = taus_s(cell), cell.tables.at(np.linspace(0, 1, 21)).rc_ohm
    assert fast_s >= 12
    assert 29.9 * fast_s <= slow_s <= 400
    assert (rc_ohm[:, 1] <= 0.3005 * rc_ohm[:, 0]).all()
    assert taus_s(fit_cell([pulsed], FitOptions(time_constants_s=(100, 10), **plain)).cell) == pytest.approx([10, 100])
    assert fit_cell([pulsed], FitOptions(rc_pairs=0, **plain)).cell.model.rc == ()


def test_a_slow_test_alone_gives_usual_resistances_and_error_bars_to_match():
    plant = plain_cell(hysteresis={"voltage_v": 0.02, "rate": 40})
    fit = fit_cell([made_log(plant, [(72_000, 0.125), (72_000, -0.125)], dt_s=60.0)])
    circuit, log = fit.cell.tables.at(0.5), made_log(plant, drive(plant, 5000))
    run = replayed(Estimator(fit.cell), log)
    assert "little more than a guess" in " ".join(fit.warnings)
    assert circuit.r0_ohm + circuit.rc_ohm.sum() == pytest.approx(0.025 * 4.2 / 2.5, rel=0.2)
    assert circuit.hysteresis_v == pytest.approx(0.02, abs=0.005)
    assert np.mean(np.abs(run["soc"] - log.soc_ref) < 2 * run["soc_sigma"]) > 0.9


def test_one_short_discharge_gives_a_cell_and_says_what_it_cannot_know():
    fit = fit_cell([made_log(plain_cell(), [(1500, 2.5)], dt_s=10.0)])
    warnings = " ".join(fit.warnings)
    assert "No data from 0% to 58% SOC" in warnings
    assert "cannot be told apart" in warnings
    assert "No rest" in warnings
    assert (np.diff(fit.cell.ocv_v(np.linspace(0, 1, 101))) > 0).all()
    assert fit.cell.limits.min_cell_v > fit.logs[0].track.voltage_v.min() - 0.06
    assert fit.cell.tables.at(0.1).error_v > 10 * fit.cell.tables.at(0.8).error_v


@pytest.mark.parametrize(
    "options",
    [
        {"rc_pairs": 5},
        {"rc_pairs": 1, "time_constants_s": (1, 10)},
        {"capacity_ah": float("nan")},
        {"initial_soc": 80},
        {"min_tau_ratio": 0.5},
        {"rc_pairs": 3, "min_tau_s": 10, "max_tau_s": 20},
    ],
)
def test_impossible_options_are_refused(options):
    with pytest.raises(InputError):
        FitOptions(**options)
