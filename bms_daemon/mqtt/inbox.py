"""Incoming messages. A stop is handed over as it is read; other commands, once they are known not to be retained."""

import asyncio
from collections.abc import Callable, Mapping
from typing import NamedTuple

import aiomqtt

from bms_daemon.mqtt.commands import decode_object, id_of
from bms_daemon.mqtt.delivery import Subscribe
from bms_daemon.mqtt.outbox import Outbox
from bms_daemon.mqtt.payloads import Reply
from bms_drivers import InputError
from bms_drivers.broker import MAX_FILTERS_A_PACKET, BrokerClient

Handler = Callable[[bytes, bool], None]  # the payload, and whether it is retained
CommandHandler = Callable[[bytes], Callable[[bool], None]]  # likewise, but the second is told only once it is known

MAX_WAITING = 1000  # for each channel


class _Command(NamedTuple):
    payload: bytes
    id: str | int | None
    hand_over: Callable[[bool], None]


class Inbox:
    """MQTT 3.1.1 clears the retain flag for a client that is already subscribed.

    So before a command is handed over, a second, brief subscription asks the broker whether it has retained it.
    """

    def __init__(self, outbox: Outbox) -> None:
        self.commands: Mapping[str, CommandHandler] = {}  # by topic
        self.others: Mapping[str, Handler] = {}
        self._outbox = outbox
        self._waiting: dict[str, list[_Command]] = {}  # by topic, for a question to the broker
        self._asked: dict[str, list[_Command]] = {}  # for its answer
        self._retained: dict[str, bytes] = {}  # the answer so far
        self._seen: set[int] = set()  # hashes of what has come since the question
        self._failure: Exception | None = None
        self._changed = asyncio.Event()

    def receive(self, message: aiomqtt.Message) -> None:
        topic, payload = message.topic.value, bytes(message.payload)
        try:
            if handler := self.others.get(topic):
                handler(payload, message.retain)
            elif message.retain and topic in self._asked:
                self._retained[topic] = payload
            elif message.retain and topic in self.commands:
                self.commands[topic](payload)(True)
            elif topic in self.commands:
                self._take_command(topic, payload)
        except Exception as error:  # aiomqtt would take it for a lost connection
            self._failure = error
            self._changed.set()

    def _take_command(self, topic: str, payload: bytes) -> None:
        hand_over = self.commands[topic](payload)
        try:
            data = decode_object(payload)
        except InputError:
            data = None  # handing it over says what is wrong with it
        if data is None or data.get("command") == "stop":
            hand_over(False)
            return
        if topic in self._asked:
            if hash((topic, payload)) in self._seen:
                return  # some brokers send a copy for the second subscription, and it may come after a stop
            self._seen.add(hash((topic, payload)))
        command, waiting = _Command(payload, id_of(data), hand_over), self._waiting.setdefault(topic, [])
        if len(waiting) >= MAX_WAITING:
            self._refuse(topic, command, f"{MAX_WAITING} commands are waiting already. Await each reply.")
        else:
            waiting.append(command)
            self._changed.set()

    async def serve(self, client: BrokerClient, subscribe: Subscribe) -> None:
        try:
            while not self._failure:
                if self._waiting:
                    await self._hand_over_some(client, subscribe)
                else:
                    self._changed.clear()
                    await self._changed.wait()
            raise self._failure
        finally:
            for topic, queue in (*self._asked.items(), *self._waiting.items()):
                for command in queue:
                    self._refuse(topic, command, "the daemon lost its broker before this command's turn.")
            self._asked, self._waiting = {}, {}

    async def _hand_over_some(self, client: BrokerClient, subscribe: Subscribe) -> None:
        self._asked = {topic: self._waiting.pop(topic) for topic in list(self._waiting)[:MAX_FILTERS_A_PACKET]}
        self._retained, self._seen = {}, set()
        refused = await subscribe(client, self._asked)
        await client.stop_listening(self._asked)  # its answer follows the retained messages
        for topic, queue in self._asked.items():
            while queue:
                command = queue.pop(0)
                if topic in refused:
                    self._refuse(topic, command, f"the broker does not let the daemon subscribe to {topic}.")
                else:
                    command.hand_over(command.payload == self._retained.get(topic))
                await asyncio.sleep(0)
        self._asked = {}

    def _refuse(self, topic: str, command: _Command, error: str) -> None:
        self._outbox.send_reply(
            topic.removesuffix("command") + "reply", Reply(id=command.id, ok=False, error=error).to_json()
        )
