from dataclasses import replace

import numpy as np
import pytest

from bms_daemon import InputError, load_cell
from bms_daemon.identification import variants
from bms_daemon.identification.study.sensitivity import study_cell
from support.made_logs import logged, random_rates

CELL = load_cell("cell-a")


@pytest.fixture(scope="module")
def log():
    return logged(CELL, random_rates(), noise_v=0.002)


@pytest.fixture(scope="module")
def study(log):
    return study_cell(CELL, [log])


def test_counting_errs_by_what_arithmetic_says(study, log):
    ramp_rms = 1 / np.sqrt(3)
    offset_drift = 0.1 / 2.7807 * np.ptp(study.tracks[0].time_s) / 3600

    assert study.scenarios["wrong"].mean_rmse("coulomb") == pytest.approx(0.2, abs=0.01)  # it stops at empty
    assert study.disturbances["current"].mean_rmse("coulomb") == pytest.approx(offset_drift * ramp_rms, rel=0.01)
    assert study.disturbances["start"].mean_rmse("coulomb") == pytest.approx(0.4, abs=0.01)
    assert 0 < study.disturbances["noise"].mean_rmse("coulomb") < 1e-4
    assert np.isnan(study.ratio(study.disturbances["current"], "coulomb"))  # its undisturbed error is nil


def test_model_errors_show_in_voltage_as_arithmetic_says(study, log):
    drop_v = np.sqrt(np.mean((log.current_a * CELL.r0_ohm(log.soc_ref)) ** 2))

    assert study.undisturbed.voltage_rmse_v == pytest.approx([0.002], rel=0.05)
    assert study.sweeps["ocv"].cases[-1].voltage_rmse_v == pytest.approx([0.05], rel=0.01)
    assert study.sweeps["r0"].cases[-1].voltage_rmse_v == pytest.approx([drop_v], rel=0.01)


def test_a_growing_ocv_shift_moves_a_kalman_filter_ever_further(study):
    errors = [case.mean_rmse("ekf") for case in study.sweeps["ocv"].cases]

    assert errors == sorted(errors)
    assert study.ratio(study.sweeps["ocv"].cases[-1], "ekf") == errors[-1] / study.undisturbed.mean_rmse("ekf")
    assert study.regression("ekf", study.sweeps["ocv"].cases).r > 0.99
    assert study.regression("ekf", study.parameter_sets) is None  # at one temperature two of the three are the same


def test_without_soc_ref_charge_is_counted_and_the_study_says_so(study, log):
    counted = study_cell(CELL, [replace(log, soc_ref=None)], ["ekf"])

    assert counted.tracks[0].soc == pytest.approx(study.tracks[0].soc, abs=0.002)
    assert any("flatters the coulomb filter" in note for note in counted.notes)


@pytest.mark.parametrize("initial_soc", [None, 0.7])
def test_a_log_that_does_not_start_full_is_placed_by_the_model_or_the_user(initial_soc):
    log = logged(CELL, [(0, 60, 1), (0.5, 2400, 1)], initial_soc=0.7, noise_v=0.002)

    study = study_cell(CELL, [replace(log, soc_ref=None)], ["coulomb"], initial_soc)

    assert study.tracks[0].soc[0] == pytest.approx(0.7, abs=0.006)
    assert any("starts at SOC 0.70" in warning for warning in study.warnings) == (initial_soc is None)


def test_the_study_starts_where_soc_ref_does(log):
    late = np.where(log.time_s < 600, np.nan, log.soc_ref)

    assert study_cell(CELL, [replace(log, soc_ref=late)], ["coulomb"]).undisturbed.mean_rmse("coulomb") < 1e-4


def test_what_cannot_be_studied_is_refused(log):
    with pytest.raises(InputError, match="cannot be of cell-b"):
        study_cell(load_cell("cell-b"), [log])
    with pytest.raises(InputError, match="no filter is called 'ukf'"):
        study_cell(CELL, [log], ["ukf"])
    with pytest.raises(InputError, match="too little"):
        study_cell(CELL, [logged(CELL, [(0, 600, 1), (1, 30, 1)])])


@pytest.mark.parametrize("name", ["cell-a", "cell-b", "lg-hg2"])
def test_variants_change_what_they_say_in_every_form_of_parameter(name):
    cell, soc = load_cell(name), np.linspace(0, 1, 11)
    given, at_room = cell.tables.at(soc, 5.0), cell.tables.at(soc, 25.0)

    wrong = variants.miscalibrated(cell, ocv_shift_v=0.02, r0=1.5, rc_ohm=1.2, rc_farad=0.8).tables.at(soc, 5.0)
    one_temperature = variants.at_one_temperature(cell, 25.0).tables.at(soc, 5.0)
    constant = variants.constant(cell, 25.0).tables.at(soc, 5.0)

    assert wrong.ocv_v == pytest.approx(given.ocv_v + 0.02)
    assert wrong.r0_ohm == pytest.approx(1.5 * given.r0_ohm)
    assert wrong.rc_ohm == pytest.approx(1.2 * given.rc_ohm)
    assert wrong.tau_s == pytest.approx(0.96 * given.tau_s)
    assert one_temperature.r0_ohm == pytest.approx(at_room.r0_ohm)
    assert constant.ocv_v == pytest.approx(at_room.ocv_v)
    assert constant.r0_ohm == pytest.approx(np.full(11, at_room.r0_ohm[5]))
