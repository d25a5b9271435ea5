import asyncio
import time
from asyncio import sleep
from collections import Counter
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon import load_cell
from bms_daemon.rig.channel.timebase import Timebase
from bms_daemon.rig.clock import Clock
from bms_drivers import DeviceError, Reading
from bms_simulators.plant import Plant, Setup
from bms_simulators.plant.driver import SimulatedDevice
from support.rig import Puppet, running

pytestmark = pytest.mark.usefixtures("virtual_time")


async def test_slow_polls_do_not_shift_the_deadlines(tmp_path):
    async def slow():
        await sleep(0.3)
        return Reading(0.0, 3.8)

    device = Puppet()
    device.reading = slow
    async with running(tmp_path, device) as rig:
        await sleep(100)
    assert [record.time_s for record in rig.records] == pytest.approx(list(range(100)))
    assert [record.seq for record in rig.records] == list(range(100))


async def test_missed_deadlines_are_not_made_up_in_a_burst(tmp_path):
    async def stall():
        await sleep(1.05)
        return Reading(0.0, 3.8)

    device = Puppet()
    async with running(tmp_path, device, period_s=0.1) as rig:
        device.script.append(stall)
        await sleep(2)
    assert 10 <= len(rig.records) <= 13


@pytest.mark.slow
async def test_many_channels_start_a_few_at_a_time_in_step_and_none_is_called_lost(tmp_path):
    loop, polled_s = asyncio.get_running_loop(), {}

    async def note_time():
        polled_s.setdefault(asyncio.current_task(), loop.time())
        raise DeviceError("unplugged")

    device = Puppet()
    device.reading = note_time
    channels = {f"c{n}": {"cell": "cell-b", "period_s": 0.125, "device": {"profile": "puppet"}} for n in range(220)}
    async with running(tmp_path, device, top={"channels": channels}) as rig:
        await sleep(2.2)
    periods = [(moment_s - min(polled_s.values())) / 0.125 for moment_s in polled_s.values()]
    assert len(periods) == 220
    assert periods == pytest.approx([round(period) for period in periods])
    assert max(Counter(map(round, periods)).values()) == 13
    assert 12 <= len(rig.messages("device_lost")) <= 26  # only those that have been polled for 2 s


@pytest.mark.parametrize(("stall_s", "skipped"), [(0.0035, 0), (0.0085, 7)])
async def test_a_fast_channel_makes_up_only_for_a_few_milliseconds(tmp_path, stall_s, skipped):
    async def stall():
        await sleep(stall_s)
        return Reading(0.0, 3.8)

    device = Puppet()
    async with running(tmp_path, device, period_s=0.001) as rig:
        await sleep(0.0005)
        before = len(rig.records)
        device.script.append(stall)
        await sleep(0.05)
        assert len(rig.records) - before == 50 - skipped


async def test_a_dead_channel_does_not_hold_up_another(tmp_path):
    silent = {"profile": "simulator", "timeout_s": 30, "faults": [{"kind": "link_silence"}]}
    channels = {
        name: {"cell": "lg-hg2", "device": device}
        for name, device in zip("ab", (silent, {"profile": "simulator"}), strict=True)
    }
    async with running(tmp_path, top={"channels": channels}) as rig:
        await sleep(50)
    assert len(rig.records) == 51
    assert len(rig.messages("device_lost")) == 1


async def test_a_refusing_device_is_retried_with_a_capped_back_off(tmp_path):
    device = Puppet()
    async with running(tmp_path, device, period_s=0.01) as rig:
        healthy, device.reading = device.reading, DeviceError("connection refused")
        await sleep(60)
        assert device.reads < 80
        assert "connection refused" in rig.messages("device_lost")[0]
        device.reading = healthy
        await sleep(1.1)
        assert rig.messages("device_back")


@pytest.mark.parametrize(
    "fields",
    [{"voltage_v": 655.35}, {"voltage_v": 0.0}, {"current_a": 654.27}, {"current_a": float("nan")}, {"time_s": 9.9e37}],
)
async def test_an_implausible_reading_is_dropped_and_reported(tmp_path, fields):
    device = Puppet()
    async with running(tmp_path, device) as rig:
        device.show_once(**fields)
        await sleep(3)
    assert [(record.current_a, record.voltage_v) for record in rig.records] == [(0.0, 3.8)] * 3
    assert len(rig.messages("implausible_reading")) == 1


async def test_an_unplugged_probe_costs_only_the_temperature(tmp_path):
    async with running(tmp_path, Puppet(temperature_c=-191.0), cell="cell-a") as rig:
        assert rig.records[0].temperature_c is None
        assert "-191" in rig.messages("implausible_reading")[0]


