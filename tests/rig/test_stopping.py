"""`stop` and `off` with no daemon to ask, and mistakes of every kind in the config."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from bms_daemon import load_cell
from bms_daemon.cli.stop import off, stop
from bms_daemon.core.errors import RunError
from bms_daemon.rig.config import load_config
from bms_daemon.rig.config.devices import list_outputs
from bms_drivers.registry import BUILT_IN_FOLDER
from bms_simulators.emulators import serve_emulator
from bms_simulators.plant import Plant, Setup
from support.instrument import Instrument
from support.rig import running

CONFIG = """rig = "r"
state_dir = "kept"
[channels.a]
cell = "lg-hg2"
control = true
device = {{ profile = "sim-modbus", port = "{}" }}
[channels.b]
cell = "lg-hg2"
period_s = 1
control = true # b
[channels.b.device]
profile = "mine.toml"
port = "{}"
address = 1
timeout_s = 1
"""
HARMLESS = [
    ("period_s", "perod_s"),
    ("period_s = 1", "period_s = "),
    ("timeout_s", "timout_s"),
    ('rig = "r"', 'rig = "r\n[mqtt]\nprot = 1'),
    ("state_dir", "statedir"),
]
HIDING_B = [
    ("control = true # b", "contrl = true"),
    ("control = true # b", "control = True"),
    ("control = true # b", 'control = "true"'),
    ("channels.b", "chanels.b"),
    ("[channels.b.device]", "[channels.b.devce]"),
    ("[channels.b.device]", "[channels.b.device"),
    ("address", "adress"),
    ("channels.b", "channels.a"),
]


@pytest.fixture
async def lab(tmp_path):
    plants = [Plant(load_cell("cell-a"), Setup(), lambda: 0.0) for _ in "ab"]
    (tmp_path / "mine.toml").write_text((BUILT_IN_FOLDER / "sim-modbus.toml").read_text())
    async with AsyncExitStack() as stack:
        served = [await stack.enter_async_context(serve_emulator("sim-modbus", each, tcp_port=0)) for each in plants]
        (config := tmp_path / "rig.toml").write_text(CONFIG.format(*(each.port for each in served)))
        yield config, plants


def spoil(config, old, new):
    config.write_text(config.read_text().replace(old, new))


@pytest.mark.parametrize(("old", "new"), HARMLESS)
async def test_a_mistake_elsewhere_does_not_matter(lab, old, new):
    spoil(lab[0], old, new)
    await asyncio.to_thread(off, lab[0])
    assert [plant.output_on for plant in lab[1]] == [False, False]


@pytest.mark.parametrize(("old", "new"), HIDING_B)
async def test_a_mistake_that_may_hide_an_output_fails_and_the_others_go_off(lab, old, new):
    spoil(lab[0], old, new)
    with pytest.raises(RunError, match="MAY STILL BE ON"):
        await asyncio.to_thread(off, lab[0])
    assert not lab[1][0].output_on


@pytest.mark.parametrize(("old", "new"), [*HIDING_B, ("=", ""), ('state_dir = "kept', 'state_dir = "kpet')])
async def test_after_a_killed_daemon_no_mistake_matters_nor_a_broken_profile(lab, old, new):
    config, plants = lab
    list_outputs(load_config(config)).save()
    spoil(config, old, new)
    spoil(config.with_name("mine.toml"), "=", "")
    await asyncio.to_thread(off, config)
    assert [plant.output_on for plant in plants] == [False, False]


async def test_stop_with_no_daemon_abandons_the_interrupted_procedure(tmp_path, virtual_time):
    (tmp_path / "rig.toml").write_text('[channels.a]\ncontrol = true\ndevice.profile = "simulator"')
    channel = {"control": True, "procedure": ["Charge at 1 A for 1 hour"]}
    async with running(tmp_path, Instrument(), **channel):
        await asyncio.sleep(5)
    await asyncio.to_thread(stop, tmp_path / "rig.toml")
    async with running(tmp_path, supply := Instrument(), **channel) as rig:
        await asyncio.sleep(5)
        assert "no procedure" in await rig.refusal("resume")
    assert supply.switched_on_s == []
