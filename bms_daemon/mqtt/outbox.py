"""Messages on their way to the broker. Handing one over never waits, and memory is bounded."""

import asyncio
from typing import NamedTuple

import aiomqtt

from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.delivery import NO_TIMEOUT, Delivery

MAX_QUEUED = 5000
MAX_LIVE_AGE_S = 2.0  # an older record would be stale on `state`, so it is left to `backfill`
SENDERS = 64  # messages awaiting their acknowledgement at one time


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
        self._queue: asyncio.Queue[_Message] = asyncio.Queue(MAX_QUEUED)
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
        if self._queue.full():
            self._finish(self._queue.get_nowait())
        if entry_id is not None:
            self._live_ids[entry_id] = None
        self._queue.put_nowait(_Message(topic, payload, entry_id, self._loop.time()))

    def retain(self, topic: str, payload: bytes) -> None:
        """Only the newest payload is sent, and sent again on each connection."""
        self._retained[topic] = payload
        self._unsent_retained[topic] = None
        self._retained_sent.clear()
        self._retained_changed.set()

    async def drain(self) -> None:
        await self._queue.join()
        await self._retained_sent.wait()

    def retain_all_again(self) -> None:
        for topic, payload in self._retained.items():
            self.retain(topic, payload)

    async def serve(self, client: aiomqtt.Client) -> None:
        """Publish for as long as this connection lasts."""
        self.retain_all_again()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._send_retained(client))
            for _ in range(SENDERS):
                tasks.create_task(self._send_queued(client))

    async def _send_retained(self, client: aiomqtt.Client) -> None:
        while True:
            await self._retained_changed.wait()
            self._retained_changed.clear()
            topics, self._unsent_retained = self._unsent_retained, {}
            async with asyncio.TaskGroup() as tasks:
                for topic in topics:
                    tasks.create_task(
                        client.publish(topic, self._retained[topic], qos=1, retain=True, timeout=NO_TIMEOUT)
                    )
            if not self._unsent_retained:
                self._retained_sent.set()

    async def _send_queued(self, client: aiomqtt.Client) -> None:
        while True:
            message = await self._queue.get()
            try:
                if self._loop.time() - message.queued_s <= MAX_LIVE_AGE_S:
                    await client.publish(message.topic, message.payload, qos=1, timeout=NO_TIMEOUT)
                    if message.entry_id is not None:
                        self._delivery.acknowledge(message.topic, message.entry_id)
            finally:
                self._finish(message)

    def _finish(self, message: _Message) -> None:
        if message.entry_id is not None:
            del self._live_ids[message.entry_id]
        self._queue.task_done()
