"""BMS boards that sleep, ignore requests, share a bus or count in other units."""

import asyncio
import itertools

import pytest

from bms_drivers import DeviceError
from support.emulators import Battery, Emulated

SIGN = {"positive_current": "discharge"}


@pytest.mark.parametrize(("profile", "keys"), [("jbd", {}), ("daly", SIGN)])
async def test_a_sleeping_board_is_woken_at_each_slow_poll(emulate, profile, keys):
    _, device = await emulate(profile, Battery(), keys, sleep_after_s=30)
    for _ in range(3):
        assert (await device.read()).voltage_v == 3.7
        await asyncio.sleep(35)


async def test_a_jbd_that_flags_another_unit_is_read_only_once_the_config_names_it(emulate):
    battery = Battery(demand_a=58)
    _, device = await emulate("jbd", battery, current_unit_ma=100)
    with pytest.raises(DeviceError, match="Set current_unit_ma"):
        await device.read()
    _, device = await emulate("jbd", battery, {"current_unit_ma": 100}, current_unit_ma=100)
    assert (await device.read()).current_a == 58


@pytest.mark.parametrize("probe", range(5))
async def test_each_of_jks_five_probes_counts(emulate, probe):
    offsets_c = [50 * (number == probe) for number in range(5)]
    _, device = await emulate("jk-bms", Battery(temperature_c=25), probe_offsets_c=offsets_c)
    assert (await device.read()).temperature_c == 75


async def test_jks_third_probe_is_left_out_where_it_repeats_the_fets(emulate):
    _, device = await emulate("jk-bms", Battery(temperature_c=25), probe_offsets_c=[0, 0, 50.2, 0, 1], fet_offset_c=50)
    reading = await device.read()
    assert (reading.temperature_c, reading.coldest_c) == (26, 25)


async def test_a_jk_probe_that_is_not_fitted_is_not_taken_for_a_cold_one(emulate):
    _, device = await emulate("jk-bms", Battery(temperature_c=25), probe_offsets_c=[0, 0, -25, -225, -25])
    reading = await device.read()
    assert (reading.temperature_c, reading.coldest_c) == (25, None)


@pytest.mark.parametrize("by_turns", [False, True])
async def test_a_jk_that_ignores_half_of_all_reads_gives_each_poll_in_time(emulate, by_turns):
    battery, now_s = Battery(), asyncio.get_running_loop().time
    wire, device = await emulate("jk-bms", battery, ignored_share=0 if by_turns else 0.5)
    heard = itertools.cycle([not by_turns, True])
    wire.instrument.hears = lambda request: request if request[1] != 3 or next(heard) else None
    for poll in range(60):
        battery.demand_a, started_s = poll, now_s()
        assert (await device.read()).current_a == poll
        assert await device.output.is_on()
        assert now_s() - started_s < 3
        await asyncio.sleep(1)
    await device.output.switch_off()
    assert battery.fets == (False, False)


async def test_a_dead_jk_does_not_starve_its_neighbour_and_soon_fails_quickly(virtual_time, lab):
    wire, now_s = await lab.wire(Emulated("jk-bms", (Battery(), {}))), asyncio.get_running_loop().time
    alive, dead = (lab.device("jk-bms", wire.port, address=address) for address in (1, 2))
    poll = asyncio.create_task(dead.read())
    await asyncio.sleep(0.01)
    await alive.read()
    assert not poll.done()
    with pytest.raises(DeviceError, match="no reply"):
        await poll
    started_s = now_s()
    with pytest.raises(DeviceError, match="no reply"):
        await dead.read()
    assert now_s() - started_s < 0.6


async def test_daly_boards_on_one_port_are_read_and_switched_apart(virtual_time, lab):
    batteries = {1: Battery((3.1,) * 4), 2: Battery((3.2,) * 7), 16: Battery((3.3,) * 4)}
    wire = await lab.wire(Emulated("daly", *((battery, {"address": n}) for n, battery in batteries.items())))
    devices = [lab.device("daly", wire.port, address=number, **SIGN) for number in batteries]
    readings = await asyncio.gather(*(device.read() for device in devices))
    assert [each.cell_voltage_v for each in readings] == [each.cell_voltage_v for each in batteries.values()]
    await devices[1].output.switch_off()
    assert [any(battery.fets) for battery in batteries.values()] == [True, False, True]
    with pytest.raises(DeviceError, match="board 3: no reply"):
        await lab.device("daly", wire.port, address=3, **SIGN).read()
