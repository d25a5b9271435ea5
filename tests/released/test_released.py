"""What each release stored still opens, and what it offered is still there. A folder here holds one release's files."""

import asyncio
import contextlib
import csv
import json
import shutil
import sqlite3
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer

from bms_daemon import Estimator, __version__, load_cell, open_journal
from bms_daemon.cli.main import app as daemon_app
from bms_daemon.core.records import Record
from bms_daemon.history.rebuild import rebuild
from bms_daemon.logs import read_log
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import load_config
from bms_daemon.rig.service import Rig
from bms_simulators import qualify
from bms_simulators.cli.main import app as sim_app
from support import ROOT, run
from support.rig import Puppet, Watched

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
APPS = {"bms-daemon": daemon_app, "bms-sim": sim_app}

# What each release itself gives for its own files.
OCV_V_AND_R0_OHM = {"fc8f555": (3.65594, 0.02779), "86acc4f": (3.65534, 0.02834637)}
SOC_SIGMA_OFFSET_A_AND_CAPACITY_AH = {
    "fc8f555": (0.69131, 0.00968, -0.00600, 2.7795),
    "86acc4f": (0.69401, 0.01004, 0.0, 2.7809),
}
LAUNCHED = {
    "capacity": "ee7cf0ccdb75b63c",
    "characterise": "d3b55767a0c7123c",
    "hppc": "1e6e7d6f9e372863",
    "ocv": "9c4c15204f5c7834",
    "pulsed-discharge": "6d91b0b7896bc3ac",
}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


def each_release_with(name):
    releases = [path for path in RELEASES if (path / name).exists()]
    assert releases, name
    return pytest.mark.parametrize("release", releases, ids=lambda path: path.name, indirect=True)


@pytest.fixture
def interface(release):
    return json.loads((release / "interface.json").read_text())


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@contextlib.asynccontextmanager
async def restarted(release):
    """The release's rig, a second after it stopped, on a device that shows the same voltage and has cooled."""
    last = rows(release / "export.csv")[-1]

    class SoonAfter(Clock):
        def unix_s(self):
            return float(last["time_unix_s"]) + 1 + asyncio.get_running_loop().time()

    seen, device = Watched(), Puppet(voltage_v=float(last["voltage_v"]), temperature_c=25.0)
    config = load_config(release / "rig.toml")
    seen.rig = Rig(config, clock=SoonAfter(), use_broker=False, listener=seen, open_device=lambda *_: device)
    async with seen.rig:
        await asyncio.sleep(1)
        yield seen, device


def test_every_release_is_pinned():
    assert {path.name for path in RELEASES} == set(OCV_V_AND_R0_OHM)


@pytest.mark.parametrize("program", APPS)
def test_a_program_gives_its_version(program):
    assert run(program, "--version", check=True).stdout == f"{program} {__version__}\n"


def test_every_command_and_option_is_still_taken(interface):
    for program, commands in interface["commands"].items():
        group = typer.main.get_command(APPS[program])
        for name, options in commands.items():
            command = group.commands[name]
            parameters = command.get_params(typer.Context(command))
            taken = {option for parameter in parameters for option in (*parameter.opts, *parameter.secondary_opts)}
            assert set(options) - taken == set(), f"{program} {name}"


def test_every_python_name_still_imports(interface):
    for name in interface["python"]:
        module, _, attribute = name.rpartition(".")
        assert callable(resolve_name(f"{module}:{attribute}")), name


def test_every_record_field_is_still_published(interface):
    published = Record.model_json_schema(mode="serialization")["properties"]
    assert set(interface["record_fields"]) - set(published) == set()


def test_the_config_and_its_profile_pass_check(release):
    assert "is valid" in run("bms-daemon", "check", release / "rig.toml", check=True).stdout


async def test_the_procedure_starts_with_all_its_steps(release, virtual_time):
    shutil.rmtree(release / "state")
    async with restarted(release) as (seen, _):
        await seen.obey("start_procedure", procedure="procedure.toml")
    assert f"step 1 of {10 * (15 + 50 * 5)}:" in seen.messages("procedure_started")[0]


def test_the_cell_file_keeps_its_model_and_settings(release):
    cell = load_cell(release / "fitted-cell.toml")
    assert (cell.capacity_ah, len(cell.model.rc), cell.filters.joint.slow_error) == (2.7526, 3, 0.75)
    assert (cell.ocv_v(0.5), cell.r0_ohm(0.5)) == pytest.approx(OCV_V_AND_R0_OHM[release.name])
    assert Estimator(cell).step(0, 0, 3.9234).soc == pytest.approx(0.8, abs=0.03)


