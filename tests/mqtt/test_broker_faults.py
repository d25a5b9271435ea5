"""Brokers that are shared, that drop what they acknowledge, or that answer late."""

import asyncio
import json
import re
import tomllib

import pytest

from bms_daemon.journal.journal import Journal, JournalSettings
from bms_daemon.mqtt.connection import Connection
from bms_daemon.mqtt.settings import MqttSettings
from bms_drivers import InputError
from bms_drivers.tasks import cancel_tasks
from support import ROOT, run
from support.instrument import Instrument
from support.mosquitto import Mosquitto
from support.rig import Puppet, running
from support.service import Subscriber, eventually, query_journal

pytestmark = pytest.mark.slow


def on_broker(port, **mqtt):
    return {"mqtt": {"port": port, "backfill_delay_s": 0} | mqtt, "journal": {}}


async def test_a_second_daemon_of_one_name_refuses_to_start_and_touches_nothing(tmp_path, mosquitto):
    top, second = on_broker(mosquitto.port), Puppet()
    with Subscriber(mosquitto.port) as seen:
        async with running(tmp_path / "first", Puppet(), top=top):
            await eventually(lambda: seen.texts("status"))
            with pytest.raises(InputError, match="another name"):
                async with running(tmp_path / "second", second, top=top, control=True):
                    pass
            assert (second.calls, seen.texts("status")) == ([], ["online"])


async def test_an_online_that_a_dead_host_left_behind_is_no_second_daemon(tmp_path, mosquitto):
    with Subscriber(mosquitto.port) as seen:
        seen.client.publish("bms/rig/status", "online", qos=1, retain=True).wait_for_publish(10)
        async with running(tmp_path, Puppet(), top=on_broker(mosquitto.port)):
            await eventually(lambda: seen.texts("state"))


async def test_of_two_daemons_that_meet_late_the_newer_leaves(tmp_path, mosquitto):
    mosquitto.kill()
    top = on_broker(mosquitto.port)
    async with running(tmp_path / "first", Puppet(), top=top) as first:
        await asyncio.sleep(1.2)
        with pytest.raises(InputError, match="another name"):
            async with running(tmp_path / "second", Puppet(), top=top) as second:
                mosquitto.start()
                await second.rig.wait(15)
        with Subscriber(mosquitto.port) as seen:
            await eventually(lambda: seen.texts("status")[-1:] == seen.texts("availability")[-1:] == ["online"])
        await first.rig.wait(0)


@pytest.mark.parametrize("allowed", ["bms/other/#", "bms/rig/+\ntopic bms/rig/a/event"])
async def test_records_that_an_acl_drops_stay_undelivered_until_it_is_mended(tmp_path, allowed):
    acl = tmp_path / "acl"
    acl.write_text(f"topic {allowed}\n")
    with Mosquitto(tmp_path / "broker", f"allow_anonymous true\nacl_file {acl}") as broker:
        async with running(tmp_path, Puppet(), top=on_broker(broker.port), period_s=0.05) as rig:
            await eventually(lambda: rig.messages("broker_drops"), timeout_s=8)
        kept = "SELECT count(*) FROM records WHERE id IN (SELECT id FROM undelivered)"
        assert query_journal(tmp_path, kept) == [(len(rig.records),)]

        acl.write_text("topic bms/#\n")
        broker.kill()
        broker.start()
        with Subscriber(broker.port) as seen:
            async with running(tmp_path, Puppet(), top=on_broker(broker.port)) as mended:
                await eventually(lambda: len(seen.texts("backfill")) >= len(rig.records))
                await eventually(lambda: query_journal(tmp_path, "SELECT count(*) FROM undelivered") == [(0,)])
        assert (len(seen.texts("backfill")), mended.messages("broker_drops")) == (len(rig.records), [])


