import asyncio
import logging
import os
import ssl

import pytest

from bms_drivers import InputError
from support import ROOT, free_port, run
from support.mosquitto import Mosquitto
from support.rig import Puppet, running
from support.service import Subscriber, eventually

PASSWORD = "correct horse"
KEY_USAGE = "-addext keyUsage=critical,keyCertSign,cRLSign"


@pytest.fixture(scope="module")
def secrets(tmp_path_factory):
    folder = tmp_path_factory.mktemp("secrets")

    def certify(name, *options):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        run(
            "openssl",
            "req",
            "-x509",
            *key,
            "-out",
            f"{name}.crt",
            "-subj",
            f"/CN={name}",
            *options,
            cwd=folder,
            check=True,
        )

    certify("ca", *KEY_USAGE.split())
    certify("stranger")
    for name in ("broker", "rig"):
        extensions = "-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"
        certify(name, "-CA", "ca.crt", "-CAkey", "ca.key", *extensions)
    (folder / "passwords").touch()
    for user in ("rig", "dashboard", "operator"):
        run("mosquitto_passwd", "-b", folder / "passwords", user, PASSWORD, check=True)
    (folder / "password").write_text(PASSWORD + "\r\n")
    (folder / "acl").write_text((ROOT / "config/mosquitto/acl").read_text().replace("bench1", "rig"))
    return folder


def example_broker(secrets, folder, extra=""):
    lines = (ROOT / "config/mosquitto/bms.conf").read_text().replace("/etc/mosquitto", str(secrets)).splitlines()
    return Mosquitto(folder, "\n".join([*(line for line in lines if not line.startswith("listener")), extra]))


async def test_a_dashboard_can_read_but_not_command(tmp_path, secrets, caplog):
    caplog.set_level(logging.DEBUG)
    device = Puppet()
    with (
        example_broker(secrets, tmp_path / "broker") as broker,
        Subscriber(broker.port, ("dashboard", PASSWORD), secrets / "ca.crt") as dashboard,
        Subscriber(broker.port, ("operator", PASSWORD), secrets / "ca.crt") as operator,
    ):
        mqtt = {
            "port": broker.port,
            "ca_file": secrets / "ca.crt",
            "username": "rig",
            "password_file": secrets / "password",
        }
        async with running(tmp_path, device, top={"mqtt": mqtt}, control=True, period_s=0.05):
            await eventually(lambda: dashboard.texts("state"))
            command = '{"id": "d", "command": "set_current", "current_a": 2}'
            await eventually(dashboard.client.publish("bms/rig/a/command", command, qos=1).is_published)
            assert (await operator.ask({"id": "o", "command": "set_current", "current_a": 1}))["id"] == "o"
    assert [call for call in device.calls if isinstance(call, float)] == [1]
    assert PASSWORD not in caplog.text + str(operator.messages)


@pytest.mark.parametrize(
    ("login", "outcome"),
    [
        ({"username": "rig", "password_env": "RIG_PASSWORD"}, "connected to"),
        ({"cert_file": "rig.crt", "key_file": "rig.key"}, "connected to"),
        ({"username": "nobody", "password_env": "RIG_PASSWORD"}, "Not authorized"),
        ({"username": "rig", "password_env": "RIG_PASSWORD", "ca_file": "stranger.crt"}, "CERTIFICATE_VERIFY_FAILED"),
    ],
)
async def test_logins(tmp_path, secrets, login, outcome, caplog, monkeypatch):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("RIG_PASSWORD", PASSWORD)
    extra = "require_certificate true\nuse_identity_as_username true" if "cert_file" in login else ""
    with example_broker(secrets, tmp_path / "broker", extra) as broker:
        mqtt = {"port": broker.port, "ca_file": "ca.crt"} | login
        async with running(secrets, Puppet(), top={"mqtt": mqtt, "state_dir": tmp_path}):
            await eventually(lambda: outcome in caplog.text)
            await asyncio.sleep(0.1)
    assert PASSWORD not in caplog.text
    assert ("connected to" in caplog.text) == (outcome == "connected to")


@pytest.mark.parametrize("login", [{"ca_file": "absent.crt"}, {"username": "rig", "password_env": "NOT_SET_ANYWHERE"}])
async def test_a_missing_secret_is_reported_at_the_start(tmp_path, login):
    with pytest.raises(InputError, match=f"mqtt.{list(login)[-1]}"):
        async with running(tmp_path, Puppet(), top={"mqtt": {"port": 1} | login}):
            pass


@pytest.mark.parametrize("key", ["ca_file", "cert_file", "key_file"])
def test_a_fifo_in_place_of_a_certificate_is_refused_at_once(tmp_path, secrets, key):
    os.mkfifo(tmp_path / "fifo")
    files = {"cert_file": secrets / "rig.crt", "key_file": secrets / "rig.key", key: tmp_path / "fifo"}
    lines = ['rig = "rig"', f"mqtt.port = {free_port()}", *(f'mqtt.{name} = "{path}"' for name, path in files.items())]
    lines.append('channels.a = {cell = "lg-hg2", device.profile = "simulator"}')
    (tmp_path / "rig.toml").write_text("\n".join(lines))
    checked = run("bms-daemon", "check", tmp_path / "rig.toml", timeout_s=30)
    assert (checked.returncode, f"mqtt.{key}" in checked.stderr) == (2, True)


async def test_a_ca_with_no_key_usage_is_refused_with_a_cure_that_works(tmp_path, secrets, caplog, monkeypatch):
    def as_on_python_3_13(create=ssl.create_default_context, **options):
        context = create(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    caplog.set_level(logging.INFO)
    monkeypatch.setattr(ssl, "create_default_context", as_on_python_3_13)
    again = "-key", secrets / "ca.key", "-subj", "/CN=ca", "-out", tmp_path / "ca.crt"
    run("openssl", "req", "-new", "-x509", *again, "-extensions", "v3_ca", check=True)
    with example_broker(secrets, tmp_path / "broker") as broker:
        for folder, outcome in ((tmp_path, KEY_USAGE), (secrets, "connected to")):
            login = {"username": "rig", "password_file": secrets / "password", "ca_file": folder / "ca.crt"}
            async with running(tmp_path, Puppet(), top={"mqtt": {"port": broker.port} | login}):
                await eventually(lambda outcome=outcome: outcome in caplog.text, 10)
    assert KEY_USAGE in (ROOT / "docs/service.md").read_text()


def test_the_unit_lets_the_daemon_open_a_can_socket():
    lines = (ROOT / "systemd/bms-daemon.service").read_text().splitlines()
    assert any(line.startswith("RestrictAddressFamilies=") and "AF_CAN" in line.split() for line in lines)