async def test_a_string_that_the_config_does_not_mention_gets_a_hint(tmp_path):
    async with running(tmp_path, Puppet(voltage_v=45.0)) as rig:
        assert "set cells (about 12)" in rig.messages("implausible_reading")[0]
    async with running(tmp_path, Puppet(voltage_v=45.0), cells=12) as rig:
        assert len(rig.records[0].cell_soc) == 12


@pytest.mark.parametrize(("fields", "within_s"), [({"time_s": 7.0}, 4), ({"current_a": 2.8}, 600)])
async def test_a_repeated_frame_takes_the_channel_offline(tmp_path, fields, within_s):
    device = Puppet(**fields)
    async with running(tmp_path, device) as rig:
        await sleep(within_s)
        assert "frozen" in rig.messages("device_lost")[0]
        records = len(rig.records)
        await sleep(100)
        assert len(rig.records) == records
        device.show(voltage_v=3.79, time_s=device.reading.time_s and 8.0)
        await sleep(1)
        assert rig.messages("device_back")


async def test_a_reading_that_ignores_the_set_point_trips(tmp_path):
    async with running(tmp_path, Puppet(), control=True) as rig:
        await rig.obey("set_current", current_a=2.0)
        await sleep(40)
        assert "frozen" in rig.messages("trip")[0]


@pytest.mark.parametrize("c_rate", [0, 0.04, 0.2])
async def test_a_coarse_quiet_meter_is_not_taken_for_frozen(tmp_path, c_rate):
    sensors = {"voltage_noise_v": 0, "current_noise_a": 0, "voltage_step_v": 0.01, "current_step_a": 0.01}

    async def without_clock():
        reading = await simulator.read()
        return Reading(reading.current_a, reading.voltage_v)

    setup = Setup.model_validate({"sensors": sensors, "load": {"c_rate": c_rate}})
    simulator = SimulatedDevice(Plant(load_cell("lg-hg2"), setup, asyncio.get_running_loop().time))
    device = Puppet()
    device.reading = without_clock
    async with running(tmp_path, device, period_s=10) as rig:
        await sleep(3 * 3600)
    assert len(rig.records) == 1081


@pytest.mark.parametrize("load", [{"pattern": "dynamic"}, {"c_rate": 1}])
async def test_one_stuck_cell_voltage_is_found_though_all_else_moves(tmp_path, load):
    fault = {"kind": "sensor_stuck", "sensor": "voltage", "cell": 2, "at_s": 100}
    async with running(tmp_path, device={"profile": "simulator", "load": load, "faults": [fault]}, cells=3) as rig:
        await sleep(400)
        assert "cell 2" in rig.messages("trip")[0]


async def test_a_held_voltage_is_not_taken_for_stuck(tmp_path):
    sensors = {"voltage_noise_v": 0, "voltage_step_v": 0.001}
    device = {"profile": "simulator", "sensors": sensors, "plant": {"initial_soc": 0.6, "resistance_factor": 4}}
    steps = ["Charge at 1C until 4.1 V", "Hold at 4.1 V until C/25"]
    async with running(tmp_path, device=device, control=True, period_s=2, procedure=steps) as rig:
        await sleep(4000)
    assert not rig.messages("device_lost")


class SteppedClock(Clock):
    step_s = 0

    def unix_s(self):
        return time.time() + self.step_s


async def test_a_step_of_the_wall_clock_is_not_elapsed_time(tmp_path):
    clock = SteppedClock()
    async with running(tmp_path, Puppet(10.0), clock=clock, filter="coulomb", initial_soc=0.9, cell="cell-a") as rig:
        for step_s in (3600, 0, -3600):
            clock.step_s = step_s
            await sleep(1)
    assert rig.records[1].time_unix_s - rig.records[0].time_unix_s > 3599
    counted_as = [(before.soc - after.soc) * 1.83 * 3600 for before, after in pairwise(rig.records)]
    assert counted_as == pytest.approx([10, 10, 10])


async def test_the_devices_clock_gives_the_intervals_through_a_wrap(tmp_path):
    device = Puppet()
    for time_s in (4294960.0, 4294965.0, 2.704, 7.704):
        device.show_once(time_s=time_s)
    async with running(tmp_path, device) as rig:
        await sleep(3)
    assert [record.time_s - 4294960 for record in rig.records] == pytest.approx([0, 5, 6, 11])


@given(st.lists(st.tuples(st.none() | st.floats(-1e9, 1e9), st.floats(0, 100)), min_size=2))
def test_time_never_falls_or_leaps_whatever_the_device_says(samples):
    timebase, now_s, times_s = Timebase(Clock()), 0.0, []
    for device_s, interval_s in samples:
        now_s += interval_s
        times_s.append(timebase.stamp(device_s, now_s))
    assert all(0 <= after - before <= 1901 for before, after in pairwise(times_s))
