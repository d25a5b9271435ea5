"""A rig's channels and chambers, with the tasks that run them."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import EventKind
from bms_daemon.rig.channels.channel import Channel
from bms_daemon.rig.channels.channel_ending import StopCommand, finish_requests, obey_stop, switch_off_for_good
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control.autostart import start_own_procedure
from bms_daemon.rig.control.controller import Controller
from bms_daemon.rig.control.dispatch import Dispatcher
from bms_daemon.rig.control.shared_chamber import SharedChamber
from bms_daemon.rig.sampling.first_polls import FirstPolls
from bms_daemon.rig.tasks import Tasks
from bms_drivers.chamber import Chamber
from bms_drivers.tasks import cancel_tasks


class ChannelSet:
    def __init__(self, clock: Clock, working: Tasks) -> None:
        """`working` holds all that can touch an instrument."""
        self.channels: dict[str, Channel] = {}
        self.dispatchers: dict[str, Dispatcher] = {}
        self.chambers: dict[str, SharedChamber] = {}
        self.all_are_off = self.is_closed = False
        self.stops = 0  # how many have come through the local socket
        self._last_stops: dict[tuple[StopCommand, str | None], int] = {}
        self._tasks: dict[Channel | SharedChamber, list[asyncio.Task[None]]] = {}
        self._leaving: list[Channel] = []
        self._leaving_chambers: list[SharedChamber] = []
        self._clock = clock
        self._working = working
        self._first_polls = FirstPolls()

    def add_chamber(self, name: str, device: Chamber) -> None:
        self.chambers[name] = SharedChamber(name, device, self._clock)

    def add(self, channel: Channel) -> None:
        """It takes commands from here on, but touches no instrument yet."""
        name, chamber = channel.plan.name, channel.plan.config.chamber
        self.channels[name] = channel
        channel.announcer.availability(False)
        self.dispatchers[name] = Dispatcher(channel, self._clock, self._working.spawn)
        if chamber:
            self.chambers[chamber].join(name, channel.announcer.event)
            if channel.controller:
                channel.controller.runner.chamber = self.chambers[chamber]

    def take_out(self, name: str) -> Channel:
        """Its output can no longer go on. It runs until `retire`."""
        channel = self.channels.pop(name)
        self.dispatchers.pop(name).is_closed = True
        self._leaving.append(channel)
        if channel.controller:
            channel.controller.shut_down()
        if channel.plan.config.chamber:
            self.chambers[channel.plan.config.chamber].leave(name)
        return channel

    def take_out_chamber(self, name: str) -> None:
        self._leaving_chambers.append(self.chambers.pop(name))

    def put_in_order(self, names: Iterable[str]) -> None:
        for name in names:
            self.channels[name] = self.channels.pop(name)

    async def retire(self) -> None:
        """End what has been taken out, without a frame cut short on a link that others use."""
        await asyncio.gather(*map(finish_requests, self._leaving))
        leaving: list[Channel | SharedChamber] = [*self._leaving, *self._leaving_chambers]
        await cancel_tasks([task for each in leaving for task in self._tasks.pop(each, ())])
        await asyncio.gather(*(each.device.close() for each in leaving))
        for channel in self._leaving:
            channel.announcer.availability(False)
        self._leaving, self._leaving_chambers = [], []

    def driven(self) -> dict[str, Controller]:
        """Of the channels whose output the daemon can switch on."""
        controllers = {name: channel.controller for name, channel in self.channels.items()}
        return {name: each for name, each in controllers.items() if each and each.drives}

    def obey_stop(self, command: StopCommand, channel: str | None) -> dict[str, Controller]:
        """For one channel, or all. Returns those that it switches off."""
        self.stops += 1
        self._last_stops[command, channel] = self.stops
        names = [name for name in self.channels if channel in (None, name)]
        return {name: each for name in names if (each := obey_stop(self.channels[name], command))}

    def repeat_stops(self, names: Iterable[str], since: int) -> None:
        """A stop that came during a reload also holds for the channels that it brings."""
        for name in self.driven().keys() & set(names):
            for (command, channel), number in self._last_stops.items():
                if number > since and channel in (None, name):
                    obey_stop(self.channels[name], command)

    def switch_off_first(self, names: Iterable[str]) -> None:
        for channel in (self.channels[name] for name in names):
            if channel.controller:
                self._spawn(channel, channel.controller.switch.keep_off_when_asked())

    def start_chambers(self, names: Iterable[str]) -> None:
        for chamber in (self.chambers[name] for name in names):
            self._spawn(chamber, chamber.run())

    def start(self, name: str, save_memories: Callable[[], Awaitable[bool]]) -> None:
        channel = self.channels[name]
        delay_s = self._first_polls.delay_s(channel.plan.config.period_s, self._clock.monotonic_s())
        self._spawn(channel, self._after(delay_s, channel.watch_for_silence))
        self._spawn(channel, self._after(delay_s, channel.poll))
        if channel.controller:
            self._spawn(channel, channel.controller.switch.watch_state())
            self._spawn(channel, channel.controller.runner.end_overruns())
            self._spawn(channel, start_own_procedure(channel, self._clock, save_memories))

    async def _after(self, delay_s: float, job: Callable[[], Awaitable[None]]) -> None:
        if delay_s:
            await self._clock.sleep(delay_s)
        await job()

    def withdraw_all(self) -> None:
        self.is_closed = True
        for dispatcher in self.dispatchers.values():
            dispatcher.is_closed = True
        for channel in self.channels.values():
            if channel.controller:
                channel.controller.shut_down()

    async def stop(self) -> None:
        """Raises `RunError` if an output may still be on."""
        self.withdraw_all()
        await self._working.cancel()
        channels = [*self.channels.values(), *self._leaving]
        problems = await asyncio.gather(*map(switch_off_for_good, channels))
        self.all_are_off = not any(problems)
        # Only now, as channels may share a link.
        parts: list[Channel | SharedChamber] = [*channels, *self.chambers.values(), *self._leaving_chambers]
        await asyncio.gather(*(each.device.close() for each in parts))
        if any(problems):
            raise RunError("\n".join(filter(None, problems)))

    def report_to_all(self, kind: EventKind, message: str) -> None:
        for channel in self.channels.values():
            channel.announcer.event(kind, message)

    def report_to_driven(self, kind: EventKind, message: str) -> None:
        for name in self.driven():
            self.channels[name].announcer.event(kind, message)

    def _spawn(self, owner: Channel | SharedChamber, job: Coroutine[Any, Any, None]) -> None:
        self._tasks.setdefault(owner, []).append(self._working.spawn(job))
