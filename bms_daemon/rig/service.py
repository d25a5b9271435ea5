"""The daemon itself. A start and a reload are one `_apply(config)`, and every way out leaves the outputs off."""

import asyncio
import logging
import os
import secrets
from collections.abc import Mapping
from contextlib import AsyncExitStack, ExitStack, suppress
from typing import Any, Self

from bms_daemon.core.errors import InputError, RunError
from bms_daemon.core.records import Event, EventKind, Record
from bms_daemon.journal.journal import Journal
from bms_daemon.journal.lock import claim_folder
from bms_daemon.mqtt.payloads import ChannelInfo, Reply
from bms_daemon.rig.channel.channel import Channel, Parts, StopCommand
from bms_daemon.rig.channel.controlled import Controlled
from bms_daemon.rig.channel.cycler import CyclerWatch
from bms_daemon.rig.channel.driven import Driven
from bms_daemon.rig.channel.monitor import Monitor
from bms_daemon.rig.channel.polling import FirstPolls
from bms_daemon.rig.channel.publisher import Listener, Publisher
from bms_daemon.rig.channel.recorder import warm_up
from bms_daemon.rig.channel.store import Store
from bms_daemon.rig.channel.unattended import Unattended
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config.devices import DeviceOpener, OpenDevice
from bms_daemon.rig.config.output_list import OutputList, forget_outputs, saved_outputs
from bms_daemon.rig.config.tables import RigConfig, load_config
from bms_daemon.rig.draft import Changes, Draft, make_draft, without_full_collections
from bms_daemon.rig.links.alerts import AlertSender
from bms_daemon.rig.links.broker import BrokerLink
from bms_daemon.rig.links.commands import ENDING, CommandQueue
from bms_daemon.rig.links.history import HistoryKeeper
from bms_daemon.rig.links.local_socket import serve_socket
from bms_daemon.rig.procedures.chamber import SharedChamber
from bms_daemon.rig.safety.guard import Guard, Standby
from bms_daemon.rig.safety.interlock import Interlock
from bms_daemon.rig.safety.outputs import Claims
from bms_daemon.rig.tasks import Tasks
from bms_drivers import registry
from bms_drivers.device import runs_own_schedule
from bms_drivers.settings import Takeover

