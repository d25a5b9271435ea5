"""The real service, in virtual time, with instruments that are slow, dead, or switch themselves off."""

import asyncio
import contextlib
import statistics
import time
from collections import defaultdict

import pytest

from bms_daemon.cell import load_cell
from bms_daemon.core.records import Event, Record
from bms_daemon.estimation import warm_up
from bms_daemon.rig.config import parse_config
from bms_daemon.rig.service import Rig
from bms_drivers import DeviceError
from bms_drivers.registry import list_profiles, open_device
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_simulators.emulators import EmulatedDevice, directions, emulator_names, serve_bus, serve_emulator
from bms_simulators.emulators.chambers import CHAMBERS
from bms_simulators.plant import Plant, Setup
from bms_simulators.wiring import LinkFaults, Taps
from support.cyclers import MAKES, keys_of
from support.emulators import Battery
from support.senders import PACK_DBC, PACK_FIELDS
from support.wires import WINDOW, Lab

CELL = "cell-a"
REPLY_S = 0.2
BOARDS = ("daly", "jbd", "jk-bms")
SOURCES_AND_LOADS = (
    *("ea-psb", "riden-rd60xx", "rigol-dl3000", "siglent-sdl1000x"),
    *("bk-8600", "keithley-2400", "sim-modbus", "sim-scpi"),
)
RIDEN, NGI = "riden-rd60xx", "ngi-n83624"
INSTRUMENTS = [name for name in emulator_names() if name != "simulator"]
TROUBLE = {"trip", "device_lost", "output_off_failed"}

pytestmark = pytest.mark.usefixtures("in_virtual_time")


@pytest.fixture(scope="module", autouse=True)
def _kernel():
    warm_up()


def plant_of(current_a=0.0, cells=1, soc=0.6):
    setup = Setup.model_validate({"plant": {"initial_soc": soc, "cells": cells}, "load": {"current_a": current_a}})
    return Plant(load_cell(CELL), setup, asyncio.get_running_loop().time)


class Heard:
    def __init__(self):
        self.records, self.events = defaultdict(list), defaultdict(list)

    def __call__(self, channel, payload):
        if isinstance(payload, Record):
            self.records[channel].append(payload)
        elif isinstance(payload, Event):
            self.events[channel].append(payload)

    def kinds(self, channel="c0"):
        return {event.kind for event in self.events[channel]}

    def trouble(self, channel="c0"):
        return [event.message for event in self.events[channel] if event.kind in TROUBLE]


@pytest.fixture
def daemon(tmp_path):
    """Channels c0, c1... on one link, polled once a second."""

    @contextlib.asynccontextmanager
    async def running(devices, link, control=True, **table):
        async with serve_bus(devices, **link) as served:
            channels = {}
            for number, device in enumerate(devices):
                keys = {key: value for key, value in device.settings.items() if key != "cut_off_a"}
                channels[f"c{number}"] = {"cell": CELL, "cells": device.terminals.cells, "control": control} | {
                    "period_s": 1,
                    "device": {"profile": device.profile, "port": served.port} | keys | table,
                }
            data = {"rig": "r", "journal": {"commit_period_s": 300}, "channels": channels}
            config = parse_config(data, tmp_path / "rig.toml")
            async with Rig(config, use_broker=False, listener=(heard := Heard())) as rig:
                yield rig, heard

    return running


async def obey(rig, command, channel="c0", **fields):
    reply = await rig.command(channel, {"command": command, **fields})
    assert reply.ok, reply.error


def settings_for(profile, folder):
    if profile in MAKES:
        return keys_of(profile, 1)
    if profile == "can":
        (folder / "pack.dbc").write_text(PACK_DBC)
        return {"dbc": str(folder / "pack.dbc"), "fields": PACK_FIELDS}
    return {"positive_current": "discharge"} if profile in ("daly", "pzem-017") else {}


