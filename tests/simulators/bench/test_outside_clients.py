"""What the fixture and `bms-sim serve` offer to somebody else's client."""

import asyncio
import sys

import pytest

from bms_drivers import InputError
from support import run

# Register 4 of sim-modbus, from a process that knows nothing of the bench.
POLL = """
import socket, sys
link = socket.create_connection(("127.0.0.1", sys.argv[1].split(":")[2]), 30)
link.sendall(bytes.fromhex("000100000006010300040001"))
print(int.from_bytes(link.recv(64)[-2:]) / 100)
"""
LISTEN = "import sys; print(next(line for line in open(sys.argv[1]) if line.startswith('{')))"
FORGETFUL = """
import pytest

@pytest.mark.asyncio
@pytest.mark.parametrize("run_s", [5, 20])
async def test_it(bms_bench, run_s):
    await bms_bench.start(scenario={"duration_s": 20, "expect": [{"kind": "event", "event": "trip"}]})
    await bms_bench.run(run_s)
"""
CHANNEL = {"cell": "lg-hg2", "device": {"profile": "sim-modbus", "port": "tcp://127.0.0.1:502"}}


async def test_another_process_polls_the_emulator_of_a_config(bms_bench):
    await bms_bench.start({"rig": "lab", "channels": {"a": CHANNEL}}, {"plant": {"ambient_c": 31}}, emulate=True)
    client = await asyncio.to_thread(run, sys.executable, "-S", "-c", POLL, bms_bench.address())
    assert float(client.stdout) == pytest.approx(31, abs=0.3)
    with pytest.raises(InputError, match="Give one of device"):
        bms_bench.address(device="current_device")


async def test_with_no_config_the_emulator_has_an_address_too(bms_bench):
    await bms_bench.start(emulate=True, cells=3)
    client = await asyncio.to_thread(run, sys.executable, "-S", "-c", POLL, bms_bench.address())
    assert float(client.stdout) == pytest.approx(25, abs=0.3)


async def test_another_process_hears_an_emulator_of_its_own_at_real_speed(bms_bench):
    await bms_bench.start(cells=3, speed=1)
    with pytest.raises(InputError, match="emulate=True"):
        bms_bench.address()
    port = await bms_bench.serve("lines", pty=True)
    client = await asyncio.create_subprocess_exec(sys.executable, "-S", "-c", LISTEN, port, stdout=-1)
    output, _ = await asyncio.wait_for(client.communicate(), 30)
    assert b"cell3_v" in output


@pytest.mark.slow
def test_a_test_that_never_asks_for_its_failures_does_not_pass(tmp_path):
    (tmp_path / "test_forgetful.py").write_text(FORGETFUL)
    result = run("pytest", "-q", cwd=tmp_path)
    assert "ERROR at teardown of test_it[20]" in result.stdout
    assert "2 passed" in result.stdout and "1 error" in result.stdout


@pytest.mark.slow
def test_serve_fails_an_expectation_that_it_cannot_judge(tmp_path):
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(
        "version = 1\nduration_s = 10\n"
        'expect = [{ kind = "soc_error", max_error = 0.02 }, { kind = "plant_within", min_cell_v = 3 }]'
    )
    result = run("bms-sim", "serve", "--cell", "lg-hg2", "--tcp", 0, "--scenario", scenario, "--speed", 1000)
    assert result.returncode == 1
    assert "FAIL  cell1: SOC within 2 points from 0 s to the end: it could not be judged" in result.stdout
    assert "PASS  cell1: the plant within" in result.stdout


def test_serve_does_not_pass_a_client_that_never_came(tmp_path):
    (tmp_path / "scenario.toml").write_text('duration_s = 1\nexpect = [{ kind = "no_cut_off" }]')
    result = run("bms-sim", "serve", "--cell", "lg-hg2", "--tcp", 0, "--scenario", tmp_path / "scenario.toml")
    assert result.returncode == 1 and "no client read the instrument" in result.stdout
