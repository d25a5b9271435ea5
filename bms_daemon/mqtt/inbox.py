"""Incoming messages, with retained commands told from fresh ones."""

import asyncio
from collections import deque
from collections.abc import Callable, Mapping

from bms_daemon.mqtt.client import Client
from bms_daemon.mqtt.commands import is_stop
from bms_daemon.mqtt.packets import Message
from bms_drivers.broker import TIMEOUT_S

Handler = Callable[[bytes, bool], None]  # the payload, and whether it is retained


class Inbox:
    """MQTT 3.1.1 clears the retain flag for a client that is already subscribed.

    So before a command is handed over, a second, brief subscription asks the broker whether it has retained it.
    A fresh `stop` needs no such check.
    """

    def __init__(self, command_filter: str) -> None:
        self.commands: Mapping[str, Handler] = {}  # by topic
        self.others: Mapping[str, Handler] = {}
        self._command_filter = command_filter

    async def subscribe(self, client: Client) -> None:
        async with asyncio.timeout(TIMEOUT_S):
            await client.subscribe([self._command_filter, *self.others], qos=1)

    async def serve(self, client: Client, messages: asyncio.Queue[Message]) -> None:
        waiting: deque[Message] = deque()
        while True:
            batch = [waiting.popleft() for _ in range(len(waiting))] or [await messages.get()]
            fresh = [m for m in batch if not m.retain and m.topic in self.commands]
            fresh_topics = {m.topic for m in fresh if not is_stop(m.payload)}
            retained = await self._ask_retained(client, messages, fresh_topics, waiting) if fresh_topics else set()
            for topic, payload, _, retain in batch:
                if handler := self.commands.get(topic) or self.others.get(topic):
                    handler(payload, retain or ((topic, payload) in retained and not is_stop(payload)))
                await asyncio.sleep(0)

    async def _ask_retained(
        self, client: Client, messages: asyncio.Queue[Message], topics: set[str], waiting: deque[Message]
    ) -> set[tuple[str, bytes]]:
        async with asyncio.timeout(TIMEOUT_S):
            await client.subscribe(topics, qos=0)
            await client.unsubscribe(topics)  # its answer follows the retained messages
        retained, seen = set(), set()
        while not messages.empty():
            message = messages.get_nowait()
            identity = (message.topic, message.payload)
            if message.retain and message.topic in topics:
                retained.add(identity)
            elif (identity, 1 - message.qos) not in seen:  # a broker may send one copy for each subscription
                seen.add((identity, message.qos))
                waiting.append(message)
        return retained
