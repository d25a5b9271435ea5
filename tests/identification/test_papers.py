"""The published figures and claims that docs/papers.md lists. With `-s` each test prints what it measured."""

import numpy as np
import pytest

from bms_daemon import Cell, Estimator, load_cell
from bms_daemon.identification import FitOptions, fit_cell
from bms_daemon.identification.fit.classical.polynomial_form import with_polynomials
from bms_daemon.identification.fit.classical.polynomials import fit_rising
from bms_daemon.identification.fit.classical.pulse_edges import fit_pulse_edges
from bms_daemon.identification.study.sensitivity import study_cell
from bms_daemon.identification.study.tables import disturbances_table, regression_table
from bms_daemon.logs import Log, read_log
from support.made_logs import logged, pulsed_discharge, pulses_measured_in, random_rates

A_SOC = np.array(
    [1, .965, .923, .836, .736, .655, .571, .532, .491, .439, .381, .34, .298, .243, .198, .152, .109, .053]
)  # fmt: skip
A_OCV_V = np.array(
    [4.2, 4.15, 4.1, 4.02, 3.95, 3.87, 3.82, 3.79, 3.78, 3.75, 3.72, 3.7, 3.68, 3.65, 3.61, 3.49, 3.38, 3.05]
)
C_OCV = {
    0: [3.074, 2.965, -6.221, 7.288, -2.953],
    10: [3.005, 3.27, -6.744, 7.679, -3.061],
    20: [3.05, 3.056, -6.308, 7.279, -2.913],
    30: [2.993, 3.235, -6.464, 7.246, -2.836],
    40: [2.995, 3.177, -6.26, 7, -2.736],
    50: [2.98, 3.275, -6.515, 7.31, -2.88],
}
# The papers give variances a step; at 1 Hz their roots are our settings.
A_EKF = {
    "initial_soc_sigma": 1e-4,
    "initial_rc_sigma_v": 1e-4,
    "soc_noise": 1e-3,
    "rc_noise_v": 1e-3,
    "voltage_sigma_v": 100.0,
}
B_EKF = {"initial_rc_sigma_v": 0.87**0.5, "soc_noise": 1.62**0.5, "rc_noise_v": 1.98**0.5, "voltage_sigma_v": 0.99**0.5}
B_AEKF = B_EKF | {
    "soc_noise": 1e-6 * B_EKF["soc_noise"],
    "rc_noise_v": 1e-6 * B_EKF["rc_noise_v"],
    "noise_ceiling": 1e6,
}
C_EKF = {"initial_rc_sigma_v": 0.001**0.5, "soc_noise": 0.1, "rc_noise_v": 0.01, "voltage_sigma_v": 0.001**0.5}
B_COMPARISONS = ("start", "noise", "parameters")
MIDDLE_SOC = np.linspace(0.1, 0.9, 9)


def worst_errors(fitted, true):
    """The largest error of each parameter from 10 to 90 % SOC: in volts for the OCV, else as a share."""
    found, expected = fitted.tables.at(MIDDLE_SOC), true.tables.at(MIDDLE_SOC)
    errors = {"ocv_v": np.abs(found.ocv_v - expected.ocv_v).max()}
    for name in ("r0_ohm", "rc_ohm", "tau_s"):
        errors[name] = np.abs(getattr(found, name) / getattr(expected, name) - 1).max(axis=0)
    print(errors)
    return errors


def test_the_ocv_points_of_a_give_its_coefficients():
    fitted = fit_rising(A_SOC, A_OCV_V, 5)

    print(fitted)
    assert np.round(fitted.coefficients, 2).tolist() == [2.61, 10.33, -38.71, 70.74, -60.6, 19.84]
    assert fitted.r_squared > 0.998


def test_the_pulse_example_of_a_gives_its_parameters():
    time_s = np.arange(13_001) / 10
    loaded = (time_s > 10) & (time_s <= 610)
    under_load_v = 3.419 + (3.6 - 3.419) * np.exp(-(time_s - 10) / 50)
    relaxing_v = 3.873 - (3.873 - 3.767) * np.exp(-(time_s - 610) / 50)
    voltage_v = np.select([time_s <= 10, loaded], [3.95, under_load_v], relaxing_v)

    [pulse] = pulses_measured_in(Log("example", time_s, 1.8 * loaded, voltage_v), capacity_ah=1.83)

    print(pulse, pulse.tau_s / pulse.r1_ohm)
    assert (round(pulse.r0_ohm, 3), round(pulse.r1_ohm, 3)) == (0.194, 0.059)
    assert pulse.tau_s == pytest.approx(50, abs=0.01)
    assert round(pulse.tau_s / round(pulse.r1_ohm, 3)) == 847  # the paper divides by the rounded R1


def test_pulse_edges_recover_cell_a_within_its_published_voltage_error():
    cell = load_cell("cell-a")

    fit, measured = fit_pulse_edges([logged(cell, pulsed_discharge(), noise_v=0.001)])
    as_polynomials, _ = with_polynomials(fit, 5, measured=measured)

    errors = worst_errors(fit.cell, cell)
    print(fit.logs[0].rmse_v, as_polynomials.logs[0].rmse_v, as_polynomials.cell.model.ocv_v)
    assert errors["ocv_v"] < 0.001
    assert errors["r0_ohm"] < 0.02
    assert errors["rc_ohm"] < 0.08
    assert errors["tau_s"] < 0.05
    assert max(fit.logs[0].rmse_v, as_polynomials.logs[0].rmse_v) < 0.0074
    assert as_polynomials.cell.model.ocv_v[0].polynomial == pytest.approx(cell.model.ocv_v[0].polynomial, rel=0.01)


