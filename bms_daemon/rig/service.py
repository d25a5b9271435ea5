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
from bms_daemon.mqtt.outbox import Outbox
from bms_daemon.mqtt.payloads import ChannelInfo, Reply
from bms_daemon.rig.alerts.digest import Digest, sending
from bms_daemon.rig.alerts.recipients import open_recipients
from bms_daemon.rig.announcer import Announcer, Listener
from bms_daemon.rig.broker_link import BrokerLink
from bms_daemon.rig.channel import Channel
from bms_daemon.rig.channel_set import ChannelSet
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.control.local_requests import LocalRequests
from bms_daemon.rig.control.local_socket import serve_socket
from bms_daemon.rig.history_keeper import HistoryKeeper
from bms_daemon.rig.plan import DeviceOpener, OpenDevice, list_outputs, plan_channels
from bms_daemon.rig.protection.guard.link import Guard
from bms_daemon.rig.protection.interlock_file import InterlockFile
from bms_daemon.rig.protection.outputs import forget_outputs, saved_outputs
from bms_daemon.rig.protection.past import read_memories
from bms_daemon.rig.stopping import take_stops
from bms_daemon.rig.tasks import Tasks
from bms_drivers import InputError, registry
from bms_drivers.settings import Takeover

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
        self.config = config
        self.boot = secrets.token_hex(6)
        self._clock = clock or Clock()
        self._simulated = simulated
        self._use_broker = use_broker
        self._listener = listener
        self._digests: list[Digest] = []
        self._history: HistoryKeeper | None = None
        self._open_device = open_device
        self._guard = guard
        self._use_socket = use_socket
        self._working = Tasks(self._fail)  # all that can touch an instrument
        self._supporting = Tasks(self._fail)  # what runs until the outputs are off
        self._running = ChannelSet(self._clock, self._working)
        self._channels = self._running.channels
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
        if channel not in self._running.dispatchers:
            raise InputError(f"there is no channel {channel!r}. Give one of {', '.join(self._running.dispatchers)}.")
        return await self._running.dispatchers[channel].obey({"id": secrets.token_hex(6), **command})

    def longest_poll_s(self) -> float:
        """For how long the oldest unfinished poll has been under way."""
        now_s = self._clock.monotonic_s()
        since_s = [channel.poller.busy_since_s for channel in self._channels.values()]
        return now_s - min((moment_s for moment_s in since_s if moment_s is not None), default=now_s)

    async def _start(self) -> None:
        config, stack, running, report = self.config, self._stack, self._running, self._running.report_to_all
        if config.alerts and not self._simulated:  # a rehearsal on the bench wakes nobody
            recipients = open_recipients(config.alerts, config.path)
            self._digests = [Digest(config.rig, config.alerts, recipient) for recipient in recipients]
            await stack.enter_async_context(sending(self._digests, Tasks(self._fail)))
        journal = Journal(config.state_dir, config.journal, report, track_delivery=self._use_broker)
        broker = BrokerLink(config, self.boot, self._clock, journal, report, self._fail) if self._use_broker else None
        self._history = HistoryKeeper(config, self.boot, journal, broker.outbox) if broker else None
        self._build_channels(journal, broker.outbox if broker else None)
        if not running.driven():
            self._guard = None
        if not self._simulated:
            refuse_simulated(config.state_dir)
        # Before any output is touched: it may be another daemon's.
        stack.enter_context(claim_folder(config.state_dir))
        if broker:
            await broker.require_no_other_daemon()
        links = await stack.enter_async_context(AsyncExitStack())
        interlock_file = InterlockFile(config.state_dir)
        stack.push_async_callback(self._stop_support, interlock_file)
        stack.push_async_callback(running.stop)
        running.switch_off_first(config.channels)

        links.push_async_callback(_finish_journal, journal, Tasks(self._fail).spawn(journal.run()))
        states = await journal.read_states()
        memories = await read_memories(config, states, interlock_file)
        self._supporting.spawn(interlock_file.run())
        if self._use_socket:
            await links.enter_async_context(
                serve_socket(config.state_dir, LocalRequests(config, self._channels).answer)
            )
        if broker:
            await broker.connect(
                self._channels, {name: each.receive for name, each in running.dispatchers.items()}, links
            )
            self._working.spawn(broker.report_health())
        if self._history:
            await links.enter_async_context(self._history.running())
        abandoned = await asyncio.to_thread(take_stops, config.state_dir)
        await self._warn_of_outputs_left_on()
        await self._prepare_filter_and_guard()
        for name, channel in self._channels.items():
            saved = states.get(name) if states else None
            await channel.restore(saved, memories.get(name), interlock_file.note_change, name in abandoned)
        if self._guard:
            self._supporting.spawn(self._guard.watch(running.driven(), self._clock, running.report_to_driven))
        running.start_chambers(config.chambers)
        for name in config.channels:
            running.start(name, interlock_file.save)

    def _build_channels(self, journal: Journal, outbox: Outbox | None) -> None:
        takeover = Takeover(on_connect=self._guard.share if self._guard else None)
        opener = DeviceOpener(self.config, self._open_device, self._clock.monotonic_s, takeover)
        devices = [(plan, opener.open_channel(plan.name)) for plan in plan_channels(self.config)]
        for name in self.config.chambers:
            self._running.add_chamber(name, opener.open_chamber(name))
        for plan, device in devices:
            announcer = Announcer(self.config, plan, self.boot, self._clock, journal, outbox, self._hear)
            simulated = self._simulated or plan.config.device.profile == "simulator"
            self._running.add(Channel(plan, device, self._clock, journal, announcer, simulated))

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
        if self._guard:
            outputs = await asyncio.to_thread(list_outputs, self.config)
            jobs += [self._guard.start(outputs), asyncio.to_thread(outputs.save)]
        for outcome in await asyncio.gather(*jobs, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome

    async def _stop_support(self, interlock_file: InterlockFile) -> None:
        await self._supporting.cancel()
        await interlock_file.close()
        if self._guard:
            await self._guard.close(self._running.all_are_off)
            if self._running.all_are_off:
                await asyncio.to_thread(forget_outputs, self.config.state_dir)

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
        for digest in self._digests:
            if isinstance(payload, Event):
                digest.hear(channel, payload)
        if self._listener:
            self._listener(channel, payload)


async def _finish_journal(journal: Journal, writer: asyncio.Task[None]) -> None:
    journal.close()
    await asyncio.wait([writer])
