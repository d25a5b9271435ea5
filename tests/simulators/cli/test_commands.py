"""`bms-sim`, as a user runs it."""

import asyncio
import json
import re
import signal
import socket
import subprocess
import urllib.request

import aiomqtt
import pytest

from bms_daemon.mqtt.settings import MqttSettings
from bms_drivers import InputError
from bms_simulators.bench.brokers import choose_broker, require_name_free
from support import free_port, run, started

CONFIG = """
rig = "lab"
state_dir = "state"
[mqtt]
port = {broker_port}
[channels.cell1]
cell = "lg-hg2"
period_s = 0.2
control = true
device = {{ profile = "sim-modbus", port = "tcp://127.0.0.1:{device_port}" }}
"""
OPEN_LEAD = """
duration_s = 30
load = { current_a = 1 }
faults = [{ kind = "open_sense_lead", at_s = 20 }]
expect = [{ kind = "output_off", from_s = 20, by_s = 21 }, { kind = "no_event", event = "trip" }]
"""


@pytest.fixture
def real_device():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        yield listener


def write_config(folder, broker_port, device):
    path = folder / "rig.toml"
    path.write_text(CONFIG.format(broker_port=broker_port, device_port=device.getsockname()[1]))
    return path


async def next_on(client, leaf, wanted=lambda payload: True):
    async with asyncio.timeout(120):
        async for message in client.messages:
            if message.topic.value.endswith(leaf) and wanted(payload := json.loads(message.payload)):
                return payload
    return None


@pytest.mark.slow
def test_a_false_expectation_exits_1_and_the_real_rig_is_left_alone(tmp_path, real_device):
    (tmp_path / "scenario.toml").write_text(OPEN_LEAD)
    config = write_config(tmp_path, free_port(), real_device)
    result = run("bms-sim", "run", config, "--scenario", tmp_path / "scenario.toml", "--speed", 1000, "--mqtt-port", 0)
    assert result.returncode == 1, result.stderr
    assert re.findall("^(PASS|FAIL)", result.stdout, re.MULTILINE) == ["PASS", "FAIL"]
    assert "it went off at 20.2 s" in result.stdout
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "state").exists()
    with pytest.raises(BlockingIOError):
        real_device.accept()


@pytest.mark.slow
async def test_a_run_publishes_to_a_loopback_broker_and_takes_faults(tmp_path, mosquitto, real_device):
    (tmp_path / "scenario.toml").write_text("load = { current_a = 1 }")
    config = write_config(tmp_path, mosquitto.port, real_device)
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe("bms/lab/cell1/#")
        with started("bms-sim", "run", config, "--scenario", tmp_path / "scenario.toml") as bench:
            truth = await next_on(client, "truth", lambda truth: truth["current_a"] == 1)
            record = await next_on(client, "state")
            assert record["simulated"] and record["soc"] == pytest.approx(truth["soc"], abs=0.1)
            with pytest.raises(InputError, match="already online"):
                await require_name_free(MqttSettings(port=mosquitto.port), "lab")
            for bad in (b"\xff", b"[]", b'{"kind": "overheating", "cell": 9}', b'{"kind": ["clear"]}'):
                await client.publish("bms/lab/cell1/fault", bad)
                assert not (await next_on(client, "reply"))["ok"]

            inject = ("inject", "lab", "cell1", "open_sense_lead", "--broker", f"127.0.0.1:{mosquitto.port}")
            assert (await asyncio.to_thread(run, "bms-sim", *inject)).returncode == 0
            await next_on(client, "truth", lambda truth: not truth["output_on"])
            bench.send_signal(signal.SIGINT)
            assert bench.wait(60) == 0
    await require_name_free(MqttSettings(port=mosquitto.port), "lab")


def test_a_production_broker_is_used_only_when_it_is_named():
    production = MqttSettings(host="broker.invalid", port=8883, username="rig", tls=True)
    assert choose_broker(production, None).embedded
    assert choose_broker(production, MqttSettings(host="broker.invalid", port=8883)) == production
    assert choose_broker(production, MqttSettings(host="other.invalid")).username is None
    assert choose_broker(MqttSettings(username="rig", password_file="/no/such/file"), None).embedded


def test_an_embedded_broker_moves_aside_when_its_port_is_taken(real_device):
    taken = real_device.getsockname()[1]
    assert choose_broker(MqttSettings(embedded=True, port=taken), None).port != taken


@pytest.mark.slow
def test_the_demo_closes_on_the_truth_and_serves_its_dashboard():
    options = ("--duration", 4, "--mqtt-port", 0, "--http-port", 0)
    with started("bms-sim", "demo", *options, stdout=subprocess.PIPE) as demo:
        url = next(line.split()[1] for line in demo.stdout if line.startswith("Dashboard"))
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as page:
            assert page.status == 200
        output = demo.stdout.read()
        assert demo.wait(60) == 0
    errors = [float(error) for error in re.findall(r" ([+-]\d+\.\d\d)$", output, re.MULTILINE)]
    assert errors[0] == -30 and abs(errors[-1]) < 1.5
    assert "\x1b" not in output


def ask(address, *commands):
    host, port = address.strip().removeprefix("tcp://").split(":")
    with socket.create_connection((host, int(port)), timeout=30) as link, link.makefile("rw") as lines:
        lines.write("".join(f"{command}\n" for command in commands))
        lines.flush()
        return [float(lines.readline()) for command in commands if command.endswith("?")]


def test_a_served_string_is_alive_and_its_scenario_judges_the_client(tmp_path):
    (tmp_path / "scenario.toml").write_text("expect = [{ kind = 'output_off', by_s = 1000 }]")
    options = ("--profile", "bk-8600", "--cell", "lg-hg2", "--cells", 3, "--scenario", tmp_path / "scenario.toml")
    with started("bms-sim", "serve", *options, "--tcp", 0, stdout=subprocess.PIPE) as server:
        address = server.stdout.readline()
        voltage_v, _ = ask(address, "MEAS:VOLT?", "MEAS:CURR?")
        assert 11.5 < voltage_v < 12.2
        assert ask(address, "SYST:REM", "INP OFF", "MEAS:CURR?") == pytest.approx([0], abs=0.02)
        server.terminate()
        assert server.wait(60) == 1
        assert re.search("the run ended early.* it went off at", server.stdout.read())


def test_a_served_log_gives_a_row_for_each_poll(tmp_path):
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n0,0,4.1\n1,2,4.0\n2,2,3.9\n")
    options = ("--profile", "sim-scpi", "--log", tmp_path / "log.csv", "--tcp", 0)
    with started("bms-sim", "serve", *options, stdout=subprocess.PIPE) as server:
        assert ask(server.stdout.readline(), *["MEAS:VOLT?"] * 4) == [4.1, 4.0, 3.9, 3.9]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("serve --tcp 0", "give --cell"),
        ("serve --cell lg-hg2", "give one of --tcp"),
        ("serve --cell lg-hg2 --tcp 0 --speed nan", "--speed"),
        ("inject lab cell1 meteor", "internal_short"),
    ],
)
def test_bad_arguments_exit_2(arguments, message):
    result = run("bms-sim", *arguments.split())
    assert (result.returncode, message in result.stderr, "Traceback" in result.stderr) == (2, True, False)
