"""A running scenario on MQTT: its truth goes out on `truth`, and faults come in on `fault`."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, AsyncExitStack, nullcontext

import aiomqtt

from bms_daemon.core.records import Record
from bms_daemon.mqtt.commands import decode_object, id_of
from bms_daemon.mqtt.payloads import Reply, Truth
from bms_daemon.mqtt.topics import channel_topic
from bms_drivers import InputError
from bms_drivers.broker import Connector
from bms_simulators.plant import PlantState
from bms_simulators.scenarios.player import WATCH_PERIOD_S, ScenarioPlayer

MAX_WAITING = 2000
RETRY_S = 0.5
IN_STEP_PERIOD_S = 1.0

log = logging.getLogger(__name__)


class Remote:
    """`waiting_for_broker` encloses a round trip each second, so that virtual time cannot leave the broker behind."""

    def __init__(
        self,
        player: ScenarioPlayer,
        rig: str,
        connector: Connector,
        waiting_for_broker: Callable[[], AbstractContextManager[None]] = nullcontext,
        unix_s: Callable[[], float] = time.time,
    ) -> None:
        self.first_attempt_made = asyncio.Event()
        self._player = player
        self._rig = rig
        self._connector = connector
        self._waiting_for_broker = waiting_for_broker
        self._unix_s = unix_s
        self._waiting: deque[tuple[str, bytes]] = deque(maxlen=MAX_WAITING)
        self._has_mail = asyncio.Event()
        self._record_lead_s: dict[str, float] = {}
        player.truth_listeners.append(self._send_truth)
        player.watch_period_s = min(player.watch_period_s, WATCH_PERIOD_S)

    async def run(self) -> None:
        while True:
            try:
                await self._serve_one_connection()
            except* aiomqtt.MqttError as errors:
                if not self.first_attempt_made.is_set():
                    log.warning(
                        "no broker at %s for truth and faults (%s)", self._connector.address, errors.exceptions[0]
                    )
                self.first_attempt_made.set()
            _heed_cancellation()
            await asyncio.sleep(RETRY_S)

    async def _serve_one_connection(self) -> None:
        async with AsyncExitStack() as stack:
            with self._waiting_for_broker():
                client = await stack.enter_async_context(self._connector.client())
                await client.subscribe(channel_topic(self._rig, "+", "fault"), qos=1)
            _heed_cancellation()
            self.first_attempt_made.set()
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            tasks.create_task(self._publish(client))
            async for message in client.messages:
                self._take_fault(message)

    async def _publish(self, client: aiomqtt.Client) -> None:
        loop = asyncio.get_running_loop()
        in_step_s = loop.time()
        while True:
            while self._waiting:
                topic, payload = self._waiting.popleft()
                if loop.time() < in_step_s:
                    await client.publish(topic, payload)
                else:
                    with self._waiting_for_broker():
                        await client.publish(topic, payload, qos=1)
                    in_step_s = loop.time() + IN_STEP_PERIOD_S
                _heed_cancellation()
            self._has_mail.clear()
            await self._has_mail.wait()

    def _post(self, topic: str, payload: bytes) -> None:
        self._waiting.append((topic, payload))
        self._has_mail.set()

    def _send_truth(self, channel: str, state: PlantState, record: Record | None) -> None:
        """The truth of a record bears that record's times, and later ones keep to its time base."""
        if record:
            self._record_lead_s[channel] = record.time_s - state.time_s
        truth = Truth(
            time_unix_s=record.time_unix_s if record else self._unix_s(),
            time_s=record.time_s if record else state.time_s + self._record_lead_s.get(channel, 0.0),
            soc=state.soc,
            current_a=state.current_a,
            voltage_v=state.voltage_v,
            temperature_c=state.temperature_c,
            capacity_ah=state.capacity_ah,
            output_on=state.output_on,
            cell_soc=list(state.cell_soc) if len(state.cell_soc) > 1 else None,
        )
        self._post(channel_topic(self._rig, channel, "truth"), truth.to_json())

    def _take_fault(self, message: aiomqtt.Message) -> None:
        channel, given_id, error = message.topic.value.split("/")[2], None, None
        try:
            fields = decode_object(bytes(message.payload))
            given_id = id_of(fields)
            if message.retain:
                raise InputError("a retained fault is not injected. Publish it without the retain flag.")
            self._player.inject(channel, {key: value for key, value in fields.items() if key != "id"})
            log.info("%s: injected %s at %.1f s", channel, fields["kind"], self._player.now_s())
        except InputError as refusal:
            error = str(refusal)
        self._post(channel_topic(self._rig, channel, "reply"), Reply(id=given_id, ok=not error, error=error).to_json())


def _heed_cancellation() -> None:
    """aiomqtt uses `asyncio.wait_for`, which in Python 3.11 swallows a cancellation that comes with the result."""
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError
