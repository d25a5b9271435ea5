"""The real daemon and its guard, as processes, against an emulator."""

import asyncio
import contextlib
import fcntl
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from bms_simulators.plant.faults import SensorOffset
from support import free_port, run, started
from support.service import Subscriber, emulated_rig, eventually

CHARGE = {"control": True, "period_s": 0.1, "procedure": ["Charge at 1 A for 1 hour"]}


async def command(*arguments):
    return await asyncio.to_thread(run, "bms-daemon", *arguments)


def guard_of(daemon):
    children = " ".join(path.read_text() for path in Path(f"/proc/{daemon.pid}/task").glob("*/children")).split()
    with contextlib.suppress(OSError):
        return next((int(pid) for pid in children if b"guard" in Path(f"/proc/{pid}/cmdline").read_bytes()), None)


def has_ended(pid):
    with contextlib.suppress(OSError):
        return ") Z" in Path(f"/proc/{pid}/stat").read_text()
    return True


@contextlib.asynccontextmanager
async def charging(folder, mqtt, options=None, **channel):
    async with emulated_rig(folder, mqtt, **CHARGE | channel) as rig:
        with started("bms-daemon", "run", rig.config, process_group=0, **options or {}) as rig.daemon:
            try:
                await eventually(lambda: rig.plant.polls_at_off is not None and rig.plant.output_on)
                await asyncio.sleep(0.3)
                yield rig
            finally:
                rig.daemon.send_signal(signal.SIGCONT)
                rig.daemon.terminate()
                await eventually(lambda: rig.daemon.poll() is not None)


async def seconds_until_off(plant):
    began_s = time.monotonic()
    await eventually(lambda: not plant.output_on, timeout_s=6)
    return time.monotonic() - began_s


@pytest.mark.parametrize("link", ["tcp", "pty"])
@pytest.mark.slow
async def test_the_output_goes_off_when_the_daemon_is_stopped_suspended_or_killed(tmp_path, mosquitto, link):
    with Subscriber(mosquitto.port) as seen:
        async with charging(tmp_path, {"port": mosquitto.port}, link=link) as rig:
            for number, pause in enumerate((signal.SIGSTOP, signal.SIGTSTP)):
                os.killpg(rig.daemon.pid, pause)  # the whole group, as a terminal does
                took_s = await seconds_until_off(rig.plant)
                print(f"{link}, {pause.name}: off after {took_s:.2f} s")
                assert took_s < 3
                os.killpg(rig.daemon.pid, signal.SIGCONT)
                await eventually(lambda number=number: seen.kinds().count("trip") == number + 1)
                await asyncio.sleep(1.5)
                assert not rig.plant.output_on
                assert "stalled" in (await seen.ask({"id": f"x{number}", "command": "resume"}))["error"]
                for name in ("reset", "resume"):
                    assert (await seen.ask({"id": f"{name}{number}", "command": name}))["ok"]
                await eventually(lambda: rig.plant.output_on)

            guard = guard_of(rig.daemon)
            peak_kb = Path(f"/proc/{guard}/status").read_text().partition("VmHWM:")[2].split()[0]
            rig.daemon.kill()
            took_s = await seconds_until_off(rig.plant)
            print(f"{link}, SIGKILL: off after {took_s:.2f} s; the guard took {int(peak_kb) / 1000:.0f} MB")
            assert (took_s < 3, int(peak_kb) < 60_000) == (True, True)
            await eventually(lambda: has_ended(guard))


@pytest.mark.slow
async def test_the_guard_reaches_an_instrument_that_takes_one_client_and_replaces_a_lost_guard(tmp_path, mosquitto):
    with Subscriber(mosquitto.port) as seen:
        async with charging(tmp_path, {"port": mosquitto.port}, link="one client") as rig:
            for number, end in enumerate((signal.SIGKILL, signal.SIGSTOP)):
                os.kill(guard := guard_of(rig.daemon), end)
                await seconds_until_off(rig.plant)
                await eventually(lambda guard=guard: guard_of(rig.daemon) not in (None, guard))
                assert (await seen.ask({"id": f"reset{number}", "command": "reset"}))["ok"]
                for _ in range(100):  # until the new one is ready
                    if (await seen.ask({"id": f"resume{number}", "command": "resume"}))["ok"]:
                        break
                    await asyncio.sleep(0.1)
                await eventually(lambda: rig.plant.output_on, timeout_s=5)
            assert seen.kinds().count("guard_lost") == 2
            rig.daemon.send_signal(signal.SIGSTOP)
            assert await seconds_until_off(rig.plant) < 3


@pytest.mark.slow
@pytest.mark.parametrize("link", ["tcp", "pty"])
async def test_limits_hold_while_standard_error_is_blocked(tmp_path, mosquitto, link):
    unread, pipe = os.pipe()
    with Subscriber(mosquitto.port) as seen, open(unread), open(pipe, "w"):  # noqa: PTH123
        async with charging(tmp_path, {"port": mosquitto.port}, {"stderr": pipe}, link=link) as rig:
            await eventually(lambda: "procedure_started" in seen.kinds())
            os.read(unread, 2**16)
            os.write(pipe, bytes(fcntl.fcntl(pipe, fcntl.F_GETPIPE_SZ)))
            assert (await seen.ask({"id": "logged", "command": "set_soc", "soc": 0.8}))["ok"]
            rig.plant.faults.add(SensorOffset(kind="sensor_offset", voltage_v=0.5))
            polls = rig.plant.polls
            await seconds_until_off(rig.plant)
            assert rig.plant.polls_at_off - polls <= 3
        assert rig.daemon.returncode == 0


