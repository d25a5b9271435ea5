"""The whole service on an emulated cycler."""

import asyncio
import contextlib
import gzip
import shutil
import subprocess
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import patch

import polars as pl
import pytest
import tomli_w

from bms_daemon.cli.check import check
from bms_daemon.cli.stop import stop
from bms_daemon.core.errors import RunError
from bms_daemon.core.records import Event, Record
from bms_daemon.rig.config import load_config
from bms_daemon.rig.service import Rig
from bms_simulators.emulators import EmulatedDevice, serve_bus
from bms_simulators.emulators.cyclers import Neware
from bms_simulators.emulators.cyclers.channel import Channel
from bms_simulators.wiring import LinkFaults
from support import started
from support.cyclers import MAKES, keys_of
from support.emulators import Battery
from support.rig import WallClock
from support.service import Subscriber, eventually, query_journal

each_make = pytest.mark.parametrize("make", MAKES)


def write_config(folder, make, port, channels, mqtt=None, **keys):
    device = {"profile": make, "port": port} | keys_of(make, f"1..{channels}")
    config = {"rig": "rig", "channels": {"c": {"cell": "lg-hg2", "device": device, **keys}}}
    (folder / "rig.toml").write_text(tomli_w.dumps(config | ({"mqtt": mqtt} if mqtt else {})))
    return folder / "rig.toml"


@contextlib.asynccontextmanager
async def cycler(folder, make, mqtt=None, **settings):
    """Three channels under a small load, and a config that controls them."""
    batteries = [Battery(demand_a=0.1) for _ in range(3)]
    faults = LinkFaults()
    devices = [EmulatedDevice(make, each, keys_of(make, n) | settings, faults) for n, each in enumerate(batteries, 1)]
    channels, make_channel = [], Channel.__init__

    def note_channel(channel, *arguments):
        channels.append(channel)
        make_channel(channel, *arguments)

    def begin_another_test(index):
        for is_on in (False, True):  # an emulator notices the end of a test only when it is asked
            batteries[index].output_on = is_on
            channels[index]._sampler.expire()
            channels[index].look()

    with patch.object(Channel, "__init__", note_channel):
        async with serve_bus(devices, tcp_port=0) as served:
            yield SimpleNamespace(
                batteries=batteries,
                config=write_config(folder, make, served.port, 3, mqtt, control=True),
                faults=faults,
                on=lambda: [each.output_on for each in batteries],
                begin_another_test=begin_another_test,
            )


@contextlib.asynccontextmanager
async def daemon(config, use_broker=False):
    """Its records and the kinds of its events, by the channel's number."""
    heard = SimpleNamespace(records=defaultdict(list), events=defaultdict(list))

    def listen(channel, payload):
        if isinstance(payload, Record):
            heard.records[int(channel[-1])].append(payload)
        elif isinstance(payload, Event):
            heard.events[int(channel[-1])].append(payload.kind)

    async with Rig(
        load_config(config), clock=None if use_broker else WallClock(), use_broker=use_broker, listener=listen
    ) as heard.rig:
        yield heard


@each_make
async def test_a_breach_stops_only_its_own_channel_and_a_restart_stops_none(tmp_path, make, virtual_time):
    async with cycler(tmp_path, make) as lab:
        for _ in range(2):
            async with daemon(lab.config) as heard:
                await asyncio.sleep(5)
            assert (lab.on(), heard.events, len(heard.records)) == ([True] * 3, {}, 3)
        async with daemon(lab.config) as heard:
            await asyncio.sleep(2)
            lab.batteries[1].voltage_v = 2.3
            await asyncio.sleep(3.5)
            assert lab.on() == [True, False, True]
            await asyncio.sleep(20)
        assert (lab.on(), heard.events) == ([True, False, True], {2: ["trip", "output_off"]})


@each_make
async def test_a_test_that_breaches_while_the_channel_is_tripped_is_stopped_with_its_reason(
    tmp_path, make, virtual_time
):
    async with cycler(tmp_path, make) as lab, daemon(lab.config) as heard:
        for voltage_v, is_left_on in [(2.3, False), (3.7, True), (4.5, False)]:
            lab.batteries[1].voltage_v, lab.batteries[1].output_on = voltage_v, True
            await asyncio.sleep(20)
            assert lab.on() == [True, is_left_on, True]
    assert [kind for kind in heard.events[2] if kind in ("trip", "output_off")] == ["trip", "output_off"] * 2


