"""The daemon's three connections to its broker, made again whenever they are lost.

One carries commands, replies and `status`, and waits for no other. Under it, `records` carries records, events and
retained state, and `bulk` carries history and hears the echoes that prove delivery. Those two come and go together.
"""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Collection, Coroutine, Iterable, Mapping
from contextlib import suppress
from functools import partial
from itertools import product

import aiomqtt

from bms_daemon.core.records import Report
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.backfill import Backfill
from bms_daemon.mqtt.client import BrokerError, connected
from bms_daemon.mqtt.delivery import Delivery
from bms_daemon.mqtt.inbox import CommandHandler, Handler, Inbox
from bms_daemon.mqtt.outbox import Outbox, Work
from bms_daemon.mqtt.packets import Will
from bms_daemon.mqtt.settings import MqttSettings
from bms_daemon.mqtt.topics import OFFLINE, ONLINE, ChannelLeaf, channel_topic, rig_topic
from bms_drivers.broker import TIMEOUT_S, BrokerClient, handing_to
from bms_drivers.tasks import cancel_tasks

FIRST_RETRY_S = 0.1
LAST_RETRY_S = 2.0
GOODBYE_S = 3.0
# A broker drops a client that it has not heard for 1.5 times this. `records` has the will too, and 5 s.
COMMANDS_KEEPALIVE_S = 20  # so that a stop is still heard while the uplink stalls
BULK_KEEPALIVE_S = 60  # a history takes 15 s at 8 kB/s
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
        self._report = report
        self._connector = settings.connector()
        self._backfill = Backfill(rig, journal, self.outbox, self._delivery, settings.backfill_per_s)
        self._inbox = Inbox(self.outbox)
        self._status_topic, self._command_filter = rig_topic(rig, "status"), channel_topic(rig, "+", "command")
        self._connected = False  # all three
        self._is_current = False  # the broker has this connection's retained state
        self._leaving = False
        self._status: str | None = None  # as last said
        self._saying_status = Work()
        self._refused: set[str] = set()
        self._last_problem: str | None = None
        self._check_delivery_of(channels)

    def route(self, commands: Mapping[str, CommandHandler]) -> None:
        """Give a handler for each channel's name, in place of those before."""
        self._inbox.commands = {channel_topic(self._rig, name, "command"): each for name, each in commands.items()}

    async def expect(self, channels: Collection[str]) -> None:
        """Call it before a channel that the rig did not start with publishes anything."""
        self._check_delivery_of(channels)
        if self._connected:
            await _at_most(TIMEOUT_S, self._delivery.is_listening.wait())

    def _check_delivery_of(self, channels: Collection[str]) -> None:
        if self._settings.check_delivery and not self._settings.embedded:  # that one has no ACL
            for name, leaf in product(channels, JOURNALLED_LEAVES):
                self._delivery.check(channel_topic(self._rig, name, leaf), channel_topic(self._rig, "+", leaf))

    async def run(self, others: Mapping[str, Handler]) -> None:
        """`others` has a handler for each topic beside the commands."""
        self._inbox.others = {**others, self._status_topic: self._correct_status}
        await self._keep_up(self._serve_commands)

    async def say_goodbye(self) -> None:
        """A clean disconnect fires no will, so `offline` is sent by hand, after the last records."""
        if self._last_problem is None:
            await _at_most(GOODBYE_S, self.outbox.drain())
        self._leaving = True
        self._update_status()
        if self._connected:
            await _at_most(1, self._saying_status.is_done.wait())

    async def _keep_up(self, serve: Callable[[], Coroutine[None, None, None]]) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            started_s = asyncio.get_running_loop().time()
            # A task of its own: a TaskGroup that fails while it is cancelled swallows the cancellation.
            attempt = asyncio.create_task(serve())
            try:
                await asyncio.wait([attempt])
            finally:
                await cancel_tasks([attempt])
                await asyncio.gather(attempt, return_exceptions=True)
            try:
                attempt.result()
            except* (BrokerError, aiomqtt.MqttError, TimeoutError) as errors:
                self._note_failure(errors)
            lasted = asyncio.get_running_loop().time() - started_s > LAST_RETRY_S
            retry_s = FIRST_RETRY_S if lasted else min(2 * retry_s, LAST_RETRY_S)
            await asyncio.sleep(retry_s)

    async def _serve_commands(self) -> None:
        will = aiomqtt.Will(self._status_topic, OFFLINE, qos=1, retain=True)
        # No call has a time-out, as that would end a connection that still hears.
        client = self._connector.client(
            will, self._identifier, handing_to(self._inbox.receive), COMMANDS_KEEPALIVE_S, timeout_s=math.inf
        )
        async with client, asyncio.TaskGroup() as tasks:
            tasks.create_task(client.watch())
            tasks.create_task(self._say_status(client))
            tasks.create_task(self.outbox.serve_replies(client))
            # At QoS 0 a broker does not hold a stop back until the commands before it are acknowledged.
            refused = await self._subscribe(client, [self._command_filter, *self._inbox.others])
            tasks.create_task(self._inbox.serve(client, self._subscribe))
            tasks.create_task(self._keep_up(self._serve_records))  # which leads to `online`, so no command is missed
            while refused:
                await asyncio.sleep(TIMEOUT_S)
                refused = await self._subscribe(client, refused)
                self._update_status()

    async def _serve_records(self) -> None:
        bulk = self._connector.client(
            None, f"{self._identifier}-bulk", handing_to(self._delivery.hear), BULK_KEEPALIVE_S, timeout_s=math.inf
        )
        records = connected(self._connector, f"{self._identifier}-records", Will(self._status_topic, OFFLINE))
        async with bulk, records as client, asyncio.TaskGroup() as tasks:
            tasks.create_task(bulk.watch())
            tasks.create_task(client.watch())
            tasks.create_task(self._delivery.listen(bulk, self._subscribe))
            await self._delivery.is_listening.wait()
            log.info("connected to the broker at %s", self._connector.address)
            if self._last_problem is not None:
                # Subscribers may be slower to come back than we are, so these first records are sent again later.
                self._delivery.trusted_from_s = asyncio.get_running_loop().time() + self._settings.backfill_delay_s
            self._connected, self._last_problem = True, None
            tasks.create_task(self.outbox.serve(client, partial(self._set_current, True)))
            tasks.create_task(self.outbox.serve_bulky(bulk))
            tasks.create_task(self._delivery.count_rounds())
            tasks.create_task(self._backfill.serve(client))

    async def _subscribe(self, client: BrokerClient, filters: Iterable[str]) -> list[str]:
        refused = await client.listen(asked := set(filters))
        if new := [each for each in refused if each not in self._refused]:
            deaf = " No command is heard over MQTT, not even a stop." if self._command_filter in new else ""
            self._report(
                "subscription_refused",
                f"The broker refuses a subscription to {', '.join(new[:4])}.{deaf} Let this login subscribe in the "
                "broker's ACL. If it is meant only to write, set mqtt.check_delivery = false.",
            )
        self._refused = (self._refused - asked).union(refused)
        return refused

    def _note_failure(self, error: BaseException) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        self.disconnects += self._connected
        self._connected = False
        self._set_current(False)
        self._delivery.lose_connection()
        problem = str(error) or "no answer"
        if problem != self._last_problem:
            log.warning("no broker at %s (%s); records wait in the journal", self._connector.address, problem)
        self._last_problem = problem

    def _set_current(self, is_current: bool) -> None:
        self._is_current = is_current
        self._update_status()

    def _update_status(self) -> None:
        # A login that is declared to only write can never hear, and would else never be live.
        is_deaf = self._command_filter in self._refused and self._settings.check_delivery
        status = ONLINE if self._is_current and not is_deaf and not self._leaving else OFFLINE
        if status != self._status:
            self._status = status
            self._saying_status.add()

    async def _say_status(self, client: BrokerClient) -> None:
        while True:
            await self._saying_status.is_due.wait()
            self._saying_status.is_due.clear()
            await client.publish(self._status_topic, self._status, qos=1, retain=True)
            if not self._saying_status.is_due.is_set():
                self._saying_status.is_done.set()

    def _correct_status(self, payload: bytes, retained: bool) -> None:
        # An earlier connection's will can fire after this one has said `online`, and so can a duplicate rig's goodbye.
        if payload == OFFLINE.encode() and not retained and self._status == ONLINE:
            self._status = OFFLINE
            self.outbox.retain_all_again()


async def _at_most(duration_s: float, waiting: Awaitable[object]) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(duration_s):
            await waiting
