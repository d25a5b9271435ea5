import errno
import os

import pytest
import serial

from bms_drivers import DeviceError, Reading
from bms_drivers.diagnosis import doubts
from support import free_port
from support.scripted import Jbd, Mute


def doubts_of(reading, cells=None):
    return doubts(reading, cells=cells, min_cell_v=2.5, max_cell_v=4.25, capacity_ah=3.0)


@pytest.mark.parametrize(
    ("reading", "cells"),
    [
        (Reading(-9.0, 2.6, -20.0), None),
        (Reading(0.0), 1),
        (Reading(1.0, 44.0), 12),
        (Reading(1.0, 7.4, cell_voltage_v=(3.7, 3.7)), None),
        (Reading(1.0, 7.4, cell_voltage_v=(3.7, None)), 2),
    ],
)
def test_a_likely_reading_raises_no_doubt(reading, cells):
    assert doubts_of(reading, cells) == []


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        (Reading(voltage_v=3700.0), "1000 times too large, which would make it 3.7 V"),
        (Reading(voltage_v=0.037), "100 times too small"),
        (Reading(voltage_v=-3.7), "sense leads are likely reversed"),
        (Reading(voltage_v=0.0), "Is the cell connected"),
        (Reading(voltage_v=3.7 * 65536), "word_order"),
        (Reading(voltage_v=14.8), "string of about 4"),
        (Reading(voltage_v=1e300), "word_order"),
        (Reading(current_a=654.27), "read as unsigned"),
        (Reading(current_a=1500.0), "mA for A"),
        (Reading(temperature_c=298.15), "kelvin"),
        (Reading(temperature_c=-191.0), "unplugged"),
        (Reading(cell_voltage_v=(3700.0, 3701.0)), "1000 times too large"),
        (Reading(cell_voltage_v=(3.7, 0.0, 3.7)), "Cell 2 reads 0 V"),
        (Reading(voltage_v=6.0, cell_voltage_v=(3.7, 3.7)), "add up to 7.4 V"),
    ],
)
def test_an_unlikely_value_is_given_its_likely_cause(reading, cause):
    (doubt,) = doubts_of(reading)
    assert cause in doubt


def test_a_cell_count_that_differs_from_the_config_is_named():
    assert "gives 2 cell voltages" in doubts_of(Reading(cell_voltage_v=(3.7, 3.7)), cells=4)[0]


@pytest.mark.parametrize(
    ("port", "cause"),
    [("ttyUSB9", "no such serial port"), ("notes.txt", "not a serial port"), (".", "not a serial port")],
)
async def test_a_wrong_serial_port_is_named(lab, port, cause):
    (lab.folder / "notes.txt").write_text("kept")
    with pytest.raises(DeviceError, match=cause):
        await lab.device("jbd", port).read()
    assert (lab.folder / "notes.txt").read_text() == "kept"


async def test_a_wrong_tcp_port_is_named(lab):
    with pytest.raises(DeviceError, match=r"connection refused.*wrong port number"):
        await lab.device("sim-modbus", f"tcp://127.0.0.1:{free_port()}").read()


async def test_a_missing_permission_is_named(lab, monkeypatch):
    wire, device = await lab.connect("jbd", Jbd())
    os.fchmod(wire._slave, 0)

    def refuse(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    with monkeypatch.context() as patch:
        if os.geteuid() == 0:  # whom no mode stops
            patch.setattr(os, "open", refuse)
        with pytest.raises(DeviceError, match=r"permission denied\. Add this user to the group"):
            await device.read()


async def test_a_port_in_use_is_named(lab):
    wire, device = await lab.connect("jbd", Jbd())
    with serial.Serial(wire.port, exclusive=True), pytest.raises(DeviceError, match="in use by another program"):
        await device.read()


async def test_silence_is_told_from_a_wrong_baud_rate(lab):
    _, silent = await lab.connect("pace-bms", Mute(), address=3)
    with pytest.raises(DeviceError, match=r"address 3: no reply.*silent.*wiring.*9600 baud 8N1"):
        await silent.read()
    wire, garbled = await lab.connect("jbd", Jbd(), timeout_s=0.3)
    wire.tamper = lambda _: b"\xf8\x80\x00"
    with pytest.raises(DeviceError, match=r"f8 80 00.*wrong baud rate"):
        await garbled.read()