@each_make
@pytest.mark.parametrize("is_new_test", [False, True])
@pytest.mark.slow
async def test_a_stop_that_was_held_up_spares_a_later_test(tmp_path, make, is_new_test, monkeypatch, virtual_time):
    refused = []
    async with cycler(tmp_path, make) as lab, daemon(lab.config) as heard:
        await asyncio.sleep(100)
        with monkeypatch.context() as patch:
            patch.setattr(Channel, "stop", lambda channel: refused.append(channel))
            lab.batteries[1].voltage_v = 2.3
            await asyncio.sleep(15)
            assert "output_off_failed" in heard.events[2]
            lab.faults.silent = True
            await asyncio.sleep(40)
        lab.batteries[1].voltage_v, lab.batteries[1].output_on = 3.7, not is_new_test
        refused[0].look()  # an emulator notices the end of a test only when it is asked
        lab.batteries[1].output_on, lab.faults.silent = True, False
        await asyncio.sleep(80)
        assert lab.on() == [True, is_new_test, True]
        assert heard.events[2].count("output_off") == 1


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["no rows", "no answer"])
async def test_newares_limits_hold_while_its_rows_cannot_be_had(tmp_path, fault, monkeypatch, virtual_time):
    def without_rows(self, request):
        if request.findtext("cmd") != "download":
            return answer(self, request)
        request.find("download").set("count", "0")
        return answer(self, request) if fault == "no rows" else None

    answer = Neware._answer
    async with cycler(tmp_path, "neware") as lab, daemon(lab.config) as heard:
        await asyncio.sleep(5)
        with monkeypatch.context() as patch:
            patch.setattr(Neware, "_answer", without_rows)
            lab.batteries[1].voltage_v = 4.5
            await asyncio.sleep(12 if fault == "no rows" else 120)
            assert lab.on() == [True, False, True]
        await asyncio.sleep(200)
    times_s = [record.time_s for record in heard.records[1]]
    assert len(times_s) > 200
    assert times_s == pytest.approx(range(len(times_s)), abs=0.1)


@pytest.mark.parametrize("make", ["arbin", "maccor"])
async def test_a_lost_probe_is_reported_once_and_stops_nothing(tmp_path, make, virtual_time):
    async with cycler(tmp_path, make) as lab, daemon(lab.config) as heard:
        await asyncio.sleep(5)
        lab.batteries[1].temperature_c = None
        await asyncio.sleep(60)
        assert (lab.on(), heard.events) == ([True] * 3, {2: ["limit_not_enforced"]})


@each_make
async def test_time_runs_on_through_an_idle_spell_and_a_new_test(tmp_path, make, virtual_time):
    async with cycler(tmp_path, make) as lab, daemon(lab.config) as heard:
        for is_on, seconds in [(True, 10), (False, 40), (True, 10)]:
            lab.batteries[0].output_on = is_on
            await asyncio.sleep(seconds)
    steps_s = sorted(pl.Series([record.time_s for record in heard.records[1]]).diff()[1:])
    assert steps_s[:-1] == pytest.approx([1] * (len(steps_s) - 1), abs=0.1)
    assert (steps_s[-1], len(steps_s), heard.events) == (
        pytest.approx(41, abs=2),
        pytest.approx(19, abs=2),
        {1: ["cycler_idle"]},
    )


async def test_newares_live_values_guard_the_time_between_slow_rows_and_are_not_recorded(tmp_path, virtual_time):
    async with cycler(tmp_path, "neware", log_period_s=600) as lab, daemon(lab.config) as heard:
        await asyncio.sleep(20)
        assert all(channel.health().online for channel in heard.rig._channels.values())
        lab.batteries[0].temperature_c = 90.0
        await asyncio.sleep(13)
        assert lab.on() == [False, True, True]
    assert [len(records) for records in heard.records.values()] == [1, 1, 1]


@each_make
async def test_probe_lists_the_channels_and_stop_needs_no_daemon(tmp_path, make, capsys):
    async with cycler(tmp_path, make) as lab:
        name = f"c-{keys_of(make, 3)['channel']}"
        await asyncio.to_thread(stop, lab.config, name)
        assert lab.on() == [True, True, False]
        await asyncio.to_thread(check, lab.config, probe=True)
        printed = capsys.readouterr().out
        assert (printed.count("\n  channel "), printed.count("no test is running")) == (3, 1)
        assert lab.on() == [True, True, False]
        await asyncio.to_thread(stop, lab.config)
        assert lab.on() == [False] * 3


