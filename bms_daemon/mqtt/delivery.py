"""Which acknowledgements count as delivery.

A broker acknowledges what its ACL then drops, and MQTT 3.1.1 does not say so. So in each round the daemon listens to
its own topics until one of its messages has come back on each.
"""

import asyncio
import math
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass, field

from bms_daemon.core.records import Report
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.client import Client
from bms_daemon.mqtt.packets import Message
from bms_drivers.broker import TIMEOUT_S

DOUBT_S = 2.0  # a dying broker may acknowledge a message and never pass it on
# Counted in ticks and not by the clock, so that a stalled daemon does not blame the broker.
TICK_S = 0.25
TICKS_FOR_ECHO = 12
TICKS_A_ROUND = 40


@dataclass
class _Topic:
    passes: bool | None = None  # None until this connection has shown it
    is_heard: bool = False  # the daemon is subscribed to it
    has_echoed: bool = False  # since then
    ticks_unanswered: int | None = None  # since an acknowledgement that should have an echo
    entry_ids: list[int] = field(default_factory=list)  # acknowledged since the last echo


class Delivery:
    def __init__(self, journal: Journal, report: Report) -> None:
        self.trusted_from_s = -math.inf  # acknowledgements before this time do not count
        self.awaiting_echo: set[int] = set()
        self._journal = journal
        self._topics: dict[str, _Topic] = {}
        self._report = report
        self._loop = asyncio.get_running_loop()
        self._recent_acks: deque[tuple[float, int]] = deque()
        self._is_reported = False
        self._new_echo = asyncio.Event()

    @property
    def checked_topics(self) -> Collection[str]:
        return self._topics.keys()

    def check(self, topic_name: str) -> None:
        self._topics.setdefault(topic_name, _Topic())

    @property
    def is_dropping(self) -> bool:
        return any(topic.passes is False for topic in self._topics.values())

    def acknowledge(self, topic_name: str, entry_id: int) -> None:
        if self._loop.time() < self.trusted_from_s:
            return
        topic = self._topics.get(topic_name)
        if topic is None or topic.passes:
            self._mark_delivered(entry_id)
        if topic is None or topic.passes is False or topic.has_echoed:
            return
        topic.entry_ids.append(entry_id)
        if topic.passes is None:
            self.awaiting_echo.add(entry_id)
        if topic.is_heard and topic.ticks_unanswered is None:
            topic.ticks_unanswered = 0

    def hear(self, message: Message) -> None:
        """Call this as the message is read. An echo that waits in a queue would be taken for lost."""
        topic = self._topics[message.topic]
        if message.retain or topic.has_echoed:
            return
        if topic.passes is None:
            for entry_id in topic.entry_ids:
                self._mark_delivered(entry_id)
        self._conclude(topic, passes=True)
        topic.has_echoed = True
        self._new_echo.set()

    def lose_connection(self) -> None:
        self._journal.mark_undelivered(entry_id for _, entry_id in self._recent_acks)
        self._recent_acks.clear()
        self.awaiting_echo.clear()
        self._topics = {name: _Topic() for name in self._topics}

    async def listen(self, client: Client) -> None:
        """Begin a round. The first must come before anything is published."""
        if unheard := [name for name, topic in self._topics.items() if not topic.is_heard]:
            async with asyncio.timeout(TIMEOUT_S):
                await client.subscribe(unheard, qos=0)
            for name in unheard:
                self._topics[name].is_heard = True

    async def serve(self, client: Client) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._leave_echoed_topics(client))
            while self._topics:
                for _ in range(TICKS_A_ROUND):
                    await asyncio.sleep(TICK_S)
                    self._tick()
                await self.listen(client)

    async def _leave_echoed_topics(self, client: Client) -> None:
        """At once, as a fast channel would otherwise have to read hundreds of its own records."""
        while True:
            await self._new_echo.wait()
            self._new_echo.clear()
            if echoed := {name: topic for name, topic in self._topics.items() if topic.has_echoed}:
                await client.unsubscribe(echoed)
                for topic in echoed.values():
                    topic.is_heard = topic.has_echoed = False

    def _tick(self) -> None:
        for name, topic in self._topics.items():
            if topic.ticks_unanswered is None:
                continue
            topic.ticks_unanswered += 1
            if topic.ticks_unanswered >= TICKS_FOR_ECHO:
                self._journal.mark_undelivered(topic.entry_ids)
                self._conclude(topic, passes=False)
                self._report_drop(name)
        self._is_reported = self._is_reported and self.is_dropping

    def _conclude(self, topic: _Topic, passes: bool) -> None:
        self.awaiting_echo.difference_update(topic.entry_ids)
        topic.passes, topic.ticks_unanswered, topic.entry_ids = passes, None, []

    def _report_drop(self, topic_name: str) -> None:
        if not self._is_reported:
            self._is_reported = True
            self._report(
                "broker_drops",
                f"The broker acknowledges {topic_name} but does not pass it on, so records wait in the journal. Let "
                "this login read and write the rig's topics in the broker's ACL. If it is meant only to write them, "
                "set mqtt.check_delivery = false.",
            )

    def _mark_delivered(self, entry_id: int) -> None:
        now_s = self._loop.time()
        self._journal.mark_delivered(entry_id)
        self._recent_acks.append((now_s, entry_id))
        while self._recent_acks[0][0] < now_s - DOUBT_S:
            self._recent_acks.popleft()
