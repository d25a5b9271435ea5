"""Another daemon under this rig's name. Both would obey each command, and their records would mix.

A retained `online` proves nothing, as a daemon whose host died leaves one behind. A live `health` message does.
"""

import asyncio
from contextlib import suppress

import aiomqtt
from pydantic import BaseModel

from bms_daemon.mqtt.settings import MqttSettings
from bms_daemon.mqtt.topics import ONLINE, rig_topic
from bms_drivers import InputError

HEALTH_PERIOD_S = 2.0
CONNECT_S = 2.0  # the outputs are not switched off until this check is done, so a slow broker is not waited for
LISTEN_S = 1.5 * HEALTH_PERIOD_S
SAME_AGE_S = 1.0


class DuplicateRig(BaseModel):
    """What its `health` says."""

    boot: str
    uptime_s: float

    def is_older_than(self, boot: str, uptime_s: float) -> bool:
        return self.boot < boot if abs(self.uptime_s - uptime_s) < SAME_AGE_S else self.uptime_s > uptime_s


def duplicate_in(health: bytes, retained: bool, own_boot: str) -> DuplicateRig | None:
    with suppress(ValueError):
        if not retained and (sender := DuplicateRig.model_validate_json(health)).boot != own_boot:
            return sender
    return None


def name_taken(rig: str, broker: MqttSettings) -> InputError:
    return InputError(
        f"rig: another daemon is already running as {rig} at {broker.host}:{broker.port}. "
        "Stop that one, or give this rig another name."
    )


async def refuse_taken_name(rig: str, boot: str, broker: MqttSettings) -> None:
    status, health, is_taken = rig_topic(rig, "status"), rig_topic(rig, "health"), False
    with suppress(aiomqtt.MqttError, TimeoutError):
        async with asyncio.timeout(CONNECT_S) as limit, broker.connector().client() as client:
            await client.subscribe([(status, 0), (health, 0)])
            await client.unsubscribe(status)  # its answer follows the retained message
            first = [await anext(client.messages) for _ in range(len(client.messages))]
            if any(message.payload == ONLINE.encode() for message in first):
                limit.reschedule(asyncio.get_running_loop().time() + LISTEN_S)
                while not is_taken:
                    message = await anext(client.messages)
                    is_taken = duplicate_in(bytes(message.payload), message.retain, boot) is not None
    if is_taken:
        raise name_taken(rig, broker)
