import asyncio
import json
import os
import socket
import subprocess
import sys
import urllib.request

import aiohttp
import aiomqtt
import pytest
from yarl import URL

from bms_daemon.dashboard import serve_dashboard
from bms_daemon.mqtt.embedded import embedded_broker
from bms_daemon.mqtt.settings import MqttSettings
from support import free_port, run, started, wait_until
from support.dashboard import info, record
from support.histories import past_of, record_at
from support.mosquitto import Mosquitto


def read_view(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}view", timeout=30) as response:
        return json.load(response)


async def until(url, condition):
    await asyncio.to_thread(wait_until, lambda: condition(read_view(url)))


@pytest.fixture
async def status_of():
    """Asks a dashboard whose broker is down."""
    dashboard = serve_dashboard(MqttSettings(port=free_port()), port=0, allowed_hosts=["Bench.lab"])
    async with dashboard as url, aiohttp.ClientSession() as session:

        async def ask(path, method="GET", **headers):
            async with session.request(method, URL(url + path, encoded=True), headers=headers) as response:
                return response.status

        yield ask


async def test_other_sites_cannot_read_it(status_of):
    for host in ("localhost:9000", "127.0.0.1", "[::1]:8080", "bench.lab:8080"):
        assert await status_of("view", Host=host, Origin=f"http://{host}") == 200
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", "[", ""):
        assert await status_of("view", Host=host) == 403
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        assert await status_of("view", Origin=origin) == 403


async def test_it_serves_its_own_files_and_takes_nothing(status_of):
    assert [await status_of(path) for path in ("", "main.js", "plot.js", "view?channel=no/such")] == [200] * 4
    assert [await status_of(path) for path in ("../server.py", "..%2Fserver.py", "nothing.js")] == [404] * 3
    assert await status_of("view?span_s=nan") == 400
    assert await status_of("view", "POST") == 405


async def test_a_burst_is_taken_whole(mosquitto):
    async with serve_dashboard(MqttSettings(port=mosquitto.port), port=0) as url:
        await until(url, lambda view: view["broker"]["problem"] is None)
        burst = "x\n" * 8000
        run("mosquitto_pub", "-h", "127.0.0.1", "-p", mosquitto.port, "-t", "bms/rig/cell/state", "-l", input=burst)
        await until(url, lambda view: view["ignored"]["count"] == 8000)


async def test_a_daemon_that_went_offline_earlier_shows_as_offline(mosquitto):
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.publish("bms/rig/status", "offline", qos=1, retain=True)
        await client.publish("bms/rig/cell/availability", "online", qos=1, retain=True)
    async with serve_dashboard(MqttSettings(port=mosquitto.port), port=0) as url:
        await until(url, lambda view: [card["status"] for card in view["channels"]] == ["offline"])


async def test_on_the_embedded_broker_a_retained_record_is_not_live():
    port = free_port()
    async with embedded_broker(port), aiomqtt.Client("127.0.0.1", port) as client:
        await client.publish("bms/rig/cell/state", record(0), qos=1, retain=True)
        async with serve_dashboard(MqttSettings(port=port), port=0) as url:
            await until(url, lambda view: view["channels"])
            (card,) = (await asyncio.to_thread(read_view, url))["channels"]
            assert (card["status"], card["age_s"]) == ("stale", None)
            await client.publish("bms/rig/cell/state", record(1), qos=1)
            await until(url, lambda view: view["channels"][0]["status"] == "live")


async def test_the_embedded_broker_hands_over_what_256_channels_have_retained():
    port = free_port()
    retained = {"info": info().to_json(), "history": past_of([record_at(0)]).to_history().to_json()}
    async with embedded_broker(port), aiomqtt.Client("127.0.0.1", port) as client:
        for number in range(256):
            for leaf, payload in retained.items():
                await client.publish(f"bms/rig/c{number}/{leaf}", payload, retain=True)
        await client.publish("bms/rig/status", "online", qos=1)  # acknowledged after the rest
        async with serve_dashboard(MqttSettings(port=port), port=0) as url:
            await until(
                url, lambda view: sum(bool(card["info"] and card["record"]) for card in view["channels"]) == 256
            )


@pytest.mark.parametrize(("password", "problem"), [("right-secret", None), ("wrong-secret", "Not authorized")])
def test_the_command_logs_in_over_tls_and_shows_no_secret(tmp_path, password, problem):
    passwords, certificate, key = (tmp_path / name for name in ("passwords", "certificate.pem", "key.pem"))
    run("mosquitto_passwd", "-c", "-b", passwords, "viewer", "right-secret", check=True)
    request = (
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=b -addext subjectAltName=IP:127.0.0.1"
    )
    run("openssl", *request.split(), "-out", certificate, "-keyout", key, check=True)
    with Mosquitto(tmp_path / "broker", f"certfile {certificate}\nkeyfile {key}\npassword_file {passwords}") as broker:
        login = ("--username", "viewer", "--password-env", "SECRET", "--ca-file", certificate)
        arguments = ("dashboard", "--broker", f"127.0.0.1:{broker.port}", "--port", 0, *login)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with started("bms-daemon", *arguments, env=os.environ | {"SECRET": password}, **pipes) as process:
            url = process.stdout.readline().strip()
            assert url.startswith("http://127.0.0.1:")
            wait_until(lambda: read_view(url)["broker"]["problem"] != "still connecting")
            view = read_view(url)
            process.terminate()
            log = process.communicate(timeout=30)[1]
    assert view["broker"]["problem"] is None if problem is None else problem in view["broker"]["problem"]
    assert (process.returncode, "secret" in log + json.dumps(view), "Traceback" in log) == (0, False, False)


@pytest.mark.parametrize(
    ("options", "status", "advice"),
    [
        (["--broker", "mqtt://me:secret@127.0.0.1"], 2, "--password-file"),
        (["--broker", "127.0.0.1:99999"], 2, "port"),
        (["--password-env", "HOME"], 2, "needs a username"),
        ([], 1, "Choose a free port"),
    ],
)
def test_bad_options_and_a_taken_port_get_a_message(options, status, advice):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = ("--broker", f"127.0.0.1:{free_port()}", "--port", taken.getsockname()[1])
        result = run("bms-daemon", "dashboard", *ports, *options)
    assert (result.returncode, advice in result.stderr) == (status, True), result.stderr
    assert "Traceback" not in result.stderr
    assert "secret" not in result.stderr


def test_the_dashboard_loads_nothing_heavy():
    code = "import sys, bms_daemon.dashboard; print(sorted({'plotly', 'numba', 'scipy', 'polars'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
