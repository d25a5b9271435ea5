import asyncio
import contextlib

import pytest

from bms_drivers import DeviceError, InputError
from support.scripted import Registers
from support.wires import WINDOW, next_reading, until

VALUES = dict.fromkeys(range(20), 0) | {1: 37000, 16: 1}
BUSES = pytest.mark.parametrize(("kind", "framing"), [("pty", "rtu"), ("tcp", "rtu"), ("tcp", "tcp")])


async def bus_of(lab, kind, framing, addresses, alive, timeout_s):
    wire = await lab.wire(Registers(VALUES, units=alive, mbap=framing == "tcp"), kind)
    keys = {"framing": framing, "timeout_s": timeout_s, "baud": 115200}
    return wire, [lab.device("sim-modbus", wire.port, address=address, **keys) for address in addresses]


@contextlib.asynccontextmanager
async def repeating(calls):
    async def repeat(call):
        for _ in range(10_000):
            with contextlib.suppress(DeviceError):
                await call()

    tasks = [asyncio.create_task(repeat(call)) for call in calls]
    yield
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


@BUSES
async def test_silent_devices_leave_the_bus_to_the_others_and_can_come_back(lab, kind, framing):
    wire, (healthy, *silent) = await bus_of(lab, kind, framing, [1, 2, 3], alive=[1], timeout_s=0.1)
    async with repeating(device.read for device in silent):
        for _ in range(60):
            assert (await next_reading(healthy, attempts=3)).voltage_v == 3.7
            await asyncio.sleep(0.005)
    addresses = [request[6 if framing == "tcp" else 0] for request in wire.requests]
    assert addresses.count(1) > 4 * addresses.count(2) > 0
    wire.instrument.units.add(2)
    assert (await next_reading(silent[0])).voltage_v == 3.7


@BUSES
async def test_devices_on_one_gateway_share_one_connection_and_get_their_own_replies(lab, kind, framing):
    wire, devices = await bus_of(lab, kind, framing, range(1, 9), alive=range(1, 9), timeout_s=5)
    registers = wire.instrument
    registers.before_read = lambda _: registers.put(1, [wire.requests[-1][6 if framing == "tcp" else 0] * 10_000])
    readings = await asyncio.gather(*(device.read() for device in devices[:6]))
    assert [reading.voltage_v for reading in readings] == [1, 2, 3, 4, 5, 6]
    await devices[0].close()
    assert (await devices[1].read()).voltage_v == 2
    assert wire.connections == (kind == "tcp")


@BUSES
async def test_switching_off_goes_ahead_of_polls_and_cuts_a_silent_one_short(lab, kind, framing):
    wire, (load, *silent) = await bus_of(lab, kind, framing, range(1, 7), alive=[1], timeout_s=1.6)
    await load.read()
    before, loop = len(wire.requests), asyncio.get_running_loop()
    async with repeating(device.read for device in silent):
        await until(lambda: len(wire.requests) > before)
        started_s = loop.time()
        await load.output.switch_off()
        assert loop.time() - started_s < 1.5
    addresses = [request[6 if framing == "tcp" else 0] for request in wire.requests[before:]]
    assert addresses[:3] == [2, 1, 1]
    assert wire.instrument.values[16] == 0


async def test_dead_loads_that_are_told_off_again_and_again_do_not_starve_the_bus(lab):
    _, (healthy, *dead) = await bus_of(lab, "tcp", "tcp", [1, 2, 3], alive=[1], timeout_s=0.08)
    async with repeating(device.output.switch_off for device in dead), asyncio.timeout(20):
        await asyncio.sleep(0)
        for _ in range(3):
            assert (await next_reading(healthy)).voltage_v == 3.7


@pytest.mark.parametrize("is_queued", [True, False])
async def test_a_set_point_overtaken_by_switching_off_does_not_switch_on(lab, is_queued):
    wire, (load,) = await bus_of(lab, "tcp", "tcp", [1], alive=[1], timeout_s=5)
    await load.output.arm(WINDOW)
    calls = ([load.read()] if is_queued else []) + [load.output.set_current(1.0), load.output.switch_off()]
    *_, set_outcome, off_outcome = await asyncio.gather(*calls, return_exceptions=True)
    assert "switched off meanwhile" in str(set_outcome)
    assert off_outcome is None
    assert (16, 1) not in wire.instrument.writes


async def test_a_gateway_that_reports_its_silent_device_is_believed(lab):
    wire, (device, _) = await bus_of(lab, "tcp", "tcp", [1, 2], alive=[1], timeout_s=5)
    wire.tamper = lambda reply: reply[:4] + bytes([0, 3, 1, 0x83, 0x0B])
    for _ in range(3):
        with pytest.raises(DeviceError, match="behind the gateway is silent"):
            await device.read()
    assert len(wire.requests) == 2


async def test_devices_that_cannot_share_a_port_are_refused_under_any_of_its_names(lab):
    wire = await lab.wire(Registers())
    (lab.folder / "alias").symlink_to(wire.port)
    lab.device("pace-bms", wire.port)
    with pytest.raises(InputError, match=r"device\.port: .*115200 baud 8N1.*9600 baud 8N1"):
        lab.device("jk-bms", "alias")
    with pytest.raises(InputError, match=r"wants JBD.*Modbus RTU"):
        lab.device("jbd", wire.port)
