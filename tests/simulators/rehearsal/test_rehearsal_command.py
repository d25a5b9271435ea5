"""`bms-sim run --procedure` and `--until-done`."""

import csv
import os
import re
import signal
import subprocess

import pytest

from bms_daemon.core.errors import RunError
from bms_daemon.rig.config import load_config
from bms_drivers import InputError
from bms_simulators.rehearsal.preparing import with_procedure
from bms_simulators.rehearsal.rehearsal import Rehearsal
from bms_simulators.scenarios.scenario import Scenario
from support import ROOT, run, started, wait_until

RIG = """
rig = "lab"
mqtt = { host = "127.0.0.1", port = 1, username = "lab", password_file = "absent" }
[channels.cell1]
cell = "lg-hg2"
period_s = 10
control = true
procedure = ["Rest for 1000 days"]
procedures.short = ["Discharge at 3 A for 10 minutes", "Rest for 1 minute"]
device = { profile = "sim-modbus", port = "/dev/ttyUSB0" }
[channels.watched]
cell = "lg-hg2"
period_s = 10
device = { profile = "simulator" }
"""


@pytest.fixture
def config(tmp_path):
    (path := tmp_path / "rig.toml").write_text(RIG)
    return path


@pytest.mark.slow
def test_a_kept_rehearsal_gives_its_results(config, tmp_path):
    kept = tmp_path / "kept"
    played = run("bms-sim", "run", config, "--procedure", "short", "--until-done", "--state-dir", kept)
    assert (played.returncode, played.stderr) == (0, "")
    assert re.search(r"It takes 11 min \d+ s on the real rig", played.stdout)
    test = re.search(r"its test is called (\S+)\.", played.stdout)[1]
    options = "--journal", kept / "journal.sqlite3", "--test", test, "--out-dir", tmp_path / "out"
    assert run("bms-daemon", "results", config, *options).returncode == 0
    (steps,) = (tmp_path / "out").glob("*.steps.csv")
    rows = csv.DictReader(steps.read_text().splitlines())
    assert sum(float(row["discharge_ah"]) for row in rows) == pytest.approx(0.5, abs=0.002)


@pytest.mark.slow
def test_a_trip_gives_status_1(config, tmp_path):
    (scenario := tmp_path / "hot.toml").write_text('[[faults]]\nkind = "overheating"\nat_s = 60\nchannel = "cell1"')
    played = run("bms-sim", "run", config, "--until-done", "--scenario", scenario)
    assert played.returncode == 1 and played.stderr.endswith("error: cell1 trips.\n")
    assert re.search('cell1: TRIPS after .* "Rest for 1000 days": .*max_temperature_c', played.stdout)


@pytest.mark.slow
def test_ctrl_c_says_how_far_it_came_and_leaves_no_journal(config, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ | {"TMPDIR": str(scratch)}}
    with started("bms-sim", "run", config, "--until-done", **pipes) as process:
        wait_until(lambda: any(each.stat().st_size > 300e3 for each in scratch.glob("*/journal.sqlite3*")), 90)
        process.send_signal(signal.SIGINT)
        out, errors = process.communicate(timeout=30)
    assert process.returncode == 0 and f"The journal is in {scratch}" in errors
    assert "It did not finish: it was interrupted after" in out
    assert list(scratch.iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "said"), [(["--until-done"], "short is done"), (["--speed", 1e5, "--duration", 700], "cell1: 7")]
)
def test_a_procedure_is_published_at_a_broker_that_is_named(config, options, said):
    played = run("bms-sim", "run", config, "--procedure", "short", "--mqtt-port", 0, *options)
    assert played.returncode == 0, played.stderr
    assert played.stdout.startswith("Publishing bms/lab/# at 127.0.0.1") and said in played.stdout
    assert ("short is done" in played.stderr) == ("--until-done" not in options)


def test_a_file_is_looked_for_beside_the_config_and_then_here(config, tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    for path, found in ((here / "own.toml", str(here / "own.toml")), (tmp_path / "own.toml", "own.toml")):
        path.write_text('steps = ["Rest for 1 hour"]')
        channels = with_procedure(load_config(config), "own.toml").channels
        assert (channels["cell1"].procedure.procedure, channels["watched"].procedure) == (found, None)


@pytest.mark.parametrize(
    ("name", "error", "message"),
    [
        ("shrot", InputError, "--procedure, on cell1: shrot: no such procedure. Give one of .*hppc.*short"),
        ("", InputError, "--procedure, on cell1: : no such procedure"),
        ("absent.toml", InputError, "--procedure, on cell1: .*absent.toml"),
        ("characterise-temperatures", RunError, "is refused.*step 1.*has no chamber"),
    ],
)
def test_a_procedure_that_cannot_run_is_refused_beforehand(config, name, error, message):
    with pytest.raises(error, match=message):
        with_procedure(load_config(config), name)


@pytest.mark.parametrize("name", ["read-only.toml", "cyclers.toml"])
def test_a_rig_that_drives_nothing_has_nothing_to_rehearse(name, tmp_path):
    config = load_config(ROOT / "config" / name)
    with pytest.raises(InputError, match="Set control = true"):
        with_procedure(config, "hppc")
    with pytest.raises(InputError, match="Name one with --procedure"):
        Rehearsal(config, Scenario(), tmp_path)
