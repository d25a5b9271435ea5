"""Which acknowledgements count as delivery.

A broker acknowledges what its ACL then drops, and MQTT 3.1.1 does not say so. So in each round the daemon listens to
its own topics until one of its messages has come back on each. It listens on another connection than it
publishes on, so an echo may come before its acknowledgement.
"""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field

import aiomqtt

from bms_daemon.core.records import Report
from bms_daemon.journal.journal import Journal
from bms_drivers.broker import BrokerClient

Subscribe = Callable[[BrokerClient, Iterable[str]], Awaitable[list[str]]]  # returns the filters that were refused

DOUBT_S = 2.0  # a dying broker may acknowledge a message and never pass it on
# Counted in ticks and not by the clock, so that a stalled daemon does not blame the broker.
TICK_S = 0.25
TICKS_FOR_ECHO = 12
TICKS_A_ROUND = 40
MAX_EXACT_FILTERS = 15  # in place of each of the three wildcards: AWS IoT allows a connection 50 filters


@dataclass
class _Topic:
    wildcard: str  # which covers this leaf of every channel
    passes: bool | None = None  # None until this connection has shown it
    heard_from_s: float = math.inf  # what is sent from then on should have an echo
    has_echoed: bool = False  # in this round
    ticks_unanswered: int | None = None  # since an acknowledgement that should have an echo
    entry_ids: list[int] = field(default_factory=list)  # acknowledged since the last echo


class Delivery:
    def __init__(self, journal: Journal, report: Report) -> None:
        self.trusted_from_s = -math.inf  # acknowledgements before this time do not count
        self.awaiting_echo: set[int] = set()
        self.is_listening = asyncio.Event()  # to every topic that has yet to echo
        self._journal = journal
        self._topics: dict[str, _Topic] = {}
        self._report = report
        self._loop = asyncio.get_running_loop()
        self._recent_acks: deque[tuple[float, int]] = deque()
        self._is_reported = False
        self._changed = asyncio.Event()

    def check(self, topic_name: str, wildcard: str) -> None:
        self._topics.setdefault(topic_name, _Topic(wildcard))
        self.is_listening.clear()
        self._changed.set()

    @property
    def is_dropping(self) -> bool:
        return any(topic.passes is False for topic in self._topics.values())

    def acknowledge(self, topic_name: str, entry_id: int, sent_s: float) -> None:
        if self._loop.time() < self.trusted_from_s:
            return
        topic = self._topics.get(topic_name)
        if topic is None or topic.passes:
            self._mark_delivered(entry_id)
        if topic is None or topic.passes is False:
            return
        topic.entry_ids.append(entry_id)
        if topic.passes is None:
            self.awaiting_echo.add(entry_id)
        if sent_s >= topic.heard_from_s and topic.ticks_unanswered is None:
            topic.ticks_unanswered = 0

    def hear(self, message: aiomqtt.Message) -> None:
        """Call this as the message is read. An echo that waits in a queue would be taken for lost."""
        topic = self._topics.get(message.topic.value)
        if topic is None or message.retain or topic.has_echoed:
            return
        if topic.passes is None:
            for entry_id in topic.entry_ids:
                self._mark_delivered(entry_id)
        self._conclude(topic, passes=True)
        topic.has_echoed, topic.heard_from_s = True, math.inf
        self._changed.set()

    def lose_connection(self) -> None:
        self._journal.mark_undelivered(entry_id for _, entry_id in self._recent_acks)
        self._recent_acks.clear()
        self.awaiting_echo.clear()
        self.is_listening.clear()
        self._topics = {name: _Topic(topic.wildcard) for name, topic in self._topics.items()}

    async def listen(self, client: BrokerClient, subscribe: Subscribe) -> None:
        """A topic is left once it has echoed, as a fast channel would have to read hundreds of its own records."""
        filters: set[str] = set()
        while True:
            self._changed.clear()
            due = {name: topic for name, topic in self._topics.items() if not topic.has_echoed}
            counts = Counter(topic.wildcard for topic in due.values())
            wanted = {t.wildcard if counts[t.wildcard] > MAX_EXACT_FILTERS else name for name, t in due.items()}
            refused = await subscribe(client, wanted - filters)
            for topic in due.values():
                if not topic.has_echoed:
                    topic.heard_from_s = min(topic.heard_from_s, self._loop.time())
            if all(topic.has_echoed or topic.heard_from_s < math.inf for topic in self._topics.values()):
                self.is_listening.set()
            await client.stop_listening(filters - wanted)
            filters = wanted.difference(refused)
            await self._changed.wait()

    async def count_rounds(self) -> None:
        while self._topics:
            for _ in range(TICKS_A_ROUND):
                await asyncio.sleep(TICK_S)
                self._tick()
            for topic in self._topics.values():
                topic.has_echoed = False
            self._changed.set()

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