@pytest.mark.soak
@each_make
@pytest.mark.slow
async def test_a_measured_log_reaches_mqtt_with_its_sign_and_every_row(tmp_path, make, data_dir, mosquitto, soak):
    with gzip.open(data_dir / "lg-hg2/check/25C_US06.csv.gz") as file:
        log = pl.read_csv(file.read(), infer_schema_length=None, n_rows=None if soak else 300)
    if make != "neware":  # a row that repeats to the last digit cannot be told from a second poll
        log = log.unique(["time_s", "current_a", "voltage_v"], maintain_order=True)
    log.write_csv(tmp_path / "us06.csv")
    assert log["current_a"].min() < -1 < 1 < log["current_a"].max()
    options = ["--log", tmp_path / "us06.csv", "--tcp", 0, "--set", f"channel={keys_of(make, '1..1')['channel']}"]
    options += ["--set", "rows_per_poll=20"] * (make == "neware")
    with (
        Subscriber(mosquitto.port) as seen,
        started("bms-sim", "serve", "--profile", make, *options, stdout=subprocess.PIPE) as server,
    ):
        port, mqtt = server.stdout.readline().strip(), {"port": mosquitto.port}
        config = write_config(tmp_path, make, port, 1, mqtt, period_s=0.02 if make == "neware" else 0.001)
        async with Rig(load_config(config)):
            await eventually(lambda: len(seen.messages) > len(log) and len(seen.texts("state")) >= len(log), 220)
    records = pl.DataFrame(seen.payloads("state"), infer_schema_length=None)
    assert len(records) == len(log)
    for column in ("time_s", "current_a", "voltage_v"):
        assert (records[column] - log[column]).abs().max() < 2e-6


@pytest.mark.parametrize("ending", ["stop", "crash"])
async def test_a_restart_loses_and_repeats_no_neware_row_and_an_old_breach_stops_nothing(
    tmp_path, ending, virtual_time
):
    async with cycler(tmp_path, "neware") as lab:
        lab.config.write_text(lab.config.read_text() + "calibration = { voltage_offset_v = 0.001 }\n")
        async with daemon(lab.config) as first:
            await asyncio.sleep(17.5)
            left = shutil.copytree(tmp_path / "state", tmp_path / "left")  # as a crash would leave it
        if ending == "crash":
            shutil.rmtree(tmp_path / "state")
            left.rename(tmp_path / "state")
        for voltage_v in (2.3, 3.7):
            lab.batteries[1].voltage_v = voltage_v
            await asyncio.sleep(50)
        async with daemon(lab.config) as second:
            await asyncio.sleep(5)
    times_s = [time_s for (time_s,) in query_journal(tmp_path, "SELECT time_s FROM records WHERE channel LIKE '%2'")]
    assert times_s == pytest.approx(range(len(times_s)), abs=0.1)
    assert len(times_s) > 120 > len(second.records[2]) > 100 > len(first.records[2])
    assert sum(record.voltage_v == pytest.approx(2.301) for record in second.records[2]) == pytest.approx(50, abs=1)
    assert second.records[2][-1].time_unix_s - second.records[2][0].time_unix_s > 95
    assert lab.on() == [True] * 3
    assert {"trip", "output_off", "device_lost"}.isdisjoint(second.events[2])  # the filter may doubt such a voltage


async def test_old_neware_rows_go_to_backfill(tmp_path, mosquitto):
    mqtt = {"port": mosquitto.port, "backfill_delay_s": 0}
    with Subscriber(mosquitto.port) as seen:
        async with cycler(tmp_path, "neware", mqtt, log_period_s=0.1) as lab:

            def times_s(leaf):
                return {each["time_s"] for each in seen.payloads(leaf)}

            async def log_rows_at(time_s):
                for battery in lab.batteries:
                    battery.time_s = time_s
                await asyncio.sleep(0.3)

            await log_rows_at(100.0)
            async with daemon(lab.config, use_broker=True):
                await eventually(lambda: times_s("state"))
            await log_rows_at(200.0)
            await log_rows_at(300.0)
            async with daemon(lab.config, use_broker=True):
                await eventually(lambda: 200 in times_s("backfill") and 300 in times_s("state"))
    assert times_s("state") == {100, 300}


