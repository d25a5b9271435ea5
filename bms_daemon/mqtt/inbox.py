"""Incoming messages, with retained commands told from fresh ones."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping

import aiomqtt

from bms_daemon.mqtt.commands import is_stop
from bms_daemon.mqtt.delivery import NO_TIMEOUT
from bms_drivers.broker import TIMEOUT_S

Handler = Callable[[bytes, bool], None]  # the payload, and whether it is retained


class Inbox:
    """MQTT 3.1.1 clears the retain flag for a client that is already subscribed.

    So before a command is handed over, a second, brief subscription asks the broker whether it has retained it.
    A fresh `stop` needs no such check.
    """

    def __init__(
        self,
        command_filter: str,
        commands: Mapping[str, Handler],
        others: Mapping[str, Handler],
        echoes: Mapping[str, Handler],
    ) -> None:
        """The topics of `echoes` are subscribed to by their owner."""
        self._handlers = {**echoes, **others, **commands}
        self._command_filter = command_filter
        self._commands = commands
        self._others = others

    async def subscribe(self, client: aiomqtt.Client) -> None:
        async with asyncio.timeout(TIMEOUT_S):
            await client.subscribe([(topic, 1) for topic in (self._command_filter, *self._others)], timeout=NO_TIMEOUT)

    async def serve(self, client: aiomqtt.Client) -> None:
        """Raises as soon as the connection is lost."""
        waiting: deque[aiomqtt.Message] = deque()
        while True:
            batch = [waiting.popleft() for _ in range(len(waiting))] or [await anext(client.messages)]
            fresh = [m for m in batch if not m.retain and m.topic.value in self._commands]
            fresh_topics = {m.topic.value for m in fresh if not is_stop(bytes(m.payload))}
            retained = await self._ask_retained(client, fresh_topics, waiting) if fresh_topics else set()
            for message in batch:
                topic, payload = message.topic.value, bytes(message.payload)
                if handler := self._handlers.get(topic):
                    handler(payload, message.retain or ((topic, payload) in retained and not is_stop(payload)))
                await asyncio.sleep(0)

    async def _ask_retained(
        self, client: aiomqtt.Client, topics: set[str], waiting: deque[aiomqtt.Message]
    ) -> set[tuple[str, bytes]]:
        async with asyncio.timeout(TIMEOUT_S):
            await client.subscribe([(topic, 0) for topic in topics], timeout=NO_TIMEOUT)
            await client.unsubscribe(list(topics), timeout=NO_TIMEOUT)  # its answer follows the retained messages
        retained, seen = set(), set()
        for _ in range(len(client.messages)):
            message = await anext(client.messages)
            identity = (message.topic.value, bytes(message.payload))
            if message.retain and message.topic.value in topics:
                retained.add(identity)
            elif (identity, 1 - message.qos) not in seen:  # a broker may send one copy for each subscription
                seen.add((identity, message.qos))
                waiting.append(message)
        return retained
