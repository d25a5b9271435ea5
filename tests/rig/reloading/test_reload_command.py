"""`bms-daemon reload`, with the real daemon and its guard as processes, against emulators and a broker."""

import asyncio
import contextlib
import json
import signal
import time
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import pytest
import tomli_w

from bms_daemon import load_cell
from bms_daemon.rig.config.output_list import saved_outputs
from bms_simulators.emulators import EmulatedDevice, serve_bus
from bms_simulators.plant import Setup
from support import run, started
from support.service import CountingPlant, Subscriber, eventually, query_journal

pytestmark = pytest.mark.slow

DISCHARGE = {"control": True, "procedure": ["Discharge at 1 A for 1 hour"]}


class WatchedPlant(CountingPlant):
    times_off = 0

    def set_output(self, on):
        self.times_off += self.output_on and not on
        super().set_output(on)


@contextlib.asynccontextmanager
async def daemon_on_a_bus(folder, mqtt, link, **first_channels):
    """The channels a, b and c have three instruments on one link."""

    def write(**channels):
        tables = {
            name: {"cell": "lg-hg2", "period_s": 0.1, "device": device | {"address": "abc".index(name) + 1}} | keys
            for name, keys in channels.items()
        }
        lab.config.write_text(tomli_w.dumps({"rig": "rig", "mqtt": mqtt, "home_assistant": {}, "channels": tables}))

    async def reload(**channels):
        write(**channels)
        return await asyncio.to_thread(run, "bms-daemon", "reload", lab.config)

    start_s = time.monotonic()
    plants = {name: WatchedPlant(load_cell("lg-hg2"), Setup(), lambda: time.monotonic() - start_s) for name in "abc"}
    devices = [EmulatedDevice("sim-modbus", plant, {"address": n}) for n, plant in enumerate(plants.values(), 1)]
    lab = SimpleNamespace(config=folder / "rig.toml", plants=plants, reload=reload, write=write)
    async with serve_bus(devices, **{"pty_link": folder / "port"} if link == "pty" else {"tcp_port": 0}) as served:
        device = {"profile": "sim-modbus", "port": served.port}
        write(**first_channels)
        with started("bms-daemon", "run", lab.config) as lab.daemon:
            try:
                await eventually(lambda: plants["a"].polls > 3)
                yield lab
            finally:
                lab.daemon.send_signal(signal.SIGCONT)
                lab.daemon.terminate()
                await eventually(lambda: lab.daemon.poll() is not None)


async def is_discharging(plant):
    return await eventually(lambda: plant.times_off and plant.output_on)


@pytest.mark.parametrize("link", ["pty", "tcp"])
async def test_a_discharge_loses_no_sample_while_one_channel_is_added_and_another_removed(tmp_path, mosquitto, link):
    with Subscriber(mosquitto.port) as seen:
        async with daemon_on_a_bus(tmp_path, {"port": mosquitto.port}, link, a=DISCHARGE, b={"control": True}) as lab:
            await is_discharging(lab.plants["a"])
            done = await lab.reload(a=DISCHARGE, c=DISCHARGE)
            assert (done.returncode, done.stderr) == (0, "")
            assert (
                done.stdout == "c: added\nb: removed\nc: step list starts by itself.\n1 other channel(s) left alone.\n"
            )
            await is_discharging(lab.plants["c"])
            assert [each.channel for each in saved_outputs(tmp_path / "state")] == ["a", "c"]
            refused = await lab.reload(c=DISCHARGE)
            assert (refused.returncode, "Send pause or stop first" in refused.stderr) == (2, True)

            seen.client.publish("bms/rig/c/command", json.dumps({"id": 1, "command": "stop"}), qos=1)
            await eventually(lambda: seen.payloads("reply") and not lab.plants["c"].output_on)
            await eventually(lambda: list(seen.payloads("health")[-1]["channels"]) == ["a", "c"])
            with Subscriber(mosquitto.port) as late:
                await eventually(lambda: len(late.texts("config")) == len(late.texts("info")) == 2)
                await eventually(lambda: late.texts("state"))
                assert not [topic for topic, _ in late.messages if "/b/" in topic or "_b_" in topic]
            assert (lab.plants["a"].output_on, lab.plants["a"].times_off) == (True, 1)  # that was at the start
            assert seen.payloads("health")[-1]["channels"]["a"]["device_errors"] == 0
    assert lab.daemon.returncode == 0
    numbers = [json.loads(text)["seq"] for topic, text in seen.messages if topic == "bms/rig/a/state"]
    journalled = query_journal(tmp_path, "SELECT seq, time_s FROM records WHERE channel = 'a' ORDER BY id")
    assert sorted(set(numbers)) == [seq for seq, _ in journalled] == list(range(len(journalled)))
    assert lab.plants["a"].polls - len(journalled) <= 1  # the daemon's end may cut the last one short
    print(f"longest interval {max(b - a for (_, a), (_, b) in pairwise(journalled)):.3f} s")
    assert not query_journal(tmp_path, "SELECT * FROM undelivered")


