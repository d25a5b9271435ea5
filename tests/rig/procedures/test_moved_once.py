"""The cell gets what a step asks for once, whatever happens to the host, the disk or a clock."""

import asyncio
import shutil
from asyncio import sleep
from dataclasses import replace

import pytest

from support.instrument import Instrument
from support.rig import WallClock, full_disk, killed, running
from support.service import eventually

pytestmark = pytest.mark.usefixtures("virtual_time")

TIMED, MEASURED = "Charge at 3 A for 40 seconds", "Charge at 3 A until 33.33 mAh"


@pytest.mark.parametrize("step", [TIMED, MEASURED])
@pytest.mark.parametrize("lost", [None, "journal.sqlite3", "interlock.json"])
async def test_what_flowed_while_the_host_was_dead_counts(tmp_path, step, lost):
    supply, options = Instrument(), {"control": True, "procedure": [step], "clock": WallClock()}
    async with killed(tmp_path, supply, top={"journal": {}}, **options):
        await sleep(8)
    await sleep(12)
    for path in (tmp_path / "state").glob(f"{lost}*"):
        path.unlink()
    async with running(tmp_path, supply, **options) as rig:
        await sleep(5)
        assert not supply.on
        await rig.obey("resume")
        await sleep(60)
        assert -supply.charge_as == pytest.approx(120, abs=3.1)
        assert rig.messages("output_found_on")
        assert "may have been on for" in rig.messages("procedure_paused")[0]


@pytest.mark.parametrize(("step", "goes_on"), [(TIMED, False), ("Charge at 3 A until 4.2 V", True)])
async def test_a_clock_that_has_gone_back_leaves_only_a_step_to_a_voltage_fit_to_resume(tmp_path, step, goes_on):
    supply, clock = Instrument(), WallClock()
    async with killed(tmp_path, supply, control=True, procedure=[step], clock=clock):
        await sleep(8)
    clock.ahead_s -= 3600
    for _ in range(2):
        async with running(tmp_path, supply, control=True, procedure=[step], clock=clock) as rig:
            reply = await rig.send("resume")
            assert reply.ok if goes_on else "the clock has gone back" in reply.error


async def test_a_place_that_could_not_be_saved_is_not_resumed(tmp_path):
    supply, steps = Instrument(), ["Charge at 3 A for 10 seconds", "Rest for 1 hour"]
    starting = running(tmp_path, supply, control=True, procedure=steps)
    await starting.__aenter__()
    await sleep(3)
    with full_disk():
        await sleep(12)
        await starting.__aexit__(None, None, None)
    for _ in range(2):
        async with running(tmp_path, supply, control=True, procedure=steps) as rig:
            assert "could not be saved" in await rig.refusal("resume")
    assert -supply.charge_as == pytest.approx(30, abs=0.1)
    async with running(tmp_path, supply, control=True, procedure=steps) as rig:
        await rig.obey("start_procedure")
        await sleep(12)
    assert -supply.charge_as == pytest.approx(60, abs=0.2)


async def test_a_full_disk_costs_a_paused_procedure_nothing(tmp_path):
    supply, options = Instrument(), {"control": True, "procedure": [TIMED]}
    async with running(tmp_path, supply, **options):
        await sleep(10)
    with full_disk():
        async with running(tmp_path, supply, **options):
            await sleep(10)
    async with running(tmp_path, supply, **options) as rig:
        await rig.obey("resume")


async def test_a_trip_after_state_dir_was_deleted_is_kept_and_nothing_starts_again(tmp_path):
    supply, options = Instrument(), {"control": True, "procedure": [TIMED], "top": {"journal": {}}}
    async with running(tmp_path, supply, **options) as rig:
        await sleep(3)
        shutil.rmtree(tmp_path / "state")
        await sleep(3)
        assert rig.messages("state_dir_lost")
        assert (tmp_path / "state/interlock.json").exists()
        with pytest.raises(ValueError, match="in use by another daemon"):
            await running(tmp_path, Instrument()).__aenter__()
        supply.spikes = [{"temperature_c": 75.0}] * 3
        await sleep(5)
    async with running(tmp_path, supply, **options) as rig:
        await sleep(10)
        assert "max_temperature_c" in await rig.refusal("resume")
    assert len(supply.switched_on_s) == 1


