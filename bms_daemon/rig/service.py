"""The daemon itself: starts a rig's parts in order, and stops them with every output off."""

import asyncio
import logging
import secrets
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from importlib import import_module
from typing import Any, Self

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import Event, Record
from bms_daemon.journal.journal import Journal
from bms_daemon.journal.lock import claim_folder
from bms_daemon.journal.simulated import refuse_simulated
from bms_daemon.mqtt.payloads import ChannelInfo, Reply
from bms_daemon.rig.alerts.recipients import open_recipients
from bms_daemon.rig.alerts.sender import AlertSender
from bms_daemon.rig.broker_link import BrokerLink
from bms_daemon.rig.channels.announcer import Listener
from bms_daemon.rig.channels.channel_maker import ChannelMaker
from bms_daemon.rig.channels.channel_set import ChannelSet
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.control.local_requests import LocalRequests
from bms_daemon.rig.control.local_socket import serve_socket
from bms_daemon.rig.device_opener import DeviceOpener, OpenDevice
from bms_daemon.rig.history_keeper import HistoryKeeper
from bms_daemon.rig.plan import list_outputs, plan_channels
from bms_daemon.rig.protection.guard.cover import GuardCover
from bms_daemon.rig.protection.guard.link import Guard
from bms_daemon.rig.protection.interlock_file import InterlockFile
from bms_daemon.rig.protection.outputs import saved_outputs
from bms_daemon.rig.reloading.changes import Changes
from bms_daemon.rig.reloading.reloader import Reloader
from bms_daemon.rig.reloading.requests import Reloads
from bms_daemon.rig.reloading.sources import Sources, read_sources
from bms_daemon.rig.stopping import take_stops
from bms_daemon.rig.tasks import Tasks
from bms_drivers import InputError, registry

