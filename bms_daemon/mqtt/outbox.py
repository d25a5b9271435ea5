"""Messages on their way to the broker. Handing one over never waits, and memory is bounded."""

import asyncio
from collections import deque
from functools import partial
from typing import NamedTuple

from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.client import Client
from bms_daemon.mqtt.delivery import Delivery

MAX_QUEUED = 5000
MAX_LIVE_AGE_S = 2.0  # an older record would be stale on `state`, so it is left to `backfill`
MAX_UNACKNOWLEDGED = 512  # two records of each channel of the largest rig, as they may all come in one turn of the loop


class _Message(NamedTuple):
    topic: str
    payload: bytes
    entry_id: int | None
    queued_s: float


class Outbox:
    def __init__(self, journal: Journal, delivery: Delivery) -> None:
        self._delivery = delivery
        self._journal = journal
        self._loop = asyncio.get_running_loop()
        self._client: Client | None = None  # while connected
        self._queue: deque[_Message] = deque()
        self._unacknowledged: list[_Message] = []
        self._all_sent = asyncio.Event()
        self._all_sent.set()
        self._live_ids: dict[int, None] = {}
        self._retained: dict[str, bytes] = {}
        self._unsent_retained: dict[str, None] = {}
        self._retained_changed = asyncio.Event()
        self._retained_sent = asyncio.Event()

    @property
    def oldest_live_id(self) -> int:
        """Entries from this id on are still the live path's to deliver."""
        return next(iter(self._live_ids), self._journal.next_id)

    def send(self, topic: str, payload: bytes, entry_id: int | None = None) -> None:
        """With an `entry_id`, a message that misses the broker stays in the journal's backlog."""
        if len(self._queue) == MAX_QUEUED:
            self._finish(self._queue.popleft())
        if entry_id is not None:
            self._live_ids[entry_id] = None
        self._queue.append(_Message(topic, payload, entry_id, self._loop.time()))
        self._all_sent.clear()
        self._send_queued()

    def retain(self, topic: str, payload: bytes) -> None:
        """Only the newest payload is sent, and sent again on each connection."""
        self._retained[topic] = payload
        self._unsent_retained[topic] = None
        self._retained_sent.clear()
        self._retained_changed.set()

    def clear_retained(self, prefix: str) -> None:
        for topic in [topic for topic in self._retained if topic.startswith(prefix)]:
            self.retain(topic, b"")

    async def drain(self) -> None:
        await self._all_sent.wait()
        await self._retained_sent.wait()

    def retain_all_again(self) -> None:
        for topic, payload in self._retained.items():
            self.retain(topic, payload)

    async def serve(self, client: Client) -> None:
        """Publish for as long as this connection lasts."""
        self.retain_all_again()
        self._client = client
        try:
            self._send_queued()
            await self._send_retained(client)
        finally:
            self._client = None
            while self._unacknowledged:
                self._finish(self._unacknowledged.pop())

    async def _send_retained(self, client: Client) -> None:
        while True:
            await self._retained_changed.wait()
            self._retained_changed.clear()
            topics, self._unsent_retained = self._unsent_retained, {}
            async with asyncio.TaskGroup() as tasks:
                for topic in topics:
                    tasks.create_task(client.publish(topic, self._retained[topic], retain=True))
            if not self._unsent_retained:
                self._retained_sent.set()

    def _send_queued(self) -> None:
        while self._queue and self._client and len(self._unacknowledged) < MAX_UNACKNOWLEDGED:
            message = self._queue.popleft()
            if self._loop.time() - message.queued_s > MAX_LIVE_AGE_S:
                self._finish(message)
            else:
                self._unacknowledged.append(message)
                self._client.post(message.topic, message.payload, partial(self._acknowledge, message))

    def _acknowledge(self, message: _Message) -> None:
        if self._client is None:
            return  # too late: it has been left to the backlog
        self._unacknowledged.remove(message)
        if message.entry_id is not None:
            self._delivery.acknowledge(message.topic, message.entry_id)
        self._finish(message)
        self._send_queued()

    def _finish(self, message: _Message) -> None:
        if message.entry_id is not None:
            del self._live_ids[message.entry_id]
        if not self._queue and not self._unacknowledged:
            self._all_sent.set()
