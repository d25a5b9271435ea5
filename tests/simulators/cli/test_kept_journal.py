"""`bms-sim run --state-dir`."""

import csv
import time

import pytest

from bms_daemon.journal.simulated import mark_as_simulated
from bms_daemon.rig.config import load_config
from bms_daemon.rig.service import Rig
from bms_drivers import InputError
from bms_simulators.bench.session import Session
from bms_simulators.scenarios.scenario import Scenario
from support import run


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text('rig = "lab"\n[channels.cell1]\ncell = "lg-hg2"\ndevice = { profile = "simulator" }\n')
    return path


@pytest.mark.slow
def test_a_fast_run_is_exported_with_stamps_in_simulated_time(tmp_path, config):
    kept, out, started_s = tmp_path / "kept", tmp_path / "out.csv", time.time()
    result = run("bms-sim", "run", config, "--speed", 1e5, "--duration", 100, "--mqtt-port", 0, "--state-dir", kept)
    assert result.returncode == 0, result.stderr
    run("bms-daemon", "export", config, "--journal", kept / "journal.sqlite3", "--channel", "cell1", "--out", out)
    rows = list(csv.DictReader(out.read_text().splitlines()))
    stamps_s = [float(row["time_unix_s"]) for row in rows]
    assert len(rows) >= 100
    assert stamps_s[-1] - stamps_s[0] == pytest.approx(len(rows) - 1, abs=0.1)
    assert started_s <= stamps_s[0] <= time.time()
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize("name", ["state", "other/../state", "used", "used/journal.sqlite3"])
def test_a_folder_that_may_be_a_real_rigs_is_refused(tmp_path, config, name):
    (tmp_path / "used").mkdir()
    (tmp_path / "used/journal.sqlite3").touch()
    before = set(tmp_path.rglob("*"))
    with pytest.raises(InputError, match="Name a"):
        Session(load_config(config), Scenario(), state_dir=tmp_path / name)
    assert set(tmp_path.rglob("*")) == before


async def test_a_real_rig_refuses_the_folder_of_a_simulated_run(tmp_path, config):
    mark_as_simulated(tmp_path / "state")
    config.write_text(config.read_text().replace('"simulator"', f'"sim-modbus", port = "{tmp_path}/absent"'))
    with pytest.raises(InputError, match="holds a simulated run"):
        await Rig(load_config(config), use_broker=False).__aenter__()
