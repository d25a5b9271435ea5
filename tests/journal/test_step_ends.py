"""Why each step ended, as a journal and its exports give it."""

import shutil
from asyncio import sleep

import numpy as np
import polars as pl
import pytest

from bms_daemon import open_journal, read_log
from support import ROOT
from support.journals import simulated, until_done
from support.rig import Puppet, killed, running

LONG = "Discharge at 1 A for 1 hour"


def ends(folder, **choice):
    """Each step's index and word, having checked that the words lie on the last rows of steps alone."""
    records = open_journal(folder / "state").records(**choice).filter(pl.col("seq").is_not_null())
    index = pl.col("step_index")
    last_rows = records.filter(index.is_not_null() & index.ne_missing(index.shift(-1)))
    assert last_rows["step_end"].count() == records["step_end"].count()
    return last_rows.select("step_index", "step_end").rows()


@pytest.mark.parametrize("period", ["", " (20 second period)"])
async def test_each_planned_end_has_its_word_in_the_journal_and_in_each_export(tmp_path, virtual_time, period):
    steps = {
        "Discharge at 2 A until 0.01 Ah": "charge",
        "Discharge at 2 A until 0.03 Wh": "energy",
        "Rest for 30 s": "time",
        "Charge at 1 A until 4.1 V": "voltage",
        "Hold at 4.1 V until 0.5 A": "current",
    }
    pulses = {"repeat": 9, "until": "3.8 V", "steps": [f"Discharge at 2 A for 1 hour{period}"]}
    async with simulated(tmp_path) as rig:
        await rig.obey("start_procedure", steps=[*(step + period for step in steps), pulses])
        await until_done(rig)
    expected = list(enumerate([*steps.values(), "block_voltage"]))
    assert ends(tmp_path) == expected
    assert [(event.step_index, event.step_end) for event in rig.events if event.kind == "step_done"] == expected
    journal = open_journal(tmp_path / "state")
    logs, records = [journal.log()], journal.records()
    for name in ("a.csv", "a.bdf.csv", "a.parquet"):
        journal.export(tmp_path / name)
        logs.append(read_log(tmp_path / name, labels=True))
    rows = np.flatnonzero(records["step_end"].is_not_null())
    for log in logs:
        assert log.labels["step_end"].to_list() == records["step_end"].to_list()
        assert log.step_ah[rows].tolist() == records["step_ah"][rows].to_list()
        assert log.step_wh[rows].tolist() == records["step_wh"][rows].to_list()
        assert log.step_ah[rows[0]] == pytest.approx(0.01, rel=0.06)


@pytest.mark.parametrize("step", [LONG, f"{LONG} (1 minute period)"])
@pytest.mark.parametrize(
    ("commands", "expected"),
    [
        ([], [(0, "pause")]),
        (["pause", "resume"], [(0, "pause"), (0, "pause")]),
        (["skip", "stop"], [(0, "skip"), (1, "stop")]),
        (["pause", "skip", "skip", "resume"], [(0, "skip"), (2, "pause")]),
        (["pause", "stop"], [(0, "stop")]),
        (["pause", "start_procedure"], [(0, "stop"), (0, "pause")]),
        (["pause", "set_current", "resume", "skip"], [(0, "pause"), (0, "skip"), (1, "pause")]),
        (["overheat", "stop"], [(0, "trip")]),
        (["overheat", "reset", "resume"], [(0, "trip"), (0, "pause")]),
        (["pause", "overheat"], [(0, "pause")]),
    ],
)
async def test_a_step_that_is_broken_off_says_how(tmp_path, virtual_time, step, commands, expected):
    device = Puppet(1.0, temperature_c=25.0)
    fields = {"start_procedure": {"steps": [step] * 3}, "set_current": {"current_a": 1.0}}
    async with running(tmp_path, device, control=True, limits={"max_stray_a": 2}) as rig:
        for command in ["start_procedure", *commands]:
            if command == "overheat":
                device.show(temperature_c=70.0)
                await sleep(8)
                device.show(temperature_c=25.0)
            else:
                await rig.obey(command, **fields.get(command, {}))
            await sleep(8)
    assert ends(tmp_path) == expected


async def test_a_step_has_no_word_until_a_start_finds_that_it_was_cut_off(tmp_path, virtual_time):
    device, options = Puppet(1.0), {"control": True, "limits": {"max_stray_a": 2}}
    async with killed(tmp_path, device, top={"journal": {"commit_period_s": 1}}, **options) as rig:
        await rig.obey("start_procedure", steps=["Discharge at 1 A for 3 s", LONG])
        await sleep(20)
    assert ends(tmp_path) == [(0, "time"), (1, None)]
    async with running(tmp_path, device, **options):
        await sleep(3)
    assert ends(tmp_path) == [(0, "time"), (1, "pause")]


async def test_a_span_that_ends_inside_a_step_gives_it_no_word(tmp_path, virtual_time):
    async with simulated(tmp_path) as rig:
        await rig.obey("start_procedure", steps="Rest for 10 s; Rest for 10 s")
        await until_done(rig)
    middle = [record for record in rig.records if record.step_index == 1][5]
    assert ends(tmp_path, until=middle.time_unix_s) == [(0, "time"), (1, None)]
    assert ends(tmp_path, since=middle.time_unix_s) == [(1, "time")]


@pytest.mark.parametrize(
    ("release", "expected"),
    [("fc8f555", [(0, "time"), (1, "trip")]), ("86acc4f", [(0, "time"), (0, "time"), (1, "trip")])],
)
def test_the_journal_of_a_release_has_the_words_too(tmp_path, release, expected):
    shutil.copytree(ROOT / "tests/released" / release / "state", tmp_path / "state")
    assert ends(tmp_path) == expected
