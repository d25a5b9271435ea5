"""A rig on its broker: commands in, health out, and its name kept to itself."""

import asyncio
import shutil
from collections.abc import Callable, Collection, Mapping
from contextlib import AsyncExitStack, suppress
from itertools import product

from bms_daemon.core.records import Report
from bms_daemon.journal.journal import Journal
from bms_daemon.mqtt.connection import Connection
from bms_daemon.mqtt.discovery import birth_topic
from bms_daemon.mqtt.duplicate_rig import HEALTH_PERIOD_S, duplicate_in, name_taken, refuse_taken_name
from bms_daemon.mqtt.embedded import embedded_broker, require_free
from bms_daemon.mqtt.inbox import Handler
from bms_daemon.mqtt.payloads import Health
from bms_daemon.mqtt.topics import HISTORY_LEAVES, ONLINE, channel_topic, rig_topic
from bms_daemon.rig.channel.channel import Channel
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config.tables import RigConfig
from bms_daemon.rig.links.commands import CommandQueue
from bms_daemon.rig.tasks import Tasks


class BrokerLink:
    def __init__(
        self,
        config: RigConfig,
        boot: str,
        clock: Clock,
        journal: Journal,
        report: Report,
        fail: Callable[[BaseException], None],
    ) -> None:
        self._connection = Connection(config.rig, config.channels, boot, config.mqtt, journal, report)
        self.outbox, self.expect = self._connection.outbox, self._connection.expect
        self._config = config
        self._boot = boot
        self._clock = clock
        self._journal = journal
        self._report = report
        self._fail = fail
        self._started_s = clock.monotonic_s()
        self._channels: Mapping[str, Channel] = {}
        self._duplicate_boot: str | None = None

    async def require_no_other_daemon(self) -> None:
        if self._config.mqtt.embedded:
            require_free(self._config.mqtt.port)
        else:
            await refuse_taken_name(self._config.rig, self._boot, self._config.mqtt)

    async def connect(self, channels: Mapping[str, Channel], stack: AsyncExitStack) -> None:
        config, self._channels, tasks = self._config, channels, Tasks(self._fail)
        if config.mqtt.embedded:
            await stack.enter_async_context(embedded_broker(config.mqtt.port))
        others: dict[str, Handler] = {rig_topic(config.rig, "health"): self._hear_health}
        if config.home_assistant:
            others[birth_topic(config.home_assistant)] = self._greet_home_assistant
        tasks.spawn(self._connection.run(others))
        stack.push_async_callback(tasks.cancel)
        stack.push_async_callback(self._connection.say_goodbye)

    def clear_retained(self, channels: Collection[str]) -> None:
        """An `online` that an earlier daemon left would pass for live under this one's `status`."""
        for name, leaf in product(channels, ("availability", "info", *HISTORY_LEAVES)):
            self.outbox.retain(channel_topic(self._config.rig, name, leaf), b"")

    def route(self, queues: Mapping[str, CommandQueue]) -> None:
        self._connection.route({name: each.receive for name, each in queues.items()})

    async def report_health(self) -> None:
        journal = self._journal
        while True:
            disk_free_bytes = None
            with suppress(OSError):
                disk_free_bytes = (await asyncio.to_thread(shutil.disk_usage, self._config.state_dir)).free
            health = Health(
                boot=self._boot,
                time_unix_s=self._clock.unix_s(),
                uptime_s=self._clock.monotonic_s() - self._started_s,
                backlog=journal.backlog,
                journal_ok=journal.ok,
                journal_bytes=journal.used_bytes,
                disk_free_bytes=disk_free_bytes,
                unjournalled=journal.dropped,
                broker_disconnects=self._connection.disconnects,
                channels={name: channel.health() for name, channel in self._channels.items()},
            )
            self.outbox.send(rig_topic(self._config.rig, "health"), health.to_json())
            await self._clock.sleep(HEALTH_PERIOD_S)

    def _hear_health(self, payload: bytes, retained: bool) -> None:
        """Two daemons can meet late, if the broker was down at a start. Then the newer one leaves."""
        duplicate = duplicate_in(payload, retained, self._boot)
        if duplicate is None:
            return
        if duplicate.is_older_than(self._boot, self._clock.monotonic_s() - self._started_s):
            self._fail(name_taken(self._config.rig, self._config.mqtt))
        elif duplicate.boot != self._duplicate_boot:
            self._duplicate_boot = duplicate.boot
            self._report("rig_name_taken", "A second daemon has joined the broker under this rig's name. Stop it.")

    def _greet_home_assistant(self, payload: bytes, retained: bool) -> None:
        if payload == ONLINE.encode() and not retained:
            for channel in self._channels.values():
                channel.publisher.discovery()
