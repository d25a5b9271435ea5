"""The steps of a reload. All that can fail comes first; then the channels change places in one turn of the loop."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass

from bms_daemon.core.errors import RunError
from bms_daemon.rig.alerts.sender import AlertSender
from bms_daemon.rig.broker_link import BrokerLink
from bms_daemon.rig.channels.channel import Channel
from bms_daemon.rig.channels.channel_ending import confirm_off
from bms_daemon.rig.channels.channel_maker import ChannelMaker
from bms_daemon.rig.channels.channel_set import ChannelSet
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import RigConfig, load_config
from bms_daemon.rig.device_opener import DeviceOpener
from bms_daemon.rig.history_keeper import HistoryKeeper
from bms_daemon.rig.protection.guard.cover import GuardCover
from bms_daemon.rig.reloading.changes import Changes
from bms_daemon.rig.reloading.draft import Draft, make_draft
from bms_daemon.rig.reloading.garbage import without_full_collections
from bms_daemon.rig.reloading.in_use import refuse_if_in_use
from bms_daemon.rig.reloading.sources import Sources
from bms_drivers import InputError

ENDING = "the daemon is ending, and switches every output off."

log = logging.getLogger(__name__)


@dataclass
class Reloader:
    config: RigConfig
    sources: Sources
    opener: DeviceOpener
    running: ChannelSet
    maker: ChannelMaker
    guard: GuardCover
    broker: BrokerLink | None
    history: HistoryKeeper | None
    alerts: AlertSender
    clock: Clock

    async def reload(self, config: RigConfig | None, stops: int) -> Changes | InputError | RunError:
        """One at a time. Returns why it changed nothing, if so; an error that it raises must end the daemon.

        `stops` is how many there had been when it was asked for.
        """
        try:
            with without_full_collections():
                draft = await asyncio.to_thread(self._make_draft, config)
                refuse_if_in_use(draft, self.running.channels)
            standby = await self.guard.stand_by(draft.outputs, draft.drives)
        except (InputError, RunError) as error:
            return _refusal(error)
        try:
            try:
                await self._join_links(draft)
                arriving = [each async for each in self._make_channels(draft)]
                refuse_if_in_use(draft, self.running.channels)  # a command may have come meanwhile
                if self.running.is_closed:
                    raise RunError(ENDING)
            except (InputError, RunError) as error:
                await asyncio.gather(*(device.close() for device in draft.devices.values()))
                return _refusal(error)
            self.guard.take_over(standby, draft.leaving)
            leaving = self._change_places(draft, arriving)
            self.running.repeat_stops(draft.plans, stops)
        finally:
            if standby:
                await standby.dismiss_spare()
        await self._retire(draft, leaving)
        await self._start(draft)
        log.info("reloaded %s: %s", draft.config.path, "; ".join(line.rstrip(".") for line in draft.changes.lines()))
        return draft.changes

    def _make_draft(self, config: RigConfig | None) -> Draft:
        try:
            draft = make_draft(
                config or load_config(self.config.path), self.config, self.sources, self.opener, self.clock
            )
            self.maker.check_states(draft.plans)
        except InputError:
            raise
        except Exception as error:  # a fault in another's driver must not end the tests that run
            log.exception("the config could not be loaded")
            raise RunError(f"the config could not be loaded ({error!r}). See the daemon's log.") from None
        return draft

    async def _join_links(self, draft: Draft) -> None:
        """A device on a link that stays in use is made again, on that link. Only the loop may touch one."""
        if self.broker:
            await self.broker.expect(draft.changes.added)
        for table, name in draft.opener.adopt_links(self.opener, draft.kept):
            if table == "channels":
                draft.devices[name] = draft.opener.open_channel(name)
            else:
                draft.chambers[name] = draft.opener.open_chamber(name)
            await asyncio.sleep(0)

    async def _make_channels(self, draft: Draft) -> AsyncIterator[Channel]:
        for name, plan in draft.plans.items():
            yield self.maker.make(plan, draft.devices[name])
            await asyncio.sleep(0)

    def _change_places(self, draft: Draft, arriving: list[Channel]) -> dict[str, Channel]:
        running, config = self.running, draft.config
        leaving = {name: running.take_out(name) for name in draft.leaving}
        for name in [name for name in running.chambers if ("chambers", name) not in draft.kept]:
            running.take_out_chamber(name)
        for name, chamber in draft.chambers.items():
            running.add_chamber(name, chamber)
        for channel in arriving:
            running.add(channel)
        running.put_in_order(config.channels)
        if self.broker:
            self.broker.route(running.dispatchers)
        draft.changes.alerts_changed = self.alerts.use(config.alerts, draft.recipients)
        self.config, self.sources, self.opener = config, draft.sources, draft.opener
        return leaving

    async def _retire(self, draft: Draft, leaving: Mapping[str, Channel]) -> None:
        await self.running.retire()
        for name, channel in leaving.items():
            if name in draft.changes.removed:
                channel.announcer.event("reloaded", "The channel has been removed from the config.")
                channel.announcer.clear_retained()
                if self.history:
                    self.history.remove(name)
            self.maker.keep_state_of(channel)
            if channel.controller and channel.controller.switch.may_be_on:
                draft.changes.warnings.append(f"{name}: its earlier instrument never answered. See that it is off.")
            await asyncio.sleep(0)

    async def _start(self, draft: Draft) -> None:
        running, changes = self.running, draft.changes
        running.switch_off_first(draft.plans)
        await self.guard.save()
        memories = await self.maker.claim_memories(draft.config, draft.plans)
        running.start_chambers(draft.chambers)
        driven = {name: each for name, each in running.driven().items() if name in draft.plans}
        for name in draft.plans:
            channel, what = running.channels[name], changes.changed.get(name)
            edit = f"changed: {', '.join(what)}" if what else "added to the config"
            channel.announcer.event("reloaded", f"The channel has been {edit}.")
            await self.maker.restore(channel, memories.get(name))
            if name in driven:
                self.guard.cover(name, driven[name].interlock)
            changes.notes += _notes_on(channel)
            running.start(name, self.maker.save_memories)
            await asyncio.sleep(0)
        changes.warnings += [f"{name}: {problem}." for name, problem in (await confirm_off(driven)).items() if problem]


def _refusal(error: InputError | RunError) -> InputError | RunError:
    log.warning("not reloaded: %s", error)
    return type(error)(f"{error}\nNothing was changed.")


def _notes_on(channel: Channel) -> list[str]:
    controller, notes = channel.controller, []
    if controller and controller.interlock.trip:
        notes.append(f"still tripped ({controller.interlock.trip.rstrip('.')}). Send reset.")
    if controller and (run := controller.runner.run):
        waits = f"waits for resume, in step {run.index + 1}."
        notes.append(f"{run.procedure.name} {'starts by itself.' if controller.starts_itself else waits}")
    return [f"{channel.plan.name}: {note}" for note in notes]
