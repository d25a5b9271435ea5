"""A user's own profile file is emulated from what it says."""

import asyncio
import re
import shutil
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_drivers import InputError, SafeWindow
from bms_drivers.registry import BUILT_IN_FOLDER, open_device
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_simulators.bench.virtual_time import run_in_virtual_time
from bms_simulators.emulators import directions, serve_emulator
from support.emulators import Battery, Wire

CYCLER = """
driver = "modbus"
link = { address = 7 }
registers = { volt_sf = { address = 13, type = "i16", table = "input" } }

[fields]
voltage_v = { address = 10, table = "input", exponent = "volt_sf" }
current_a = { address = 11, table = "input", type = "f32", word_order = "low_first", scale = -1 }
temperature_c = { address = 14, table = "input", type = "i16", offset = -40, invalid = [0x8000] }
time_s = { address = 15, table = "input" }

[control]
output = { address = 3, table = "coil" }
discharge = [{ address = 20, value = 1 }, { address = 21, value = "magnitude_a", scale = 0.01 }]
charge = [{ address = 20, value = 2 }, { address = 21, value = "magnitude_a", scale = 0.01 }]
arm = [{ address = 22, value = "max_voltage_v", scale = 0.1 }]
"""
METER = """
driver = "scpi"
link = { terminator = "\\r" }

[fields]
voltage_v = { query = "FETCh:ALL?", index = 2, items = 4, scale = 1e-3 }
current_a = { query = "FETCh:ALL?", index = 0, scale = -1 }
temperature_c = { query = "T1?", invalid = [-999] }
cell_voltage_v = { query = "CELLS?" }

[control]
output = { on = "OUT1", off = "OUT0" }
current_a = { command = "ISET1:{value}", scale = -1e-3 }
max_charge_a = 3
"""


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "mine.toml").write_text(text)
        return path

    return save


def test_modbus_values_stand_where_and_how_the_profile_says(saved):
    wire = Wire(saved(CYCLER), Battery((3.7,), 1.5, None, time_s=65536 + 9))
    high, low = struct.unpack(">HH", struct.pack(">f", -1.5))
    assert wire.instrument.address == 7
    assert wire.read(10, 6, function=4) == [37000, low, high, 0x10000 - 4, 0x8000, 9]
    assert [wire.modbus(4, 9, 1), wire.modbus(4, 15, 2), wire.modbus(3, 10, 1), wire.write(10, 1)] == [2] * 4
    assert Wire(saved(CYCLER), Battery(), registers={"volt_sf": -1}).read(10, function=4) == [37]


def test_modbus_writes_drive_the_battery(saved):
    battery = Battery(output_on=False)
    wire = Wire(saved(CYCLER), battery)
    wire.write(20, 2, 150, 42)
    assert wire.modbus(1, 3, 1) == b"\x01\x00"
    wire.coil(3, True)
    assert (battery.current_a, battery.limit_v) == pytest.approx((-1.5, 4.2))
    wire.write(20, 1)
    assert (battery.current_a, battery.limit_v, wire.modbus(1, 3, 1)) == (1.5, None, b"\x01\x01")


def test_scpi_replies_and_commands_follow_the_profile(saved):
    battery = Battery((3.5, 3.25), temperature_c=None, output_on=False)
    wire = Wire(saved(METER), battery)
    for command in ("ISET1:1500", "out1", "ISET1:3001", "ISET1:-1"):
        assert wire.text(command) == ""
    assert wire.text("fetc:all?") == "1.5,9.91E+37,6750,9.91E+37"
    assert wire.send(b"T1?;CELLS?\r") == b"-999;3.5,3.25\r"
    assert wire.text("SYST:ERR?") == '-222,"Data out of range"'


def test_the_simulators_scpi_takes_long_forms_and_optional_nodes():
    wire = Wire("sim-scpi", Battery(output_on=False))
    assert wire.text(":SOURce:CURRent:LEVel -2;:OUTPut:STATe 1;:MEASure:VOLTage:DC?;:meas:curr?") == "3.7;-2"


def test_the_simulators_modbus_map_marks_what_is_missing():
    wire = Wire("simulator", Battery((3.5, None), temperature_c=None, voltage_v=7.0))
    registers = wire.read(0, 22)
    assert (registers[4], registers[19:]) == (0x7FFF, [2, 35000, 0xFFFF])


