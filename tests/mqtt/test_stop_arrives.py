"""A stop, and live records, on a link that is held, slow or flooded."""

import asyncio
import contextlib
import json
import time
import tracemalloc

import pytest

from support import run, wait_until
from support.instrument import Instrument
from support.mosquitto import Mosquitto
from support.rig import Puppet, running
from support.service import Subscriber, eventually
from support.slow_broker import slow_broker
from support.uplink import relayed

COMMAND = "bms/rig/a/command"
STOP = {"id": "stop", "command": "stop"}
SET_POINT = {"command": "set_current", "current_a": 1.0}


def on_broker(port):
    return {"mqtt": {"port": port, "backfill_delay_s": 0}, "journal": {}}


def replies(source):
    return {reply["id"]: reply for reply in source.payloads("reply")}


@contextlib.asynccontextmanager
async def discharging(folder, port, seen, period_s=0.1):
    supply = Instrument()
    async with running(folder, supply, top=on_broker(port), control=True, period_s=period_s) as rig:
        await eventually(lambda: seen.texts("status")[-1:] == ["online"] and rig.records)
        await rig.obey(**SET_POINT)
        yield supply, rig


@pytest.mark.parametrize("held_s", [0, pytest.param(6, marks=pytest.mark.slow)])
async def test_a_stop_is_obeyed_while_the_uplink_is_held(tmp_path, mosquitto, held_s):
    with Subscriber(mosquitto.port) as seen:
        async with relayed(mosquitto.port) as uplink, discharging(tmp_path, uplink.port, seen) as (supply, _):
            uplink.hold()
            await asyncio.sleep(held_s)
            for number in range(30):  # more than mosquitto sends at QoS 1 with no acknowledgement
                seen.client.publish(COMMAND, json.dumps({"id": number, "command": "ping"}), qos=1)
            seen.client.publish(COMMAND, json.dumps(STOP), qos=1)
            await eventually(lambda: not supply.on, 2)
            uplink.release()
            await eventually(lambda: len(replies(seen)) == 31, 10)
    assert replies(seen)["stop"]["ok"]


async def test_a_stop_after_a_flood_of_set_points_leaves_the_output_off(tmp_path, mosquitto):
    flood = [json.dumps({"id": number, **SET_POINT}) for number in range(5000)]
    with Subscriber(mosquitto.port) as seen:
        async with relayed(mosquitto.port) as uplink, discharging(tmp_path, uplink.port, seen) as (supply, _):
            uplink.bytes_per_s = 200_000  # so that the flood outruns the daemon's questions to the broker
            for text in [*flood, json.dumps(STOP)]:
                seen.client.publish(COMMAND, text)
            wait_until(lambda: len(seen.texts("command")) > len(flood))  # the daemon's loop stands still meanwhile
            await eventually(lambda: not supply.on, 5)
            uplink.bytes_per_s = None
            await eventually(lambda: any('"id":"stop"' in text for text in seen.texts("reply")), 20)
            await asyncio.sleep(0.5)
            assert (supply.on, replies(seen)["stop"]["ok"]) == (False, True)


@pytest.mark.slow
async def test_a_backlog_on_a_slow_uplink_holds_up_neither_stops_nor_live_records(tmp_path, mosquitto):
    mosquitto.kill()
    async with running(tmp_path, Puppet(), top=on_broker(mosquitto.port), period_s=0.002) as first:
        await eventually(lambda: len(first.records) >= 600)
    mosquitto.start()
    ages_s = []
    with Subscriber(mosquitto.port) as seen:
        seen.client.message_callback_add(
            "bms/rig/a/state", lambda *given: ages_s.append(time.time() - json.loads(given[2].payload)["time_unix_s"])
        )
        async with relayed(mosquitto.port) as uplink:
            uplink.bytes_per_s = 8000
            async with discharging(tmp_path, uplink.port, seen, period_s=0.5) as (supply, rig):
                ages_s.clear()  # of those that waited for the connection
                for number in range(10):
                    await rig.obey(**SET_POINT)
                    await asyncio.sleep(1.5)
                    seen.client.publish(COMMAND, json.dumps({"id": number, "command": "ping"}), qos=1)
                    seen.client.publish(COMMAND, json.dumps(STOP), qos=1)
                    await eventually(lambda: not supply.on, 1)
                assert seen.texts("status") == ["online"]
                assert len(ages_s) > 25 and max(ages_s) < 2
                assert 40 < len(seen.texts("backfill")) < 600
                uplink.bytes_per_s = None


