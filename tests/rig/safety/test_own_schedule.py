"""A cycler runs its own tests, and the daemon only watches over them."""

from asyncio import sleep
from pathlib import Path

import pytest

from bms_daemon.rig.config import parse_config
from bms_drivers import DeviceError, InputError, NoNewSampleError
from support.rig import Puppet, running

pytestmark = pytest.mark.usefixtures("virtual_time")


class Cycler(Puppet):
    runs_own_schedule = True


async def test_a_cycler_is_stopped_only_by_a_breach_or_a_stop(tmp_path):
    cycler = Cycler(current_a=1.0)
    async with running(tmp_path, cycler, control=True) as rig:
        await sleep(10)
        for command, fields in [("set_current", {"current_a": 1.0}), ("start_procedure", {"procedure": "hppc"})]:
            assert "its own schedule" in await rig.refusal(command, **fields)
        healthy, cycler.reading = cycler.reading, DeviceError("no answer")
        await sleep(15)
        cycler.reading = healthy
        assert (cycler.calls, rig.messages("trip")) == ([], [])
        await rig.obey("stop")
        cycler.show(voltage_v=2.5)
        await sleep(3)
        assert "min_cell_v" in rig.messages("trip")[0]
        assert cycler.calls[:2] == ["off", "off"]
    cycler = Cycler(current_a=1.0)
    async with running(tmp_path, cycler, control=True) as rig:
        await sleep(5)
        assert (rig.records[-1].tripped, cycler.calls) == (True, [])
        cycler.show(voltage_v=2.5)
        await sleep(2.5)
        assert cycler.calls == ["off"]


@pytest.mark.parametrize("control", [False, True])
async def test_an_idle_channel_goes_offline_but_is_neither_lost_nor_tripped(tmp_path, control):
    cycler = Cycler(temperature_c=25.0)
    async with running(tmp_path, cycler, control=control) as rig:
        await sleep(3)
        cycler.reading = NoNewSampleError("it is idle")
        await sleep(100)
        assert (len(rig.records), rig.events) == (4, [])
        cycler.reading = DeviceError("no answer")
        await sleep(7)
        assert rig.messages("device_lost")


def channels_of(channel):
    table = {"cell": "lg-hg2", "device": {"profile": "x", "channel": channel}}
    config = parse_config({"rig": "r", "channels": {"c": table}}, Path("rig.toml"))
    return {name: each.device.channel for name, each in config.channels.items()}


def test_one_table_names_a_range_of_channels():
    assert channels_of(7) == {"c": 7}
    assert channels_of(["1..2", 9]) == {"c-1": 1, "c-2": 2, "c-9": 9}
    assert channels_of("21-1-7..8") == {"c-21-1-7": "21-1-7", "c-21-1-8": "21-1-8"}


@pytest.mark.parametrize(
    ("channel", "cause"), [("8..1", "not a range"), ("1..999999999", "limit"), (["1..3", 3], "twice"), ([], "empty")]
)
def test_a_bad_range_is_refused(channel, cause):
    with pytest.raises(InputError, match=cause):
        channels_of(channel)
