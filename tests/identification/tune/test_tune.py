import numpy as np
import pytest

from bms_daemon import InputError, load_cell
from bms_daemon.cell import save_cell
from bms_daemon.identification import tune_cell
from support import run
from support.made_logs import aged, drive, made_log

# Its ekf all but ignores the voltage.
CELL = load_cell("cell-b").replace(filters={"ekf": {"soc_noise": 1e-5, "voltage_sigma_v": 3.0}})


@pytest.fixture(scope="module")
def log():
    return made_log(aged(CELL, resistance=1.1), drive(CELL, 5000), dt_s=10.0, noise_v=0.02)


def test_tuning_lowers_the_error_and_touches_only_the_filters_named(log):
    tuning = tune_cell(CELL, [log], ["ekf"], generations=4)
    assert sum(tuning.after["ekf"].values()) < 0.6 * sum(tuning.before["ekf"].values())
    assert tuning.cell.replace(filters=CELL.filters) == CELL
    assert tuning.cell.filters.joint == CELL.filters.joint


def test_the_seed_decides_the_result(log):
    first, again, other = (tune_cell(CELL, [log], ["ekf"], seed, generations=1).cell for seed in (1, 1, 2))
    assert first == again != other


def test_coulomb_has_nothing_to_tune(log):
    with pytest.raises(InputError, match="no noise to tune"):
        tune_cell(CELL, [log], ["coulomb"])


@pytest.mark.slow
def test_the_command_tunes_every_kalman_filter_and_spares_its_input(log, tmp_path):
    table = np.column_stack([log.time_s, log.current_a, log.voltage_v, log.soc_ref])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="time_s,current_a,voltage_v,soc_ref", comments="")
    save_cell(CELL, tmp_path / "in.toml")
    command = ["tune", "log.csv", "--cell", "in.toml", "--generations", 1, "--out"]
    refused, done = (run("bms-daemon", *command, out, cwd=tmp_path) for out in ("in.toml", "out.toml"))
    assert (refused.returncode, done.returncode) == (2, 0), done.stderr
    assert all(f"\n{name} after" in done.stdout for name in ("joint", "aekf", "ekf"))
    assert load_cell(tmp_path / "in.toml") == CELL
    assert load_cell(tmp_path / "out.toml").filters.ekf != CELL.filters.ekf