def test_every_shipped_profile_is_tried_with_slow_replies():
    assert set(list_profiles()) - {"simulator", "mqtt"} == {*INSTRUMENTS, *CHAMBERS, NGI}  # those two have no replies


@pytest.mark.parametrize("profile", [name for name in INSTRUMENTS if name != "bq79616"])
async def test_an_instrument_with_slow_replies_is_read(daemon, tmp_path, profile):
    current_a = 0.8 if "discharge" in directions(profile) else -0.8
    plant = plant_of(current_a, cells=1 if profile in SOURCES_AND_LOADS else 4)
    device = EmulatedDevice(profile, plant, settings_for(profile, tmp_path), LinkFaults(delay_s=REPLY_S))
    async with daemon([device], {"tcp_port": 0}, control=False) as (rig, heard):
        await rig.wait(12)
        assert heard.trouble() == []
        assert len(heard.records["c0"]) >= 6
        assert heard.records["c0"][-1].current_a == pytest.approx(current_a, abs=0.06)


@pytest.mark.parametrize("profile", ["bq79616", *CHAMBERS])
async def test_a_front_end_or_a_chamber_with_slow_replies_is_read(tmp_path, profile):
    plant = plant_of(cells=4)
    async with serve_emulator(profile, plant, faults=LinkFaults(delay_s=REPLY_S), tcp_port=0) as served:
        context = DeviceContext(tmp_path / "rig.toml", ("c",), CELL, cells=4)
        device = open_device(DeviceSettings(profile=profile, port=served.port), context)
        try:
            reading = await device.read()
            if profile in CHAMBERS:
                assert reading.temperature_c == pytest.approx(25, abs=0.1)
                await device.set_temperature(10)
                await asyncio.sleep(7200)
                assert plant.truth().temperature_c == pytest.approx(10, abs=0.1)
            else:
                assert reading.cell_voltage_v == pytest.approx(plant.truth().cell_voltage_v, abs=0.01)
        finally:
            await device.close()


@pytest.mark.parametrize("profile", SOURCES_AND_LOADS)
async def test_a_procedure_starts_and_runs_on_slow_replies(daemon, link, profile):
    plant, ways = plant_of(), sorted(directions(profile))
    sizes_a = (0.3, 1.0)
    steps = [f"{way} at {size_a} A for 8 seconds" for size_a in sizes_a for way in ways]
    steps.insert(2, "Rest for 8 seconds")
    async with daemon([EmulatedDevice(profile, plant, faults=LinkFaults(delay_s=REPLY_S))], link) as (rig, heard):
        await rig.wait(5)
        await obey(rig, "start_procedure", steps=steps)
        await rig.wait(12 * len(steps) + 5)
        assert heard.trouble() == []
        assert "procedure_done" in heard.kinds()
        assert not plant.output_on
    wanted_a = {size_a * (1 if way == "discharge" else -1) for size_a in sizes_a for way in ways}
    assert {round(record.current_a, 1) for record in heard.records["c0"]} >= wanted_a


@pytest.mark.parametrize("profile", [*SOURCES_AND_LOADS, *BOARDS])
async def test_a_current_is_set_and_stopped_on_slow_replies(daemon, tmp_path, profile):
    current_a = -0.5 if "charge" in directions(profile) else 0.5
    plant = plant_of(current_a, cells=4) if profile in BOARDS else plant_of()
    device = EmulatedDevice(profile, plant, settings_for(profile, tmp_path), LinkFaults(delay_s=REPLY_S))
    async with daemon([device], {"pty_link": tmp_path / "tty"}) as (rig, heard):
        await rig.wait(6)
        # These two need more replies than a command's usual 8 s allow, as docs/devices.md says.
        lifetime_s = {"ea-psb": 15, "keithley-2400": 10}.get(profile)
        lifetime = {"expires_unix_s": time.time() + lifetime_s} if lifetime_s else {}
        await obey(rig, "set_current", current_a=0 if profile in BOARDS else current_a, **lifetime)
        await rig.wait(5)
        assert plant.truth().current_a == pytest.approx(current_a, abs=0.002)
        await obey(rig, "stop")
        await rig.wait(3)
        assert heard.trouble() == []
        assert plant.truth().current_a == 0


