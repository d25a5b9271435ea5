"""Accuracy on measured cells. benchmarks/accuracy.py prints the whole tables."""

import numpy as np
import pytest

from bms_daemon import load_cell
from bms_daemon.identification import fit_cell
from support import measured

LG = load_cell("lg-hg2")


@pytest.fixture(scope="module")
def lg_tracks(data_dir):
    return measured.tracks_of(LG, measured.logs_in(data_dir / "lg-hg2/check"))


def test_joint_meets_its_targets_on_lg_hg2_with_honest_error_bars(lg_tracks):
    scores, warm = measured.scores(LG, "joint", lg_tracks), measured.is_warm(lg_tracks)
    np.testing.assert_array_less(scores[warm, :, 0].mean(axis=0), measured.TARGETS["warm"])
    np.testing.assert_array_less(scores[~warm, :, 0].mean(axis=0), measured.TARGETS["cold"])
    assert scores[:, :, 1].mean(axis=0).max() < 2
    assert scores[:, :, 2].mean(axis=0).min() > 85


@pytest.mark.parametrize("name", ["ekf", "aekf"])
def test_the_plain_filters_follow_warm_logs_and_survive_cold_ones(lg_tracks, name):
    scores = measured.scores(LG, name, lg_tracks)
    assert np.isfinite(scores).all()
    assert scores[measured.is_warm(lg_tracks), :2, 0].mean(axis=0).max() < 0.5


def test_the_preset_follows_room_temperature_drive_cycles_open_loop(lg_tracks):
    assert np.mean([measured.voltage_rmse_mv(LG, track) for track in lg_tracks if "25C" in track.name]) < 12


def test_a_model_of_one_hppc_follows_it_to_four_millivolts(data_dir):
    [fitted] = fit_cell(measured.logs_in(data_dir / "lg-hg2/fit", "25C_HPPC")).logs
    assert np.sqrt(np.mean((fitted.model_v - fitted.track.voltage_v)[fitted.track.soc > 0.1] ** 2)) < 0.004


def test_an_lfp_cell_fitted_with_no_options_meets_its_targets(data_dir):
    cell = fit_cell(measured.logs_in(data_dir / "a123-lfp/fit")).cell
    [scores] = measured.scores(cell, "joint", measured.tracks_of(cell, measured.logs_in(data_dir / "a123-lfp/check")))
    assert cell.model.hysteresis
    np.testing.assert_array_less(scores[:, 0], measured.TARGETS["lfp"])


def test_the_leaf_string_ends_empty_with_its_first_group_emptiest(data_dir):
    cell = fit_cell(measured.logs_in(data_dir / "leaf", "cell*")).cell
    ends = [measured.string_at_cut_off(cell, log) for log in measured.logs_in(data_dir / "leaf", "module*")]
    assert [group for group, _ in ends] == [1] * 4
    assert max(soc for _, soc in ends) < 5
