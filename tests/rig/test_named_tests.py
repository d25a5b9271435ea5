"""Tests as a user begins, lists and exports them."""

import csv
import json
import shutil
import tomllib
from asyncio import sleep
from pathlib import Path

import pytest
import tomli_w
from typer.testing import CliRunner

from bms_daemon import load_cell
from bms_daemon.cli.main import app
from bms_daemon.journal.reading import read_tests
from bms_daemon.mqtt.request import parse_pairs
from bms_drivers import DeviceError, InputError
from support.rig import Puppet, running
from support.service import query_journal

pytestmark = pytest.mark.usefixtures("virtual_time")

SIMULATOR = {"profile": "simulator"}
STEPS = "Discharge at 1 A for 5 s; Charge at 1 A for 5 s"


def cli(folder, command, *arguments):
    config = folder / "rig.toml"
    if not config.exists():
        config.write_text(tomli_w.dumps({"rig": "rig", "channels": {"a": {"cell": "lg-hg2", "device": SIMULATOR}}}))
    return CliRunner().invoke(app, [command, str(config), *map(str, arguments)], catch_exceptions=False).stdout


def listed(folder, *fields):
    return [tuple(test[name] for name in fields) for test in json.loads(cli(folder, "tests", "--json"))]


def exported(folder, *choice):
    cli(folder, "export", "--out", folder / "out.csv", *choice)
    with (folder / "out.csv").open() as file:
        return list(csv.DictReader(file))


async def test_each_run_is_listed_with_how_it_ended(tmp_path):
    assert "No test has run" in cli(tmp_path, "tests")
    async with running(tmp_path, control=True, device=SIMULATOR, procedure=["Rest for 2 s"], test="own") as rig:
        await sleep(5)
        await rig.obey("start_procedure", steps=STEPS, repeat=2, test="=cycling", cell_id=17)
        await sleep(12)
        assert (rig.infos[-1].test, rig.infos[-1].steps, rig.infos[-1].cycles) == ("=cycling", 4, 2)
        assert rig.infos[-1].output == "on"
        await sleep(15)
        assert (rig.infos[-1].test, rig.infos[-1].output) == (None, "off")
        assert (await rig.send("start_procedure", steps=STEPS, test="=cycling")).test == "=cycling-2"
        await rig.obey("pause")
        await rig.obey("start_procedure", steps=STEPS, test="third")
        await rig.obey("stop")
        await rig.obey("new_cell")
        last = (await rig.send("start_procedure", steps=STEPS)).test
    assert listed(tmp_path, "name", "cell_id", "status") == [
        ("own", None, "done"),
        ("=cycling", "17", "done"),
        ("=cycling-2", "17", "replaced"),
        ("third", "17", "stopped"),
        (last, None, "paused"),
    ]
    rows = exported(tmp_path, "--test", "=cycling")
    assert [row["cycle"] for row in rows if row["step"]] == ["1"] * 10 + ["2"] * 10
    assert {(row["test"], row["cell_id"]) for row in rows} == {("'=cycling", "17")}
    with pytest.raises(InputError, match="Is it 'third'"):
        exported(tmp_path, "--test", "thrid")


async def test_the_results_of_a_test_agree_with_its_records(tmp_path):
    steps = ["Rest for 30 s", {"repeat": 2, "steps": ["Discharge at 3 A until 0.1 Ah", "Charge at 2 A for 3 min"]}]
    async with running(tmp_path, control=True, device=SIMULATOR) as rig:
        await rig.obey("start_procedure", steps=STEPS)
        await sleep(20)
        await rig.obey("start_procedure", steps=steps, test="a/b")
        await sleep(700)
    cli(tmp_path, "results", "--test", "a/b", "--out-dir", tmp_path)
    with (tmp_path / "a_b.cycles.csv").open() as file:
        cycles = list(csv.DictReader(file))
    last = {record.step_index: record for record in rig.records}
    assert [row["cycle"] for row in cycles] == ["1", "2"]
    assert [float(cycles[1][name]) for name in ("discharge_ah", "charge_wh")] == pytest.approx(
        [last[3].step_ah, -last[4].step_wh], rel=1e-3
    )


