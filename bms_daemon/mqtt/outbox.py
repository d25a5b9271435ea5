"""Messages on their way to the broker. Handing one over never waits, and memory is bounded.

Replies, bulky retained messages and all the rest each go by a connection of their own.
"""

import asyncio
import logging
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.client import Client
from bms_daemon.mqtt.delivery import Delivery
from bms_drivers.broker import BrokerClient

MAX_QUEUED = 5000
MAX_LIVE_AGE_S = 2.0  # an older record would be stale on `state`, so it is left to `backfill`
MAX_UNACKNOWLEDGED = 512  # two records of each channel of the largest rig, as they may all come in one turn of the loop
MAX_REPLIES_UNACKNOWLEDGED = 50
LOSSES_TO_GIVE_UP = 2  # of connections, while a bulky message was on its way

log = logging.getLogger(__name__)


class _Message(NamedTuple):
    topic: str
    payload: bytes
    entry_id: int | None
    queued_s: float


class _BulkLimit:
    """A broker hangs up on a packet that is too large for it, and MQTT 3.1.1 tells neither that nor its limit."""

    def __init__(self) -> None:
        self._most_bytes = math.inf
        self._taken_bytes = 0
        self._lost_bytes: list[int] = []  # of the messages, larger than any taken, that ended a connection

    async def publish(self, client: BrokerClient, topic: str, payload: bytes) -> None:
        if len(self._lost_bytes) >= LOSSES_TO_GIVE_UP:
            least_bytes, self._lost_bytes = min(self._lost_bytes), []
            self._most_bytes = max(least_bytes // 2, self._taken_bytes)
            log.warning(
                "the broker hangs up on a history of %d bytes, so those that are large are no longer sent. "
                "Raise its limit (mosquitto's max_packet_size) to 128 KiB or more, and restart the daemon.",
                least_bytes,
            )
        if len(payload) > self._most_bytes:
            return
        if len(payload) > self._taken_bytes:
            self._lost_bytes.append(len(payload))  # until it is acknowledged
        await client.publish(topic, payload, qos=1, retain=True)
        self._taken_bytes = max(self._taken_bytes, len(payload))
        self._lost_bytes = [size for size in self._lost_bytes if size > self._taken_bytes]


class Work:
    """Whether a sender has something to do."""

    def __init__(self) -> None:
        self.is_due, self.is_done = asyncio.Event(), asyncio.Event()
        self.is_done.set()

    def add(self) -> None:
        self.is_done.clear()
        self.is_due.set()

    async def wait_for_more(self) -> None:
        self.is_due.clear()
        self.is_done.set()
        await self.is_due.wait()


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
        self._unsent_bulky: dict[str, None] = {}
        self._bulky_topics: set[str] = set()
        self._bulk_limit = _BulkLimit()
        self._replies: deque[tuple[str, bytes]] = deque(maxlen=MAX_QUEUED)
        self._retaining, self._retaining_bulky, self._replying = Work(), Work(), Work()

    @property
    def oldest_live_id(self) -> int:
        """Entries from this id on are still the live path's to deliver."""
        return next(iter(self._live_ids), self._journal.next_id)

    def send_reply(self, topic: str, payload: bytes) -> None:
        self._replies.append((topic, payload))
        self._replying.add()

    def send(self, topic: str, payload: bytes, entry_id: int | None = None) -> None:
        """With an `entry_id`, a message that misses the broker stays in the journal's backlog."""
        if len(self._queue) == MAX_QUEUED:
            self._finish(self._queue.popleft())
        if entry_id is not None:
            self._live_ids[entry_id] = None
        self._queue.append(_Message(topic, payload, entry_id, self._loop.time()))
        self._all_sent.clear()
        self._send_queued()

    def retain(self, topic: str, payload: bytes, is_bulky: bool = False) -> None:
        """Only the newest payload is sent, and sent again on each connection.

        A bulky one waits for the others, and is left out if the broker cannot take it.
        """
        if is_bulky:
            self._bulky_topics.add(topic)
        self._retained[topic] = payload
        if topic in self._bulky_topics:
            self._unsent_bulky[topic] = None
            self._retaining_bulky.add()
        else:
            self._unsent_retained[topic] = None
            self._retaining.add()

    def clear_retained(self, prefix: str) -> None:
        for topic in [topic for topic in self._retained if topic.startswith(prefix)]:
            self.retain(topic, b"")

    async def drain(self) -> None:
        await self._all_sent.wait()
        for work in (self._replying, self._retaining, self._retaining_bulky):
            await work.is_done.wait()

    def retain_all_again(self) -> None:
        self._retaining.add()  # even with nothing retained, `on_current` follows
        for topic, payload in self._retained.items():
            self.retain(topic, payload)

    async def serve(self, client: Client, on_current: Callable[[], None]) -> None:
        """Publish for as long as this connection lasts. `on_current` is called whenever no retained state is stale."""
        self.retain_all_again()
        self._client = client
        try:
            self._send_queued()
            while True:
                while self._unsent_retained:
                    topics, self._unsent_retained = self._unsent_retained, {}
                    async with asyncio.TaskGroup() as tasks:
                        for topic in topics:
                            tasks.create_task(client.publish(topic, self._retained[topic], retain=True))
                on_current()
                await self._retaining.wait_for_more()
        finally:
            self._client = None
            while self._unacknowledged:
                self._finish(self._unacknowledged.pop())

    async def serve_bulky(self, client: BrokerClient) -> None:
        while True:
            while self._unsent_bulky:
                await self._retaining.is_done.wait()  # one of those may clear this very topic
                del self._unsent_bulky[topic := next(iter(self._unsent_bulky))]
                await self._bulk_limit.publish(client, topic, self._retained[topic])
            await self._retaining_bulky.wait_for_more()

    async def serve_replies(self, client: BrokerClient) -> None:
        while True:
            while self._replies:
                async with asyncio.TaskGroup() as tasks:
                    for _ in range(min(len(self._replies), MAX_REPLIES_UNACKNOWLEDGED)):
                        tasks.create_task(client.publish(*self._replies.popleft(), qos=1))
            await self._replying.wait_for_more()

    def _send_queued(self) -> None:
        while self._queue and self._client and len(self._unacknowledged) < MAX_UNACKNOWLEDGED:
            now_s = self._loop.time()
            if self._unacknowledged and now_s - self._unacknowledged[0].queued_s > MAX_LIVE_AGE_S:
                return  # the link is behind, and more would only arrive stale
            message = self._queue.popleft()
            if now_s - message.queued_s > MAX_LIVE_AGE_S:
                self._finish(message)
            else:
                self._unacknowledged.append(message)
                self._client.post(message.topic, message.payload, partial(self._acknowledge, message, now_s))

    def _acknowledge(self, message: _Message, sent_s: float) -> None:
        if self._client is None:
            return  # too late: it has been left to the backlog
        self._unacknowledged.remove(message)
        if message.entry_id is not None:
            self._delivery.acknowledge(message.topic, message.entry_id, sent_s)
        self._finish(message)
        self._send_queued()

    def _finish(self, message: _Message) -> None:
        if message.entry_id is not None:
            del self._live_ids[message.entry_id]
        if not self._queue and not self._unacknowledged:
            self._all_sent.set()
