"""Modbus supplies, against what their last user left behind and what their model ids hide."""

import asyncio

import pytest

from bms_drivers import DeviceError
from support.emulators import Battery, rtu
from support.scripted import Registers
from support.wires import WINDOW

RIDEN, EA = "riden-rd60xx", "ea-psb"
WRITE_COIL, WRITE_REGISTER = 5, 6


async def start(device, current_a):
    await device.output.arm(WINDOW)
    await device.output.set_current(current_a)


def register(wire, address):
    return int.from_bytes(wire.instrument.instruments[0].read(3, address, 1))


def is_write_to(request, address):
    return request[1] in (WRITE_COIL, WRITE_REGISTER) and request[2:4] == address.to_bytes(2)


@pytest.mark.parametrize("model_id", [60062, 60065, 60121, 60125, 60126, 60181, 60185, 60241])
async def test_each_riden_is_read_and_set_in_its_own_scale(emulate, model_id):
    battery = Battery((3.8,), output_on=False)
    _, device = await emulate(RIDEN, battery, model_id=model_id)
    assert (await device.read()).voltage_v == 3.8
    await start(device, -0.5)
    reading = await device.read()
    assert (battery.current_a, battery.limit_v) == pytest.approx((-0.5, 4.2))
    assert (reading.current_a, reading.voltage_v) == (-0.5, 3.8)


@pytest.mark.parametrize("model_id", [60127, 60186])
async def test_a_riden_whose_id_only_lies_near_a_known_one_is_refused(lab, model_id):
    registers = Registers(dict.fromkeys(range(84), 0) | {0: model_id})
    _, device = await lab.connect(RIDEN, registers, timeout_s=5)
    for use in (device.read, lambda: start(device, -0.5)):
        with pytest.raises(DeviceError, match="unknown model"):
            await use()
    assert not registers.writes


@pytest.mark.parametrize("left_a", [0.1, 6.2])
async def test_ridens_over_current_trip_follows_the_highest_set_point_of_a_run(emulate, left_a):
    battery, trips_ma = Battery(output_on=False), []
    wire, device = await emulate(RIDEN, battery, ocp_a=left_a)
    await start(device, -1)
    for current_a in (-1, -6, -0.5):
        await device.output.adjust_current(current_a)
        assert (await device.read()).current_a == current_a
        trips_ma.append(register(wire, 83))
    await device.output.switch_off()
    await start(device, -0.5)
    assert [*trips_ma, register(wire, 83)] == [1300, 6100, 6100, 700]
    assert sum(is_write_to(request, 83) for request in wire.requests) == 3


@pytest.mark.parametrize("address", [8, 9, 82, 83])
async def test_a_riden_that_acknowledges_a_setting_but_drops_it_stays_off(lab, address):
    registers = Registers(dict.fromkeys(range(84), 0) | {0: 60062})
    registers.on_write = lambda at, value: None if at == address else registers.values.update({at: value})
    _, device = await lab.connect(RIDEN, registers, timeout_s=5)
    with pytest.raises(DeviceError, match=f"register {address} did not keep"):
        await start(device, -0.5)
    assert not registers.values[18]


async def test_a_guard_that_cannot_be_read_back_only_earns_a_warning(lab, caplog):
    registers = Registers(dict.fromkeys(range(42), 0) | {0: 60062})
    registers.on_write = lambda at, value: None if at == 82 else registers.values.update({at: value})
    _, device = await lab.connect(RIDEN, registers, timeout_s=5)
    await start(device, -0.5)
    assert registers.values[18]
    assert caplog.text.count("register 82 cannot be read back") == 1


async def test_ea_is_taken_out_of_resistance_mode(emulate):
    battery = Battery(output_on=False)
    _, device = await emulate(EA, battery, resistance_mode=True)
    await start(device, 2)
    assert battery.current_a == pytest.approx(2, abs=0.002)


async def test_an_ea_without_resistance_mode_still_starts(emulate, caplog):
    battery = Battery(output_on=False)
    wire, device = await emulate(EA, battery)
    answer = wire.instrument.answer
    wire.instrument.answer = lambda asked: (
        rtu(bytes([0, asked[1] | 0x80, 2])) if asked[2:4] == (409).to_bytes(2) else answer(asked)
    )
    await start(device, 2)
    assert battery.output_on
    assert "lacks register 409" in caplog.text


async def test_ea_gets_as_much_power_as_its_panel_allows(emulate):
    battery = Battery(output_on=False)
    wire, device = await emulate(EA, battery, power_limit_w=100)
    await start(device, 2)
    assert battery.current_a == pytest.approx(2, abs=0.002)
    assert register(wire, 498) == register(wire, 502) == round(100 / 5000 * 0xCCCC)
    _, device = await emulate(EA, battery, power_limit_w=0)
    await device.output.switch_off()
    with pytest.raises(DeviceError, match="limited to 0"):
        await start(device, 2)


async def test_a_running_ea_is_not_sent_its_modes_again_after_a_link_fault(emulate):
    wire, device = await emulate(EA, Battery(output_on=False), power_limit_w=100)
    await start(device, 2)
    wire.tamper_once(lambda _: None)
    with pytest.raises(DeviceError):
        await device.read()
    wire.requests.clear()
    await device.output.adjust_current(1)
    written = [at for at in (409, 425, 498, 499, 502, 550) if any(is_write_to(each, at) for each in wire.requests)]
    assert written == [499]


async def test_ea_is_given_back_to_its_panel_when_off_and_can_start_again(emulate):
    battery, is_remote = Battery(output_on=False), 1 << 11
    wire, device = await emulate(EA, battery)
    for _ in range(2):
        await start(device, 2)
        assert battery.output_on
        await device.output.switch_off()
        await asyncio.sleep(1)
        assert (battery.output_on, register(wire, 506) & is_remote) == (False, 0)