@pytest.mark.slow
async def test_fit_takes_from_the_rig_what_a_partial_test_cannot_show(tmp_path):
    async with running(tmp_path, control=True, device=SIMULATOR, period_s=2) as rig:
        await rig.obey("start_procedure", steps="Discharge at 1C for 4 min; Rest for 10 min", repeat=5, test="part")
        await sleep(4300)
    cli(tmp_path, "fit", "--test", "part", "--out", tmp_path / "fitted.toml")
    fitted, true = load_cell(tmp_path / "fitted.toml"), load_cell("lg-hg2")
    # Rests this short leave some polarisation in the OCV. Taken for a start from full, it would be 0.2 V out.
    assert (fitted.capacity_ah, fitted.ocv_v(0.6)) == pytest.approx((true.capacity_ah, true.ocv_v(0.6)), abs=0.03)


async def test_a_test_keeps_the_cell_file_and_steps_that_it_ran_with(tmp_path):
    async with running(tmp_path, control=True, device=SIMULATOR, cell="cell-a") as rig:
        await rig.obey("start_procedure", steps=STEPS, repeat=3, test="../x")
    cli(tmp_path, "tests", "--test", "../x", "--out-dir", tmp_path / "kept")
    assert load_cell(tmp_path / "kept/_x-a.cell.toml") == load_cell("cell-a")
    assert tomllib.loads((tmp_path / "kept/_x-a.procedure.toml").read_text()) == {
        "repeat": 3,
        "steps": [{"step": text} for text in STEPS.split("; ")],
    }


async def test_a_read_only_test_outlives_a_restart_and_counts_no_gap(tmp_path):
    async with running(tmp_path, Puppet(1.8), cell_id="old") as rig:
        assert "begin_test first" in await rig.refusal("end_test")
        assert "line break" in await rig.refusal("begin_test", test="a\nb")
        await sleep(5)
        await rig.obey("begin_test", test="long", cell_id="B 7")
        assert "end_test" in await rig.refusal("begin_test")
        assert "end_test" in await rig.refusal("new_cell")
        await sleep(10)
    assert listed(tmp_path, "status", "end_unix_s") == [("unfinished", None)]
    await sleep(1000)
    async with running(tmp_path, Puppet(1.8), cell_id="old") as rig:
        await sleep(10)
        assert (rig.records[-1].cell_id, rig.records[-1].step_ah) == ("B 7", pytest.approx(0.01, rel=0.06))
        await rig.obey("end_test")
        await sleep(5)
    assert (rig.records[-1].test, listed(tmp_path, "status")) == (None, [("done",)])
    assert len(exported(tmp_path, "--test", "long")) == 21
    async with running(tmp_path, Puppet(), cell_id="new") as rig:
        assert rig.records[-1].cell_id == "new"


@pytest.mark.parametrize(("voltage_v", "is_record"), [(2.0, True), (0.0, False)])
async def test_the_reading_that_tripped_is_announced_and_exported(tmp_path, voltage_v, is_record):
    puppet = Puppet()
    async with running(tmp_path, puppet, control=True) as rig:
        await rig.obey("start_procedure", steps="Rest for 1 hour", test="t")
        await sleep(5)
        puppet.show(voltage_v=voltage_v)
        await sleep(10)
        info = rig.infos[-1]
        assert (info.trip_reading.voltage_v, info.output) == (voltage_v, "off")
        assert info.problem_kind == (None if is_record else "implausible")
    async with running(tmp_path, Puppet(), control=True) as rig:
        assert (rig.infos[-1].trip_unix_s, rig.infos[-1].trip_reading) == (info.trip_unix_s, info.trip_reading)
        await rig.obey("reset")
        await rig.obey("stop")
    assert listed(tmp_path, "status", "trip") == [("tripped", info.trip)]
    rows = exported(tmp_path, "--test", "t")
    (row,) = (row for row in rows if row["trip"])
    assert (float(row["voltage_v"]), bool(row["soc"]), info.trip in row["trip"]) == (voltage_v, is_record, True)
    assert (times_s := [float(row["time_s"]) for row in rows]) == sorted(times_s)


