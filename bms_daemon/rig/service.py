"""The daemon itself: starts a rig's parts in order, and stops them with every output off."""

import asyncio
import logging
import secrets
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from importlib import import_module
from typing import Any, Self

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import Event, EventKind, Record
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
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import RigConfig
from bms_daemon.rig.control.autostart import start_own_procedure
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.control.dispatch import Dispatcher
from bms_daemon.rig.control.local_requests import LocalRequests
from bms_daemon.rig.control.local_socket import serve_socket
from bms_daemon.rig.control.shared_chamber import SharedChamber
from bms_daemon.rig.plan import DeviceOpener, OpenDevice, list_outputs, plan_channels
from bms_daemon.rig.protection.guard.link import Guard
from bms_daemon.rig.protection.interlock_file import InterlockFile
from bms_daemon.rig.protection.outputs import forget_outputs, saved_outputs
from bms_daemon.rig.protection.past import read_memories
from bms_daemon.rig.protection.switching_off import still_on_warning, switch_off_at_last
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
        self._open_device = open_device
        self._channels: dict[str, Channel] = {}
        self._chambers: list[SharedChamber] = []
        self._dispatchers: dict[str, Dispatcher] = {}
        self._guard = guard
        self._use_socket = use_socket
        self._working = Tasks(self._fail)  # all that can touch an instrument
        self._supporting = Tasks(self._fail)  # what runs until the outputs are off
        self._all_are_off = False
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

    @property
    def _controllers(self) -> list[Controller]:
        return [channel.controller for channel in self._channels.values() if channel.controller]

    async def _start(self) -> None:
        config, stack, report = self.config, self._stack, self._report_to_all
        if config.alerts and not self._simulated:  # a rehearsal on the bench wakes nobody
            recipients = open_recipients(config.alerts, config.path)
            self._digests = [Digest(config.rig, config.alerts, recipient) for recipient in recipients]
            await stack.enter_async_context(sending(self._digests, Tasks(self._fail)))
        journal = Journal(config.state_dir, config.journal, report, track_delivery=self._use_broker)
        broker = BrokerLink(config, self.boot, self._clock, journal, report, self._fail) if self._use_broker else None
        self._build_channels(journal, broker.outbox if broker else None)
        if not any(controller.drives for controller in self._controllers):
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
        stack.push_async_callback(self._stop_channels)
        for controller in self._controllers:
            self._working.spawn(controller.switch.keep_off_when_asked())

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
                self._channels, {name: each.receive for name, each in self._dispatchers.items()}, links
            )
            self._working.spawn(broker.report_health())
        abandoned = await asyncio.to_thread(take_stops, config.state_dir)
        await self._warn_of_outputs_left_on()
        await self._prepare_filter_and_guard()
        for name, channel in self._channels.items():
            saved = states.get(name) if states else None
            await channel.restore(saved, memories.get(name), interlock_file.note_change, name in abandoned)
        self._start_channels(interlock_file)

    def _build_channels(self, journal: Journal, outbox: Outbox | None) -> None:
        takeover = Takeover(on_connect=self._guard.share if self._guard else None)
        opener = DeviceOpener(self.config, self._open_device, self._clock.monotonic_s, takeover)
        for plan in plan_channels(self.config):
            announcer = Announcer(self.config, plan, self.boot, self._clock, journal, outbox, self._hear)
            simulated = self._simulated or plan.config.device.profile == "simulator"
            channel = Channel(plan, opener.open_channel(plan.name), self._clock, journal, announcer, simulated)
            self._channels[plan.name] = channel
            self._dispatchers[plan.name] = Dispatcher(channel, self._clock, self._working.spawn)
        for name in self.config.chambers:
            inside = [channel for channel in self._channels.values() if channel.plan.config.chamber == name]
            reports = {channel.plan.name: channel.announcer.event for channel in inside}
            self._chambers.append(SharedChamber(name, opener.open_chamber(name), self._clock, reports))
            for channel in inside:
                if channel.controller:
                    channel.controller.runner.chamber = self._chambers[-1]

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

    def _start_channels(self, interlock_file: InterlockFile) -> None:
        if self._guard:
            interlocks = {
                name: each.controller.interlock
                for name, each in self._channels.items()
                if each.controller and each.controller.drives
            }
            self._supporting.spawn(self._guard.watch(interlocks, self._clock, self._report_to_controlled))
        for chamber in self._chambers:
            self._working.spawn(chamber.run())
        for channel in self._channels.values():
            self._working.spawn(channel.watch_for_silence())
            self._working.spawn(channel.poll())
            if channel.controller:
                self._working.spawn(channel.controller.switch.watch_state())
                self._working.spawn(channel.controller.runner.end_overruns())
                self._working.spawn(start_own_procedure(channel, self._clock, interlock_file.save))

    async def _stop_channels(self) -> None:
        self._withdraw_all()
        await self._working.cancel()
        problems = await asyncio.gather(*map(self._stop_channel, self._channels.values()))
        self._all_are_off = not any(problems)
        # Only now, as channels may share a link.
        devices = [channel.device for channel in self._channels.values()] + [each.device for each in self._chambers]
        await asyncio.gather(*(device.close() for device in devices))
        if any(problems):
            raise RunError("\n".join(filter(None, problems)))

    async def _stop_support(self, interlock_file: InterlockFile) -> None:
        await self._supporting.cancel()
        await interlock_file.close()
        if self._guard:
            await self._guard.close(self._all_are_off)
            if self._all_are_off:
                await asyncio.to_thread(forget_outputs, self.config.state_dir)

    async def _stop_channel(self, channel: Channel) -> str | None:
        """Returns a warning if the output may still be on."""
        channel.announcer.availability(False)
        if channel.controller is None or channel.device.output is None:
            return None
        switch = channel.controller.switch
        if not (channel.controller.drives or switch.may_be_on):
            return None
        problem = await switch_off_at_last(channel.device.output, insist=switch.may_be_on)
        if problem and switch.may_be_on:
            channel.announcer.event("output_off_failed", f"The output may still be on: {problem}.")
            return still_on_warning(channel.plan.name, problem)
        if switch.may_be_on:
            switch.note_off()
        return None

    def _withdraw_all(self) -> None:
        for dispatcher in self._dispatchers.values():
            dispatcher.is_closed = True
        for controller in self._controllers:
            controller.shut_down()

    def _fail(self, error: BaseException) -> None:
        if not self._failed.is_set():
            self._failure = error
            self._failed.set()
            self._withdraw_all()  # the caller may be busy elsewhere, and nothing watches the limits any more

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _hear(self, channel: str, payload: Record | Event | ChannelInfo) -> None:
        for digest in self._digests:
            if isinstance(payload, Event):
                digest.hear(channel, payload)
        if self._listener:
            self._listener(channel, payload)

    def _report_to_all(self, kind: EventKind, message: str) -> None:
        for channel in self._channels.values():
            channel.announcer.event(kind, message)

    def _report_to_controlled(self, kind: EventKind, message: str) -> None:
        for channel in self._channels.values():
            if channel.controller and channel.controller.drives:
                channel.announcer.event(kind, message)


async def _finish_journal(journal: Journal, writer: asyncio.Task[None]) -> None:
    journal.close()
    await asyncio.wait([writer])