@pytest.mark.parametrize("first", [{}, DISCHARGE], ids=["no guard yet", "guarded"])
@pytest.mark.parametrize("mishap", [signal.SIGSTOP, signal.SIGKILL])
async def test_the_guard_switches_off_old_and_new_outputs(tmp_path, mosquitto, first, mishap):
    async with daemon_on_a_bus(tmp_path, {"port": mosquitto.port}, "tcp", a=first) as lab:
        assert (await lab.reload(a=first, b=DISCHARGE)).returncode == 0
        await is_discharging(lab.plants["b"])
        assert lab.plants["a"].output_on
        lab.daemon.send_signal(mishap)
        await eventually(lambda: (tmp_path / "state/guard.log").exists(), timeout_s=20)
        assert [lab.plants[name].output_on for name in "ab"] == [not first, False]


async def test_sigterm_while_a_second_guard_starts_leaves_no_process_and_no_output_on(tmp_path, mosquitto):
    def guards():
        lists = Path(f"/proc/{lab.daemon.pid}/task").glob("*/children")
        with contextlib.suppress(OSError):
            return " ".join(path.read_text() for path in lists).split()
        return []

    async with daemon_on_a_bus(tmp_path, {"port": mosquitto.port}, "tcp", a=DISCHARGE) as lab:
        await is_discharging(lab.plants["a"])
        reloading = asyncio.create_task(lab.reload(a=DISCHARGE, b=DISCHARGE))
        both = await eventually(lambda: len(found := guards()) == 2 and found)
        lab.daemon.terminate()
        await eventually(lambda: lab.daemon.poll() is not None)
        answer = await reloading
    assert (lab.daemon.returncode, lab.plants["a"].output_on) == (0, False)
    assert (answer.returncode, "the daemon is ending" in answer.stderr) == (1, True)
    assert not [pid for pid in both if Path(f"/proc/{pid}").exists()]
    assert lab.plants["b"].times_off == 0  # it never became the daemon's


async def test_only_a_running_daemons_own_file_is_reloaded(tmp_path, mosquitto):
    async with daemon_on_a_bus(tmp_path, {"port": mosquitto.port}, "tcp", a={}) as lab:
        lab.write(a={}, b={})
        (other := tmp_path / "other.toml").write_text(lab.config.read_text())
        lab.config.write_text("rig = = 'rig'\n")
        refused = await asyncio.to_thread(run, "bms-daemon", "reload", other)
        assert (refused.returncode, "reloads only that file" in refused.stderr) == (2, True)
        broken = await asyncio.to_thread(run, "bms-daemon", "reload", lab.config)
        assert (broken.returncode, "not valid TOML" in broken.stderr, lab.plants["b"].polls) == (2, True, 0)
    alone = await lab.reload(a={})
    assert (alone.returncode, "no daemon answers" in alone.stderr) == (1, True)
