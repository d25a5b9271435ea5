"""A command sent from outside the daemon, and its reply awaited."""

import asyncio
import json
import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import aiomqtt

from bms_daemon.core.errors import RunError
from bms_daemon.mqtt.commands import TEXT_FIELDS
from bms_daemon.mqtt.payloads import Reply
from bms_daemon.mqtt.topics import ChannelLeaf, channel_topic
from bms_drivers import InputError
from bms_drivers.broker import Connector

REPLY_S = 1.0  # left for the reply to travel


def parse_pairs(pairs: Iterable[str]) -> dict[str, Any]:
    """KEY=VALUE arguments. A value is JSON where it can be, and else text."""
    fields: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not key or not equals or key in fields:
            raise InputError(f"{pair!r}: give each field once, as KEY=VALUE, such as current_a=1.5.")
        fields[key] = text
        for read in () if key in TEXT_FIELDS else (float, json.loads):  # float also takes .5 and +1
            with suppress(ValueError, RecursionError):
                fields[key] = read(text)
    return fields


async def request(
    connector: Connector,
    rig: str,
    channel: str,
    fields: Mapping[str, Any],
    timeout_s: float,
    leaf: ChannelLeaf = "command",
) -> Reply:
    """A command expires before the wait for its reply ends, so one that is reported as failed is not obeyed later."""
    loop, outcome = asyncio.get_running_loop(), "Is it running, and may this login command it?"
    try:
        async with connector.client() as client, asyncio.timeout(timeout_s) as waiting:
            await client.subscribe(channel_topic(rig, channel, "reply"), qos=1)
            topic = channel_topic(rig, channel, leaf)
            if leaf == "command" and fields.get("command") not in ("stop", "ping"):
                # The two hosts' clocks need not agree. A daemon of the first release refuses this, and has no expiry.
                pong = await _ask(client, topic, {"command": "ping"})
                left_s = (waiting.when() or 0.0) - loop.time()
                if pong.time_unix_s is not None:
                    fields = {"expires_unix_s": pong.time_unix_s + left_s - min(REPLY_S, left_s / 4), **fields}
                    outcome = "It may have been obeyed, but will not be from now on. Look at the channel."
            return await _ask(client, topic, fields)
    except aiomqtt.MqttError as error:
        raise RunError(f"no broker at {connector.address} ({error}). Is it running, and is [mqtt] right?") from None
    except TimeoutError:
        raise RunError(f"no reply from {rig}/{channel} in {timeout_s:g} s. {outcome}") from None


async def _ask(client: aiomqtt.Client, topic: str, fields: Mapping[str, Any]) -> Reply:
    message = {"id": secrets.token_hex(6), **fields}
    await client.publish(topic, json.dumps(message, ensure_ascii=False), qos=1)
    while True:
        answer = await anext(client.messages)
        with suppress(ValueError):
            reply = Reply.model_validate_json(answer.payload)
            if reply.id == message["id"] and not answer.retain:
                return reply