@pytest.mark.parametrize("profile", SOURCES_AND_LOADS)
async def test_a_switch_off_at_any_moment_of_a_slow_start_is_prompt_and_final(tmp_path, profile):
    battery, lab = Battery(output_on=False), Lab(tmp_path)
    current_a, now_s = -0.5 if "charge" in directions(profile) else 0.5, asyncio.get_running_loop().time

    async def poll():
        while True:
            await device.read()
            await asyncio.sleep(0.5)

    async def start():
        with contextlib.suppress(DeviceError):
            await device.output.arm(WINDOW)
            if not is_stopped:
                await device.output.set_current(current_a)

    async with serve_emulator(profile, battery, faults=LinkFaults(delay_s=REPLY_S), tcp_port=0) as served:
        device = lab.device(profile, served.port)
        await device.output.switch_off()
        polling, was_done, after_s = asyncio.create_task(poll()), False, 0.1
        while not was_done:
            is_stopped, starting = False, asyncio.create_task(start())
            await asyncio.sleep(after_s)
            is_stopped, was_done, asked_s = True, starting.done(), now_s()
            assert battery.output_on or not was_done
            await device.output.switch_off()
            assert now_s() - asked_s < 7 * REPLY_S  # a step or a poll that is under way, and its own requests
            await starting
            assert not battery.output_on
            after_s += REPLY_S
        assert not polling.done()
        polling.cancel()
        await lab.close()


@pytest.mark.parametrize("currents_s", [REPLY_S, 4.5])
async def test_a_cell_emulator_with_slow_replies_is_driven(tmp_path, currents_s):
    taps, faults = Taps(2), LinkFaults(delay_s=REPLY_S)
    async with serve_emulator(NGI, taps, faults=faults, tcp_port=0) as served:
        table = DeviceSettings(profile=NGI, port=served.port, min_cell_v=2.5, max_cell_v=4.3, current_limit_a=0.5)
        device = open_device(table, DeviceContext(tmp_path / "bms.toml", ("cell_emulator",), CELL, cells=2))
        try:
            await device.switch_on([3.6, 3.7])
            faults.delay_s = currents_s
            asyncio.get_running_loop().call_later(currents_s, setattr, faults, "delay_s", REPLY_S)
            assert await device.exchange([3.8, 3.9]) == [0, 0]
            assert [tap.voltage_v for tap in taps] == [3.8, 3.9]
            await device.switch_off()
        finally:
            await device.close()


@pytest.mark.parametrize("dead", [range(8), range(0, 16, 2)], ids=["first", "alternate"])
@pytest.mark.parametrize(
    ("profile", "kind"),
    [("sim-modbus", "tcp"), ("sim-modbus", "pty"), (RIDEN, "pty"), ("jk-bms", "pty"), ("daly", "pty")],
)
@pytest.mark.slow
async def test_dead_units_on_a_bus_do_not_starve_the_living(daemon, tmp_path, profile, kind, dead):
    is_board = profile in BOARDS
    devices = [
        EmulatedDevice(
            profile,
            plant_of(-0.5, cells=4) if is_board else plant_of(),
            settings_for(profile, tmp_path) | {"address": number + 1},
            LinkFaults(delay_s=0.005),
        )
        for number in range(16)
    ]
    living = [number for number in range(16) if number not in dead]
    link = {"tcp_port": 0} if kind == "tcp" else {"pty_link": tmp_path / "tty"}
    steps = {"steps": ["Charge at 0.5 A for 3 seconds", "Charge at 0.6 A for 3 seconds"], "repeat": 100}
    async with daemon(devices, link, gap_s=0.002) as (rig, heard):  # a board's own gap alone would fill the bus
        await rig.wait(3)
        for number in range(16):
            command, fields = ("set_current", {"current_a": 0}) if is_board else ("start_procedure", steps)
            await obey(rig, command, f"c{number}", **fields)
        await rig.wait(3)
        for number in dead:
            devices[number].faults.silent = True
        await rig.wait(25)
        assert [heard.trouble(f"c{number}") for number in living] == [[]] * 8
        assert all(devices[number].terminals.truth().current_a < -0.4 for number in living)
        assert all("output_off_failed" in heard.kinds(f"c{number}") for number in dead)
        for number in dead:
            devices[number].faults.silent = False
        await rig.wait(3)
        assert [devices[number].terminals.truth().current_a for number in dead] == [0] * 8


