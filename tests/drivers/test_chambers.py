"""The chambers' profiles against emulators that were written from the controllers' register maps."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from watlow_f4 import WatlowF4

from bms_daemon import load_cell
from bms_drivers import DeviceError, SetPointError
from bms_drivers.registry import open_device
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_simulators.emulators import serve_emulator
from bms_simulators.emulators.chambers import CHAMBERS
from bms_simulators.plant import Plant, Setup
from bms_simulators.wiring import LinkFaults


@asynccontextmanager
async def chamber_on(folder, profile, link, faults=None, **emulated):
    plant = Plant(load_cell("cell-a"), Setup(load={"current_a": 0}), asyncio.get_running_loop().time)
    where = {"tcp_port": 0} if link == "tcp" else {"pty_link": folder / "port"}
    async with serve_emulator(profile, plant, settings=emulated, faults=faults, **where) as served:
        chamber = open_device(
            DeviceSettings(profile=profile, port=served.port), DeviceContext(folder / "c", ("c",), "")
        )
        try:
            yield chamber, plant, served.port
        finally:
            await chamber.close()


@pytest.mark.parametrize("link", ["tcp", "pty"])
@pytest.mark.parametrize(
    ("profile", "emulated"),
    [
        *((profile, {}) for profile in CHAMBERS),
        ("watlow-f4", {"display_unit": "F"}),
        ("watlow-f4", {"decimal_places": 0}),
        ("watlow-f4t", {"display_unit": "F"}),
    ],
)
async def test_a_set_point_is_in_celsius_whatever_the_panel_shows(tmp_path, virtual_time, profile, emulated, link):
    async with chamber_on(tmp_path, profile, link, **emulated) as (chamber, plant, _):
        assert (await chamber.read()).temperature_c == pytest.approx(25, abs=0.01)
        await chamber.set_temperature(-10)
        await asyncio.sleep(7200)
        assert (await chamber.read_state()).temperature_c == pytest.approx(-10, abs=0.01)
        assert plant.truth().temperature_c == pytest.approx(-10, abs=0.1)
        with pytest.raises(SetPointError, match="max_c"):
            await chamber.set_temperature(100)


@pytest.mark.parametrize("link", ["tcp", "pty"])
@pytest.mark.parametrize("fault", [{"silent": True}, {"delay_s": 1.5}, {"corrupt_share": 0.5}, {"disconnected": True}])
async def test_after_a_link_fault_a_reading_is_right_or_absent(tmp_path, virtual_time, fault, link):
    faults, states = LinkFaults(), []
    async with chamber_on(tmp_path, "watlow-f4", link, faults, temperature_c=31.5) as (chamber, *_):
        for poll in range(30):
            for name, value in fault.items():
                setattr(faults, name, value if 2 <= poll < 10 else type(value)())
            await asyncio.sleep(0.5)
            try:
                states.append(await chamber.read_state())
            except DeviceError:
                states.append(None)
    assert None in states
    assert {(state.temperature_c, state.set_point_c) for state in states if state} == {(31.5, 31.5)}
    assert states[-1] is not None


async def test_the_watlow_f4_library_reads_and_sets_our_emulator(tmp_path):
    def use(port):
        client = WatlowF4(port)
        client.temperature_setpoint = -12.5
        return client.temperature, client.instrument.serial.close()

    async with chamber_on(tmp_path, "watlow-f4", "pty", temperature_c=23.4) as (chamber, _, port):
        temperature_c, _ = await asyncio.to_thread(use, port)
        assert temperature_c == pytest.approx(23.4, abs=0.11)
        assert (await chamber.read_state()).set_point_c == -12.5
