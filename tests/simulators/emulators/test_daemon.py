"""The real service and drivers against each emulator, over a real pty or socket, in virtual time."""

import asyncio
import contextlib

import numpy as np
import pytest

from bms_daemon.cell import load_cell
from bms_daemon.core.records import Event, Record
from bms_daemon.estimation import warm_up
from bms_daemon.logs.log import Log
from bms_daemon.rig.config import parse_config
from bms_daemon.rig.service import Rig
from bms_simulators.emulators import RecordedLog, directions, emulator_names, serve_emulator
from bms_simulators.plant import Plant, Setup
from bms_simulators.wiring import LinkFaults

CELL = "cell-a"
BOARDS = ("daly", "jbd", "jk-bms", "pace-bms")
SOURCES_AND_LOADS = (
    *("ea-psb", "riden-rd60xx", "rigol-dl3000", "siglent-sdl1000x"),
    *("bk-8600", "keithley-2400", "sim-modbus", "sim-scpi"),
)
TESTED_APART = (
    *("simulator", "neware", "arbin", "maccor"),
    *("can", "ivt-s", "pylontech-can", "bq79616", "victron-vedirect"),
)
PROFILES = [name for name in emulator_names() if name not in TESTED_APART]
SIGNS = {"discharge": 1, "charge": -1}

pytestmark = pytest.mark.usefixtures("in_virtual_time")


@pytest.fixture(scope="module", autouse=True)
def _kernel():
    warm_up()


def cells_for(profile):
    return 4 if profile in (*BOARDS, "sim-modbus", "lines") else 1


def settings_for(profile, positive_current="discharge"):
    return {"positive_current": positive_current} if profile in ("daly", "pzem-017") else {}


def plant_for(profile, current_a):
    plant = {"initial_soc": 0.6, "cells": cells_for(profile), "soc_spread": 0.1, "ambient_c": 31}
    setup = Setup.model_validate({"plant": plant, "load": {"current_a": current_a}})
    return Plant(load_cell(CELL), setup, asyncio.get_running_loop().time)


class Heard:
    def __init__(self):
        self.records, self.events = [], []

    def __call__(self, _, payload):
        if isinstance(payload, Record):
            self.records.append(payload)
        elif isinstance(payload, Event):
            self.events.append(payload.kind)


@pytest.fixture
def daemon(tmp_path):
    @contextlib.asynccontextmanager
    async def running(profile, terminals, link, settings, faults=None, control=False, **emulator_only):
        async with serve_emulator(
            profile, terminals, settings=settings | emulator_only, faults=faults, **link
        ) as served:
            device = {"profile": profile, "port": served.port, **settings}
            channel = {"cell": CELL, "cells": terminals.cells, "period_s": 0.5, "control": control, "device": device}
            config = parse_config({"rig": "r", "channels": {"c": channel}}, tmp_path / "rig.toml")
            async with Rig(config, use_broker=False, listener=(heard := Heard())) as rig:
                yield rig, heard

    return running


def assert_shows(record, truth, profile):
    coarse = profile == "daly"  # 0.1 A and 0.1 V
    assert record.current_a == pytest.approx(truth.current_a, abs=0.06 if coarse else 0.03)
    assert record.voltage_v == pytest.approx(truth.voltage_v, abs=0.06 if coarse else 0.02)
    if cells_for(profile) > 1 or profile == "riden-rd60xx":
        assert record.temperature_c == pytest.approx(truth.temperature_c, abs=0.7)
    if cells_for(profile) > 1:
        assert record.cell_voltage_v == pytest.approx(truth.cell_voltage_v, abs=0.008)


READ_CASES = [
    (profile, direction, positive)
    for profile in PROFILES
    for positive in (SIGNS if settings_for(profile) else ["discharge"])
    for direction in sorted(directions(profile, settings_for(profile, positive)))
]


@pytest.mark.parametrize(("profile", "direction", "positive_current"), READ_CASES)
async def test_the_daemon_reads_with_the_right_sign_and_disturbs_nothing(
    daemon, link, profile, direction, positive_current
):
    plant = plant_for(profile, 0.8 * SIGNS[direction])
    async with daemon(profile, plant, link, settings_for(profile, positive_current)) as (rig, heard):
        await rig.wait(3)
        assert_shows(heard.records[-1], plant.truth(), profile)
    assert len(heard.records) >= 5
    assert heard.events == []
    assert plant.truth().current_a == pytest.approx(0.8 * SIGNS[direction])


