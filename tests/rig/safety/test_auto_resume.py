"""A test outlasts lost contact, and nothing else."""

import asyncio
import json
from asyncio import sleep

import pytest

from bms_daemon.cli.stop import off, stop
from bms_daemon.cli.tests import tests as list_tests
from support.instrument import Instrument
from support.rig import WallClock, killed, running

pytestmark = pytest.mark.usefixtures("virtual_time")

AUTO = {"control": True, "auto_resume": True, "procedure": ["Charge at 1 A for 10 minutes"]}
CONFIG = 'rig = "rig"\n[channels.a]\ncell = "lg-hg2"\ncontrol = true\ndevice.profile = "simulator"'


async def cut_link(supply, duration_s=10):
    supply.is_linked = False
    await sleep(duration_s)
    supply.is_linked = True


async def test_a_procedure_goes_on_after_ten_good_seconds_and_its_test_says_so(tmp_path, capsys):
    supply = Instrument()
    async with running(tmp_path, supply, **AUTO) as rig:
        await sleep(20)
        await cut_link(supply)
        await sleep(8)
        await cut_link(supply, 2)
        await sleep(9.5)
        assert not supply.on
        await sleep(4)
        assert supply.on
        await sleep(600)
        assert "after: no good reading" in rig.messages("auto_resumed")[0]
    assert -supply.charge_as == pytest.approx(600, abs=1)
    (tmp_path / "rig.toml").write_text(CONFIG)
    list_tests(tmp_path / "rig.toml")
    assert "done, resumed by itself once, after a trip" in capsys.readouterr().out
    list_tests(tmp_path / "rig.toml", as_json=True)
    assert len(json.loads(capsys.readouterr().out)[0]["auto_resumes_unix_s"]) == 1


async def test_by_default_it_waits(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, **AUTO | {"auto_resume": False}):
        await sleep(20)
        await cut_link(supply)
        await sleep(60)
    async with running(tmp_path, supply, **AUTO):
        await sleep(60)
    assert len(supply.switched_on_s) == 1


@pytest.mark.parametrize("when", ["before", "meanwhile"])
@pytest.mark.parametrize("cause", ["breach", "panel", "pause", "stop", "reset", "edit"])
async def test_it_never_goes_on_once_there_is_another_cause(tmp_path, cause, when):
    supply, file = Instrument(), tmp_path / "mine.toml"
    file.write_text('steps = ["Charge at 1 A for 10 minutes"]')
    async with running(tmp_path, supply, **AUTO | {"procedure": "mine.toml"}) as rig:
        await sleep(20)
        if when == "meanwhile" or cause == "reset":
            await cut_link(supply)
            await sleep(3)
        if cause == "breach":
            supply.spikes = [{"temperature_c": 75.0}] * 2
        elif cause == "panel":
            supply.press(not supply.on)
        elif cause == "edit":
            file.write_text('steps = ["Charge at 2 A for 10 minutes"]')
        else:
            await rig.obey(cause)
        await sleep(3)
        await cut_link(supply)
        await sleep(60)
    async with running(tmp_path, supply, **AUTO | {"procedure": "mine.toml"}):
        await sleep(60)
    assert len(supply.switched_on_s) == 1


@pytest.mark.parametrize("ending", [running, killed])
@pytest.mark.parametrize(
    ("command", "goes_on"),
    [(None, True), (lambda path: off(path, for_restart=True), True), (off, False), (stop, False)],
    ids=["nothing", "systemd's off", "off", "stop"],
)
async def test_it_goes_on_after_a_restart_unless_somebody_said_otherwise(tmp_path, ending, command, goes_on):
    supply, clock = Instrument(), WallClock()
    (tmp_path / "rig.toml").write_text(CONFIG)
    async with killed(tmp_path, supply, clock=clock, **AUTO) if ending is killed else running(tmp_path, supply, **AUTO):
        await sleep(20)
    if command:
        await asyncio.to_thread(command, tmp_path / "rig.toml")
    async with running(tmp_path, supply, clock=clock, **AUTO):
        await sleep(15)
        assert supply.on == goes_on


@pytest.mark.parametrize(
    "edit",
    [{"device": {"profile": "x", "port": "tcp://a:2"}}, {"capacity_ah": 9}, {"cell_id": "B"}, {"procedure": None}, {}],
)
async def test_it_does_not_go_on_after_an_edit_of_its_channel_or_its_currents(tmp_path, edit):
    options = AUTO | {"procedure": ["Follow drive.csv"]}
    for keys, current_a, is_on in [({}, 1, True), (edit, 1 if edit else -4, False)]:
        (tmp_path / "drive.csv").write_text(f"time_s,current_a\n0,{current_a}\n600,{current_a}\n")
        async with running(tmp_path, supply := Instrument(), **options | keys):
            await sleep(20)
            assert supply.on == is_on


async def test_it_does_not_go_on_after_a_stop_that_it_could_not_hear(tmp_path):
    supply = Instrument()
    (tmp_path / "rig.toml").write_text(CONFIG)
    async with running(tmp_path, supply, **AUTO):  # with no socket
        await sleep(20)
        await cut_link(supply)
        await asyncio.to_thread(stop, tmp_path / "rig.toml")
        await sleep(30)
    assert len(supply.switched_on_s) == 1


async def test_it_goes_on_only_so_many_times_a_day_through_restarts_too(tmp_path):
    supply, clock = Instrument(), WallClock()
    options = AUTO | {"max_auto_resumes_per_day": 2, "clock": clock}
    for is_on in (True, True, True, False):
        async with running(tmp_path, supply, **options) as rig:
            await sleep(15)
            assert supply.on == is_on
    assert "max_auto_resumes_per_day = 2" in rig.messages("procedure_paused")[-1]
    clock.ahead_s += 86_400
    async with running(tmp_path, supply, **options) as rig:
        await rig.obey("resume")
        await sleep(5)
        await cut_link(supply)
        await sleep(15)
        assert supply.on


async def test_a_hold_waits_for_its_output_as_long_as_for_a_reading(bms_bench):
    limits = {"max_reading_age_s": 60}
    await bms_bench.start(control=True, control_device={"profile": "simulator"}, limits=limits)
    assert (await bms_bench.command("start_procedure", steps="Hold at 4 V for 1 hour")).ok
    await bms_bench.run(5)
    bms_bench.inject("link_silence", device="control_device", duration_s=30)
    await bms_bench.run(70)
    assert (bms_bench.events("trip"), bms_bench.truth().output_on) == ([], True)
    bms_bench.inject("link_silence", device="control_device", duration_s=70)
    await bms_bench.run(80)
    assert bms_bench.events("trip")


async def test_it_does_not_go_on_once_its_instrument_has_served_another_channel(tmp_path):
    supply, device = Instrument(), {"profile": "x", "port": "tcp://a:1"}
    for name in "aba":
        async with running(tmp_path, supply, name=name, device=device, **AUTO):
            await sleep(20)
    assert len(supply.switched_on_s) == 1
