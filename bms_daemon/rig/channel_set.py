"""A rig's channels and chambers, with the tasks that run them."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import EventKind
from bms_daemon.rig.channel import Channel
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.control.autostart import start_own_procedure
from bms_daemon.rig.control.dispatch import Dispatcher
from bms_daemon.rig.control.shared_chamber import SharedChamber
from bms_daemon.rig.protection.interlock import Interlock
from bms_daemon.rig.protection.switching_off import still_on_warning, switch_off_at_last
from bms_daemon.rig.sampling.first_polls import FirstPolls
from bms_daemon.rig.tasks import Tasks
from bms_drivers.chamber import Chamber


class ChannelSet:
    def __init__(self, clock: Clock, working: Tasks) -> None:
        """`working` holds all that can touch an instrument."""
        self.channels: dict[str, Channel] = {}
        self.dispatchers: dict[str, Dispatcher] = {}
        self.chambers: dict[str, SharedChamber] = {}
        self.all_are_off = False
        self._clock = clock
        self._working = working
        self._first_polls = FirstPolls()

    def add_chamber(self, name: str, device: Chamber) -> None:
        self.chambers[name] = SharedChamber(name, device, self._clock)

    def add(self, channel: Channel) -> None:
        """It takes commands from here on, but touches no instrument yet."""
        name, chamber = channel.plan.name, channel.plan.config.chamber
        self.channels[name] = channel
        self.dispatchers[name] = Dispatcher(channel, self._clock, self._working.spawn)
        if chamber:
            self.chambers[chamber].join(name, channel.announcer.event)
            if channel.controller:
                channel.controller.runner.chamber = self.chambers[chamber]

    def driven(self) -> dict[str, Interlock]:
        """The interlock of each output that the daemon can switch on."""
        controllers = {name: channel.controller for name, channel in self.channels.items()}
        return {name: each.interlock for name, each in controllers.items() if each and each.drives}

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
        for dispatcher in self.dispatchers.values():
            dispatcher.is_closed = True
        for channel in self.channels.values():
            if channel.controller:
                channel.controller.shut_down()

    async def stop(self) -> None:
        """Raises `RunError` if an output may still be on."""
        self.withdraw_all()
        await self._working.cancel()
        problems = await asyncio.gather(*map(_switch_off, self.channels.values()))
        self.all_are_off = not any(problems)
        # Only now, as channels may share a link.
        devices = [each.device for each in self.channels.values()] + [each.device for each in self.chambers.values()]
        await asyncio.gather(*(device.close() for device in devices))
        if any(problems):
            raise RunError("\n".join(filter(None, problems)))

    def report_to_all(self, kind: EventKind, message: str) -> None:
        for channel in self.channels.values():
            channel.announcer.event(kind, message)

    def report_to_driven(self, kind: EventKind, message: str) -> None:
        for name in self.driven():
            self.channels[name].announcer.event(kind, message)

    def _spawn(self, owner: Channel | SharedChamber, job: Coroutine[Any, Any, None]) -> None:
        self._working.spawn(job)


async def _switch_off(channel: Channel) -> str | None:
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