@pytest.mark.parametrize("profile", SOURCES_AND_LOADS)
async def test_the_daemon_drives_each_direction_and_leaves_the_output_off(daemon, link, profile):
    plant = plant_for(profile, 0.3)
    async with daemon(profile, plant, link, {}, control=True) as (rig, heard):
        await rig.wait(2)
        assert not plant.output_on
        for direction in ("discharge", "charge", "discharge", "charge"):
            reply = await rig.command("c", {"command": "set_current", "current_a": 0.9 * SIGNS[direction]})
            assert reply.ok == (direction in directions(profile)), reply
            if reply.ok:
                await rig.wait(2)
                assert plant.truth().current_a == pytest.approx(0.9 * SIGNS[direction], abs=0.002)
                assert_shows(heard.records[-1], plant.truth(), profile)
        assert (await rig.command("c", {"command": "stop"})).ok
        await rig.wait(2)
        assert not plant.output_on
        current_a = 0.5 * SIGNS[min(directions(profile))]
        assert (await rig.command("c", {"command": "set_current", "current_a": current_a})).ok
        assert plant.truth().current_a == pytest.approx(current_a, abs=0.002)
    assert not plant.output_on
    assert "trip" not in heard.events


@pytest.mark.parametrize(
    ("profile", "model", "current_a"),
    [
        *((profile, {}, 5.5) for profile in ("rigol-dl3000", "siglent-sdl1000x")),
        *(("riden-rd60xx", {"model_id": model_id}, -0.5) for model_id in (60065, 60121, 60125, 60181, 60241)),
    ],
)
async def test_the_daemon_allows_for_the_instruments_range_and_model(daemon, profile, model, current_a):
    plant = plant_for(profile, 0)
    async with daemon(profile, plant, {"tcp_port": 0}, {}, control=True, **model) as (rig, heard):
        await rig.wait(1)
        assert (await rig.command("c", {"command": "set_current", "current_a": current_a})).ok
        await rig.wait(1.2)
        assert plant.truth().current_a == pytest.approx(current_a)
        assert_shows(heard.records[-1], plant.truth(), profile)


@pytest.mark.parametrize("profile", ["ea-psb", "riden-rd60xx", "keithley-2400"])
async def test_a_source_that_loses_its_host_tapers_at_the_voltage_that_the_daemon_set(daemon, profile):
    cell, plant_s = load_cell(CELL), 0.0
    plant = Plant(cell, Setup(), lambda: plant_s)
    async with daemon(profile, plant, {"tcp_port": 0}, {}, control=True) as (rig, _):
        await rig.wait(1)
        await rig.command("c", {"command": "set_current", "current_a": -1})
        plant_s = 3600 * cell.capacity_ah  # in which the daemon does nothing
        truth = plant.truth()
    assert truth.output_on
    assert truth.voltage_v == pytest.approx(cell.limits.max_cell_v, abs=0.011)
    assert abs(truth.current_a) < 0.1


@pytest.mark.parametrize("direction", SIGNS)
@pytest.mark.parametrize("profile", ["daly", "jbd", "jk-bms"])
async def test_the_daemon_opens_and_closes_a_boards_fets(daemon, tmp_path, profile, direction):
    plant, link = plant_for(profile, SIGNS[direction]), {"pty_link": tmp_path / "tty"}
    async with daemon(profile, plant, link, settings_for(profile), control=True) as (rig, heard):
        await rig.wait(2)
        assert plant.truth().current_a == 0
        assert (await rig.command("c", {"command": "set_current", "current_a": 0})).ok
        await rig.wait(2)
        assert heard.records[-1].current_a == pytest.approx(SIGNS[direction], abs=0.06)
    assert plant.truth().current_a == 0


