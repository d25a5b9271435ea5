"""No output has two owners, and `check`, `run` and `reload` agree on that."""

import asyncio
import fcntl
from importlib.resources import files

import pytest

from bms_daemon.cli.check import check
from bms_daemon.rig.config import load_config
from bms_daemon.rig.service import Rig
from bms_drivers import InputError
from support import free_port, run
from support.edited_rig import EditedRig, edited_rig
from support.service import emulated_rig, eventually

SUPPLY = {"profile": "riden-rd60xx", "port": "supply"}
CYCLER = {"profile": "maccor", "port": "tcp://127.0.0.1:1", "channel": 3}


def channel(device, **keys):
    return {"cell": "lg-hg2", "control": True, "device": device} | keys


def load(port):
    return {"profile": "rigol-dl3000", "port": port}


@pytest.mark.parametrize(
    "channels",
    [
        {"a": channel(SUPPLY), "b": channel(SUPPLY)},
        {"a": channel(SUPPLY), "b": channel(SUPPLY | {"port": "link", "address": 1})},
        {"a": channel(SUPPLY), "b": channel(SUPPLY | {"profile": "copy.toml"})},
        {"a": channel(load("tcp://localhost:1")), "b": channel(load("tcp://127.0.0.1:01"))},
        {"a": channel(load("one"), charge_device=SUPPLY), "b": channel(load("two"), charge_device=SUPPLY)},
        {"a": channel(SUPPLY, charge_device=SUPPLY)},
        {"a": channel(CYCLER), "b": channel(SUPPLY, control_device=CYCLER)},
    ],
    ids=["copied", "spelt otherwise", "own profile", "localhost", "charge_device", "twice in one", "cycler"],
)
async def test_an_output_in_two_tables_is_refused_by_all_three(tmp_path, channels, virtual_time):
    (tmp_path / "link").symlink_to("supply")
    (tmp_path / "copy.toml").write_text((files("bms_drivers") / "profiles/riden-rd60xx.toml").read_text())
    refused = pytest.raises(InputError, match="controls this output already")
    async with edited_rig(tmp_path, c=channel({"profile": "simulator"})) as lab:
        with refused:
            await lab.reload(**channels)
    with refused:
        check(lab.path)
    with refused:
        await Rig(load_config(lab.path), use_broker=False).__aenter__()


def test_two_units_on_a_bus_and_a_reader_beside_a_controller_are_taken(tmp_path, capsys):
    lab = EditedRig(tmp_path, None)
    lab.write(a=channel(SUPPLY), b=channel(SUPPLY | {"address": 2}), c=channel(SUPPLY, control=False))
    check(lab.path)
    assert "is valid" in capsys.readouterr().out


@pytest.mark.slow
async def test_the_guard_of_a_daemon_that_has_ended_leaves_another_programs_port_alone(tmp_path):
    async with emulated_rig(tmp_path, {"port": free_port()}, link="pty", control=True) as rig:
        with (tmp_path / "port").open("rb", buffering=0) as port:
            fcntl.flock(port, fcntl.LOCK_EX)
            assert (await asyncio.to_thread(run, "bms-daemon", "run", rig.config, "--duration", 0)).returncode == 1
            await asyncio.sleep(2)
            assert rig.plant.output_on
        await eventually(lambda: not rig.plant.output_on)