@each_make
@pytest.mark.parametrize("breach", [{"temperature_c": 75.0, "demand_a": 0.0}, {"voltage_v": 4.6, "demand_a": -0.005}])
async def test_a_tripped_channel_is_guarded_in_every_later_test(tmp_path, make, breach, virtual_time):
    async with cycler(tmp_path, make) as lab, daemon(lab.config) as heard:
        vars(lab.batteries[1]).update(breach)
        for _ in range(8):
            lab.batteries[1].output_on = True
            await asyncio.sleep(15)
            assert lab.on() == [True, False, True]
    assert heard.events[2].count("trip") == 8


@each_make
@pytest.mark.parametrize("is_new_test", [False, True])
async def test_a_stop_that_is_due_outlasts_a_restart_and_keeps_to_its_test(tmp_path, make, is_new_test, virtual_time):
    async with cycler(tmp_path, make) as lab:
        with contextlib.suppress(RunError):
            async with daemon(lab.config) as heard:
                await asyncio.sleep(10)
                lab.faults.silent = True
                assert not (await heard.rig.command(list(heard.rig.config.channels)[1], {"command": "stop"})).ok
        if is_new_test:
            lab.begin_another_test(1)
        lab.faults.silent = False
        await asyncio.sleep(20)
        async with daemon(lab.config):
            await asyncio.sleep(10)
        assert lab.on() == [True, is_new_test, True]


@each_make
async def test_a_stop_that_waits_out_a_cut_link_spares_a_test_begun_soon_after(tmp_path, make, virtual_time):
    async with cycler(tmp_path, make) as lab, daemon(lab.config) as heard:
        await asyncio.sleep(8)
        lab.faults.silent = True
        await heard.rig.command(list(heard.rig.config.channels)[1], {"command": "stop"})  # which waits for 3 s
        await asyncio.sleep(2)
        lab.begin_another_test(1)
        await asyncio.sleep(30)
        lab.faults.silent = False
        await asyncio.sleep(40)
        assert lab.on() == [True] * 3


async def test_a_crash_soon_after_a_new_test_doubles_no_neware_row(tmp_path, virtual_time):
    async with cycler(tmp_path, "neware") as lab:
        async with daemon(lab.config):
            await asyncio.sleep(1.5)  # just after a save
            lab.begin_another_test(1)
            await asyncio.sleep(5)
            left = shutil.copytree(tmp_path / "state", tmp_path / "left")
        shutil.rmtree(tmp_path / "state")
        left.rename(tmp_path / "state")
        async with daemon(lab.config):
            await asyncio.sleep(5)
    counts = dict(query_journal(tmp_path, "SELECT channel, count(*) FROM records GROUP BY channel"))
    assert counts["c-21-1-2"] == pytest.approx(counts["c-21-1-1"], abs=1)


@each_make
async def test_stop_with_no_daemon_reaches_the_last_of_many_slow_channels(tmp_path, make, virtual_time, monkeypatch):
    batteries, faults, loop = [Battery(demand_a=0.1) for _ in range(96)], LinkFaults(), asyncio.get_running_loop()
    devices = [EmulatedDevice(make, each, keys_of(make, n), faults) for n, each in enumerate(batteries, 1)]
    monkeypatch.setattr(asyncio, "run", lambda work: asyncio.run_coroutine_threadsafe(work, loop).result())
    async with serve_bus(devices, tcp_port=0) as served:
        faults.delay_s = 0.1
        config = write_config(tmp_path, make, served.port, 96, control=True)
        with ThreadPoolExecutor(1) as threads:  # not the loop's own, for which virtual time would wait
            await asyncio.wrap_future(threads.submit(stop, config))
    assert not any(each.output_on for each in batteries)


@pytest.mark.parametrize("gets_through", [False, True])
async def test_the_next_daemon_repeats_only_a_stop_that_did_not_get_through(tmp_path, gets_through, monkeypatch):
    monkeypatch.setattr("bms_daemon.rig.stopping.LAST_CHANCE_S", 0.5)
    async with cycler(tmp_path, "arbin") as lab:
        (tmp_path / "state").mkdir()
        lab.begin_another_test(1)
        lab.faults.silent = not gets_through
        await asyncio.sleep(0.2)
        with contextlib.suppress(RunError):
            await asyncio.to_thread(stop, lab.config, "c-2")
        assert lab.on() == [True, not gets_through, True]
        lab.faults.silent, stops = False, []
        take_stop = Channel.stop
        monkeypatch.setattr(Channel, "stop", lambda channel: stops.append(take_stop(channel)) or True)
        async with Rig(load_config(lab.config), use_broker=False):
            await asyncio.sleep(0.5)
        assert (lab.on(), len(stops)) == ([True, False, True], int(not gets_through))
