"""The daemon itself: starts a rig's parts in order, and stops them with every output off."""

import asyncio
import secrets
import shutil
from collections.abc import Coroutine, Mapping
from contextlib import AsyncExitStack, suppress
from importlib import import_module
from typing import Any, Self

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import EventKind
from bms_daemon.journal.journal import Journal
from bms_daemon.journal.lock import claim_folder
from bms_daemon.mqtt.connection import Connection
from bms_daemon.mqtt.discovery import birth_topic
from bms_daemon.mqtt.embedded import embedded_broker
from bms_daemon.mqtt.payloads import Health, Reply
from bms_daemon.mqtt.topics import ONLINE, rig_topic
from bms_daemon.rig.announcer import Announcer, Listener
from bms_daemon.rig.channel import Channel
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.control.dispatch import Dispatcher
from bms_daemon.rig.plan import DeviceOpener, OpenDevice, plan_channels
from bms_daemon.rig.protection.output import still_on_warning, switch_off_at_last
from bms_drivers import InputError, registry
from bms_drivers.tasks import cancel_tasks

HEALTH_PERIOD_S = 2.0


class Rig:
    """`async with Rig(config) as rig` runs the service for the length of the block."""

    def __init__(
        self,
        config: RigConfig,
        *,
        clock: Clock | None = None,
        simulated: bool = False,
        use_broker: bool = True,
        listener: Listener | None = None,
        open_device: OpenDevice = registry.open_device,
    ) -> None:
        self.config = config
        self.boot = secrets.token_hex(6)
        self._clock = clock or Clock()
        self._simulated = simulated
        self._use_broker = use_broker
        self._listener = listener
        self._open_device = open_device
        self._channels: dict[str, Channel] = {}
        self._dispatchers: dict[str, Dispatcher] = {}
        self._working: list[asyncio.Task[None]] = []  # all that can touch an instrument
        self._failure: BaseException | None = None
        self._failed = asyncio.Event()
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        try:
            await self._start()
        except BaseException:
            with suppress(RunError):  # why it did not start matters more, and the rest is logged as events
                await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        """Runs to its end even if the caller is cancelled meanwhile."""
        stopping = asyncio.create_task(self._stack.aclose(), name="stop")
        while not stopping.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([stopping])
        stopping.result()
        self._raise_failure()

    async def wait(self, duration_s: float | None = None) -> None:
        """Let the service run, for ever by default. Raises as soon as a part of it fails."""
        waits: list[asyncio.Task[Any]] = [asyncio.create_task(self._failed.wait())]
        if duration_s is not None:
            waits.append(asyncio.create_task(self._clock.sleep(duration_s)))
        try:
            await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in waits:
                task.cancel()
        self._raise_failure()

    async def command(self, channel: str, command: Mapping[str, Any]) -> Reply:
        """As over MQTT, but the `id` may be left out."""
        if channel not in self._dispatchers:
            raise InputError(f"there is no channel {channel!r}. Give one of {', '.join(self._dispatchers)}.")
        return await self._dispatchers[channel].obey({"id": secrets.token_hex(6), **command})

    def longest_poll_s(self) -> float:
        """For how long the oldest unfinished poll has been under way."""
        now_s = self._clock.monotonic_s()
        since_s = [channel.poller.busy_since_s for channel in self._channels.values()]
        return now_s - min((moment_s for moment_s in since_s if moment_s is not None), default=now_s)

    async def _start(self) -> None:
        config, stack = self.config, self._stack
        journal = Journal(config.state_dir, config.journal, self._report_to_all, track_delivery=self._use_broker)
        connection = Connection(config.rig, self.boot, config.mqtt, journal) if self._use_broker else None
        self._build_channels(journal, connection)
        # Before any output is touched: it may be another daemon's.
        stack.enter_context(claim_folder(config.state_dir))
        links = await stack.enter_async_context(AsyncExitStack())
        stack.push_async_callback(self._stop_channels)
        for channel in self._channels.values():
            if channel.controller:
                self._working.append(self._spawn(channel.controller.guard.keep_off_when_asked()))

        links.push_async_callback(_finish_journal, journal, self._spawn(journal.run()))
        states = await journal.read_states()
        if connection:
            await self._connect(connection, links)
        await asyncio.to_thread(lambda: import_module("bms_daemon.estimation").warm_up())
        for name, channel in self._channels.items():
            channel.restore(states.get(name) if states else None, journal_was_read=states is not None)
        for name, channel in self._channels.items():
            jobs = channel.watch_for_silence(), channel.poll(), self._dispatchers[name].run()
            self._working += map(self._spawn, jobs)
        if connection:
            self._working.append(self._spawn(self._report_health(journal, connection)))

    def _build_channels(self, journal: Journal, connection: Connection | None) -> None:
        opener = DeviceOpener(self.config, self._open_device, self._clock.monotonic_s)
        outbox = connection.outbox if connection else None
        for plan in plan_channels(self.config):
            announcer = Announcer(self.config, plan, self.boot, self._clock, journal, outbox, self._listener)
            simulated = self._simulated or plan.config.device.profile == "simulator"
            channel = Channel(plan, opener.open_channel(plan.name), self._clock, journal, announcer, simulated)
            self._channels[plan.name], self._dispatchers[plan.name] = channel, Dispatcher(channel)

    async def _connect(self, connection: Connection, links: AsyncExitStack) -> None:
        if self.config.mqtt.embedded:
            await links.enter_async_context(embedded_broker(self.config.mqtt.port))
        commands = {name: dispatcher.receive for name, dispatcher in self._dispatchers.items()}
        home_assistant = self.config.home_assistant
        others = {birth_topic(home_assistant): self._greet_home_assistant} if home_assistant else {}
        links.push_async_callback(cancel_tasks, [self._spawn(connection.run(commands, others))])
        links.push_async_callback(connection.say_goodbye)

    async def _stop_channels(self) -> None:
        await cancel_tasks(self._working)
        problems = await asyncio.gather(*map(self._stop_channel, self._channels.values()))
        # Only now, as channels may share a link.
        await asyncio.gather(*(channel.device.close() for channel in self._channels.values()))
        if any(problems):
            raise RunError("\n".join(filter(None, problems)))

    async def _stop_channel(self, channel: Channel) -> str | None:
        """Returns a warning if the output may still be on."""
        channel.announcer.availability(False)
        if channel.controller is None or channel.device.output is None:
            return None
        channel.controller.halt()
        may_be_on = channel.controller.guard.may_be_on
        problem = await switch_off_at_last(channel.device.output, insist=may_be_on)
        if problem and may_be_on:
            channel.announcer.event("output_off_failed", f"The output may still be on: {problem}.")
            return still_on_warning(channel.plan.name, problem)
        if may_be_on:
            channel.announcer.event("output_off", "The output is off.")
        return None

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        task.add_done_callback(self._note_end)
        return task

    def _note_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and not self._failed.is_set():
            self._failure = error
            self._failed.set()
            # The caller may be busy elsewhere, and nothing watches the limits any more.
            for channel in self._channels.values():
                if channel.controller:
                    channel.controller.halt()

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _report_to_all(self, kind: EventKind, message: str) -> None:
        for channel in self._channels.values():
            channel.announcer.event(kind, message)

    def _greet_home_assistant(self, payload: bytes, retained: bool) -> None:
        if payload == ONLINE.encode() and not retained:
            for channel in self._channels.values():
                channel.announcer.discovery()

    async def _report_health(self, journal: Journal, connection: Connection) -> None:
        started_s = self._clock.monotonic_s()
        while True:
            disk_free_bytes = None
            with suppress(OSError):
                disk_free_bytes = (await asyncio.to_thread(shutil.disk_usage, self.config.state_dir)).free
            health = Health(
                boot=self.boot,
                time_unix_s=self._clock.unix_s(),
                uptime_s=self._clock.monotonic_s() - started_s,
                backlog=journal.backlog,
                journal_ok=journal.ok,
                journal_bytes=journal.used_bytes,
                disk_free_bytes=disk_free_bytes,
                unjournalled=journal.dropped,
                broker_disconnects=connection.disconnects,
                channels={name: channel.health() for name, channel in self._channels.items()},
            )
            connection.outbox.send(rig_topic(self.config.rig, "health"), health.to_json())
            await self._clock.sleep(HEALTH_PERIOD_S)


async def _finish_journal(journal: Journal, writer: asyncio.Task[None]) -> None:
    journal.close()
    await asyncio.wait([writer])