@contextlib.asynccontextmanager
async def riden(daemon, plant, steps, cut_off_a=0.1):
    device = EmulatedDevice(RIDEN, plant, {"cut_off_a": cut_off_a})  # a key of the emulator alone
    async with daemon([device], {"tcp_port": 0}) as (rig, heard):
        await rig.wait(2)
        await obey(rig, "start_procedure", steps=steps)
        yield rig, heard


@pytest.mark.parametrize("cut_off_a", [0.01, 0.1])
async def test_a_riden_that_cuts_off_in_a_rest_goes_on_again_for_the_next_charge(daemon, cut_off_a):
    plant, steps = plant_of(), ["Rest for 10 seconds", "Charge at 1 A for 10 seconds"] * 2
    async with riden(daemon, plant, steps, cut_off_a) as (rig, heard):
        states = []
        for wait_s in (7, 10, 10, 10):
            await rig.wait(wait_s)
            states.append((plant.output_on, plant.truth().current_a))
        assert states == [(False, 0), (True, -1)] * 2
        await rig.wait(8)
        assert heard.trouble() == []
        assert "procedure_done" in heard.kinds()


def small_cell():
    setup = {"plant": {"initial_soc": 0.85, "capacity_factor": 0.1}, "load": {"current_a": 0}}
    return Plant(load_cell(CELL), Setup.model_validate(setup), asyncio.get_running_loop().time)


@pytest.mark.parametrize("until_a", [0.05, 0.1])
async def test_a_hold_on_a_riden_ends_at_or_below_its_cut_off(daemon, until_a):
    steps = ["Charge at 1 A until 4.2 V", f"Hold at 4.2 V until {until_a} A"]
    async with riden(daemon, small_cell(), steps) as (rig, heard):
        for _ in range(600):
            if not heard.kinds() & {"procedure_done", "trip"}:
                await rig.wait(1)
        assert heard.trouble() == []
        assert "procedure_done" in heard.kinds()
    last = heard.records["c0"][-10:]
    assert statistics.fmean(record.voltage_v for record in last) == pytest.approx(4.2, abs=0.01)
    assert statistics.fmean(-record.current_a for record in last) <= until_a


async def test_a_riden_may_end_a_charge_that_it_has_tapered_itself(daemon):
    plant = small_cell()
    async with riden(daemon, plant, ["Charge at 1 A for 10 minutes"]) as (rig, heard):
        await rig.wait(590)
        assert not plant.output_on
        await rig.wait(15)
        assert heard.trouble() == []
        assert "procedure_done" in heard.kinds()


@pytest.mark.parametrize("after_s", [12.2, 12.7, 16, 19.9])
async def test_an_off_at_a_ridens_panel_under_current_trips_after_a_rest_too(daemon, after_s):
    plant, steps = plant_of(), ["Rest for 10 seconds", "Charge at 0.2 A for 10 seconds"] * 2
    async with riden(daemon, plant, steps) as (rig, heard):
        await rig.wait(after_s)
        assert plant.truth().current_a == pytest.approx(-0.2)
        plant.set_output(False)
        for _ in range(60):
            await rig.wait(0.5)
            assert not plant.output_on
        assert "found off" in heard.trouble()[0]
