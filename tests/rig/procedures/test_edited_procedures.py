"""What `resume`, a restart and a reload make of a procedure whose files have changed."""

from asyncio import sleep

import pytest
import tomli_w

from bms_daemon import load_cell
from bms_daemon.cell import save_cell
from support.edited_rig import controlled, edited_rig
from support.instrument import Instrument
from support.rig import running

pytestmark = pytest.mark.usefixtures("virtual_time")

DOWN, REST, UP = "Discharge at 3 A for 4 seconds", "Rest for 2 seconds", "Charge at 3 A for 4 seconds"
GENTLER, SLOW = DOWN.replace("3 A", "0.5 A"), "Discharge at 0.2 A until 1 mAh"


def write(folder, steps, repeat=1):
    (folder / "mine.toml").write_text(tomli_w.dumps({"steps": steps, "repeat": repeat}))


@pytest.mark.parametrize("is_own", [False, True])
@pytest.mark.parametrize("is_gone", [False, True])
async def test_a_file_with_a_typo_or_none_is_refused_until_it_is_mended(tmp_path, is_own, is_gone):
    supply = Instrument()
    write(tmp_path, [DOWN])
    async with running(tmp_path, supply, control=True, procedure="mine.toml" if is_own else None) as rig:
        if not is_own:
            await rig.obey("start_procedure", procedure="mine.toml")
        await sleep(2)
        await rig.obey("pause")
        (tmp_path / "mine.toml").unlink() if is_gone else write(tmp_path, [DOWN.replace("3 A", "0,5 A")])
        assert ("No such file" if is_gone else "0,5 A") in await rig.refusal("resume")
        write(tmp_path, [GENTLER])
        await rig.obey("resume")
        await sleep(1.1)
        assert supply.current_a == 0.5


@pytest.mark.parametrize("is_restarted", [False, True])
@pytest.mark.parametrize(
    ("steps", "repeat", "keeps_place"),
    [
        ([GENTLER, UP], 100, True),
        ([GENTLER, UP], 200, True),
        ([DOWN, UP], 5, True),
        ([DOWN, UP], 2, False),
        ([DOWN, REST, UP], 100, True),
        ([DOWN, REST, UP, REST], 50, True),
        ([UP, DOWN], 100, False),
        ([DOWN], 100, True),
        ([REST, GENTLER, UP], 100, True),
        ([UP], 100, False),
        ([{"steps": [DOWN, UP], "repeat": 2}], 100, False),
    ],
)
async def test_an_edit_keeps_the_cycle_or_is_refused(tmp_path, steps, repeat, keeps_place, is_restarted):
    async def check(rig):
        reply = await rig.send("resume")
        assert reply.ok == keeps_place
        if not keeps_place:
            assert "Undo that" in reply.error
            write(tmp_path, [DOWN, UP], 100)
            await rig.obey("resume")
        await sleep(2.1)
        assert rig.records[-1].cycle == 3

    write(tmp_path, [DOWN, UP], 100)
    async with running(tmp_path, Instrument(), control=True, procedure="mine.toml") as rig:
        await sleep(18)
        await rig.obey("pause")
        write(tmp_path, steps, repeat)
        if not is_restarted:
            return await check(rig)
    async with running(tmp_path, Instrument(), control=True, procedure="mine.toml") as rig:
        return await check(rig)


@pytest.mark.parametrize(
    "steps",
    [
        [REST, GENTLER, DOWN, SLOW],
        [REST, GENTLER, DOWN.replace("3 A", "3.1 A"), SLOW],
        [REST, SLOW],
        [REST, SLOW, REST],
    ],
)
async def test_no_other_step_takes_the_place_of_the_one_that_has_begun(tmp_path, steps):
    write(tmp_path, [REST, DOWN, SLOW])
    async with running(tmp_path, Instrument(), control=True, procedure="mine.toml") as rig:
        await sleep(5)
        await rig.obey("pause")
        write(tmp_path, steps)
        assert "Undo that" in await rig.refusal("resume")


async def test_a_finished_procedure_is_not_repeated_for_an_edit_of_the_cell_file(tmp_path):
    supply, cell = Instrument(), load_cell("lg-hg2")
    for empty_v in (2.8, 2.9, 3.0):
        save_cell(cell.replace(empty_v=empty_v), tmp_path / "cell.toml")
        steps = ["Discharge at 1 A for 5 seconds or until {empty_v} V"]
        async with running(tmp_path, supply, control=True, cell="cell.toml", procedure=steps):
            await sleep(10)
    assert supply.charge_as == pytest.approx(5, abs=0.1)


async def test_a_reload_tells_of_an_edit_to_a_procedure_begun_by_command(tmp_path):
    write(tmp_path, [REST, DOWN], 100)
    async with edited_rig(tmp_path, a=controlled(1)) as lab:
        await lab.obey("a", "start_procedure", procedure="mine.toml")
        assert (await lab.reload(a=controlled(1))).lines() == ["Nothing has changed."]
        for step, advice in [
            (GENTLER, "Send pause and resume"),
            ("Dischrage", "be refused"),
            (DOWN.replace("3 A", "300 A"), "be refused"),
        ]:
            write(tmp_path, [REST, step], 100)
            assert advice in (await lab.reload(a=controlled(1))).lines()[-1]


async def test_a_restart_while_the_file_to_follow_is_away_abandons_nothing(tmp_path):
    supply, drive = Instrument(), tmp_path / "drive.csv"
    drive.write_text("time_s,current_a\n0,1\n20,1\n")
    async with running(tmp_path, supply, control=True) as rig:
        await rig.obey("start_procedure", steps="Follow drive.csv", test="drive")
        await sleep(8)
    away = drive.rename(tmp_path / "away")
    for _ in range(2):
        async with running(tmp_path, supply, control=True) as rig:
            assert "drive.csv" in await rig.refusal("resume")
    async with running(tmp_path, supply, control=True) as rig:
        away.rename(drive)
        await rig.obey("resume")
        await sleep(20)
        assert rig.messages("test_ended")[0].startswith("The test drive (step list) has ended: done")
    assert supply.charge_as == pytest.approx(20, abs=1)