log = logging.getLogger(__name__)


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
        guard: Guard | None = None,
        use_socket: bool = False,
    ) -> None:
        self._first_config = config
        self.boot = secrets.token_hex(6)
        self._clock = clock or Clock()
        self._simulated = simulated
        self._use_broker = use_broker
        self._listener = listener
        self._history: HistoryKeeper | None = None
        self._open_device = open_device
        self._use_socket = use_socket
        self._working = Tasks(self._fail)  # all that can touch an instrument
        self._supporting = Tasks(self._fail)  # what runs until the outputs are off
        self._running = ChannelSet(self._clock, self._working)
        self._channels = self._running.channels
        self._guard = GuardCover(guard, self._clock, self._supporting, self._running.report_to_driven)
        self._alerts = AlertSender(config.rig, Tasks(self._fail), is_silent=simulated)  # a rehearsal wakes nobody
        self._reloads = Reloads(self._running, self._working)
        self._failure: BaseException | None = None
        self._failed = asyncio.Event()
        self._stack = AsyncExitStack()

    @property
    def config(self) -> RigConfig:
        """As of the last reload."""
        return self._reloads.config or self._first_config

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
        if channel not in self._running.dispatchers:
            raise InputError(f"there is no channel {channel!r}. Give one of {', '.join(self._running.dispatchers)}.")
        return await self._running.dispatchers[channel].obey({"id": secrets.token_hex(6), **command})

    async def reload(self, config: RigConfig | None = None) -> Changes:
        """Add, change and remove channels to match `config`, which by default is the rig's own file, read again.

        Raises `InputError` or `RunError`, with nothing changed, if it is refused. Reloads take turns, and one that has
        been asked for runs to its end even if the caller is cancelled.
        """
        return await self._reloads.ask(config)

    def longest_poll_s(self) -> float:
        """For how long the oldest unfinished poll has been under way."""
        now_s = self._clock.monotonic_s()
        since_s = [channel.poller.busy_since_s for channel in self._channels.values()]
        return now_s - min((moment_s for moment_s in since_s if moment_s is not None), default=now_s)

    async def _start(self) -> None:
        config, stack, running, report = self.config, self._stack, self._running, self._running.report_to_all
        stack.push_async_callback(self._alerts.close)
        if config.alerts and not self._simulated:
            self._alerts.use(config.alerts, open_recipients(config.alerts, config.path))
        journal = Journal(config.state_dir, config.journal, report, track_delivery=self._use_broker)
        broker = BrokerLink(config, self.boot, self._clock, journal, report, self._fail) if self._use_broker else None
        interlock_file, outbox = InterlockFile(config.state_dir), broker.outbox if broker else None
        self._history = HistoryKeeper(config, self.boot, journal, outbox) if outbox else None
        maker = ChannelMaker(
            config, self.boot, self._clock, journal, outbox, interlock_file, self._hear, self._simulated
        )
        opener = DeviceOpener(config, self._open_device, self._clock.for_any_thread(), self._guard.takeover)
        sources = self._build_channels(maker, opener)
        if not self._simulated and any(each.device.profile != "simulator" for each in config.channels.values()):
            refuse_simulated(config.state_dir)
        # Before any output is touched: it may be another daemon's.
        stack.enter_context(claim_folder(config.state_dir))
        if broker:
            await broker.require_no_other_daemon()
        links = await stack.enter_async_context(AsyncExitStack())
        stack.push_async_callback(self._stop_support, interlock_file)
        stack.push_async_callback(running.stop)
        running.switch_off_first(config.channels)

        links.push_async_callback(_finish_journal, journal, Tasks(self._fail).spawn(journal.run()))
        await maker.read_past()
        memories = await maker.claim_memories(config, config.channels)
        self._supporting.spawn(interlock_file.run())
        if self._use_socket:
            requests = LocalRequests(config, running, self.reload)
            await links.enter_async_context(serve_socket(config.state_dir, requests.answer))
        if broker:
            broker.clear_retained(maker.former_channels)
            await broker.connect(running.channels, running.dispatchers, links)
            self._working.spawn(broker.report_health())
        if self._history:
            await links.enter_async_context(self._history.running())
        maker.stopped = await asyncio.to_thread(take_stops, config.state_dir)
        await self._warn_of_outputs_left_on()
        await self._prepare_filter_and_guard()
        for name, channel in running.channels.items():
            await maker.restore(channel, memories.get(name))
        for name, controller in running.driven().items():
            self._guard.cover(name, controller.interlock)
        self._guard.watch()
        running.start_chambers(config.chambers)
        for name in config.channels:
            running.start(name, maker.save_memories)
        self._reloads.begin(
            Reloader(
                config, sources, opener, running, maker, self._guard, broker, self._history, self._alerts, self._clock
            )
        )

    def _build_channels(self, maker: ChannelMaker, opener: DeviceOpener) -> Sources:
        plans = plan_channels(self.config)
        sources = read_sources(self.config, plans)
        devices = [opener.open_channel(plan.name) for plan in plans]
        for name in self.config.chambers:
            self._running.add_chamber(name, opener.open_chamber(name))
        for plan, device in zip(plans, devices, strict=True):
            self._running.add(maker.make(plan, device))
        return sources

    async def _warn_of_outputs_left_on(self) -> None:
        for output in await asyncio.to_thread(saved_outputs, self.config.state_dir):
            if not (output.channel in self._channels and self._channels[output.channel].controller):
                log.warning(
                    "%s: the last daemon was killed, and this one does not control it. See that its output is off.",
                    output.channel,
                )

    async def _prepare_filter_and_guard(self) -> None:
        """Side by side, as each takes a while."""
        jobs = [asyncio.to_thread(lambda: import_module("bms_daemon.estimation").warm_up())]
        if self._running.driven():
            jobs.append(self._guard.start(await asyncio.to_thread(list_outputs, self.config)))
        for outcome in await asyncio.gather(*jobs, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome

    async def _stop_support(self, interlock_file: InterlockFile) -> None:
        await self._supporting.cancel()
        await interlock_file.close()
        await self._guard.close(self._running.all_are_off)

    def _fail(self, error: BaseException) -> None:
        if not self._failed.is_set():
            self._failure = error
            self._failed.set()
            self._running.withdraw_all()  # the caller may be busy elsewhere, and nothing watches the limits any more

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _hear(self, channel: str, payload: Record | Event | ChannelInfo) -> None:
        if self._history:
            self._history.hear(channel, payload)
        if isinstance(payload, Event):
            self._alerts.hear(channel, payload)
        if self._listener:
            self._listener(channel, payload)


async def _finish_journal(journal: Journal, writer: asyncio.Task[None]) -> None:
    journal.close()
    await asyncio.wait([writer])