async def test_the_scenario_is_still_met(release, bms_bench):
    shutil.rmtree(release / "state")
    await bms_bench.start(release / "rig.toml", release / "scenario.toml", emulate=True)
    await bms_bench.run()
    assert bms_bench.events("trip")
    assert bms_bench.failures() == []


def test_the_snapshot_carries_on(release):
    soc, soc_sigma, offset_a, capacity_ah = SOC_SIGMA_OFFSET_A_AND_CAPACITY_AH[release.name]
    estimator = Estimator(load_cell("lg-hg2"))
    estimator.restore(json.loads((release / "snapshot.json").read_text()))
    estimate = estimator.step(60, 1.0, None)
    assert estimate.soc == pytest.approx(soc, abs=2e-4)
    assert (estimate.soc_sigma, estimate.current_offset_a) == pytest.approx((soc_sigma, offset_a), rel=0.02)
    assert estimate.capacity_ah == pytest.approx(capacity_ah, rel=1e-3)


def test_the_journal_exports_as_it_did(release):
    run("bms-daemon", "export", release / "rig.toml", "--channel", "c", "--out", release / "again.csv", check=True)
    old, new = rows(release / "export.csv"), rows(release / "again.csv")
    assert [{key: row[key] for key in old[0]} for row in new] == old
    assert len(read_log(release / "export.csv").time_s) == len(old)


async def test_the_journal_brings_back_its_trip_its_procedure_and_the_soc(release, virtual_time):
    old = rows(release / "export.csv")
    async with restarted(release) as (seen, device):
        assert seen.records[0].soc == pytest.approx(float(old[-1]["soc"]), abs=0.002)
        assert seen.records[0].soc_sigma == pytest.approx(float(old[-1]["soc_sigma"]), rel=0.1)
        assert "max_temperature_c" in await seen.refusal("resume")
        assert not device.on
        await seen.obey("reset")
        await seen.obey("resume")
        await asyncio.sleep(0.5)
        assert (seen.records[-1].step, device.on) == ("Discharge at 1 A for 1 hour", True)
    run("bms-daemon", "export", release / "rig.toml", "--channel", "c", "--out", release / "all.csv", check=True)
    both = rows(release / "all.csv")
    assert [{key: row[key] for key in old[0]} for row in both[: len(old)]] == old
    assert both[0]["discharge_limit_a"] == old[0].get("discharge_limit_a", "")
    assert float(both[-1]["discharge_limit_a"]) > 0


def with_shipped(release, name, place, launched):
    """Its state, had it been running or finished a shipped procedure as the config's own."""
    path = release / "rig.toml"
    path.write_text(path.read_text().replace("control = true", f'control = true\nprocedure = "{name}"'))
    (release / "state/interlock.json").unlink(missing_ok=True)
    with contextlib.closing(sqlite3.connect(release / "state/journal.sqlite3")) as journal, journal:
        state = json.loads(journal.execute("SELECT state FROM states").fetchone()[0])
        state["control"] = {"trip": None, "procedure": place, "launched": launched, "launch_is_done": not place}
        journal.execute("UPDATE states SET state = ?", (json.dumps(state),))


@pytest.mark.parametrize(("name", "launched"), LAUNCHED.items())
async def test_a_finished_procedure_does_not_start_again_because_it_has_been_rewritten(
    release, virtual_time, name, launched
):
    with_shipped(release, name, None, launched)
    async with restarted(release) as (seen, device):
        assert (device.on, seen.infos[-1].activity) == (False, "idle")


async def test_an_interrupted_shipped_procedure_goes_on_with_the_steps_that_it_began_with(release, virtual_time):
    steps = [{"step": "Discharge at 1C for 3 minutes or until 2.8 V"}, {"step": "Rest for 30 minutes"}]
    outline = {"steps": [{"steps": steps, "repeat": 21}]}
    place = {"name": "pulsed-discharge", "outline": outline, "index": 8, "elapsed_s": 179}
    with_shipped(release, "pulsed-discharge", place, LAUNCHED["pulsed-discharge"])
    async with restarted(release) as (seen, _):
        await seen.obey("resume")
        await asyncio.sleep(2)
    driven = {(record.step_index, record.cycle, record.step) for record in seen.records if record.step}
    assert driven == {(8, 5, steps[0]["step"]), (9, 5, steps[1]["step"])}
    assert (seen.infos[-1].steps, seen.messages("procedure_changed")) == (42, [])


