"""The daemon's connection to its broker, made again whenever it is lost."""

import asyncio
import logging
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from itertools import product

from bms_daemon.core.records import Report
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.backfill import Backfill
from bms_daemon.mqtt.client import BrokerError, Client, connected
from bms_daemon.mqtt.delivery import Delivery
from bms_daemon.mqtt.inbox import Handler, Inbox
from bms_daemon.mqtt.outbox import Outbox
from bms_daemon.mqtt.packets import Message, Will
from bms_daemon.mqtt.settings import MqttSettings
from bms_daemon.mqtt.topics import OFFLINE, ONLINE, ChannelLeaf, channel_topic, rig_topic
from bms_drivers.broker import MAX_QUEUED_MESSAGES

FIRST_RETRY_S = 0.1
LAST_RETRY_S = 2.0
GOODBYE_S = 3.0
JOURNALLED_LEAVES: tuple[ChannelLeaf, ...] = ("state", "backfill", "event")

log = logging.getLogger(__name__)


class Connection:
    def __init__(
        self, rig: str, channels: Collection[str], boot: str, settings: MqttSettings, journal: Journal, report: Report
    ) -> None:
        self._delivery = Delivery(journal, report)
        self.outbox = Outbox(journal, self._delivery)
        self.disconnects = 0
        self._rig = rig
        self._identifier = f"bms-{rig}-{boot}"
        self._settings = settings
        self._connector = settings.connector()
        self._backfill = Backfill(rig, journal, self.outbox, self._delivery, settings.backfill_per_s)
        self._status_topic = rig_topic(rig, "status")
        self._connected = False
        self._leaving = False
        self._last_problem: str | None = None
        self.outbox.retain(self._status_topic, ONLINE.encode())
        self._inbox = Inbox(channel_topic(rig, "+", "command"))
        self._client: Client | None = None
        self._check_delivery_of(channels)

    def route(self, commands: Mapping[str, Handler]) -> None:
        """Give a handler for each channel's name, in place of those before."""
        self._inbox.commands = {channel_topic(self._rig, name, "command"): each for name, each in commands.items()}

    async def expect(self, channels: Collection[str]) -> None:
        """Call it before a channel that the rig did not start with publishes anything."""
        self._check_delivery_of(channels)
        if self._client and channels:
            with suppress(BrokerError, TimeoutError):  # the next connection listens by itself
                await self._delivery.listen(self._client)

    def _check_delivery_of(self, channels: Collection[str]) -> None:
        if self._settings.check_delivery and not self._settings.embedded:  # that one has no ACL
            for name, leaf in product(channels, JOURNALLED_LEAVES):
                self._delivery.check(channel_topic(self._rig, name, leaf))

    async def run(self, others: Mapping[str, Handler]) -> None:
        """`others` has a handler for each topic beside the commands."""
        self._inbox.others = {**others, self._status_topic: self._correct_status}
        retry_s = FIRST_RETRY_S
        while True:
            started_s = asyncio.get_running_loop().time()
            try:
                await self._serve_one_connection()
            except* (BrokerError, TimeoutError) as errors:
                self._note_failure(errors)
            lasted = asyncio.get_running_loop().time() - started_s > LAST_RETRY_S
            retry_s = FIRST_RETRY_S if lasted else min(2 * retry_s, LAST_RETRY_S)
            await asyncio.sleep(retry_s)

    async def _serve_one_connection(self) -> None:
        messages: asyncio.Queue[Message] = asyncio.Queue(MAX_QUEUED_MESSAGES)
        will, receive = Will(self._status_topic, OFFLINE), partial(self._receive, messages)
        async with connected(self._connector, self._identifier, will, receive) as client, asyncio.TaskGroup() as tasks:
            tasks.create_task(client.watch())
            await self._inbox.subscribe(client)  # before `online`, so that no command sent after it is missed
            self._client = client
            await self._delivery.listen(client)
            log.info("connected to the broker at %s", self._connector.address)
            if self._last_problem is not None:
                # Subscribers may be slower to come back than we are, so these first records are sent again later.
                self._delivery.trusted_from_s = asyncio.get_running_loop().time() + self._settings.backfill_delay_s
            self._connected, self._last_problem = True, None
            tasks.create_task(self._inbox.serve(client, messages))
            tasks.create_task(self.outbox.serve(client))
            tasks.create_task(self._delivery.serve(client))
            tasks.create_task(self._backfill.serve(client))

    def _receive(self, messages: asyncio.Queue[Message], message: Message) -> None:
        if message.topic in self._delivery.checked_topics:
            self._delivery.hear(message)
        elif not messages.full():
            messages.put_nowait(message)

    def _note_failure(self, error: BaseException) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        if self._connected:
            self._connected = False
            self.disconnects += 1
        self._client = None
        self._delivery.lose_connection()
        problem = str(error) or "no answer"
        if problem != self._last_problem:
            log.warning("no broker at %s (%s); records wait in the journal", self._connector.address, problem)
        self._last_problem = problem

    def _correct_status(self, payload: bytes, retained: bool) -> None:
        # The will of an earlier connection can fire after this one has said `online`, and so can a namesake's goodbye.
        if payload == OFFLINE.encode() and not retained and not self._leaving:
            self.outbox.retain_all_again()

    async def say_goodbye(self) -> None:
        """A clean disconnect fires no will, so `offline` is sent by hand, after the last records."""
        self._leaving = True
        if self._last_problem is None:
            with suppress(TimeoutError):
                async with asyncio.timeout(GOODBYE_S):
                    await self.outbox.drain()
        self.outbox.retain(self._status_topic, OFFLINE.encode())
        if self._connected:
            with suppress(TimeoutError):
                async with asyncio.timeout(1):
                    await self.outbox.drain()
