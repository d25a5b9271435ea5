"""What each release stored still opens, and what it offered is still there. A folder here holds one release's files."""

import asyncio
import csv
import json
import shutil
from pathlib import Path
from pkgutil import resolve_name

import pytest
import typer

from bms_daemon import Estimator, load_cell
from bms_daemon.cli.main import app as daemon_app
from bms_daemon.core.records import Record
from bms_daemon.logs import read_log
from bms_daemon.rig.channel.plan import plan_channels
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import load_config
from bms_daemon.rig.config.procedure_table import ProcedureTable
from bms_daemon.rig.service import Rig
from bms_simulators.cli.main import app as sim_app
from support import run
from support.rig import Puppet, Watched

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
APPS = {"bms-daemon": daemon_app, "bms-sim": sim_app}


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "release")


@pytest.fixture
def interface(release):
    return json.loads((release / "interface.json").read_text())


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def test_a_release_is_pinned():
    assert RELEASES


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


def test_the_config_its_profile_and_a_procedure_pass_check(release):
    assert "is valid" in run("bms-daemon", "check", release / "rig.toml", check=True).stdout
    (plan,) = plan_channels(load_config(release / "rig.toml"))
    procedure = plan.library.build(ProcedureTable(procedure="procedure.toml"), trusted=False)
    assert len(procedure.steps) == 10 * (15 + 50 * 5)


def test_the_cell_file_keeps_its_model_and_settings(release):
    cell = load_cell(release / "fitted-cell.toml")
    assert (cell.capacity_ah, len(cell.model.rc), cell.filters.joint.slow_error) == (2.7526, 3, 0.75)
    assert (cell.ocv_v(0.5), cell.r0_ohm(0.5)) == pytest.approx((3.65594, 0.02779))
    assert Estimator(cell).step(0, 0, 3.9234).soc == pytest.approx(0.8, abs=0.03)


async def test_the_scenario_is_still_met(release, bms_bench):
    shutil.rmtree(release / "state")
    await bms_bench.start(release / "rig.toml", release / "scenario.toml", emulate=True)
    await bms_bench.run()
    assert bms_bench.events("trip")
    assert bms_bench.failures() == []


def test_the_snapshot_carries_on(release):
    """The figures are those that the release itself gives."""
    estimator = Estimator(load_cell("lg-hg2"))
    estimator.restore(json.loads((release / "snapshot.json").read_text()))
    estimate = estimator.step(60, 1.0, None)
    assert estimate.soc == pytest.approx(0.69131, abs=2e-4)
    assert (estimate.soc_sigma, estimate.current_offset_a) == pytest.approx((0.00968, -0.00600), rel=0.02)
    assert estimate.capacity_ah == pytest.approx(2.7795, rel=1e-3)


def test_the_journal_exports_as_it_did(release):
    run("bms-daemon", "export", release / "rig.toml", "--channel", "c", "--out", release / "again.csv", check=True)
    old, new = rows(release / "export.csv"), rows(release / "again.csv")
    assert [{key: row[key] for key in old[0]} for row in new] == old
    assert len(read_log(release / "export.csv").time_s) == len(old)


async def test_the_journal_brings_back_its_trip_its_procedure_and_the_soc(release, virtual_time):
    last = rows(release / "export.csv")[-1]

    class SoonAfter(Clock):
        def unix_s(self):
            return float(last["time_unix_s"]) + 1 + asyncio.get_running_loop().time()

    seen, device = Watched(), Puppet(voltage_v=float(last["voltage_v"]), temperature_c=25.0)
    config = load_config(release / "rig.toml")
    async with Rig(config, clock=SoonAfter(), use_broker=False, listener=seen, open_device=lambda *_: device) as rig:
        await asyncio.sleep(1)
        assert seen.records[0].soc == pytest.approx(float(last["soc"]), abs=0.002)
        assert seen.records[0].soc_sigma == pytest.approx(float(last["soc_sigma"]), rel=0.1)
        assert "max_temperature_c" in (await rig.command("c", {"command": "resume"})).error
        assert not device.on
        for command in ("reset", "resume"):
            assert (await rig.command("c", {"command": command})).ok
        await asyncio.sleep(0.5)
        assert (seen.records[-1].step, device.on) == ("Discharge at 1 A for 1 hour", True)
    run("bms-daemon", "export", release / "rig.toml", "--channel", "c", "--out", release / "all.csv", check=True)
    old, both = rows(release / "export.csv"), rows(release / "all.csv")
    assert [{key: row[key] for key in old[0]} for row in both[: len(old)]] == old
    assert (both[0]["discharge_limit_a"], float(both[-1]["discharge_limit_a"]) > 0) == ("", True)