@pytest.mark.parametrize("end", ["0.1 Ah", "50% SOC"])
async def test_a_leap_of_the_instruments_clock_is_no_charge(tmp_path, end):
    supply, ahead_s = Instrument(), 0
    read = supply.read

    async def read_with_clock():
        return replace(await read(), time_s=asyncio.get_running_loop().time() + ahead_s)

    supply.read = read_with_clock
    options = {"filter": "coulomb", "initial_soc": 0.6, "procedure": [f"Discharge at 3 A until {end}"]}
    async with running(tmp_path, supply, control=True, **options) as rig:
        await sleep(6)
        ahead_s = 1200
        await sleep(60)
        assert supply.on
        assert 3600 * rig.records[-1].step_ah == pytest.approx(supply.charge_as, abs=3.1)


async def test_the_first_step_begins_when_a_slow_output_is_on_and_polls_go_on_meanwhile(tmp_path):
    load = Instrument()
    switch_on = load.set_current

    async def slowly(current_a):
        await sleep(3.9)
        await switch_on(current_a)

    load.set_current = slowly
    async with running(tmp_path, load, control=True, procedure=["Discharge at 1 A for 10 seconds"]) as rig:
        await sleep(20)
    assert load.charge_as == pytest.approx(10, abs=0.5)
    assert 3600 * max(record.step_ah or 0 for record in rig.records) == pytest.approx(load.charge_as, abs=0.01)
    assert not rig.messages("device_lost")


@pytest.mark.parametrize("step", [TIMED, MEASURED, "Charge at 3 A until 130 mWh"])
async def test_a_step_has_no_more_than_its_fill_while_only_the_readings_are_lost(tmp_path, step):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, procedure=[step], limits={"max_reading_age_s": 60}) as rig:
        await sleep(30)
        supply.is_readable = False
        await sleep(40)
        supply.is_readable = True
        await sleep(3)
        assert rig.messages("procedure_done")
    assert -supply.charge_as == pytest.approx(120, abs=3.2)


@pytest.mark.parametrize("step", [TIMED, MEASURED])
async def test_a_step_whose_set_point_was_lost_on_the_way_begins_when_it_arrives(tmp_path, step):
    supply = Instrument()
    adjust = supply.adjust_current

    async def lose_it(current_a):
        supply.adjust_current, supply.is_linked = adjust, False
        asyncio.get_running_loop().call_later(3.5, setattr, supply, "is_linked", True)
        await adjust(current_a)

    supply.adjust_current = lose_it
    async with running(tmp_path, supply, control=True, procedure=["Discharge at 4 A for 5 seconds", step]) as rig:
        await eventually(lambda: supply.current_a < 0)
        before_as = supply.charge_as
        await sleep(60)
        assert rig.messages("procedure_done")
    assert before_as - supply.charge_as == pytest.approx(120, abs=0.1)


async def test_the_pause_of_a_slow_changeover_is_not_taken_out_of_the_step(tmp_path):
    supply = Instrument()
    adjust = supply.adjust_current

    async def change_over(current_a):
        await adjust(0.0)
        await sleep(4.1)
        await adjust(current_a)

    supply.adjust_current = change_over
    steps = ["Discharge at 2 A for 10 seconds", "Charge at 2 A for 10 seconds"]
    async with running(tmp_path, supply, control=True, procedure=steps) as rig:
        await sleep(40)
        assert rig.messages("procedure_done")
    assert supply.charge_as == pytest.approx(0, abs=0.5)