@each_release_with("state/interlock.json")
async def test_the_interlock_file_alone_brings_back_its_trip(release, virtual_time):
    (stored,) = json.loads((release / "state/interlock.json").read_text())["memories"]
    (release / "state/journal.sqlite3").unlink()
    async with restarted(release) as (seen, device):
        assert stored["trip"] in await seen.refusal("start_procedure", steps=["Discharge at 1 A for 1 hour"])
        assert (seen.records[-1].tripped, device.on) == (True, False)
        await seen.obey("reset")
        await seen.obey("start_procedure", steps=["Discharge at 1 A for 1 hour"])
        await asyncio.sleep(0.5)
        assert device.on


@each_release_with("results")
async def test_the_interrupted_test_goes_on_under_its_name_with_what_its_step_had_moved(release, virtual_time):
    last = rows(release / "export.csv")[-1]
    async with restarted(release) as (seen, _):
        await seen.obey("reset")
        await seen.obey("resume")
        await asyncio.sleep(0.5)
        record = seen.records[-1]
    assert (record.test, record.cell_id, record.step_index) == (last["test"], last["cell_id"], 1)
    assert record.step_ah == pytest.approx(float(last["step_ah"]))  # this device shows no current
    assert open_journal(release / "rig.toml").tests()[-1].earlier_parts == []


@each_release_with("results")
def test_the_journal_lists_its_tests(release):
    keys = ("name", "channel", "cell_id", "procedure", "start_unix_s", "end_unix_s", "status", "trip", "capacity_ah")
    with contextlib.closing(sqlite3.connect(release / "state/journal.sqlite3")) as journal:
        stored = journal.execute(f"SELECT {','.join(keys)}, steps FROM tests ORDER BY first_id").fetchall()
    listed = json.loads(run("bms-daemon", "tests", release / "rig.toml", "--json", check=True).stdout)
    assert [(test["name"], test["cell"]) for test in listed] == [("finished", "lg-hg2"), ("interrupted", "lg-hg2")]
    assert [[test[key] for key in (*keys, "steps")] for test in listed] == [
        [*values, json.loads(steps)] for *values, steps in stored
    ]


@each_release_with("results")
def test_the_results_of_a_test_are_as_they_were(release):
    def value(text):
        with contextlib.suppress(ValueError):
            return float(text)
        return text

    run("bms-daemon", "results", release / "rig.toml", "--test", "finished", "--out-dir", release / "new", check=True)
    for name in ("finished.steps.csv", "finished.cycles.csv"):
        # The release counted the reading that a test starts from as a step of no time.
        olds = [old for old in rows(release / "results" / name) if float(old["duration_s"])]
        olds = [old | {"step": str(number)} if "step" in old else old for number, old in enumerate(olds, 1)]
        if "remark" in olds[0]:  # nor did it know that this test had ended on its time
            olds[0]["remark"] = olds[0]["remark"].replace("runs to the end of the log", "is only a pulse")
        for old, new in zip(olds, rows(release / "new" / name), strict=True):
            assert {key: value(new[key]) for key in old} == pytest.approx({key: value(old[key]) for key in old})


@each_release_with("state/history")
def test_the_history_goes_on_from_its_cache(release):
    """The journal loses the rows that the cache holds, so that they can come from nowhere else."""
    cached, last = json.loads((release / "state/history/c.json").read_text()), rows(release / "export.csv")[-1]
    with contextlib.closing(sqlite3.connect(release / "state/journal.sqlite3")) as journal, journal:
        assert journal.execute("DELETE FROM events WHERE id <= ?", (cached["last_id"],)).rowcount
        (last_id,) = journal.execute("SELECT max(id) FROM records").fetchone()
    (rebuilt,) = rebuild(release / "state", last_id, ["c"])
    assert json.loads(rebuilt.history.events[0].to_json()) == cached["history"]["events"][0]
    assert rebuilt.history.record.seq == int(last["seq"])


@each_release_with("device-under-test.toml")
@pytest.mark.slow
def test_the_device_under_test_still_qualifies(release):
    for name in ("main.py", "bms.py"):
        shutil.copy(ROOT / "examples/bms" / name, release)
    outcome = qualify(release / "device-under-test.toml", "balancing")
    assert (outcome.passed, bool(outcome.skipped)) == (True, False), str(outcome)
