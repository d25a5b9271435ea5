import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from bms_daemon import Estimator, load_cell
from bms_daemon.estimation import FILTERS
from bms_daemon.estimation.kernel.bank import WINDOW_S
from bms_daemon.estimation.tuning import TUNED
from support.made_logs import aged, drive, load, made_log, pulses, replayed, rms

NOISE = {"initial_rc_sigma_v": 0.01, "soc_noise": 1e-4, "rc_noise_v": 1e-3, "voltage_sigma_v": 0.01}


def slopes(function, x):
    """The Jacobian by central differences, with a step far inside one interval of the tables."""
    return np.column_stack([(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(len(x))])


@pytest.mark.parametrize("name", ["cell-a", "cell-b", "lg-hg2"])
def test_ekf_agrees_with_filterpy_given_jacobians_by_finite_differences(name):
    cell = load_cell(name)
    cell = cell.replace(filters={"ekf": NOISE}, model=dict(cell.model) | {"hysteresis": None})
    tables, pairs, rng = cell.tables, len(cell.model.rc), np.random.default_rng(1)
    log = made_log(cell, drive(cell, 120), initial_soc=0.7, temperature_c=5.0)
    time_s = np.cumsum(rng.uniform(0.2, 2.0, len(log.time_s)))

    def moved(x):
        soc = x[0] - current_a * dt_s / (3600 * cell.capacity_ah)
        circuit = tables.at(soc, 5.0)
        decay = np.exp(-dt_s / circuit.tau_s)
        return np.r_[soc, decay * x[1:] + (1 - decay) * circuit.settled_rc_v(current_a)]

    def voltage(x):
        circuit = tables.at(x[0], 5.0)
        return np.array([circuit.ocv_v - circuit.r0_ohm * current_a - x[1:].sum()])

    peer = ExtendedKalmanFilter(dim_x=1 + pairs, dim_z=1)
    peer.x, peer.P = np.r_[0.6812, np.zeros(pairs)], np.diag([0.02**2] + [0.01**2] * pairs)
    peer.predict_x = lambda _: setattr(peer, "x", moved(peer.x))
    ours = Estimator(cell, "ekf", initial_soc=0.6812, initial_soc_sigma=0.02)
    for row, (current_a, voltage_v) in enumerate(zip(log.current_a, log.voltage_v, strict=True)):
        dt_s = time_s[row] - time_s[row - 1] if row else 1.0
        if row:
            peer.F, peer.Q = slopes(moved, peer.x), dt_s * np.diag([1e-4**2] + [1e-3**2] * pairs)
            peer.predict()
        peer.update(np.array([voltage_v]), lambda x: slopes(voltage, x), voltage, R=0.01**2 / min(dt_s, 1))
        estimate = ours.step(time_s[row], current_a, voltage_v, 5.0)
        assert estimate.soc == pytest.approx(peer.x[0], abs=1e-9)
        assert estimate.soc_sigma == pytest.approx(np.sqrt(peer.P[0, 0]), abs=1e-9)
        assert estimate.innovation_v == pytest.approx(peer.y[0], abs=1e-8)


@pytest.mark.parametrize("name", ["ekf", "aekf", "joint"])
@pytest.mark.parametrize("start", [0.1, 0.3, 0.5, 0.7, 0.9])
@pytest.mark.parametrize("first_row", [0, 1], ids=["at rest", "under load"])
def test_a_wrong_start_on_cell_a_is_mended_in_ten_minutes(name, start, first_row):
    cell = load_cell("cell-a")
    log = made_log(cell, pulses(cell))
    columns = (log.time_s[first_row:], log.current_a[first_row:], log.voltage_v[first_row:])
    error = Estimator(cell, name, initial_soc=start).run(*columns)["soc"] - log.soc_ref[first_row:]
    assert np.abs(error[600:]).max() < 0.01


@pytest.mark.parametrize("name", ["ekf", "aekf"])
def test_a_right_start_on_cell_a_reaches_the_published_rmse(name):
    cell = load_cell("cell-a")
    log = made_log(cell, pulses(cell))
    assert rms(replayed(Estimator(cell, name, initial_soc=1.0), log)["soc"] - log.soc_ref) < 0.000798


def test_aekf_raises_its_noise_to_follow_a_cell_that_has_faded():
    trusting = {"soc_noise": 1e-5, "rc_error": 0.1, "voltage_error": 1.0}
    cell = load_cell("cell-b").replace(filters={"ekf": trusting, "aekf": trusting})
    log = made_log(aged(cell, capacity=0.85), drive(cell, 5000))
    ekf, aekf = (
        rms(replayed(Estimator(cell, name, 1, 1.0, 0.01), log)["soc"] - log.soc_ref) for name in ("ekf", "aekf")
    )
    assert aekf < 0.85 * ekf


@pytest.mark.parametrize("name", FILTERS)
def test_one_ampere_for_six_minutes_takes_a_tenth_of_an_ampere_hour(name):
    cell = load_cell("cell-a").replace(capacity_ah=1.0)
    run = Estimator(cell, name, initial_soc=0.9).run(*load([(360, 1.0)]), None)
    assert run["soc"][-1] == pytest.approx(0.8, abs=1e-12)


@pytest.mark.parametrize("name", ["ekf", "aekf", "joint"])
def test_covariance_does_not_collapse_under_an_all_but_exact_voltage(name):
    exact = {"soc_noise": 0.0, "voltage_sigma_v": 1e-17**0.5}
    unerring = {key: 0.0 for key in load_cell("cell-a").filters.joint.model_dump() if not key.endswith(("_s", "_soc"))}
    cell = load_cell("cell-a").replace(
        empty_v=3.0,
        model={"ocv_v": {"polynomial": [3.0, 1.0]}, "r0_ohm": 0.0, "error_v": 1e-17**0.5},
        filters={"ekf": exact, "aekf": exact, "joint": unerring | {"initial_soc_sigma": 0.1, "white_error": 1.0}},
    )
    no_error = {name: 0.0 for name in TUNED._fields if name.startswith(("doubted", "ocv_", "adaptive", "bend"))}
    tuning = TUNED._replace(**no_error, white_error_factor=WINDOW_S**0.5)
    time_s = WINDOW_S * np.arange(5.0) if name == "joint" else np.arange(4.0)  # its first sample only opens a window
    # With H = 1, P is 1e13 times R: (1 - K H) P would have lost all but three digits.
    run = Estimator(cell, name, initial_soc=0.5, initial_soc_sigma=0.01, tuning=tuning).run(time_s, 0.0, 3.5)
    assert run["soc_sigma"][-4:] ** 2 == pytest.approx(1e-17 / np.arange(1, 5), rel=1e-9, abs=0)


@pytest.mark.parametrize("name", ["ekf", "aekf", "joint"])
def test_certainty_does_not_grow_with_the_poll_rate(name):
    cell = load_cell("lg-hg2")
    logs = [made_log(cell, drive(cell, 600), 0.8, dt_s) for dt_s in (1.0, 0.02)]
    slow, fast = (replayed(Estimator(cell, name), log)["soc_sigma"][-1] for log in logs)
    assert fast == pytest.approx(slow, rel=0.15)
