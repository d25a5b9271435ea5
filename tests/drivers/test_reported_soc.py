"""A device's own SOC, through each driver."""

import asyncio
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_drivers import DeviceError, Reading
from bms_drivers.combined import combine
from bms_drivers.streams.samples import SampleError, SampleParser, StreamSettings
from bms_simulators.emulators import serve_emulator
from bms_simulators.plant import Plant
from support.emulators import Battery
from support.scripted import Registers, Scpi
from support.senders import Mute, sending, slcan

DBC = 'BO_ 256 State: 1 BMS\n SG_ Soc : 0|8@1+ (0.5,0) [0|0] "%" Host\n'
SOC_ALONE = {
    "modbus": 'driver = "modbus"\nfields.reported_soc = { address = 7, byte = "high", scale = 0.01 }',
    "scpi": 'driver = "scpi"\nfields.reported_soc = { query = "SOC?", scale = 0.01 }',
    "can": 'driver = "can"\ndbc = "bms.dbc"\nfields.reported_soc = { signal = "Soc", scale = 0.01 }',
    "lines": 'driver = "lines"\ncolumns = ["reported_soc"]\nfields.reported_soc = { scale = 0.01 }',
}
SCPI = """driver = "scpi"
fields.voltage_v = { query = "VOLT?" }
fields.reported_soc = { query = "SOC?", scale = 0.01 }
"""


@given(st.floats())
def test_what_is_no_soc_is_absent(value):
    soc = Reading(reported_soc=value).reported_soc
    assert soc == value if 0 <= value <= 1 else soc is None or (soc in (0, 1) and abs(soc - value) < 2e-6)


@pytest.mark.parametrize("profile", ["jbd", "daly", "jk-bms", "pace-bms", "victron-vedirect", "pylontech-can"])
async def test_a_shipped_gauge_starts_at_the_truth_and_follows_the_charge(lab, profile):
    plant = Plant("lg-hg2", cells=4, initial_soc=0.73)
    keys = {"positive_current": "discharge"} if profile == "daly" else {}
    fast = {"period_s": 0.05} if profile in ("victron-vedirect", "pylontech-can") else {}
    async with serve_emulator(profile, plant, settings=keys | fast, tcp_port=0) as served:
        device = lab.device(profile, served.port, calibration={"current_gain": 2}, **keys)
        assert (await device.read()).reported_soc == pytest.approx(0.73)
        plant.step(1800, current_a=1.2)
        await asyncio.sleep(0.1)
        readings = [await device.read() for _ in range(20 if device.streams else 2)]
        assert readings[-1].reported_soc == pytest.approx(plant.truth().soc, abs=0.01)
        assert plant.truth().soc < 0.55


@pytest.mark.parametrize("driver", SOC_ALONE)
async def test_an_own_profile_with_only_a_soc_is_emulated_and_read(lab, driver):
    (lab.folder / "bms.dbc").write_text(DBC)
    (path := lab.folder / "bms.toml").write_text(SOC_ALONE[driver])
    async with serve_emulator(str(path), Battery(), settings={"gauge_soc": 0.37}, tcp_port=0) as served:
        reading = await lab.device("bms.toml", served.port).read()
    assert (reading, reading.reported_soc) == (Reading(), 0.37)


@pytest.mark.parametrize(("word", "soc"), [(0x0255, 0.85), (0x00FF, None), (None, None)])
async def test_a_jk_gives_its_low_byte_and_is_read_without_it(lab, word, soc):
    registers = Registers(dict.fromkeys(range(0x1200, 0x12A6, 2), 0) | {0x1292: 13_000}, step=2)
    if word is not None:
        registers.put(0x12A6, [word])
    _, device = await lab.connect("jk-bms", registers)
    for reading in (await device.read(), await device.read()):
        assert (reading.voltage_v, reading.reported_soc) == (13, soc)


@pytest.mark.parametrize(("reply", "soc"), [("85 %", 0.85), ("9.91E37", None), ("-1", None), ("N/A", None)])
async def test_a_scpi_soc_costs_only_itself(lab, reply, soc):
    _, device = await lab.connect(SCPI, Scpi({"VOLT?": 3.7, "SOC?": reply}))
    for reading in (await device.read(), await device.read()):
        assert (reading.voltage_v, reading.reported_soc) == (3.7, soc)


async def test_a_soc_frame_does_not_hide_that_the_measurements_stopped(lab):
    wire = await lab.wire(Mute())
    async with sending(wire, lambda: slcan(0x355, bytes([50, 0, 100, 0]))):
        with pytest.raises(DeviceError, match="nothing from 0x356 "):
            await lab.device("pylontech-can", wire.port, timeout_s=0.2).read()


@pytest.mark.parametrize("value", [85, "85%", "ok", [0.5], True, None, math.nan])
def test_a_stream_keeps_its_sample_whatever_it_calls_reported_soc(value):
    (reading,) = SampleParser(StreamSettings()).parse(json.dumps({"voltage_v": 3.7, "reported_soc": value}).encode())
    assert (reading.voltage_v, reading.reported_soc) == (3.7, None)


def test_a_soc_in_a_line_of_its_own_joins_a_channels_next_sample():
    parser = SampleParser(StreamSettings(), needs_current=True)
    with pytest.raises(SampleError, match="none of the keys"):
        parser.parse(b'{"reported_soc": 0.5}')
    lines = (b'{"current_a": 1}', b'{"reported_soc": 0.4}', b'{"current_a": 1}', b'{"current_a": 1}')
    assert [reading.reported_soc for line in lines for reading in parser.parse(line)] == [0.5, 0.4, None]


def test_a_remark_on_the_soc_is_not_taken_for_a_new_header():
    parser = SampleParser(StreamSettings())
    parser.parse(b"current_a,voltage_v")
    with pytest.raises(SampleError):
        parser.parse(b"reported_soc,0.5")
    assert parser.parse(b"1,3.7") == [Reading(1, 3.7)]


class Fixed:
    streams, output = False, None

    def __init__(self, soc):
        self.reading = Reading(1.0, 3.7, reported_soc=soc)

    async def read(self):
        await asyncio.sleep(0)
        return self.reading

    async def close(self):
        pass


@pytest.mark.parametrize(("socs", "taken"), [((0.1, 0.2, 0.3), 0.1), ((None, 0.0, 0.3), 0), ((None, None, 0.3), 0.3)])
async def test_of_combined_devices_the_first_with_a_soc_gives_it(socs, taken):
    main, shunt, switch = map(Fixed, socs)
    device = combine(main, current=shunt, control=switch)
    assert (await device.read()).reported_soc == taken
    await device.close()
