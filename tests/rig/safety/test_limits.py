import asyncio
from asyncio import sleep

import pytest

from bms_daemon.core.errors import RunError
from bms_drivers import DeviceError
from support.rig import Puppet, running

pytestmark = pytest.mark.usefixtures("virtual_time")

LIMITS = {
    "min_cell_v": 3.0,
    "max_cell_v": 4.2,
    "max_discharge_a": 5,
    "max_charge_a": 2,
    "min_temperature_c": 0,
    "max_temperature_c": 45,
}


@pytest.mark.parametrize(
    ("fields", "key"),
    [
        ({"voltage_v": 2.99}, "min_cell_v"),
        ({"voltage_v": 0.0}, "min_cell_v"),
        ({"voltage_v": 4.21}, "max_cell_v"),
        ({"current_a": 5.1}, "max_discharge_a"),
        ({"current_a": 5000.0}, "max_discharge_a"),
        ({"current_a": -2.1}, "max_charge_a"),
        ({"temperature_c": 46.0}, "max_temperature_c"),
        ({"temperature_c": 400.0}, "max_temperature_c"),
        ({"temperature_c": -1.0}, "min_temperature_c"),
    ],
)
async def test_a_breach_switches_off_within_three_polls_and_latches(tmp_path, fields, key):
    device = Puppet(temperature_c=25.0)
    async with running(tmp_path, device, control=True, limits=LIMITS) as rig:
        await rig.obey("set_current", current_a=1.0)
        healthy, reads = device.reading, device.reads
        device.show(**fields)
        await sleep(3)
        assert not device.on
        assert device.reads_at_off - reads <= 3
        assert key in rig.messages("trip")[0]
        assert "the trip stays" in await rig.refusal("reset")

        device.reading = healthy
        await sleep(3)
        assert rig.records[-1].tripped
        assert "reset" in await rig.refusal("set_current", current_a=1.0)
        await rig.obey("reset")
        assert not device.on
        await rig.obey("set_current", current_a=1.0)
        assert device.on


async def test_one_cell_of_a_string_trips_it(tmp_path):
    device = Puppet(voltage_v=None, cell_voltage_v=(3.8, 3.8, 3.8))
    async with running(tmp_path, device, control=True) as rig:
        assert rig.records[0].voltage_v == pytest.approx(11.4)
        device.show(cell_voltage_v=(4.1, 2.6, 4.1))
        await sleep(3)
        assert "cell 2" in rig.messages("trip")[0]


async def test_the_strings_voltage_stands_in_for_a_lost_tap(tmp_path):
    device = Puppet(voltage_v=7.6, cell_voltage_v=(3.8, 3.8))
    async with running(tmp_path, device, control=True, limits={"max_reading_age_s": 600}) as rig:
        device.show(voltage_v=9.0, cell_voltage_v=(3.7, None))
        await sleep(3)
        assert "cell 2 at 4.5" in rig.messages("trip")[0]


async def test_two_brief_dips_neither_trip_nor_reset_soc(tmp_path):
    device = Puppet()
    async with running(tmp_path, device, control=True) as rig:
        await sleep(20)
        soc = rig.records[-1].soc
        for _ in range(2):
            device.show_once(voltage_v=2.5)
            await sleep(30)
        assert rig.messages("trip") == []
        assert max(abs(record.soc - soc) for record in rig.records[20:]) < 0.01


async def test_a_breach_on_every_other_poll_trips(tmp_path):
    device = Puppet()
    async with running(tmp_path, device, control=True) as rig:
        for voltage_v in (2.5, 3.8, 2.5):
            device.show_once(voltage_v=voltage_v)
        await sleep(3)
        assert rig.messages("trip")


async def test_without_control_a_breach_is_reported_and_nothing_is_written(tmp_path):
    device = Puppet()
    async with running(tmp_path, device) as rig:
        device.show(voltage_v=2.5)
        await sleep(10)
        assert len(rig.messages("trip")) == 1
        assert "only reads" in await rig.refusal("stop")
        device.show(voltage_v=3.8)
        await sleep(4)
        assert rig.messages("limits_ok")
        assert rig.infos[-1].trip is None
    assert device.calls == []


