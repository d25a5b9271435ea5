import asyncio
import os
import resource
import shlex
import signal
import socket
import subprocess

import polars as pl
import pytest

from bms_simulators.plant.faults import SensorOffset
from support import BIN, ROOT, free_port, run, started
from support.service import Subscriber, emulated_rig, eventually, query_journal

UNIT = ROOT / "systemd/bms-daemon.service"
DISCHARGE = {"control": True, "procedure": ["Discharge at 1C for 1 hour"]}


async def command(*arguments):
    return await asyncio.to_thread(run, "bms-daemon", *arguments)


def is_discharging(plant):
    return plant.polls_at_off is not None and plant.output_on


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
async def test_a_signal_stops_cleanly_with_the_output_off(tmp_path, stop):
    async with emulated_rig(tmp_path, {"port": free_port(), "embedded": True}, **DISCHARGE) as rig:
        with started("bms-daemon", "run", rig.config, stderr=subprocess.PIPE, start_new_session=True) as daemon:
            await eventually(lambda: is_discharging(rig.plant))
            os.killpg(daemon.pid, stop)  # the whole group, as a terminal does
            await eventually(lambda: daemon.poll() is not None)
            assert (daemon.returncode, rig.plant.output_on) == (0, False)
            assert "Traceback" not in daemon.stderr.read()


@pytest.mark.slow
async def test_an_operator_commands_exports_and_after_a_kill_the_unit_switches_off(tmp_path, mosquitto):
    async with emulated_rig(tmp_path, {"port": mosquitto.port}, control=True) as rig:
        with Subscriber(mosquitto.port) as seen, started("bms-daemon", "run", rig.config) as daemon:
            await eventually(lambda: seen.texts("state"))
            refused, obeyed, exported = await asyncio.gather(
                command("send", rig.config, "a", "resume"),
                command("send", rig.config, "a", "set_current", "current_a=1.5"),
                command("export", rig.config, "--channel", "a", "--out", tmp_path / "a.parquet"),
            )
            assert (refused.returncode, obeyed.returncode, exported.returncode) == (1, 0, 0)
            assert "no procedure" in refused.stderr
            assert pl.read_parquet(tmp_path / "a.parquet")["soc"][0] == seen.payloads("state")[0]["soc"]
            daemon.kill()
            await eventually(lambda: seen.texts("status")[-1] == "offline")
        await eventually(lambda: not rig.plant.output_on)
        rig.plant.set_output(True)  # as if systemd had ended the guard first
        (line,) = [line for line in UNIT.read_text().splitlines() if line.startswith("ExecStopPost=")]
        assert (await command(*shlex.split(line)[1:-1], rig.config)).returncode == 0
        assert not rig.plant.output_on


async def test_with_the_broker_down_and_the_disk_full_an_under_voltage_still_switches_off(tmp_path, mosquitto):
    mosquitto.kill()
    async with emulated_rig(tmp_path, {"port": mosquitto.port, "backfill_delay_s": 1}, **DISCHARGE) as rig:
        with started("bms-daemon", "run", rig.config, stderr=subprocess.PIPE) as daemon:
            await eventually(lambda: is_discharging(rig.plant))
            resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
            polls = rig.plant.polls + 10
            await eventually(lambda: rig.plant.polls >= polls)

            rig.plant.faults.add(SensorOffset(kind="sensor_offset", voltage_v=-1.5))
            polls = rig.plant.polls
            await eventually(lambda: not rig.plant.output_on)
            assert rig.plant.polls_at_off - polls <= 3

            mosquitto.start()
            with Subscriber(mosquitto.port) as seen:
                await eventually(lambda: {"journal_failed", "trip"} <= set(seen.kinds()))
                await eventually(lambda: seen.texts("state"))
                await eventually(lambda: any(not health["journal_ok"] for health in seen.payloads("health")))
                assert "journal_recovered" not in seen.kinds()
                resource.prlimit(daemon.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
                await eventually(lambda: "journal_recovered" in seen.kinds())
    ((count, last_seq),) = query_journal(tmp_path, "SELECT count(*), max(seq) FROM records")
    assert count == last_seq + 1 > polls - 5


async def test_the_watchdog_is_fed_until_polling_hangs(tmp_path):
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0bms-test-{os.getpid()}")
        systemd.setblocking(False)
        heard = []
        loop.add_reader(systemd, lambda: heard.append((loop.time(), systemd.recv(1000).decode())))
        environment = os.environ | {"NOTIFY_SOCKET": f"@bms-test-{os.getpid()}", "WATCHDOG_USEC": "600000"}
        async with emulated_rig(tmp_path, {"port": free_port()}, device={"timeout_s": 30}) as rig:
            with started("bms-daemon", "run", rig.config, env=environment) as daemon:
                await eventually(lambda: len(heard) > 5)
                assert heard[0][1].startswith("READY=1\n")
                assert {message for _, message in heard[1:]} == {"WATCHDOG=1"}
                rig.plant.faults.link.silent = True
                await eventually(lambda: loop.time() - heard[-1][0] > 2, timeout_s=10)
                assert daemon.poll() is None
                daemon.terminate()
                await eventually(lambda: heard[-1][1] == "STOPPING=1")
        loop.remove_reader(systemd)


def test_the_unit_is_valid_and_hardened(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/bms-daemon/bin", str(BIN)))
    verified = run("systemd-analyze", "verify", "--recursive-errors=yes", unit)
    assert (verified.returncode, verified.stderr) == (0, "")
    assert run("systemd-analyze", "security", "--offline=true", "--threshold=25", unit).returncode == 0
    settings = [line for line in unit.read_text().splitlines() if not line.startswith("#")]
    assert "DeviceAllow=char-ttyUSB rw" in settings
    for key in ("Wants=", "After="):  # or an adapter that is plugged in later is denied
        (line,) = [line for line in settings if line.startswith(key)]
        assert {"modprobe@usbserial.service", "modprobe@cdc_acm.service"} <= set(line.split())
    assert not [line for line in settings if line.startswith(("PrivateDevices", "MemoryDenyWriteExecute"))]