async def test_the_daemon_arms_the_ea_watchdog_so_that_a_cut_cable_ends_a_discharge(daemon, tmp_path):
    plant, faults = plant_for("ea-psb", 0), LinkFaults()
    async with daemon("ea-psb", plant, {"pty_link": tmp_path / "tty"}, {}, faults, control=True) as (rig, _):
        await rig.wait(1)
        await rig.command("c", {"command": "set_current", "current_a": 1})
        await rig.wait(30)
        assert plant.output_on
        faults.silent = True
        await rig.wait(30)
        assert not plant.output_on
        faults.silent = False


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.slow
async def test_readings_are_right_or_absent_through_every_link_fault_and_resume(daemon, link, profile):
    plant, faults = plant_for(profile, 0.8 * SIGNS[max(directions(profile))]), LinkFaults()
    async with daemon(profile, plant, link, settings_for(profile), faults, period_s=0.5) as (rig, heard):
        await rig.wait(2)
        for fault, on, off in (
            ("silent", True, False),
            ("delay_s", 2.5, 0),
            ("corrupt_share", 0.4, 0),
            ("disconnected", True, False),
        ):
            setattr(faults, fault, on)
            await rig.wait(6)
            setattr(faults, fault, off)
            await rig.wait(6)
            before = len(heard.records)
            await rig.wait(1.1)
            assert len(heard.records) > before, fault
    for record in heard.records:
        assert record.current_a == pytest.approx(plant.truth().current_a, abs=0.06)
        assert record.voltage_v / plant.cells == pytest.approx(plant.truth().voltage_v / plant.cells, abs=0.05)


@pytest.mark.parametrize("profile", PROFILES)
async def test_a_served_log_gives_one_row_for_each_poll_and_stays_on_the_last(daemon, tmp_path, profile):
    rows, cells, ways = np.arange(12), cells_for(profile), [SIGNS[way] for way in sorted(directions(profile))]
    cell_voltage_v = 3.5 + 0.05 * rows[:, None] + 0.01 * np.arange(cells)
    log = Log(
        name="log",
        time_s=100 + 7.25 * rows,
        current_a=(0.2 + 0.1 * rows) * np.resize(ways, len(rows)),
        voltage_v=cell_voltage_v.sum(axis=1),
        cell_voltage_v=cell_voltage_v if cells > 1 else None,
    )
    terminals = RecordedLog(log)
    async with daemon(profile, terminals, {"pty_link": tmp_path / "tty"}, settings_for(profile)) as (rig, heard):
        await rig.wait(9)
    assert terminals.finished
    played, after = heard.records[: len(rows)], heard.records[len(rows) :]
    assert [record.current_a for record in played] == pytest.approx(log.current_a, abs=0.003)
    assert all(record.current_a == played[-1].current_a for record in after)
    if cells > 1:
        assert np.array([record.cell_voltage_v for record in played]) == pytest.approx(cell_voltage_v)
    else:
        assert [record.voltage_v for record in played] == pytest.approx(log.voltage_v, abs=0.002)
    if profile in ("sim-modbus", "lines"):
        assert [record.time_s for record in played] == pytest.approx(log.time_s)


@pytest.mark.parametrize("profile", SOURCES_AND_LOADS)
async def test_an_off_at_the_panel_of_any_instrument_is_a_trip(daemon, profile):
    plant = plant_for(profile, 0)
    verb = min(directions(profile))
    async with daemon(profile, plant, {"tcp_port": 0}, {}, control=True) as (rig, heard):
        await rig.wait(2)
        steps = {"steps": [f"{verb} at 0.5 A for 1 second", f"{verb} at 0.6 A for 1 second"], "repeat": 100}
        assert (await rig.command("c", {"command": "start_procedure", **steps})).ok
        await rig.wait(3.3)
        assert plant.output_on
        plant.set_output(False)
        for _ in range(20):
            await rig.wait(0.2)
            assert not plant.output_on
    assert "trip" in heard.events


@pytest.mark.parametrize("profile", ["rigol-dl3000", "siglent-sdl1000x"])
async def test_a_loads_floor_and_ranges_let_a_procedure_reach_the_cut_off(daemon, profile):
    cell = load_cell(CELL)
    plant = Plant(cell, Setup.model_validate({"plant": {"initial_soc": 0.08}}), asyncio.get_running_loop().time)
    steps = ["Discharge at 0.1 A for 2 seconds", f"Discharge at 5.5 A until {cell.limits.min_cell_v} V"]
    async with daemon(profile, plant, {"tcp_port": 0}, {}, control=True) as (rig, heard):
        await rig.wait(2)
        assert (await rig.command("c", {"command": "start_procedure", "steps": steps})).ok
        await rig.wait(100)
    assert "procedure_done" in heard.events
    assert "trip" not in heard.events
