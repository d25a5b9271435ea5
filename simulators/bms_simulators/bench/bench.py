"""A config and a scenario, run together."""

import asyncio
import logging
import tempfile
from collections.abc import Coroutine, Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, Self

from bms_daemon.core.records import Event, Record
from bms_daemon.mqtt.payloads import ChannelInfo, Reply
from bms_daemon.rig.channel.plan import ChannelPlan, plan_channels
from bms_daemon.rig.channel.status import ChannelStatus
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import ChannelConfig, RigConfig
from bms_daemon.rig.service import Rig
from bms_drivers.tasks import cancel_tasks
from bms_simulators.bench.chambers import emulate_chambers
from bms_simulators.bench.device_slots import DeviceSlot, default_setup, find_slots
from bms_simulators.bench.emulation import Emulation
from bms_simulators.emulators import directions
from bms_simulators.emulators.memory_port import Switchboard
from bms_simulators.plant.settings import LoadSettings
from bms_simulators.plant.simulation import MAX_CURRENT_A
from bms_simulators.scenarios.expectations import Verdict
from bms_simulators.scenarios.player import ScenarioPlayer
from bms_simulators.scenarios.scenario import Scenario, TimedCommand

BOTH_WAYS = {"charge", "discharge"}
SWITCH_ON = {"command": "set_current", "current_a": 0.0}

log = logging.getLogger(__name__)


