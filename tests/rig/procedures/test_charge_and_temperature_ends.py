"""Steps that end on what they have moved, or on the cell's temperature."""

from asyncio import sleep

import pytest

from bms_daemon.rig.procedures.steps import parse_step
from bms_drivers import DeviceError
from support.rig import Puppet, running

pytestmark = pytest.mark.usefixtures("virtual_time")

SIMULATOR = {"profile": "simulator", "plant": {"initial_soc": 0.6, "self_heating": True}}


@pytest.mark.parametrize(
    ("text", "field", "value"),
    [
        ("Discharge at 1C until 1.5 Ah", "until_ah", 1.5),
        ("Charge at 1C for 500 mAh or until 4.2 V", "until_ah", 0.5),
        ("Hold at 4.1 V until 2 A.h", "until_ah", 2),
        ("Follow a.csv until 800 mWh", "until_wh", 0.8),
        ("Discharge at 2C until 45 \xb0C", "until_above_c", 45),
        ("Rest for 2 hours or until the cell is below 0 degC", "until_below_c", 0),
        ("Rest until temperature > -5.5 degC", "until_above_c", -5.5),
    ],
)
def test_wording(text, field, value):
    assert getattr(parse_step(text, 3.0), field) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "cure"), [("Rest until 30 degC", "until below 30 degC"), ("Rest until 1 Ah", "moves no charge")]
)
def test_an_end_that_might_never_come_is_refused(text, cure):
    with pytest.raises(ValueError, match=cure):
        parse_step(text, 3.0)


async def test_each_step_moves_its_own_charge_or_energy(tmp_path):
    steps = "Discharge at 3 A until 100 mAh; Charge at 1.5 A for 0.05 Ah; Discharge at 10 W until 0.2 Wh"
    async with running(tmp_path, control=True, device=SIMULATOR) as rig:
        await rig.obey("start_procedure", steps=steps)
        await sleep(400)
    last = {record.step_index: record for record in rig.records}
    polls = [sum(record.step_index == index for record in rig.records) for index in range(3)]
    assert polls == pytest.approx([120, 120, 72], abs=1)
    assert (last[0].step_ah, last[1].step_ah, last[2].step_wh) == pytest.approx((0.1, -0.05, 0.2), rel=0.02)
    assert (last[0].set_point_a, last[None].set_point_a, last[None].step_ah) == (3, None, None)


async def test_the_charge_is_counted_across_a_pause_a_current_by_hand_and_a_restart(tmp_path):
    async with running(tmp_path, control=True, device=SIMULATOR) as first:
        await first.obey("start_procedure", steps="Discharge at 3 A until 100 mAh")
        await sleep(40)
        await first.obey("pause")
        await first.obey("set_current", current_a=1)
        await sleep(36)
        assert first.records[-1].step_ah == pytest.approx(0.01, rel=0.05)
    await sleep(500)
    async with running(tmp_path, control=True, device=SIMULATOR) as second:
        await second.obey("resume")
        await sleep(200)
    assert second.messages("procedure_done")
    assert sum(record.step_index == 0 for record in first.records + second.records) == pytest.approx(120, abs=1)


@pytest.mark.parametrize("end", ["100 mAh", "380 mWh"])
async def test_what_flowed_through_a_lost_link_is_not_moved_again(tmp_path, end):
    puppet = Puppet()
    async with running(tmp_path, puppet, control=True) as rig:
        await rig.obey("start_procedure", steps=f"Discharge at 3.6 A until {end}")
        await sleep(1.5)
        puppet.show(current_a=3.6)
        await sleep(10)
        loaded, puppet.reading, puppet.deaf_to_off = puppet.reading, DeviceError("unplugged"), 1_000_000
        await sleep(60)
        puppet.reading, puppet.deaf_to_off = Puppet().reading, 0
        await sleep(10)
        assert rig.records[-1].step_ah == pytest.approx(0.071, abs=0.002)
        await rig.obey("reset")
        await rig.obey("resume")
        await sleep(1.5)
        puppet.reading = loaded
        await sleep(32)
        assert rig.messages("procedure_done")


async def test_a_cell_is_heated_and_left_to_cool(tmp_path):
    steps = "Discharge at 12 A until 30 degC; Rest until below 28 degC"
    async with running(tmp_path, control=True, device=SIMULATOR) as rig:
        await rig.obey("start_procedure", steps=steps)
        await sleep(900)
    ends_c = {record.step_index: record.temperature_c for record in rig.records}
    assert rig.messages("procedure_done")
    assert (ends_c[0], ends_c[1]) == pytest.approx((30, 28), abs=0.3)


async def test_a_temperature_end_needs_a_probe_and_outlasts_an_odd_sample(tmp_path):
    puppet, steps = Puppet(1.0), "Discharge at 1 A until 40 degC"
    limits = {"require_temperature": False, "max_stray_a": 5}
    async with running(tmp_path, puppet, control=True, limits=limits) as rig:
        assert "not measured" in await rig.refusal("start_procedure", steps=steps)
        puppet.show(temperature_c=25.0)
        await sleep(3)
        assert "temperature limits" in await rig.refusal("start_procedure", steps="Discharge at 1 A until 60 degC")
        await rig.obey("start_procedure", steps=steps)
        await sleep(3)
        puppet.show_once(temperature_c=45.0)
        await sleep(5)
        assert not rig.messages("step_done")
        puppet.show(temperature_c=None)
        await sleep(15)
        assert "ends on a temperature" in rig.messages("trip")[0]
        assert not puppet.on
