import asyncio

import pytest

from bms_drivers import DeviceError, Reading
from bms_drivers.combined import combine
from support.scripted import Jbd, Mute, Registers, Scpi
from support.wires import until

THERMOMETER = 'driver = "modbus"\nfields.temperature_c = { address = 0, scale = 0.1 }'


async def parts(lab):
    _, board = await lab.connect("jbd", Jbd(), timeout_s=5)
    load_wire, load = await lab.connect("sim-scpi", Scpi({"MEAS:VOLT?": 6, "MEAS:CURR?": 2, "OUTP?": 1}), timeout_s=5)
    return board, load_wire, load


async def test_each_quantity_comes_from_its_own_device(lab):
    board, _, shunt = await parts(lab)
    _, thermometer = await lab.connect(THERMOMETER, Registers({0: 315}), timeout_s=5)
    device = combine(board, current=shunt, temperature=thermometer)
    assert await device.read() == Reading(2, 6.38, 31.5, cell_voltage_v=(3.191, 3.192))
    assert device.output is board.output
    assert combine(board) is board
    await device.close()


async def test_a_control_device_is_polled_so_that_its_watchdog_is_fed(lab):
    board, wire, load = await parts(lab)
    device = combine(board, control=load)
    assert (await device.read()).current_a == 0
    await until(lambda: b"MEAS:CURR?\n" in wire.requests)
    await device.output.switch_off()
    assert wire.instrument.commands == ["OUTP OFF"]
    await device.close()


async def test_a_lost_current_fails_the_reading_and_is_never_an_old_one(lab):
    board, wire, shunt = await parts(lab)
    device = combine(board, current=shunt)
    for current_a in (2, 3):
        wire.instrument.answers["MEAS:CURR?"] = current_a
        assert (await device.read()).current_a == current_a
    wire.unplug()
    with pytest.raises(DeviceError, match="current_device"):
        await device.read()
    await device.close()


async def test_a_silent_thermometer_costs_only_the_temperature(lab):
    board, _, _ = await parts(lab)
    wire, thermometer = await lab.connect(THERMOMETER, Registers({0: 315}), timeout_s=0.6)
    device = combine(board, temperature=thermometer)
    assert (await device.read()).temperature_c == 31.5
    wire.silent, polls = True, 0
    async with asyncio.timeout(20):
        while (await device.read()).temperature_c is not None:
            polls += 1
    assert polls > 2
    await device.close()


async def test_a_streamed_current_is_the_newest_one(lab):
    board, _, _ = await parts(lab)
    wire = await lab.wire(Mute(), "tcp")
    device = combine(board, current=lab.device("lines", wire.port))
    reading = asyncio.create_task(device.read())
    await until(lambda: wire.connections)
    wire.send(b"current_a\n1\n2\n3\n")
    assert (await reading).current_a == 3
    await device.close()


async def test_calibration_corrects_each_value_and_leaves_missing_ones(lab):
    calibration = {"current_gain": -2, "current_offset_a": 0.25, "voltage_gain": 0.5, "temperature_offset_c": -1}
    calibration |= {"cell_gain": [1, 2], "cell_offset_v": [0.009, 0]}
    wire, device = await lab.connect("jbd", Jbd(), timeout_s=5, calibration=calibration)
    wire.instrument.raw_current = -100
    assert await device.read() == Reading(-1.75, 3.19, 24, cell_voltage_v=(pytest.approx(3.2), 6.384))
    wire.instrument.cells_mv.append(3000)
    with pytest.raises(DeviceError, match=r"calibration\.cell_gain has 2 values"):
        await device.read()
    _, thermometer = await lab.connect(
        THERMOMETER, Registers({0: 315}), timeout_s=5, calibration={"voltage_offset_v": 1}
    )
    assert await thermometer.read() == Reading(temperature_c=31.5)