class Bench:
    """`async with Bench(...)` runs the service on the scenario's plants. The config's `state_dir` is never used.

    With `emulate`, the real drivers talk to emulators; without it, the service reads the plants directly.
    With `in_memory`, that talk passes through no port: it is far quicker in virtual time, and closed to other clients.
    """

    def __init__(
        self,
        config: RigConfig,
        scenario: Scenario,
        *,
        emulate: bool,
        use_broker: bool,
        state_dir: Path | None = None,
        clock: Clock | None = None,
        in_memory: bool = False,
    ) -> None:
        scenario.require_channels_among(config.channels)
        if not emulate:  # the plant itself works both ways
            channels = {name: each.model_copy(update={"charge_device": None}) for name, each in config.channels.items()}
            config = config.model_copy(update={"channels": channels})
        self.config = config
        self.player = ScenarioPlayer(scenario)
        self.latest: dict[str, Record] = {}
        self.infos: dict[str, ChannelInfo] = {}
        self.rig: Rig | None = None
        self._emulate = emulate
        self._use_broker = use_broker
        self._state_dir = state_dir
        self._clock = clock
        self._switchboard = Switchboard() if in_memory else None
        self._stack = AsyncExitStack()
        self._tasks: list[asyncio.Task[None]] = []
        self._first_record = {name: asyncio.Event() for name in config.channels}
        self._loads_to_start: list[str] = []
        self._command_verdicts: list[Verdict] = []
        slots = find_slots(config)
        for plan in plan_channels(config):
            self._add_plant(plan, [slot for slot in slots if slot.channel == plan.name])
        self._emulation = Emulation(config, slots, self.player.plants, scenario.seed, self._switchboard)

    def _add_plant(self, plan: ChannelPlan, slots: list[DeviceSlot]) -> None:
        ammeter = next((slot for slot in slots if slot.role == "current_device"), slots[0])
        ways = directions(ammeter.emulator, ammeter.options) if self._emulate and ammeter.emulator else BOTH_WAYS
        base = default_setup(self.config, plan, slots, ways)
        # An emulated cycler runs the load as its own test.
        control = plan.config.control and not (self._emulate and any(slot.runs_own_schedule for slot in slots))
        setup = self.player.scenario.setup_for(plan.name, base.model_copy(update={"load": None}) if control else base)
        if control and setup.load and plan.launch:
            log.warning("%s: its procedure drives the output, so the scenario's load is left out", plan.name)
        elif control and setup.load:
            self._loads_to_start.append(plan.name)
        if control and plan.name not in self._loads_to_start:
            setup = setup.model_copy(update={"load": LoadSettings(current_a=0)})
        self.player.add_plant(plan.name, setup, output_on=not control)

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bms-sim-")))
            channels = self.config.channels | {
                name: _with_own_load(self.config.channels[name]) for name in self._loads_to_start
            }
            self.config = self.config.model_copy(
                update={"state_dir": self._state_dir or folder / "state", "channels": channels}
            )
            self.config = await emulate_chambers(self.config, self.player.plants, stack, self._switchboard)
            if self._emulate:
                await self._emulation.start_emulators(stack, folder)
            await self.start_daemon()
            stack.push_async_callback(self.stop_daemon)
            stack.push_async_callback(cancel_tasks, self._tasks)
            self.spawn(self.player.play())
            for name in self.config.channels:
                self.spawn(self._operate(name))
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def spawn(self, job: Coroutine[Any, Any, None]) -> None:
        """Run a job for as long as the bench runs. `wait` raises its error."""
        self._tasks.append(asyncio.create_task(job))

    async def start_daemon(self) -> None:
        rig = Rig(
            self.config,
            clock=self._clock,
            simulated=True,
            use_broker=self._use_broker,
            listener=self._hear,
            open_device=self._emulation.open_device,
        )
        self.rig = await rig.__aenter__()

    async def stop_daemon(self) -> None:
        """The plants and the scenario carry on."""
        rig, self.rig = self.rig, None
        if rig:
            await rig.__aexit__()

    async def wait(self, duration_s: float | None) -> None:
        """Raises as soon as the service or the bench fails."""
        passing = asyncio.create_task(self.rig.wait(duration_s) if self.rig else asyncio.sleep(duration_s or 0))
        try:
            while not passing.done():
                await asyncio.wait([passing, *self._tasks], return_when=asyncio.FIRST_COMPLETED)
                for task in [task for task in self._tasks if task.done()]:
                    self._tasks.remove(task)
                    task.result()
            passing.result()
        finally:
            passing.cancel()

    async def wait_for(self, job: Coroutine[Any, Any, None]) -> None:
        """Like `wait`, for as long as the job takes."""
        tasks = [asyncio.create_task(job), asyncio.create_task(self.wait(None))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            await cancel_tasks(tasks)

    async def statuses(self) -> dict[str, ChannelStatus]:
        """As `bms-daemon status` has them."""
        answer = await self.rig.answer({"command": "status", "rig": self.config.rig}) if self.rig else {}
        return {name: ChannelStatus.model_validate(each) for name, each in answer.get("channels", {}).items()}

    async def command(self, channel: str, command: Mapping[str, Any]) -> Reply:
        if self.rig is None:
            return Reply(id=None, ok=False, error="the daemon is stopped")
        return await self.rig.command(channel, command)

    def addresses(self, channel: str) -> dict[str, str]:
        """Of the channel's emulators, by the key of the device table."""
        return self._emulation.addresses(channel)

    async def first_records(self) -> None:
        for event in self._first_record.values():
            await event.wait()

    def verdicts(self) -> list[Verdict]:
        """Of the scenario's expectations, and of each of its commands that went otherwise than it says."""
        unsent = [
            Verdict(channel, False, "its load and commands sent", "the channel gave no record")
            for channel in self.config.channels
            if channel not in self.latest and (channel in self._loads_to_start or self._commands_for(channel))
        ]
        return [*unsent, *self._command_verdicts, *self.player.verdicts()]

    def _hear(self, channel: str, payload: Record | Event | ChannelInfo) -> None:
        if isinstance(payload, Record):
            self.latest[channel] = payload
            self._first_record[channel].set()
            self.player.see_record(channel, payload)
        elif isinstance(payload, Event):
            self.player.see_event(channel, payload)
        else:
            self.infos[channel] = payload

    async def _operate(self, channel: str) -> None:
        """Do what an operator would: switch the load on through the daemon, then send the scenario's commands."""
        await self._first_record[channel].wait()
        if channel in self._loads_to_start and await self._expect_reply(channel, SWITCH_ON, ok=True):
            self.player.plants[channel].start_load()
        for command in self._commands_for(channel):
            await self.player.sleep_until(command.at_s)
            await self._expect_reply(channel, command.payload, command.ok)

    def _commands_for(self, channel: str) -> list[TimedCommand]:
        commands = [command for command in self.player.scenario.commands if command.channel in (None, channel)]
        return sorted(commands, key=lambda command: command.at_s)

    async def _expect_reply(self, channel: str, command: Mapping[str, Any], ok: bool) -> bool:
        reply = await self.command(channel, command)
        if reply.ok != ok:
            expected = f"{command['command']} {'obeyed' if ok else 'refused'} at {self.player.now_s():.1f} s"
            verdict = Verdict(channel, False, expected, reply.error or "it was obeyed")
            self._command_verdicts.append(verdict)
            log.warning("%s", verdict)
        return reply.ok


def _with_own_load(channel: ChannelConfig) -> ChannelConfig:
    """The scenario's load draws a current that the daemon has not asked for, which is no fault here."""
    if channel.limits.max_stray_a is not None:
        return channel
    return channel.model_copy(update={"limits": channel.limits.model_copy(update={"max_stray_a": MAX_CURRENT_A})})