async def test_a_huge_command_is_not_kept_and_the_stop_behind_it_is_obeyed(tmp_path):
    (tmp_path / "huge").write_bytes(b" " * 40_000_000)
    settings = "allow_anonymous true\nmax_packet_size 50000000"
    with Mosquitto(tmp_path / "broker", settings) as broker, Subscriber(broker.port) as seen:
        seen.client.unsubscribe("#")
        seen.client.subscribe([("bms/rig/status", 1), ("bms/rig/a/reply", 1)])
        await eventually(lambda: seen.subscriptions == 2)
        async with discharging(tmp_path, broker.port, seen) as (supply, _):
            where = "-h", "127.0.0.1", "-p", broker.port, "-q", 1, "-t", COMMAND
            run("mosquitto_pub", *where, "-f", tmp_path / "huge", check=True)
            run("mosquitto_pub", *where, "-m", json.dumps(STOP), check=True)
            tracemalloc.start()
            try:
                await eventually(lambda: len(replies(seen)) == 2, 20)
                peak_bytes = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
            assert (supply.on, seen.texts("status")) == (False, ["online"])
    assert "larger than the limit" in replies(seen)[None]["error"]
    assert peak_bytes < 10_000_000


@pytest.mark.usefixtures("virtual_time")
async def test_in_virtual_time_no_set_point_outlives_a_stop_or_a_long_stall(tmp_path):
    supply = Instrument()
    async with slow_broker() as broker:
        for start in range(3):
            async with running(tmp_path, supply, top=on_broker(broker.port), control=True, period_s=1):
                await asyncio.sleep(2)
                assert broker.command("a", {"id": "on", **SET_POINT})
                await asyncio.sleep(1)
                assert (supply.on, broker.retained["bms/rig/status"]) == (True, b"online")

                broker.hold()
                broker.command("a", {"id": "label", "command": "set_soc", "soc": 0.5})
                broker.flood("a", 1100, SET_POINT)
                broker.command("a", STOP)
                await asyncio.sleep(0.1)
                assert not supply.on
                broker.release()
                await asyncio.sleep(1)
                assert replies(broker)["label"]["ok"]

                broker.hold()
                broker.command("a", {"id": "late", **SET_POINT})
                await asyncio.sleep(60)
                broker.release()
                await asyncio.sleep(1)
                assert "expired" in replies(broker)["late"]["error"]
            assert (len(supply.switched_on_s), broker.retained["bms/rig/status"]) == (start + 1, b"offline")
    assert len(broker.payloads("reply")) == len(broker.payloads("command"))


@pytest.mark.usefixtures("virtual_time")
async def test_online_follows_the_retained_state_and_comes_back_after_a_hang_up(tmp_path):
    async with slow_broker() as broker:
        broker.publish("bms/rig/a/availability", b"online", retain=True)  # as a killed daemon leaves it
        broker.bytes_per_s = 2000
        async with running(tmp_path, Puppet(), top=on_broker(broker.port), period_s=1):
            await asyncio.sleep(10)
            topics = [topic for topic, _ in broker.messages[1:]]
            assert topics.index("bms/rig/a/availability") < topics.index("bms/rig/status")
            broker.hang_up()
            await asyncio.sleep(0.05)
            assert broker.retained["bms/rig/status"] == b"offline"
            await asyncio.sleep(10)
            assert broker.retained["bms/rig/status"] == b"online"
            assert broker.payloads("health")[-1]["broker_disconnects"] == 1


@pytest.mark.usefixtures("virtual_time")
async def test_a_brokers_second_copy_of_a_set_point_does_not_undo_a_stop(tmp_path):
    supply = Instrument()
    async with (
        slow_broker() as broker,
        running(tmp_path, supply, top=on_broker(broker.port), control=True, period_s=1),
    ):
        await asyncio.sleep(2)
        broker.hold()
        broker.command("a", {"id": "asks the broker", "command": "ping"})
        await asyncio.sleep(0.1)
        for fields in ({"id": "twice", **SET_POINT}, STOP, {"id": "twice", **SET_POINT}):
            broker.command("a", fields)
        await asyncio.sleep(0.1)
        broker.release()
        await asyncio.sleep(2)
    assert (supply.switched_on_s, replies(broker)["twice"]["ok"]) == ([], False)
