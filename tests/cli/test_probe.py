import asyncio

import pytest
import typer

from bms_daemon.cli.check import check
from bms_simulators import Plant
from bms_simulators.emulators import serve_emulator
from support import ROOT, free_port
from support.service import emulated_rig


async def probe(config):
    try:
        await asyncio.to_thread(check, config, probe=True)
    except typer.Exit as stop:
        return stop.exit_code
    return 0


async def test_a_probe_prints_what_it_read_and_writes_nothing(tmp_path, capsys):
    setup = {"load": {"current_a": 1.5}, "sensors": {"current_noise_a": 0}}
    async with emulated_rig(tmp_path, {}, setup, control=True) as rig:
        assert await probe(rig.config) == 0
        assert rig.plant.output_on
    assert "current_a = 1.5, voltage_v = 3.9" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        ({"device": {"port": "/dev/no-such-port"}}, "/dev/no-such-port"),
        ({"device": {"profile": "scaled.toml"}}, "scale"),
        ({"device": {"profile": "sim-scpi", "timeout_s": 0.2}}, "no reading"),
        ({"temperature_device": {"profile": "sim-modbus", "port": "closed"}}, "a.temperature_device: no reading"),
    ],
)
async def test_a_failed_probe_names_the_likely_cause(tmp_path, capsys, channel, cause):
    profile = (ROOT / "config/profiles/my-cycler.toml").read_text()
    (tmp_path / "scaled.toml").write_text(profile.replace("scale = 1e-4", "scale = 1e-1"))
    async with emulated_rig(tmp_path, {}, **channel) as rig:
        rig.config.write_text(rig.config.read_text().replace("closed", f"tcp://127.0.0.1:{free_port()}"))
        assert await probe(rig.config) == 1
    output = capsys.readouterr().out
    assert cause in output
    assert "problem: " in output


def test_check_names_a_limit_that_nothing_measures(capsys):
    check(ROOT / "config/discharge-test.toml", probe=False)
    assert "not enforced: max_temperature_c" in capsys.readouterr().out
    check(ROOT / "config/simulated.toml", probe=False)
    assert "not enforced" not in capsys.readouterr().out


async def test_a_probe_shows_a_devices_own_soc(tmp_path, capsys):
    plant = Plant("lg-hg2", cells=4, initial_soc=0.62)
    async with serve_emulator("jbd", plant, tcp_port=0) as served:
        device = f'device = {{ profile = "jbd", port = "{served.port}" }}'
        (config := tmp_path / "rig.toml").write_text(f'rig = "r"\n[channels.a]\ncell = "lg-hg2"\ncells = 4\n{device}')
        assert await probe(config) == 0
    assert "reported_soc = 0.62" in capsys.readouterr().out
