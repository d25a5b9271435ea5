"""What an operator does to a procedure under way: wait, skip, go to a block, and queue another."""

from asyncio import sleep
from itertools import groupby

import pytest

from support.instrument import Instrument
from support.rig import killed, running

pytestmark = pytest.mark.usefixtures("virtual_time")

DOWN, UP, REST = "Discharge at 2 A for 10 seconds", "Charge at 1 A for 10 seconds", "Rest for 10 seconds"
WAIT = "Wait for operator: weigh the cell"
CHECK = {"name": "check", "steps": ["Discharge at 3 A until 3.7 V"]}
LIFE = {"repeat": 3, "steps": [CHECK, {"name": "cycling", "repeat": 5, "steps": [UP, DOWN]}]}


def steps_run(rig):
    return [step for step, _ in groupby(record.step for record in rig.records if record.step)]


@pytest.mark.parametrize("steps", [[DOWN, WAIT, UP], [WAIT, UP], [WAIT, WAIT, UP], [DOWN, WAIT]])
async def test_a_wait_holds_the_output_off_through_a_restart_until_resume(tmp_path, steps):
    supply, options = Instrument(), {"control": True, "auto_resume": True, "procedure": steps}
    async with killed(tmp_path, supply, **options) as rig:
        await sleep(60)
        assert rig.messages("operator_needed") == [f"{WAIT}. Send resume to go on."]
    async with running(tmp_path, supply, **options) as rig:
        assert len(rig.messages("operator_needed")) == 1
        for _ in range(steps.count(WAIT)):
            await sleep(60)
            assert (supply.on, len(supply.switched_on_s)) == (False, steps.count(DOWN))
            assert (rig.infos[-1].activity, rig.infos[-1].awaits_operator) == ("paused", WAIT)
            await rig.obey("resume")
        await sleep(15)
    assert supply.charge_as == pytest.approx(20 * steps.count(DOWN) - 10 * steps.count(UP), abs=0.1)
    assert rig.messages("test_ended")[0].endswith("done.")


async def test_skip_ends_one_step_and_a_skipped_discharge_measures_nothing(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, procedure=[CHECK, UP, DOWN]) as rig:
        await sleep(5)
        await rig.obey("skip")
        await sleep(3)
        assert supply.current_a == -1
        await rig.obey("pause")
        await rig.obey("skip")
        await sleep(3)
        assert not supply.on
        await rig.obey("resume")
        await sleep(3)
        await rig.obey("skip")
        assert "no procedure" in await rig.refusal("skip")
    assert steps_run(rig) == [*CHECK["steps"], UP, DOWN]
    assert rig.messages("block_done") == [
        "check, pass 1, is over. It has measured nothing, as its discharge was cut short. To repeat it, send goto."
    ]
    assert len(rig.messages("test_started")) == len(rig.messages("test_ended")) == 1


async def test_goto_keeps_the_outer_pass_and_counts_the_cycles_that_were_run(tmp_path):
    async with running(tmp_path, Instrument(), control=True, procedure=LIFE) as rig:
        await sleep(55)
        assert "Give one of check, cycling" in await rig.refusal("goto", block="chek")
        await rig.obey("goto", block="check")
        await sleep(900)
    passes = [path for path, _ in groupby(record.block_path for record in rig.records if record.step)]
    assert passes == [f"{name}#{number}" for number in (1, 2, 3, 4) for name in ("check", "cycling")]
    assert [cycle for cycle, _ in groupby(record.cycle for record in rig.records if record.cycle)] == [*range(1, 18)]


async def test_goto_takes_the_block_of_its_own_repeat(tmp_path):
    async with running(tmp_path, Instrument(), control=True, procedure=[CHECK, LIFE, CHECK]) as rig:
        await rig.obey("goto", block="cycling")
        await rig.obey("goto", block="check")
        assert "step 2 of" in rig.messages("procedure_resumed")[-1]


@pytest.mark.parametrize("move", [{"command": "skip"}, {"command": "goto", "block": "fill"}])
async def test_no_move_charges_a_cold_cell_or_gets_past_a_trip(tmp_path, move):
    supply = Instrument(temperature_c=-10)
    async with running(tmp_path, supply, control=True, procedure=[DOWN, {"name": "fill", "steps": [UP]}]) as rig:
        await sleep(3)
        assert "min_charge_temperature_c" in await rig.refusal(**move)
        assert supply.current_a == 2
        supply.temperature_c = 90
        await sleep(3)
        supply.temperature_c = 25
        await sleep(3)
        assert "Send reset" in await rig.refusal(**move)
        assert "Send reset" in await rig.refusal("queue_procedure", steps=[UP])
        assert not supply.on


async def test_the_queue_outlasts_a_kill_and_each_is_a_test_of_its_own(tmp_path):
    supply = Instrument()
    async with killed(tmp_path, supply, control=True) as rig:
        await rig.obey("queue_procedure", steps=[DOWN], test="first")
        await rig.obey("queue_procedure", steps=[UP], test="second")
        await rig.obey("queue_procedure", steps=[REST], test="third")
        assert "max_discharge_a" in await rig.refusal("queue_procedure", steps="Discharge at 99 A for 1 hour")
        await sleep(4)
    async with running(tmp_path, supply, control=True) as rig:
        await sleep(30)
        assert (supply.on, rig.infos[-1].queue) == (False, ["step list"] * 2)
        await rig.obey("resume")
        await sleep(40)
    ran = [key for key, _ in groupby((record.test, record.step) for record in rig.records if record.step)]
    assert ran == [("first", DOWN), ("second", UP), ("third", REST)]
    assert [message.endswith("done.") for message in rig.messages("test_ended")] == [True] * 3


@pytest.mark.parametrize("command", ["stop", "clear_queue"])
async def test_a_dropped_queue_never_runs(tmp_path, command):
    async with running(tmp_path, Instrument(), control=True, procedure=[DOWN]) as rig:
        await rig.obey("queue_procedure", steps=[UP])
        await rig.obey(command)
        await rig.obey("queue_procedure", steps=[REST])
        await sleep(40)
    assert steps_run(rig) == [DOWN, REST][command == "stop" :]


@pytest.mark.parametrize("is_cleared", [False, True])
@pytest.mark.parametrize("hindrance", ["cold", "file", "paused"])
async def test_the_next_in_the_queue_waits_for_resume_if_it_cannot_start(tmp_path, hindrance, is_cleared):
    supply, path = Instrument(), tmp_path / "next.toml"
    path.write_text(f'steps = ["{UP}"]')
    async with running(tmp_path, supply, control=True, procedure=[DOWN]) as rig:
        await rig.obey("queue_procedure", procedure="next.toml")
        if hindrance == "paused":
            await rig.obey("pause")
            await rig.obey("skip")
        supply.temperature_c = -10 if hindrance == "cold" else 25
        path.write_text("steps = [" if hindrance == "file" else path.read_text())
        await sleep(30)
        assert (supply.on, rig.infos[-1].activity, rig.infos[-1].procedure) == (False, "paused", "next.toml")
        (told,) = rig.messages("procedure_paused" if hindrance == "paused" else "procedure_refused")
        assert told.count("resume") == 1
        supply.temperature_c = 25
        path.write_text(f'steps = ["{UP}"]')
        await sleep(3)
        if is_cleared:
            await rig.obey("clear_queue")
        assert (await rig.send("resume")).ok != is_cleared
        await sleep(3)
        assert supply.current_a == (0 if is_cleared else -1)
