import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.mqtt.commands import COMMANDS, decode_object, parse_command
from bms_daemon.mqtt.request import parse_pairs
from bms_drivers import InputError
from support.rig import Puppet, running
from support.service import Subscriber, eventually


def set_current(command_id, current_a=1.0):
    return {"id": command_id, "command": "set_current", "current_a": current_a}


async def test_a_bad_command_does_nothing_and_the_reply_says_why(tmp_path, mosquitto):
    device = Puppet()
    with Subscriber(mosquitto.port) as seen:
        seen.client.publish("bms/rig/a/command", json.dumps(set_current("old")), qos=1, retain=True).wait_for_publish(
            10
        )
        channel = {"control": True, "limits": {"max_discharge_a": 5, "max_charge_a": 20}}
        async with running(tmp_path, device, top={"mqtt": {"port": mosquitto.port}}, **channel):
            (at_start,) = await eventually(lambda: seen.payloads("reply"))
            assert (at_start["id"], at_start["ok"]) == ("old", False)
            assert "retained" in (await seen.ask(set_current("new"), retain=True))["error"]
            for payload, reason in [
                ("set 5 A", "not valid JSON"),
                ("[1]", "JSON object"),
                ("[" * 5000, "not valid JSON"),
                ('{"id": "\\ud800", "command": "stop"}', "not valid JSON"),
                ('{"id": 1, "command": "set_current", "current_a": 1, "current_a": 2}', "twice"),
                ('{"id": 1, "command": "set_current", "current_a": NaN}', "finite"),
                (set_current(1) | {"padding": "x" * 20_000}, "limit"),
                (set_current(1) | {"volts": 4}, "volts: unknown key"),
                (set_current(1, "1.0"), "current_a"),
                (set_current(1, True), "current_a"),
                (set_current(1, 5.5), "max_discharge_a"),
                (set_current(1, -11), "can charge at 10 A at most"),
                (set_current(None), "id"),
                ({"id": 1, "command": "explode"}, "set_current"),
                ({"id": 1, "command": "set_soc", "soc": 80}, "soc"),
            ]:
                reply = await seen.ask(payload)
                assert not reply["ok"]
                assert reason in reply["error"]
            assert not device.on

            assert await seen.ask(set_current("a1")) == {"schema": 1, "id": "a1", "ok": True, "error": None}
            assert device.on
            assert (await seen.ask({"id": "a2", "command": "stop"}))["ok"]
            assert "repeat" in (await seen.ask(set_current("a1")))["error"]
            assert not device.on


async def test_a_command_sent_before_the_first_reading_waits_for_it(tmp_path, mosquitto):
    async def slow():
        await eventually(lambda: seen.texts("command"))
        await asyncio.sleep(0.2)
        return device.reading

    device = Puppet()
    device.script.append(slow)
    with Subscriber(mosquitto.port) as seen:
        async with running(tmp_path, device, top={"mqtt": {"port": mosquitto.port}}, control=True):
            await eventually(lambda: seen.texts("status"))
            assert (await seen.ask(set_current("early")))["ok"]


JSON = st.recursive(st.none() | st.booleans() | st.floats() | st.integers() | st.text(), st.lists, max_leaves=4)
KEYS = st.sampled_from(["id", "current_a", "soc", "steps", "procedure", "repeat"])


@given(
    st.binary()
    | st.builds(
        lambda name, rest: json.dumps({"command": name} | rest).encode(),
        st.sampled_from(sorted(COMMANDS)),
        st.dictionaries(KEYS, JSON),
    )
)
def test_any_payload_is_a_command_or_is_refused(payload):
    try:
        command = parse_command(decode_object(payload))
    except InputError:
        return
    assert type(command) is COMMANDS[json.loads(payload)["command"]]


def test_arguments_become_numbers_lists_or_text():
    pairs = ["a=.5", "b=3", 'c=["x"]', "d=Rest for 1 hour"]
    assert parse_pairs(pairs) == {"a": 0.5, "b": 3, "c": ["x"], "d": "Rest for 1 hour"}
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_pairs(["1.5"])