@pytest.mark.parametrize(
    ("fields", "settings", "named"),
    [
        ("cell_voltage_v = { address = 0, count = 4 }", {}, "4 cell voltages"),
        ("cell_voltage_v = { address = 0, count = 1 }", {}, "at most 1 cells"),
        ("voltage_v = { address = 0 }", {"registers": {"nominal": 1}}, "registers.nominal"),
        ("voltage_v = { adress = 0 }", {}, "adress"),
    ],
)
def test_a_profile_that_does_not_fit_is_refused(saved, fields, settings, named):
    with pytest.raises(InputError, match=named):
        Wire(saved(f'driver = "modbus"\n[fields]\n{fields}'), Battery((3.7, 3.7)), **settings)


def through_the_driver(path, battery, use, **settings):
    async def run():
        async with serve_emulator(str(path), battery, tcp_port=0, settings=settings) as served:
            now_s = asyncio.get_running_loop().time
            context = DeviceContext(path, ("device",), "cell-a", battery.cells, monotonic_s=now_s)
            device = open_device(DeviceSettings(profile=str(path), port=served.port, **settings), context)
            try:
                return await use(device)
            finally:
                await device.close()

    return run_in_virtual_time(run())


INSTRUMENT_PROFILES = [
    path for path in sorted(BUILT_IN_FOLDER.glob("*.toml")) if re.search('driver = "(modbus|scpi)"', path.read_text())
]


@pytest.mark.parametrize("built_in", INSTRUMENT_PROFILES, ids=lambda path: path.stem)
def test_a_copy_of_any_built_in_profile_can_be_read_and_driven(tmp_path, built_in):
    battery = Battery((3.6, 3.7))
    settings = {"positive_current": "discharge"} if built_in.stem == "pzem-017" else {}
    currents_a = [0.75 if way == "discharge" else -0.75 for way in sorted(directions(built_in.stem))]

    async def use(device):
        limits = device.output and await device.output.arm(SafeWindow(6.0, 8.4, 5))
        for current_a in currents_a:
            if limits and (limits.max_charge_a or limits.max_discharge_a):
                await device.output.set_current(current_a)
            else:
                battery.set_current(current_a)
            reading = await device.read()
            assert (battery.current_a, reading.current_a) == pytest.approx((current_a, current_a), abs=0.002)
            assert reading.voltage_v == pytest.approx(7.3, abs=0.001)
        if device.output:
            await device.output.switch_off()
            assert not battery.output_on

    through_the_driver(shutil.copy(built_in, tmp_path / "mine.toml"), battery, use, **settings)


@given(
    kind=st.sampled_from(["i16", "i32", "f32"]),
    word_order=st.sampled_from(["high_first", "low_first"]),
    table=st.sampled_from(["holding", "input"]),
    address=st.integers(0, 65534),
    scale=st.sampled_from([0.01, -0.01, 0.0625]),
    offset=st.integers(-100, 100),
    current_a=st.floats(-200, 200),
)
def test_any_field_comes_back_through_the_driver_to_half_a_count(tmp_path_factory, current_a, kind, **field):
    path = tmp_path_factory.getbasetemp() / "field.toml"
    keys = "\n".join(f"{key} = {value!r}" for key, value in field.items())
    path.write_text(f'driver = "modbus"\n[fields.current_a]\ntype = "{kind}"\n{keys}')
    reading = through_the_driver(path, Battery(demand_a=current_a), lambda device: device.read())
    assert reading.current_a == pytest.approx(current_a, abs=abs(field["scale"]) * 0.501)


def test_a_lines_profile_file_is_streamed_in_its_own_terms(saved):
    path = saved(
        'driver = "lines"\npositive_current = "charge"\ncolumns = ["mA", "spare", "V1", "V2"]\n[fields]\n'
        'current_a = { key = "ma", scale = 1e-3 }\ncell_voltage_v = { key = "v{n}" }'
    )
    reading = through_the_driver(path, Battery((3.5, 3.25), 2), lambda device: device.read())
    assert (reading.current_a, reading.cell_voltage_v) == (2, (3.5, 3.25))
