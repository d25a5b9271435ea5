"""A trip outlives restarts, config edits and a failing disk."""

import asyncio
import sqlite3
from asyncio import sleep
from unittest.mock import patch

import pytest

from bms_daemon.rig.config import parse_config
from support.instrument import Instrument
from support.rig import full_disk, running
from support.service import query_journal

pytestmark = pytest.mark.usefixtures("virtual_time")

CHARGE = {"control": True, "procedure": ["Charge at 1 A for 1 hour"]}
PORT = {"profile": "supply", "port": "tcp://192.0.2.1:502"}


async def trip_on_heat(folder, **options):
    supply = Instrument()
    async with running(folder, supply, device=PORT, **CHARGE, **options) as rig:
        await sleep(3)
        assert supply.on
        supply.temperature_c = 75.0
        await sleep(3)
        assert rig.messages("trip")


async def assert_starts_tripped(folder, reason, **options):
    supply = Instrument()
    async with running(folder, supply, **{"device": PORT, **CHARGE} | options) as rig:
        await sleep(10)
        assert supply.switched_on_s == []
        assert reason in await rig.refusal("set_current", current_a=1.0)
        await rig.obey("reset")
        await rig.obey("set_current", current_a=1.0)


async def test_a_trip_outlives_a_read_only_run(tmp_path):
    await trip_on_heat(tmp_path)
    async with running(tmp_path, Instrument(), device=PORT):
        await sleep(30)
    await assert_starts_tripped(tmp_path, "max_temperature_c")


@pytest.mark.parametrize("change", [{"name": "b"}, {"device": PORT | {"port": "/dev/ttyUSB7"}}])
async def test_a_trip_follows_the_instrument_and_the_channel(tmp_path, change):
    await trip_on_heat(tmp_path)
    await assert_starts_tripped(tmp_path, "max_temperature_c", **change)


async def test_another_instrument_under_another_name_is_not_tripped(tmp_path):
    await trip_on_heat(tmp_path)
    async with running(tmp_path, Instrument(), name="b", control=True, device=PORT | {"port": "/dev/ttyUSB7"}) as rig:
        await rig.obey("set_current", current_a=1.0)
    await assert_starts_tripped(tmp_path, "max_temperature_c")


async def test_a_start_on_a_full_disk_keeps_the_trip_and_the_soc(tmp_path):
    await trip_on_heat(tmp_path, filter="coulomb", initial_soc=0.3)
    async with asyncio.timeout(60):
        with full_disk():
            starting = running(tmp_path, supply := Instrument(), device=PORT, filter="coulomb", **CHARGE)
            rig = await starting.__aenter__()
            await sleep(3)
        await sleep(20)
        await starting.__aexit__(None, None, None)
    assert (rig.records[-1].tripped, supply.switched_on_s) == (True, [])
    assert rig.records[-1].soc == pytest.approx(0.3, abs=0.01)
    await assert_starts_tripped(tmp_path, "max_temperature_c", filter="coulomb")


async def test_a_trip_that_could_not_be_saved_leaves_the_next_start_tripped(tmp_path):
    supply = Instrument()
    starting = running(tmp_path, supply, device=PORT, control=True)
    await starting.__aenter__()
    await sleep(2)
    with full_disk():
        supply.temperature_c = 75.0
        await sleep(4)
        await starting.__aexit__(None, None, None)
    await assert_starts_tripped(tmp_path, "could not be saved")


async def test_state_that_could_not_be_read_is_kept_and_the_channel_starts_tripped(tmp_path):
    async with running(tmp_path, Instrument(), device=PORT, control=True):
        await sleep(2)
    before = query_journal(tmp_path, "SELECT channel, state FROM states")
    error = sqlite3.OperationalError("disk I/O error")
    error.sqlite_errorcode = sqlite3.SQLITE_IOERR
    with patch("bms_daemon.journal.database._read_states", side_effect=error):
        await assert_starts_tripped(tmp_path, "the past is unknown")
    assert query_journal(tmp_path, "SELECT channel, state FROM retired_states") == before


@pytest.mark.parametrize("name", ["journal.sqlite3", "interlock.json"])
async def test_a_damaged_file_is_kept_and_the_channel_stays_tripped_through_two_starts(tmp_path, name):
    await trip_on_heat(tmp_path)
    (tmp_path / "state" / name).write_text("garbage " * 200)
    async with running(tmp_path, Instrument(), device=PORT, **CHARGE):
        await sleep(2)
    await assert_starts_tripped(tmp_path, "tripped")
    (kept,) = (tmp_path / "state").glob(f"*-damaged-1.{name.split('.')[1]}")
    assert kept.read_text().startswith("garbage")


OTHER_PORT = PORT | {"port": "/dev/ttyUSB7"}


async def reload_with(rig, folder, name="a", device=PORT):
    channels = {name: {"cell": "lg-hg2", "device": device, "control": True}}
    data = {"rig": "rig", "journal": {"commit_period_s": 60}, "channels": channels}
    await rig.rig.reload(parse_config(data, folder / "rig.toml"))
    await sleep(3)


async def lose_the_journal(folder):
    async with running(folder, Instrument(), device=PORT, control=True):
        await sleep(2)
    (folder / "state" / "journal.sqlite3").write_text("garbage " * 200)


@pytest.mark.parametrize("is_reset", [False, True])
@pytest.mark.parametrize("change", [{"name": "b"}, {"device": OTHER_PORT}])
async def test_a_reload_neither_clears_nor_repeats_the_trip_for_a_lost_journal(tmp_path, change, is_reset):
    await lose_the_journal(tmp_path)
    async with running(tmp_path, Instrument(), device=PORT, control=True) as rig:
        await sleep(2)
        if is_reset:
            await rig.obey("reset")
        await reload_with(rig, tmp_path, **change)
        assert (await rig.send("set_current", current_a=1.0)).ok == is_reset


@pytest.mark.parametrize(("control", "change"), [(False, {}), (True, {"name": "b", "device": OTHER_PORT})])
async def test_an_instrument_first_controlled_by_a_reload_is_tripped_by_a_lost_journal(tmp_path, control, change):
    await lose_the_journal(tmp_path)
    async with running(tmp_path, Instrument(), device=PORT, control=control) as rig:
        await sleep(2)
        await reload_with(rig, tmp_path, **change)
        assert "the past is unknown" in await rig.refusal("set_current", current_a=1.0)