async def test_switching_off_is_tried_until_it_is_confirmed(tmp_path):
    device = Puppet()
    async with running(tmp_path, device, control=True) as rig:
        await rig.obey("set_current", current_a=1.0)
        device.deaf_to_off = 40
        assert "still trying" in await rig.refusal("stop")
        assert "still trying" in await rig.refusal("set_current", current_a=1.0)
        await sleep(5)
        assert not device.on
        assert len(rig.messages("output_off_failed")) == 1


async def test_a_tripped_output_that_comes_on_again_is_switched_off_again(tmp_path):
    device = Puppet(voltage_v=2.5)
    async with running(tmp_path, device, control=True):
        await sleep(10)
        offs = device.calls.count("off")
        await sleep(60)
        assert device.calls.count("off") == offs  # some devices write each command to EEPROM
        device.on = True
        device.show(current_a=2.0)
        await sleep(1)
        assert not device.on
        await sleep(200)  # the current that it still shows must be a stuck reading
        assert device.calls.count("off") < offs + 10


@pytest.mark.parametrize(
    "failure",
    [
        DeviceError("no answer"),
        lambda: sleep(3600),
        {"voltage_v": None},
        {"current_a": None},
        {"temperature_c": None},
    ],
)
async def test_an_overdue_reading_trips(tmp_path, failure):
    device = Puppet(temperature_c=25.0)
    async with running(tmp_path, device, control=True, limits=LIMITS | {"max_reading_age_s": 4}) as rig:
        await rig.obey("set_current", current_a=1.0)
        if isinstance(failure, dict):
            device.show(**failure)
        else:
            device.reading = failure
        await sleep(3.5)
        assert device.on
        await sleep(0.6)
        assert not device.on
        assert "max_reading_age_s" in rig.messages("trip")[0]


async def test_an_instrument_that_cannot_measure_while_off_can_be_started(tmp_path):
    device = Puppet(voltage_v=None)
    async with running(tmp_path, device, control=True) as rig:
        await sleep(60)
        await rig.obey("set_current", current_a=1.0)
        device.show(current_a=1.0, voltage_v=3.8)
        await sleep(10)
        assert device.on
        assert rig.messages("trip") == []


async def test_a_trip_wins_over_a_set_point_under_way(tmp_path):
    device = Puppet()
    async with running(tmp_path, device, control=True, period_s=0.002) as rig:
        device.show(voltage_v=2.5)
        assert "switched off meanwhile" in await rig.refusal("set_current", current_a=1.0)
        await sleep(0.01)
        assert not device.on


async def test_the_output_is_off_at_the_start_and_at_the_end(tmp_path):
    device = Puppet()
    async with running(tmp_path, device, control=True) as rig:
        assert (device.on, device.reads_at_off) == (False, 0)
        await rig.obey("set_current", current_a=1.0)
        window = device.calls[1]
        assert (window.min_voltage_v, window.max_voltage_v, window.watchdog_s) == (2.75, 4.25, 5)
    assert not device.on


async def test_an_unhandled_error_switches_off_at_once(tmp_path):
    device = Puppet()
    with pytest.raises(ZeroDivisionError):
        async with running(tmp_path, device, control=True) as rig:
            await rig.obey("set_current", current_a=1.0)
            device.reading = ZeroDivisionError()
            await sleep(1.1)
            was_on = device.on
    assert not was_on


async def test_cancelling_the_stop_does_not_cut_the_switching_off_short(tmp_path):
    device = Puppet()

    async def serve():
        async with running(tmp_path, device, control=True) as rig:
            await rig.obey("set_current", current_a=1.0)
            device.deaf_to_off = 10

    task = asyncio.create_task(serve())
    for _ in range(5):
        await sleep(0.3)
        task.cancel()
    await asyncio.wait([task])
    assert device.calls[2] == 1.0
    assert not device.on


async def test_an_output_that_stays_on_fails_the_run(tmp_path):
    device = Puppet()
    with pytest.raises(RunError, match="MAY STILL BE ON"):
        async with running(tmp_path, device, control=True) as rig:
            await rig.obey("set_current", current_a=1.0)
            device.deaf_to_off = 10**6
