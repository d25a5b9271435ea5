"""A plant or a log behind an emulator, for somebody else's software to poll."""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import dataclass
from typing import Any

from bms_daemon.logs import Log
from bms_daemon.mqtt.embedded import embedded_broker
from bms_daemon.mqtt.settings import MqttSettings
from bms_daemon.rig.config.ranges import expand_ranges
from bms_drivers import InputError
from bms_simulators.bench.remote import Remote
from bms_simulators.emulators import EmulatedDevice, RecordedLog, Served
from bms_simulators.plant import Setup
from bms_simulators.plant.faults import FaultSchedule, LinkFault
from bms_simulators.scenarios.expectations import Verdict
from bms_simulators.scenarios.lateness import LatenessWatch
from bms_simulators.scenarios.player import ScenarioPlayer
from bms_simulators.scenarios.scenario import Scenario
from bms_simulators.wiring import LinkFaults, Terminals

LOG_WATCH_S = 0.5

log = logging.getLogger(__name__)


def split_channels(name: str, table: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """A device table for each channel, named as in a config where `channel` is a range."""
    try:
        return {name: each["device"] for name, each in expand_ranges({name: {"device": dict(table)}}).items()}
    except ValueError as error:
        raise InputError(f"--set {str(error).removeprefix(f'{name}.device.')}") from None


@dataclass(frozen=True)
class Offer:
    """An instrument and its port, yet to be wired to a battery on each channel."""

    profile: str
    tables: Mapping[str, Mapping[str, Any]]
    serve: Callable[..., AbstractAsyncContextManager[Served]]  # `serve_bus`, with its port given

    def wired_to(
        self, wiring: Mapping[str, tuple[Terminals, LinkFaults]], speed: float = 1.0
    ) -> AbstractAsyncContextManager[Served]:
        devices = [
            EmulatedDevice(self.profile, terminals, self.tables[name], faults)
            for name, (terminals, faults) in wiring.items()
        ]
        return self.serve(devices, speed=speed)


class ServedPlant:
    """The plant keeps the scenario's time, while the instrument's own timing stays real, as its client's is."""

    def __init__(self, setups: Mapping[str, Setup], scenario: Scenario, speed: float) -> None:
        scenario.require_channels_among(list(setups), "Choose one of the scenario's with --channel.")
        if scenario.commands:
            log.warning("%s: its commands are for a daemon, and are left out", scenario.source)
        self._player = ScenarioPlayer(scenario, speed, has_daemon=False)
        self._plants = {channel: self._player.add_plant(channel, setup) for channel, setup in setups.items()}
        self.verdicts: list[Verdict] = self._player.verdicts()
        for obstacle in self._player.obstacles():
            log.warning("%s: this run will fail, as an expectation cannot be judged: %s", scenario.source, obstacle)

    async def run(
        self, offer: Offer, announce: Callable[[str], None], watch: LatenessWatch, mqtt: MqttSettings | None, rig: str
    ) -> None:
        async with AsyncExitStack() as stack:
            if mqtt and mqtt.embedded:
                await stack.enter_async_context(embedded_broker(mqtt.port))
            wiring = {channel: (plant, plant.faults.link) for channel, plant in self._plants.items()}
            served = await stack.enter_async_context(offer.wired_to(wiring))
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            if mqtt:
                remote = Remote(self._player, rig, mqtt.connector())
                stack.callback(tasks.create_task(remote.run()).cancel)
                await remote.first_attempt_made.wait()
            stack.callback(tasks.create_task(self._player.play()).cancel)
            stack.callback(tasks.create_task(watch.run()).cancel)
            announce(served.port)
            try:
                await self._player.sleep_until(self._player.scenario.planned_s)
            finally:
                self._player.require_clients()
                self.verdicts = self._player.verdicts()


class ServedLog:
    def __init__(self, recording: Log, scenario: Scenario, channels: Sequence[str], speed: float) -> None:
        setups = [scenario.setup_for(channel, Setup()) for channel in channels]
        faults = {id(fault): fault for setup in setups for fault in setup.faults}.values()  # they share the link
        has_plant = any(each.load or each.plant.model_fields_set or each.sensors.model_fields_set for each in setups)
        if has_plant or scenario.expect or not all(isinstance(fault, LinkFault) for fault in faults):
            raise InputError(
                f"{scenario.source}: a log is served as recorded. Keep only the link faults, or use --cell."
            )
        self._logs = {channel: RecordedLog(recording) for channel in channels}
        self._player = ScenarioPlayer(scenario, speed)
        self._speed = speed
        self._faults = FaultSchedule(self._logs[channels[0]].cells)
        for fault in faults:
            self._faults.add(fault)

    async def run(self, offer: Offer, announce: Callable[[str], None], watch: LatenessWatch) -> None:
        player = self._player
        self._faults.update(0.0)
        emulator = offer.wired_to({name: (each, self._faults.link) for name, each in self._logs.items()}, self._speed)
        async with emulator as served, asyncio.TaskGroup() as tasks:
            work = player.play(), self._play_faults(), self._report_end(), watch.run()
            jobs = [tasks.create_task(job) for job in work]
            announce(served.port)
            await player.sleep_until(player.scenario.planned_s)
            for job in jobs:
                job.cancel()

    async def _play_faults(self) -> None:
        while self._faults.next_change_s < math.inf:
            await self._player.sleep_until(self._faults.next_change_s)
            self._faults.update(self._player.now_s())

    async def _report_end(self) -> None:
        while not all(each.finished for each in self._logs.values()):
            await asyncio.sleep(LOG_WATCH_S)
        rows = max(each.rows_served for each in self._logs.values())
        log.info("all %d rows are served; the last is repeated from here on, or a cycler's test ends", rows)