async def test_a_command_that_send_gave_up_on_is_never_obeyed(tmp_path, mosquitto):
    supply, may_answer = Instrument(), asyncio.Event()
    read = supply.read

    async def held_read():
        await may_answer.wait()
        return await read()

    supply.read = held_read
    config = tmp_path / "rig.toml"
    config.write_text(
        f'rig = "rig"\nmqtt.port = {mosquitto.port}\nchannels.a = {{cell = "lg-hg2", device.profile = "x"}}'
    )
    async with running(tmp_path, supply, top=on_broker(mosquitto.port), control=True, period_s=0.05) as rig:
        sent = await asyncio.to_thread(
            run, "bms-daemon", "send", config, "a", "set_current", "current_a=1", "--timeout", 1
        )
        may_answer.set()
        await eventually(lambda: len(rig.records) > 10)
    assert (sent.returncode, supply.switched_on_s) == (1, [])


async def test_a_stop_with_no_id_is_obeyed_even_with_the_retain_flag_but_not_at_the_next_start(tmp_path, mosquitto):
    supply, stop = Instrument(), json.dumps({"command": "stop"})
    with Subscriber(mosquitto.port) as seen:
        for procedure in (None, ["Discharge at 1 A for 1 hour"]):
            async with running(
                tmp_path, supply, top=on_broker(mosquitto.port), control=True, period_s=0.05, procedure=procedure
            ) as rig:
                if procedure:
                    await eventually(lambda: "retained" in seen.texts("reply")[-1] and supply.on)
                else:
                    await eventually(lambda: seen.texts("state"))
                    await rig.obey("set_current", current_a=1.0)
                    assert ((await seen.ask(stop, retain=True))["ok"], supply.on) == (True, False)


def test_the_shipped_settings_let_telegraf_keep_up_with_64_channels_at_10_hz():
    """Telegraf acknowledges at each flush, and holds 1000 messages at most. The defaults are 20 and 10 s."""
    in_flight = re.search(
        r"^max_inflight_messages (\d+)", (ROOT / "config/mosquitto/bms.conf").read_text(), re.MULTILINE
    )
    agent = tomllib.loads((ROOT / "config/telegraf.conf").read_text())["agent"]
    flush_s = float(agent.get("flush_interval", "10s").removesuffix("s"))
    assert min(int(in_flight[1]) if in_flight else 20, 1000) / flush_s > 640


async def test_a_daemon_that_is_behind_with_its_inbox_does_not_blame_the_broker(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr("bms_daemon.mqtt.inbox.Inbox.serve", lambda *_: asyncio.Event().wait())
    monkeypatch.setattr("bms_daemon.mqtt.delivery.TICK_S", 0.05)
    async with running(tmp_path, Puppet(), top=on_broker(mosquitto.port), period_s=0.02) as rig:
        await eventually(lambda: len(rig.records) > 60)
    assert rig.messages("broker_drops") == []
    assert query_journal(tmp_path, "SELECT count(*) FROM undelivered") == [(0,)]


async def test_a_history_too_large_for_the_broker_costs_only_itself(tmp_path, caplog):
    with Mosquitto(tmp_path / "broker", "allow_anonymous true\nmax_packet_size 3000") as broker:
        journal = Journal(tmp_path, JournalSettings(), print, track_delivery=False)
        connection = Connection("rig", [], "boot", MqttSettings(port=broker.port), journal, print)
        connection.outbox.retain("bms/rig/a/history", b"x" * 4000, is_bulky=True)
        connection.outbox.retain("bms/rig/a/recent", b"small", is_bulky=True)
        with Subscriber(broker.port) as seen:
            serving = asyncio.create_task(connection.run({}))
            await eventually(lambda: seen.texts("recent") and "max_packet_size" in caplog.text)
            await asyncio.wait_for(connection.outbox.drain(), 10)
            await cancel_tasks([serving])
    assert (connection.disconnects, seen.texts("history")) == (2, [])


async def test_a_channel_that_has_left_the_config_does_not_stay_online(tmp_path, mosquitto):
    async with running(tmp_path, Puppet(), name="old"):
        pass
    with Subscriber(mosquitto.port) as seen:
        seen.client.publish("bms/rig/old/availability", "online", qos=1, retain=True).wait_for_publish(10)
        async with running(tmp_path, Puppet(), top=on_broker(mosquitto.port)):
            await eventually(lambda: ("bms/rig/old/availability", "") in seen.messages)
