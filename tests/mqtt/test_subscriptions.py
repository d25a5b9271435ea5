"""Brokers that refuse a subscription, or limit their number. mosquitto's ACL file grants all, and then stays silent."""

import asyncio

import pytest

from bms_daemon.rig.config import parse_config
from support.rig import Puppet, running
from support.service import query_journal
from support.slow_broker import slow_broker

pytestmark = pytest.mark.usefixtures("virtual_time")
CHANNEL = {"cell": "lg-hg2", "device": {"profile": "puppet"}, "period_s": 1}


def on_broker(broker, **mqtt):
    return {"mqtt": {"port": broker.port} | mqtt, "journal": {}}


async def test_a_rig_that_may_not_hear_commands_says_so_and_is_not_online_until_it_may(tmp_path, caplog):
    async with slow_broker() as broker:
        broker.refuses = lambda topic_filter: topic_filter.endswith("/command")
        async with running(tmp_path, Puppet(), top=on_broker(broker), control=True, period_s=1) as rig:
            await asyncio.sleep(30)
            (message,) = rig.messages("subscription_refused")
            assert "bms/rig/+/command" in message and "ACL" in message and message in caplog.text
            assert broker.retained["bms/rig/status"] == b"offline"
            assert len(broker.payloads("state")) >= 29

            broker.refuses = lambda _: False
            await asyncio.sleep(6)
            assert broker.retained["bms/rig/status"] == b"online"
            assert broker.command("a", {"command": "stop"})


async def test_a_command_that_cannot_be_told_from_a_retained_one_is_refused(tmp_path):
    device = Puppet()
    async with slow_broker() as broker:
        broker.refuses = lambda topic_filter: topic_filter == "bms/rig/a/command"
        async with running(tmp_path, device, top=on_broker(broker), control=True, period_s=1) as rig:
            await asyncio.sleep(2)
            broker.command("a", {"id": 1, "command": "set_current", "current_a": 1.0}, retain=True)
            await asyncio.sleep(2)
    assert (1.0 in device.calls, len(rig.messages("subscription_refused"))) == (False, 1)


async def test_a_rig_that_may_only_write_is_live_and_delivers(tmp_path):
    async with slow_broker() as broker:
        broker.refuses = lambda _: True
        async with running(tmp_path, Puppet(), top=on_broker(broker, check_delivery=False), period_s=1) as rig:
            await asyncio.sleep(30)
            assert broker.retained["bms/rig/status"] == b"online"
    assert len(broker.payloads("state")) == len(rig.records)
    assert query_journal(tmp_path, "SELECT count(*) FROM undelivered") == [(0,)]
    assert len(rig.messages("subscription_refused")) == 1


@pytest.mark.parametrize("count", [15, 16, 60])
async def test_any_rig_keeps_within_8_filters_a_packet_and_50_a_connection(tmp_path, count):
    names = [f"c{number}" for number in range(count)]
    async with slow_broker() as broker:
        top = on_broker(broker) | {"channels": dict.fromkeys(names, CHANNEL)}
        async with running(tmp_path, Puppet(), top=top) as rig:
            await asyncio.sleep(2)
            for name in names:
                broker.command(name, {"id": name, "command": "ping"})
            await asyncio.sleep(14)
    assert broker.most_filters_a_packet <= 8 and broker.most_filters_a_connection <= 50
    assert sorted(reply["id"] for reply in broker.payloads("reply") if reply["ok"]) == sorted(names)
    assert (query_journal(tmp_path, "SELECT count(*) FROM undelivered"), rig.messages("broker_drops")) == ([(0,)], [])


async def test_one_topic_of_a_large_rig_that_the_broker_begins_to_drop_is_found(tmp_path):
    async with slow_broker() as broker:
        top = on_broker(broker) | {"channels": {f"c{number}": CHANNEL for number in range(20)}}
        async with running(tmp_path, Puppet(), top=top) as rig:
            await asyncio.sleep(5)
            publish = broker.publish
            broker.publish = lambda topic, *rest: topic == "bms/rig/c17/state" or publish(topic, *rest)
            await asyncio.sleep(10)
    assert "bms/rig/c17/state" in rig.messages("broker_drops")[0]


def test_a_refused_subscription_is_among_the_usual_alerts(tmp_path):
    data = {"rig": "rig", "alerts": {"urls_env": "URLS"}, "channels": {"a": CHANNEL}}
    assert "subscription_refused" in parse_config(data, tmp_path / "rig.toml").alerts.events


async def test_the_mqtt_driver_says_that_its_topic_is_refused(tmp_path):
    async with slow_broker() as broker:
        broker.refuses = lambda _: True
        device = {"profile": "mqtt", "port": f"mqtt://127.0.0.1:{broker.port}", "topic": "lab/cell"}
        async with running(tmp_path, device=device, period_s=1) as rig:
            await asyncio.sleep(10)
    assert "refuses the subscription" in rig.messages("device_lost")[0]