Stop = tuple[StopCommand, str | None]  # for one channel, or all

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
        self.config = config  # as of the last reload
        self.boot = secrets.token_hex(6)
        self._clock = clock or Clock()
        self._simulated, self._use_broker, self._use_socket = simulated, use_broker, use_socket
        self._listener, self._open_device, self._guard = listener, open_device, guard
        self._first_path = os.path.realpath(config.path)
        self._broker: BrokerLink | None = None
        self._history: HistoryKeeper | None = None
        self._draft: Draft | None = None  # the one in force
        self._channels: dict[str, Channel] = {}
        self._queues: dict[str, CommandQueue] = {}
        self._chambers: dict[str, SharedChamber] = {}
        self._leaving: list[Channel | SharedChamber] = []
        self._publishers: dict[str, Publisher] = {}  # a name's `seq` goes on through a boot
        self._guarded: OutputList | None = None  # None until there is an output that the daemon can switch on
        self._interlocks: dict[str, Interlock] = {}  # that the guard's heartbeats go to
        self._heartbeats: asyncio.Task[None] | None = None
        self._stops_meanwhile: dict[object, list[Stop]] = {}  # for each reload that has been asked for
        self._claims = Claims()
        self._first_polls = FirstPolls()
        self._working = Tasks(self._fail)  # reloads and commands
        self._supporting = Tasks(self._fail)  # what runs until the outputs are off
        self._alerts = AlertSender(config.rig, Tasks(self._fail))
        self._turn = asyncio.Lock()
        self._is_closed = False
        self._failure: BaseException | None = None
        self._failed = asyncio.Event()
        self._stack, self._links = AsyncExitStack(), AsyncExitStack()
        self._lock, self._socket = ExitStack(), AsyncExitStack()  # these two are taken again in a new state_dir

    async def __aenter__(self) -> Self:
        config, report = self.config, self._report
        self._monotonic_s = self._clock.for_any_thread()
        journal = Journal(config.state_dir, config.journal, report, track_delivery=self._use_broker)
        self._store = Store(config.state_dir, journal)
        if self._use_broker:
            self._broker = BrokerLink(config, self.boot, self._clock, journal, report, self._fail)
            self._history = HistoryKeeper(config, self.boot, journal, self._broker.outbox)
        self._stack.push_async_callback(self._alerts.close)
        try:
            async with self._turn:
                if isinstance(refusal := await self._apply(config, []), Exception):
                    raise refusal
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
        if channel not in self._queues:
            raise InputError(f"there is no channel {channel!r}. Give one of {', '.join(self._queues)}.")
        return await self._queues[channel].obey({"id": secrets.token_hex(6), **command})

    async def reload(self, config: RigConfig | None = None) -> Changes:
        """Add, change and remove channels to match `config`, which by default is the rig's own file, read again.

        Raises `InputError` or `RunError`, with nothing changed, if it is refused. Reloads take turns, and one that has
        been asked for runs to its end even if the caller is cancelled.
        """
        outcome: Changes | InputError | RunError = RunError(ENDING)

        async def in_turn() -> None:
            nonlocal outcome
            async with self._turn:
                outcome = await self._apply(config, self._stops_meanwhile[in_turn])
            del self._stops_meanwhile[in_turn]
            if isinstance(outcome, Changes):
                log.info("reloaded %s: %s", self.config.path, "; ".join(each.rstrip(".") for each in outcome.lines()))
            else:
                log.warning("not reloaded: %s", outcome)
                outcome = type(outcome)(f"{outcome}\nNothing was changed.")

        if not self._is_closed:
            self._stops_meanwhile[in_turn] = []
            await asyncio.wait([self._working.spawn(in_turn())])
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def longest_poll_s(self) -> float:
        """For how long the oldest unfinished poll has been under way."""
        now_s = self._clock.monotonic_s()
        since_s = [channel.poller.busy_since_s for channel in self._channels.values()]
        return now_s - min((moment_s for moment_s in since_s if moment_s is not None), default=now_s)

    async def answer(self, request: dict[str, Any]) -> dict[str, Any]:
        """A request on the local socket."""
        command, name, path = request.get("command"), request.get("channel"), request.get("config")
        if command == "reload":
            if path != os.path.realpath(self.config.path):  # a link may lead to another file by now
                own = self.config.path.absolute()
                return {"refusal": f"{path}: the daemon here runs {own}, and reloads only that file."}
            try:
                return {"changes": (await self.reload()).model_dump()}
            except (InputError, RunError) as error:
                return {"refusal" if isinstance(error, InputError) else "error": str(error)}
        # Two configs in one folder have the same default state_dir.
        if request.get("rig") != self.config.rig and path != self._first_path:
            return {"error": "another rig is running here"}
        if command == "status":
            return {"channels": {name: each.status().model_dump(mode="json") for name, each in self._channels.items()}}
        if command not in ("stop", "off") or not isinstance(name, str | None):
            return {"error": "no such command"}
        for stops in self._stops_meanwhile.values():
            stops.append((command, name))
        return {"problems": await _confirm_off(_stop(self._channels, (command, name)))}

    async def _apply(self, config: RigConfig | None, stops: list[Stop]) -> Changes | InputError | RunError:
        """Returns why it changed nothing, if so; an error that it raises must end the daemon.

        All that can be refused comes first. Then the channels change places in one turn of the loop.
        """
        is_start, standby, arriving = self._draft is None, None, {}
        try:
            try:
                with without_full_collections():
                    draft = await asyncio.to_thread(self._make_draft, config)
                draft.refuse_if_in_use(self._channels)
                if is_start:
                    await self._claim_host()
                if self._open_device is registry.open_device:  # else the ports are never opened
                    self._claims.take(draft.claims)
                standby = await self._stand_by(draft)
                arriving = await self._make_channels(draft)
                draft.refuse_if_in_use(self._channels)  # a command may have come meanwhile
                if self._is_closed:
                    raise RunError(ENDING)
            except (InputError, RunError) as refusal:
                await asyncio.gather(*(channel.device.close() for channel in arriving.values()))
                self._claims.keep_only(self._draft.claims if self._draft else ())
                return refusal
            self._change_places(draft, arriving, standby)
            for stop in stops:  # so that one which came meanwhile holds for the new channels too
                _stop({name: each for name, each in arriving.items() if isinstance(each, Driven)}, stop)
        finally:
            if standby:
                await standby.dismiss_spare()
        await self._retire(draft.changes)
        self._claims.keep_only(draft.claims)
        for channel in arriving.values():
            if isinstance(channel, Controlled):
                channel.tasks.spawn(channel.switch.keep_off_when_asked())
        if is_start:
            await self._open_links(draft)
        await self._start(draft, arriving, is_start)
        return draft.changes

    def _make_draft(self, config: RigConfig | None) -> Draft:
        try:
            config = config or load_config(self.config.path)
            takeover = Takeover(on_connect=self._guard.share if self._guard else None)
            opener = DeviceOpener(config, self._open_device, self._monotonic_s, takeover)
            draft = make_draft(config, opener, self._draft, self._simulated)
            if self._draft:
                warm_up(draft.plans.values())
        except InputError:
            raise
        except Exception as error:  # a fault in another's driver must not end the tests that run
            log.exception("the config could not be loaded")
            raise RunError(f"the config could not be loaded ({error!r}). See the daemon's log.") from None
        return draft

    async def _claim_host(self) -> None:
        """Before any output is touched: it may be another daemon's."""
        self._stack.enter_context(self._lock).enter_context(claim_folder(self.config.state_dir))
        if self._broker:
            await self._broker.require_no_other_daemon()
        await self._stack.enter_async_context(self._links)
        self._stack.push_async_callback(self._end)

    async def _stand_by(self, draft: Draft) -> Standby | None:
        """Start a guard on the new list of outputs. One that is on duty goes on meanwhile."""
        if self._guard and draft.outputs != self._guarded and (draft.drives or self._guarded):
            return await self._guard.stand_by(draft.outputs)
        return None

    async def _make_channels(self, draft: Draft) -> dict[str, Channel]:
        """They touch no instrument yet."""
        if self._broker:
            await self._broker.expect(draft.changes.added)
        if self._draft:
            await draft.join_links(self._draft)
        channels: dict[str, Channel] = {}
        for name, plan in draft.plans.items():
            if name not in self._publishers:
                journal, outbox = self._store.journal, self._broker.outbox if self._broker else None
                self._publishers[name] = Publisher(
                    self.config, name, self.boot, self._clock, journal, outbox, self._hear
                )
            device, simulated = draft.devices[name], self._simulated or plan.config.device.profile == "simulator"
            parts = Parts(plan, device, self._publishers[name], self._store, self._clock, Tasks(self._fail), simulated)
            if plan.config.control and device.output:
                channels[name] = (CyclerWatch if runs_own_schedule(device.output) else Unattended)(parts, device.output)
            else:
                channels[name] = Monitor(parts)
            await asyncio.sleep(0)
        return channels

    def _change_places(self, draft: Draft, arriving: Mapping[str, Channel], standby: Standby | None) -> None:
        if standby:
            standby.take_over()
            self._guarded = draft.outputs
        for name in draft.leaving:
            self._interlocks.pop(name, None)
            self._queues.pop(name).close()
            self._leaving.append(channel := self._channels.pop(name))
            if chamber := channel.plan.config.chamber:
                self._chambers[chamber].leave(name)
        self._leaving += [self._chambers.pop(name) for name in {*self._chambers} - draft.kept_chambers]
        for name, device in draft.chambers.items():
            self._chambers[name] = SharedChamber(name, device, self._clock, Tasks(self._fail))
        for name in draft.config.channels:  # in the config's order
            self._channels[name] = channel = arriving.get(name) or self._channels.pop(name)
            if name in arriving:
                self._queues[name] = CommandQueue(channel, self._clock, self._working)
                channel.publisher.begin()
                if chamber := channel.plan.config.chamber:
                    channel.join(self._chambers[chamber])
        if self._broker:
            self._broker.route(self._queues)
        draft.changes.alerts_changed = self._alerts.use(draft.alerts, draft.recipients)
        self.config, self._draft = draft.config, draft

    async def _retire(self, changes: Changes) -> None:
        await asyncio.gather(*(each.retire() for each in self._leaving))
        await asyncio.gather(*(each.device.close() for each in self._leaving))
        leaving, self._leaving = self._leaving, []
        for channel in (each for each in leaving if isinstance(each, Channel)):
            if (name := channel.plan.name) in changes.removed:
                channel.publisher.event("reloaded", "The channel has been removed from the config.")
                channel.publisher.clear_retained()
                if self._history:
                    self._history.remove(name)
            if isinstance(channel, Controlled) and channel.switch.may_be_on:
                changes.warnings.append(f"{name}: its earlier instrument never answered. See that it is off.")

    async def _open_links(self, draft: Draft) -> None:
        """What takes a while, and so waits until the outputs are being switched off."""
        config, links, journal = self.config, self._links, self._store.journal
        links.push_async_callback(_finish_journal, journal, Tasks(self._fail).spawn(journal.run()))
        await self._store.open()
        self._supporting.spawn(self._store.run())
        await links.enter_async_context(self._socket)
        await self._serve_socket()
        if self._broker and self._history:
            self._broker.clear_retained(self._store.resting.keys() - config.channels.keys())
            await self._broker.connect(self._channels, links)
            self._working.spawn(self._broker.report_health())
            await links.enter_async_context(self._history.running())
        for output in await asyncio.to_thread(saved_outputs, config.state_dir):
            if output.channel not in draft.identities:
                log.warning(
                    "%s: the last daemon was killed, and this one does not control it. See that its output is off.",
                    output.channel,
                )
        await asyncio.to_thread(warm_up, draft.plans.values())

    async def _serve_socket(self) -> None:
        await self._socket.aclose()
        if self._use_socket:
            await self._socket.enter_async_context(serve_socket(self.config.state_dir, self.answer))

    async def _furnish_state_dir(self) -> None:
        """The journal has made the folder again, after somebody deleted it."""
        self._store.write_anew()
        self._lock.close()
        self._lock.enter_context(claim_folder(self.config.state_dir))
        await self._serve_socket()
        if self._guarded:
            await asyncio.to_thread(self._guarded.save)

    async def _start(self, draft: Draft, arriving: Mapping[str, Channel], is_start: bool) -> None:
        changes = draft.changes
        if self._guard and self._guarded:
            self._heartbeats = self._heartbeats or self._supporting.spawn(  # from here on the loop must not stall
                self._guard.watch(self._interlocks, self._clock, self._report_to_driven)
            )
            await asyncio.to_thread(self._guarded.save)
        stored = await self._store.hand_out(arriving, draft.identities)
        for name in draft.chambers:
            self._chambers[name].start()
        for name, channel in arriving.items():
            if not is_start:
                what = changes.changed.get(name)
                how = f"changed: {', '.join(what)}" if what else "added to the config"
                channel.publisher.event("reloaded", f"The channel has been {how}.")
            await channel.restore(stored[name])
            if isinstance(channel, Driven) and self._guard:
                self._interlocks[name] = channel.interlock
                if not self._guard.is_alive:
                    channel.interlock.lose_guard("the guard process is not running")
            if isinstance(channel, Controlled):
                changes.notes += [f"{name}: {note}" for note in channel.notes()]
            await asyncio.sleep(0)
        for channel in arriving.values():
            channel.start(self._first_polls.delay_s(channel.plan.config.period_s, self._clock.monotonic_s()))
        if not is_start:
            for name, channel in self._channels.items():
                if isinstance(channel, Driven) and name not in arriving and (edit := await channel.unapplied_edit()):
                    changes.notes.append(f"{name}: {edit}")
            problems = await _confirm_off({name: each for name, each in arriving.items() if isinstance(each, Driven)})
            changes.warnings += [f"{name}: {problem}." for name, problem in problems.items() if problem]

    async def _end(self) -> None:
        """Raises `RunError` if an output may still be on."""
        self._close()
        await self._working.cancel()
        parts = [*self._channels.values(), *self._chambers.values(), *self._leaving]
        await asyncio.gather(*(each.tasks.cancel() for each in parts))
        for channel in self._channels.values():
            channel.publisher.availability(False)
        problems = await asyncio.gather(*(each.switch_off_for_good() for each in parts if isinstance(each, Controlled)))
        await asyncio.gather(*(each.device.close() for each in parts))  # only now, as channels may share a link
        await self._supporting.cancel()
        await self._store.close()
        self._claims.keep_only(())  # or a guard that is left to try would give way
        if self._guard and self._guarded:
            await self._guard.close(all_are_off=not any(problems))
            if not any(problems):
                await asyncio.to_thread(forget_outputs, self.config.state_dir)
        if any(problems):
            raise RunError("\n".join(filter(None, problems)))

    def _close(self) -> None:
        self._is_closed = True
        for queue in self._queues.values():
            queue.close()

    def _fail(self, error: BaseException) -> None:
        if not self._failed.is_set():
            self._failure = error
            self._failed.set()
            self._close()  # the caller may be busy elsewhere, and nothing watches the limits any more

    def _raise_failure(self) -> None:
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _report(self, kind: EventKind, message: str) -> None:
        if kind == "state_dir_lost" and not self._is_closed:
            self._working.spawn(self._furnish_state_dir())
        for channel in self._channels.values():
            channel.publisher.event(kind, message)

    def _report_to_driven(self, kind: EventKind, message: str) -> None:
        for name in self._interlocks:
            self._publishers[name].event(kind, message)

    def _hear(self, channel: str, payload: Record | Event | ChannelInfo) -> None:
        if self._history:
            self._history.hear(channel, payload)
        if isinstance(payload, Event):
            self._alerts.hear(channel, payload)
        if self._listener:
            self._listener(channel, payload)


def _stop(channels: Mapping[str, Channel], stop: Stop) -> dict[str, Controlled]:
    """Returns the channels that it concerns. `off` leaves a cycler alone."""
    command, wanted = stop
    kind = Controlled if command == "stop" else Driven
    stopped = {name: each for name, each in channels.items() if wanted in (None, name) and isinstance(each, kind)}
    for channel in stopped.values():
        channel.stop(command)
        channel.publisher.event("command", f'{{"command":"{command}"}}')
    return stopped


async def _confirm_off(channels: Mapping[str, Controlled]) -> dict[str, str | None]:
    return dict(zip(channels, await asyncio.gather(*(each.confirm_off() for each in channels.values())), strict=True))


async def _finish_journal(journal: Journal, writer: asyncio.Task[None]) -> None:
    journal.close()
    await asyncio.wait([writer])