def test_with_the_noise_of_a_a_wrong_start_is_not_mended_but_with_ours_it_is():
    cell = load_cell("cell-a")
    log = logged(cell, [(0, 10, 1), *[(1, 180, 1), (0, 600, 1)] * 9], noise_v=0.002)

    def errors(cell, initial_soc):
        run = Estimator(cell, "ekf", initial_soc=initial_soc).run(log.time_s, log.current_a, log.voltage_v)
        return np.abs(run["soc"] - log.soc_ref)

    as_published = cell.replace(filters={"ekf": A_EKF})
    right_rmse = np.sqrt(np.mean(errors(as_published, 1.0) ** 2))
    published_error, our_error = errors(as_published, 0.5)[-1], errors(cell, 0.5)[600:].max()

    print(100 * right_rmse, 100 * published_error, 100 * our_error)
    assert right_rmse < 0.000798
    assert published_error > 0.2
    assert our_error < 0.05


def test_least_squares_recovers_module_b_under_its_own_constraint():
    cell = load_cell("cell-b")
    log = logged(cell, [(0, 10, 1), *[(1, 360, 1), (0, 100, 1), (0, 8 * 3600, 60)] * 10], noise_v=0.002)

    fit = fit_cell([log], FitOptions(rc_pairs=2, max_resistance_ratio=0.5))

    errors = worst_errors(fit.cell, cell)
    print(fit.logs[0].rmse_v / log.voltage_v.mean())
    assert errors["ocv_v"] < 0.012
    assert errors["r0_ohm"] < 0.02
    assert np.all(errors["rc_ohm"] < [0.02, 0.1])
    assert np.all(errors["tau_s"] < [0.02, 0.1])
    assert fit.logs[0].rmse_v < 0.0031 * log.voltage_v.mean()


def aekf_over_ekf(cell):
    study = study_cell(cell, [logged(cell, random_rates(), noise_v=0.01)], ["aekf", "ekf"])
    cases = [study.disturbances[name] for name in B_COMPARISONS]
    print([(case.label, 100 * case.mean_rmse("aekf"), 100 * case.mean_rmse("ekf")) for case in cases])
    return np.array([case.mean_rmse("aekf") / case.mean_rmse("ekf") for case in cases])


def test_aekf_wins_the_three_comparisons_of_b_against_an_ekf_with_its_noise():
    cell = load_cell("cell-b").replace(filters={"ekf": B_EKF, "aekf": B_AEKF})

    assert np.all(aekf_over_ekf(cell) < 0.5)


def test_aekf_has_no_such_lead_over_an_ekf_with_fitting_noise():
    assert np.all(aekf_over_ekf(load_cell("cell-b")) > 0.8)


def cell_c():
    """Its resistances are not published; these are typical of an 18650 cell, and halve every 30 degrees."""

    def resistance(at_25_c_ohm):
        shapes = {at_c: at_25_c_ohm * 2 ** ((25 - at_c) / 30) * np.array([1.6, -2.0, 1.6]) for at_c in C_OCV}
        return [{"temperature_c": at_c, "polynomial": shape.tolist()} for at_c, shape in shapes.items()]

    capacity_ah = np.polynomial.Polynomial([2.321, 1.376e-4, 3.996e-4, -7.052e-6])
    model = {
        "ocv_v": [{"temperature_c": at_c, "polynomial": powers} for at_c, powers in C_OCV.items()],
        "r0_ohm": resistance(0.03),
        "rc": [{"r_ohm": resistance(0.02), "tau_s": 30.0}],
        "relative_capacity": [{"temperature_c": at_c, "value": float(capacity_ah(at_c)) / 2.5} for at_c in C_OCV],
        "discharge_efficiency": 0.98,
    }
    return Cell.model_validate({"name": "c", "capacity_ah": 2.5, "empty_v": 2.75, "full_v": 4.2, "model": model})


def ekf_study(cell, logs):
    study = study_cell(cell, logs, ["ekf"])
    print(disturbances_table(study), regression_table(study), sep="\n")
    rmse = {name: sweep.cases[-1].mean_rmse("ekf") for name, sweep in study.sweeps.items()}
    rmse |= {name: study.disturbances[name].mean_rmse("ekf") for name in ("voltage", "current")}
    return rmse, study.regression("ekf", study.parameter_sets)


def test_both_findings_of_c_hold_for_its_filter_under_a_gentle_load():
    cell = cell_c()
    steps = [(0.4 * rate, seconds, period) for rate, seconds, period in random_rates(9 * 1372)]  # as long as its own
    logs = [logged(cell, steps, noise_v=0.002, temperature_c=at_c) for at_c in C_OCV]

    rmse, line = ekf_study(cell.replace(filters={"ekf": C_EKF}), logs)

    assert max(rmse, key=rmse.get) == "ocv"
    assert rmse["voltage"] > rmse["current"]
    assert line.r > 0.95
    assert line.slope == pytest.approx(0.933, abs=0.1)


@pytest.fixture(scope="module")
def hard_measured_logs(data_dir):
    return [read_log(data_dir / f"lg-hg2/check/{at_c}C_US06.csv.gz") for at_c in (0, 10, 25, 40)]


def test_under_a_hard_measured_load_r0_outweighs_the_ocv(hard_measured_logs):
    rmse, _ = ekf_study(load_cell("lg-hg2").replace(filters={"ekf": C_EKF}), hard_measured_logs)

    assert rmse["r0"] > rmse["ocv"]


def test_for_an_ekf_that_trusts_its_count_current_offset_is_the_worse_one_but_the_regression_holds(hard_measured_logs):
    counting = {"soc_noise": 2e-5, "voltage_sigma_v": 0.03}

    rmse, line = ekf_study(load_cell("lg-hg2").replace(filters={"ekf": counting}), hard_measured_logs)

    assert rmse["current"] > rmse["voltage"]
    assert line.r > 0.9
