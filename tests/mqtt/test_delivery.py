import asyncio
import json
import socket
import tracemalloc

import pytest

from bms_daemon.core.errors import RunError
from bms_daemon.journal.journal import Journal, JournalSettings
from bms_daemon.mqtt.delivery import Delivery
from bms_daemon.mqtt.outbox import Outbox
from bms_drivers import DeviceError
from support import free_port, is_listening
from support.rig import Puppet, running
from support.service import Subscriber, eventually


def on_broker(port, **mqtt):
    return {"mqtt": {"port": port, "backfill_delay_s": 1} | mqtt, "journal": {}}


def pairs(records):
    return {(record["boot"], record["seq"]) for record in records}


def made(*rigs):
    return {(record.boot, record.seq) for rig in rigs for record in rig.records}


async def test_topics_follow_the_rig_from_start_to_stop(tmp_path, mosquitto):
    device = Puppet()
    with Subscriber(mosquitto.port) as seen:
        top = on_broker(mosquitto.port) | {"home_assistant": {}}
        async with running(tmp_path, device, top=top, period_s=0.02) as rig:
            await eventually(lambda: len(seen.texts("state")) > 5)
            assert seen.texts("status") == ["online"]
            assert seen.texts("availability")[-1] == "online"
            announced = len(seen.texts("config"))
            seen.client.publish("homeassistant/status", "online")
            healthy, device.reading = device.reading, DeviceError("cable pulled")
            await eventually(lambda: seen.texts("availability")[-1] == "offline")
            device.reading = healthy
            await eventually(lambda: seen.texts("availability")[-1] == "online")
            await eventually(lambda: seen.payloads("health")[-1]["channels"]["a"]["device_errors"])
        await eventually(lambda: seen.texts("status")[-1] == "offline")
    assert seen.payloads("state") == [json.loads(record.to_json()) for record in rig.records]
    assert seen.texts("availability")[-1] == "offline"
    assert seen.kinds() == ["limit_not_enforced", "device_lost", "device_back"]
    assert len(seen.texts("config")) == announced + 1
    assert 1 <= len(seen.texts("summary")) < len(rig.records) / 5


async def test_what_the_broker_missed_is_backfilled_paced_and_across_a_restart(tmp_path, mosquitto):
    mosquitto.kill()
    top = on_broker(mosquitto.port, backfill_per_s=100)
    async with running(tmp_path, Puppet(voltage_v=2.6), top=top, period_s=0.005) as first:
        await eventually(lambda: len(first.records) >= 200)
    async with running(tmp_path, Puppet(), top=top, period_s=0.05) as second:
        await asyncio.sleep(0.3)
        mosquitto.start()
        with Subscriber(mosquitto.port) as seen:
            await eventually(lambda: seen.texts("backfill"))
            began_s = asyncio.get_running_loop().time()
            await eventually(lambda: made(first) <= pairs(seen.payloads("backfill")))
            assert asyncio.get_running_loop().time() - began_s > 1.2
            wanted = made(second)
            await eventually(lambda: wanted <= pairs(seen.payloads("state", "backfill")))
    leaves = "".join(topic.rpartition("/")[2][0] for topic, _ in seen.messages if topic.endswith(("state", "backfill")))
    assert leaves.count("bs") > 5  # live records kept flowing
    assert not made(first) & pairs(seen.payloads("state"))
    assert "trip" in seen.kinds()


async def test_polling_goes_on_while_the_broker_is_frozen_and_then_killed(tmp_path, mosquitto):
    with Subscriber(mosquitto.port) as seen:
        async with running(tmp_path, Puppet(), top=on_broker(mosquitto.port), period_s=0.005, control=True) as rig:
            await eventually(lambda: seen.texts("state"))
            mosquitto.freeze()
            frozen_at = len(rig.records)
            await eventually(lambda: len(rig.records) > frozen_at + 200, timeout_s=8)
            mosquitto.kill()
            mosquitto.start()
            wanted = made(rig)
            await eventually(lambda: wanted <= pairs(seen.payloads("state", "backfill")))
            assert (await seen.ask({"id": "after the restart", "command": "stop"}))["ok"]


async def test_a_stale_will_does_not_leave_a_live_rig_offline(tmp_path, mosquitto):
    with Subscriber(mosquitto.port) as seen:
        async with running(tmp_path, Puppet(), top=on_broker(mosquitto.port)):
            await eventually(lambda: seen.texts("status"))
            seen.client.publish("bms/rig/status", "offline", retain=True)
            await eventually(lambda: seen.texts("status") == ["online", "offline", "online"])


async def test_memory_stays_flat_with_no_broker(tmp_path):
    journal = Journal(tmp_path, JournalSettings(), print)
    outbox = Outbox(journal, Delivery(journal, print))
    tracemalloc.start()
    sizes = []
    for batch in range(3):
        for number in range(10_000):
            outbox.send("topic", bytes(500), batch * 10_000 + number)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[2] < 1.1 * sizes[0]


async def test_the_embedded_broker_serves_and_ends_with_the_rig(tmp_path):
    port = free_port()
    async with running(tmp_path, Puppet(), top=on_broker(port, embedded=True), period_s=0.05, control=True):
        with Subscriber(port) as seen:
            await eventually(lambda: seen.texts("state") and seen.texts("status") == ["online"])
            assert "retained" in (await seen.ask({"id": 1, "command": "reset"}, retain=True))["error"]
            assert (await seen.ask({"id": 2, "command": "stop"}))["ok"]
    assert not is_listening(port)


async def test_a_taken_port_gets_a_clear_message(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(RunError, match=r"in use.*\[mqtt\]"):
        async with running(tmp_path, Puppet(), top=on_broker(taken.getsockname()[1], embedded=True)):
            pass
