"""Accuracy on measured cells. benchmarks/accuracy.py prints the whole tables."""

import numpy as np
import pytest

from bms_daemon import Cell, Estimator, load_cell
from bms_daemon.identification import fit_cell
from bms_daemon.logs import read_log
from bms_daemon.logs.replay import Summary, replay_in_stretches, rows_of
from support import ROOT, benchmark_set, forecasts, measured
from support.missed import missed

LG = load_cell("lg-hg2")


@pytest.fixture(scope="module")
def lg_tracks(data_dir):
    return measured.tracks_of(LG, measured.logs_in(data_dir / "lg-hg2/check"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("over", "widest"), [(0.04, 3), missed((0, 2), "0.38 with an offset; 1.42 and a sigma of 2.8 joined mid-run")]
)
def test_joint_meets_its_targets_on_lg_hg2_with_honest_error_bars(lg_tracks, over, widest):
    scores, warm = measured.scores(LG, "joint", lg_tracks), measured.is_warm(lg_tracks)
    np.testing.assert_array_less(scores[warm, :, 0].mean(axis=0) - over, measured.TARGETS["warm"])
    np.testing.assert_array_less(scores[~warm, :, 0].mean(axis=0) - over, measured.TARGETS["cold"])
    assert scores[:, :, 1].mean(axis=0).max() < widest
    assert scores[:, :, 2].mean(axis=0).min() > 85


@pytest.mark.parametrize("name", ["ekf", "aekf"])
@pytest.mark.slow
def test_the_plain_filters_follow_warm_logs_and_survive_cold_ones(lg_tracks, name):
    scores = measured.scores(LG, name, lg_tracks)
    assert np.isfinite(scores).all()
    assert scores[measured.is_warm(lg_tracks), :2, 0].mean(axis=0).max() < 0.5


def test_the_preset_follows_room_temperature_drive_cycles_open_loop(lg_tracks):
    assert np.mean([measured.voltage_rmse_mv(LG, track) for track in lg_tracks if "25C" in track.name]) < 12


@pytest.mark.slow
def test_a_model_of_one_hppc_follows_it_to_four_millivolts(data_dir):
    [fitted] = fit_cell(measured.logs_in(data_dir / "lg-hg2/fit", "25C_HPPC")).logs
    assert np.sqrt(np.mean((fitted.model_v - fitted.track.voltage_v)[fitted.track.soc > 0.1] ** 2)) < 0.004


@pytest.mark.slow
def test_an_lfp_cell_fitted_with_no_options_meets_its_targets(data_dir):
    cell = fit_cell(measured.logs_in(data_dir / "a123-lfp/fit")).cell
    [scores] = measured.scores(cell, "joint", measured.tracks_of(cell, measured.logs_in(data_dir / "a123-lfp/check")))
    assert cell.model.hysteresis
    np.testing.assert_array_less(scores[:, 0], measured.TARGETS["lfp"])


@pytest.mark.slow
def test_the_leaf_string_ends_empty_with_its_first_group_emptiest(data_dir):
    cell = fit_cell(measured.logs_in(data_dir / "leaf", "cell*")).cell
    ends = [measured.string_at_cut_off(cell, log) for log in measured.logs_in(data_dir / "leaf", "module*")]
    assert [group for group, _ in ends] == [1] * 4
    assert max(soc for _, soc in ends) < 5


@pytest.mark.parametrize(("name", "most"), [("nmc-pouch", 0.8), ("dmegc", 0.95), missed(("dmegc", 0.8), "it is 0.89")])
@pytest.mark.slow
def test_a_cell_fitted_on_few_logs_is_right_from_a_known_start_and_honest(data_dir, name, most):
    row = benchmark_set.row(benchmark_set.fitted_cell(data_dir, name), benchmark_set.check_logs(data_dir, name, "warm"))
    assert row["known"] < most
    assert row["coverage"] > 0.85
    assert 0.3 < row["nis"] < 3


@pytest.mark.parametrize(
    ("name", "group", "chemistry"),
    [("a123-26650", "sibling", "lfp"), ("dmegc", "warm", "nca"), ("dmegc", "warm", "lfp"), ("lg-hg2", "rates", "nmc")],
)
def test_a_datasheet_cell_is_honest_even_with_another_chemistry(data_dir, name, group, chemistry):
    row = benchmark_set.row(
        benchmark_set.datasheet_cell(name, chemistry=chemistry), benchmark_set.check_logs(data_dir, name, group)
    )
    assert max(row["known"], row["wrong"]) < 4.5
    assert row["coverage"] > 0.85


@pytest.mark.parametrize("reported", [3, missed(4, "one log raises nothing")])
def test_another_cells_file_is_reported_and_sigma_covers_its_error(data_dir, reported):
    outcomes = [
        benchmark_set.outcome(LG, log, "known") for log in benchmark_set.check_logs(data_dir, "panasonic", "warm")
    ]
    assert [each.alerts for each in outcomes if each.alerts] == [["model_mismatch"]] * reported
    assert np.mean([each.inside for each in outcomes]) > 0.85


@pytest.mark.parametrize("most", [1.7, missed(0.8, "it is 1.62")])
def test_a_file_that_an_earlier_release_fitted_is_honest(data_dir, most):
    row = benchmark_set.row(
        load_cell(ROOT / "tests/released/fc8f555/fitted-cell.toml"), benchmark_set.check_logs(data_dir, "dmegc", "warm")
    )
    assert row["known"] < most
    assert row["coverage"] > 0.85


@pytest.mark.parametrize(("chamber", "most"), [("10C", 0.03), ("0C", 0.08), ("n20C", 0.2)])
def test_the_time_to_cutoff_half_way_through_a_steady_discharge(data_dir, chamber, most):
    [log] = measured.logs_in(data_dir / "lg-hg2/days", f"{chamber}_rates")
    assert forecasts.cutoff_errors(LG, log) == pytest.approx([0, 0], abs=most)


@pytest.mark.slow
def test_the_time_to_cutoff_follows_a_cell_through_its_life(data_dir):
    assert np.mean(np.abs(forecasts.ageing_errors(data_dir)) < 0.05) > 0.9


def test_the_current_limit_foretells_which_pulses_reach_the_cutoff(data_dir):
    logs = measured.logs_in(data_dir / "lg-hg2/fit", "n*HPPC")
    reached, above = np.array([pulse for log in logs for pulse in forecasts.pulses_foretold(LG, log)]).T
    assert above[reached].mean() >= 0.9
    assert above[~reached].mean() <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("largest_step", [0.0125, missed(0.01, "one step is 0.012, while sigma is 0.08")])
def test_a_car_pack_replays_from_a_datasheet_through_gaps_and_impossible_readings(data_dir, largest_step):
    log = rows_of(read_log(data_dir / "car-pack/32C_field.csv.gz"), slice(7000, 14_000))
    cell = Cell(name="car", chemistry="nmc", capacity_ah=112.0, empty_v=3.0, full_v=4.2)
    summary = Summary()
    soc = np.concatenate([run["soc"] for _, run in replay_in_stretches(log, Estimator(cell, cells=96), summary)])
    assert (summary.gaps, summary.alerts) == (2, [])  # two more holes lie in a rest, and in 31 s of a held voltage
    assert np.abs(np.diff(soc))[300:].max() < largest_step


def test_lead_acid_is_within_about_a_point(data_dir):
    cell = fit_cell(measured.logs_in(data_dir / "lead-acid/fit")).cell
    errors = [
        forecasts.replayed_whole(cell, log)["soc"] - log.soc_ref
        for log in measured.logs_in(data_dir / "lead-acid/check")
    ]
    np.testing.assert_array_less([np.sqrt(np.mean(error**2)) for error in errors], [0.0072, 0.011])


@pytest.mark.slow
def test_the_time_to_cutoff_through_the_middle_of_a_drive_cycle(data_dir):
    errors = [forecasts.drive_cycle_errors(LG, log) for log in forecasts.warm_drive_cycles(data_dir)]
    errors = [each for each in errors if len(each)]
    assert len(errors) == 6
    assert all(np.isfinite(each).all() for each in errors)
    assert np.mean([np.mean(np.abs(each) < 0.2) for each in errors]) >= 0.9