async def test_a_trip_by_silence_has_no_reading_and_marks_the_last_row(tmp_path):
    puppet = Puppet()
    async with running(tmp_path, puppet, control=True) as rig:
        await sleep(3)
        puppet.reading = DeviceError("unplugged")
        await sleep(15)
    assert (rig.infos[-1].trip_reading, rig.infos[-1].problem_kind) == (None, "no_answer")
    assert "unplugged" in exported(tmp_path)[-1]["trip"]


async def test_a_test_that_is_edited_part_way_keeps_all_that_it_ran_with(tmp_path):
    steps = tmp_path / "steps.toml"
    steps.write_text('steps = ["Rest for 5 s", "Discharge at 1 A for 1 hour"]')
    async with running(tmp_path, control=True, device=SIMULATOR) as rig:
        await rig.obey("start_procedure", procedure="steps.toml", test="t", cell_id="A1")
        await sleep(10)
        await rig.obey("pause")
        await rig.obey("resume")
        await sleep(2)
    assert "edited" not in cli(tmp_path, "tests")
    steps.write_text('steps = ["Rest for 5 s", "Discharge at 2 A for 20 s"]')
    async with running(tmp_path, control=True, device=SIMULATOR, capacity_ah=2.5, cell_id="A2") as rig:
        await rig.obey("resume")
        await sleep(30)
    assert "done, edited part-way" in cli(tmp_path, "tests", "--test", "t", "--out-dir", tmp_path / "out")
    ((cell_id, capacity_ah, (before,)),) = listed(tmp_path, "cell_id", "capacity_ah", "before_edits")
    assert (cell_id, capacity_ah, before["cell_id"]) == ("A2", 2.5, "A1")
    assert "at 1 A" in (tmp_path / "out/t-a.before-edit-1.procedure.toml").read_text()
    assert "at 2 A" in (tmp_path / "out/t-a.procedure.toml").read_text()


async def test_the_old_cells_procedure_cannot_be_resumed_on_a_new_one(tmp_path):
    async with running(tmp_path, control=True, device=SIMULATOR) as rig:
        await rig.obey("start_procedure", steps=STEPS)
    async with running(tmp_path, device=SIMULATOR) as rig:
        await rig.obey("new_cell")
    async with running(tmp_path, control=True, device=SIMULATOR) as rig:
        assert "no procedure" in await rig.refusal("resume")


async def test_a_procedure_that_cannot_be_resumed_is_abandoned(tmp_path):
    async with running(tmp_path, control=True, device=SIMULATOR) as rig:
        await rig.obey("start_procedure", steps=STEPS)
    query_journal(tmp_path, "UPDATE states SET state = '{'")
    (tmp_path / "state/interlock.json").unlink()
    async with running(tmp_path, control=True, device=SIMULATOR) as rig:
        assert rig.records[-1].test is None
    assert listed(tmp_path, "status") == [("abandoned",)]


async def test_the_first_releases_runs_are_listed_before_and_after_the_upgrade(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "released/fc8f555", tmp_path, dirs_exist_ok=True)
    ((name, status, trip, steps),) = listed(tmp_path, "name", "status", "trip", "steps")
    assert (status, trip, len(steps["steps"])) == ("tripped", "75.0 degC is above max_temperature_c = 60", 3)
    rows = exported(tmp_path, "--test", name)
    assert sum(bool(row["step"]) for row in rows) == 50
    assert [row["temperature_c"] for row in rows if row["trip"]] == ["75.0"]
    before = read_tests(tmp_path / "state/journal.sqlite3")
    async with running(tmp_path, Puppet(temperature_c=25.0), control=True, name="c") as rig:
        assert rig.records[-1].test == name
    assert read_tests(tmp_path / "state/journal.sqlite3") == before


def test_send_keeps_names_as_they_are_typed():
    assert parse_pairs(["cell_id=007", "test=1e3", "repeat=2"]) == {"cell_id": "007", "test": "1e3", "repeat": 2}