@pytest.mark.slow
async def test_a_huge_procedure_is_vetted_without_holding_up_the_polls(tmp_path, mosquitto):
    holds = [f"Hold at 4.2 V until {n + 1} mA" for n in range(300)]
    steps = [{"steps": ["Rest for 1 second"], "repeat": 99_000}, *holds]
    with Subscriber(mosquitto.port) as seen:
        async with charging(tmp_path, {"port": mosquitto.port}):
            assert (await seen.ask({"id": 1, "command": "stop"}))["ok"]
            assert (await seen.ask({"id": 2, "command": "start_procedure", "steps": steps}))["ok"]
            await eventually(lambda: "step_done" in seen.kinds())
    assert "trip" not in seen.kinds()


@pytest.mark.slow
async def test_stop_and_off_need_neither_a_broker_nor_a_sound_config(tmp_path):
    async with charging(tmp_path, {"port": free_port()}, link="pty") as rig:
        sound = rig.config.read_text()
        rig.config.write_text(sound.replace("profile =", "profil =") + '\n[channels.b]\ncell = "lg-\ncontrol = true')
        assert (tmp_path / "state/control.sock").stat().st_mode & 0o777 == 0o660
        for arguments in (["off"], ["stop"], ["stop", "a"], ["send", "a", "stop"]):
            done = await command(arguments[0], rig.config, *arguments[1:])
            assert (done.returncode, rig.plant.output_on) == (0, False), done.stderr
        assert "no channel 'c'" in (await command("stop", rig.config, "c")).stderr

        # With the daemon and its guard both stalled, and the daemon still holding the port.
        os.kill(guard := guard_of(rig.daemon), signal.SIGSTOP)
        rig.daemon.send_signal(signal.SIGSTOP)
        rig.plant.set_output(True)
        done = await command("off", rig.config)
        os.kill(guard, signal.SIGCONT)
        assert (done.returncode, rig.plant.output_on) == (0, False), done.stderr


@pytest.mark.soak
@pytest.mark.slow
async def test_busy_cores_give_no_false_trip(tmp_path, mosquitto, soak):
    with Subscriber(mosquitto.port) as seen, contextlib.ExitStack() as hogs:
        async with charging(tmp_path, {"port": mosquitto.port}, procedure=["Rest for 1 hour"]) as rig:
            for _ in range(2 * os.cpu_count() if soak else 1):
                hogs.enter_context(started("python", "-c", "while True: pass", stdout=subprocess.DEVNULL))
            await asyncio.sleep(600 if soak else 2.5)
            assert rig.plant.output_on
    assert {"trip", "guard_lost"}.isdisjoint(seen.kinds())


def second_rig(rig):
    path = rig.config.with_name("second.toml")
    path.write_text(rig.config.read_text().replace('rig = "rig"', 'rig = "second"\nstate_dir = "second"'))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("link", ["tcp", "pty"])
async def test_a_second_rig_neither_starts_on_nor_switches_off_the_first_ones_instrument(tmp_path, mosquitto, link):
    async with charging(tmp_path, {"port": mosquitto.port}, link=link) as rig:
        second = second_rig(rig)
        started, after = await command("run", second, "--duration", 1), await command("off", second)
        await asyncio.sleep(1)
        assert rig.plant.output_on
        assert (started.returncode, after.returncode) == (2, 1)
        assert "channels.a.device: another daemon on this host" in started.stderr
        assert "stop it with its own config" in (await command("stop", second)).stderr
        await eventually(lambda: not rig.plant.output_on)


@pytest.mark.slow
async def test_a_stop_that_gets_no_reply_still_names_the_daemon_that_has_the_instrument(tmp_path, mosquitto):
    async with charging(tmp_path, {"port": mosquitto.port}, link="pty") as rig:
        rig.plant.faults.link.silent = True  # as when that daemon reads the replies first
        stopped = await command("stop", second_rig(rig))
        rig.plant.faults.link.silent = False
        assert (stopped.returncode, "stop it with its own config" in stopped.stderr) == (1, True), stopped.stderr


@pytest.mark.slow
async def test_what_the_guard_has_switched_off_does_not_count_against_the_step(tmp_path, mosquitto):
    with Subscriber(mosquitto.port) as seen:
        steps = {"procedure": ["Charge at 1 A for 4 seconds"], "auto_resume": True}
        async with charging(tmp_path, {"port": mosquitto.port}, **steps) as rig:
            rig.daemon.kill()
            await seconds_until_off(rig.plant)
            assert (await command("off", "--for-restart", rig.config)).returncode == 0
            await asyncio.sleep(4)
            with started("bms-daemon", "run", rig.config):
                await eventually(lambda: "auto_resumed" in seen.kinds() and rig.plant.output_on)
                assert 3 < await seconds_until_off(rig.plant) < 4
