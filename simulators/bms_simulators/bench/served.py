"""A plant or a log behind an emulator, for somebody else's software to poll."""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack

from bms_daemon.logs import Log
from bms_daemon.mqtt.embedded import embedded_broker
from bms_daemon.mqtt.settings import MqttSettings
from bms_drivers import InputError
from bms_simulators.bench.remote import Remote
from bms_simulators.emulators import RecordedLog, Served
from bms_simulators.plant import Setup
from bms_simulators.plant.faults import FaultSchedule, LinkFault
from bms_simulators.scenarios.expectations import OutputOff, PlantWithin, Verdict
from bms_simulators.scenarios.player import ScenarioPlayer
from bms_simulators.scenarios.scenario import Scenario

Offer = Callable[..., AbstractAsyncContextManager[Served]]  # `serve_emulator`, with its profile and port given

LOG_WATCH_S = 0.5

log = logging.getLogger(__name__)


class ServedPlant:
    """The plant keeps the scenario's time, while the instrument's own timing stays real, as its client's is."""

    def __init__(self, setup: Setup, scenario: Scenario, channel: str, speed: float) -> None:
        scenario.require_channels_among([channel], "Choose one of the scenario's with --channel.")
        judged = tuple(each for each in scenario.expect if isinstance(each, OutputOff | PlantWithin))
        if left_out := len(scenario.expect) - len(judged) + len(scenario.commands):
            log.warning(
                "%s: %d of its expectations and commands need a daemon, and are left out", scenario.source, left_out
            )
        self._player = ScenarioPlayer(
            scenario.model_copy(update={"expect": judged, "duration_s": scenario.planned_s}), speed
        )
        self._plant = self._player.add_plant(channel, setup)
        self.verdicts: list[Verdict] = self._player.verdicts()

    async def run(self, offer: Offer, announce: Callable[[str], None], mqtt: MqttSettings | None, rig: str) -> None:
        async with AsyncExitStack() as stack:
            if mqtt and mqtt.embedded:
                await stack.enter_async_context(embedded_broker(mqtt.port))
            served = await stack.enter_async_context(offer(self._plant, faults=self._plant.faults.link))
            tasks = await stack.enter_async_context(asyncio.TaskGroup())
            if mqtt:
                remote = Remote(self._player, rig, mqtt.connector())
                stack.callback(tasks.create_task(remote.run()).cancel)
                await remote.first_attempt_made.wait()
            stack.callback(tasks.create_task(self._player.play()).cancel)
            announce(served.port)
            try:
                await self._player.sleep_until(self._player.scenario.planned_s)
            finally:
                self.verdicts = self._player.verdicts()


class ServedLog:
    def __init__(self, recording: Log, scenario: Scenario, channel: str, speed: float) -> None:
        setup = scenario.setup_for(channel, Setup())
        has_plant = setup.load or setup.plant.model_fields_set or setup.sensors.model_fields_set
        if has_plant or scenario.expect or not all(isinstance(fault, LinkFault) for fault in setup.faults):
            raise InputError(
                f"{scenario.source}: a log is served as recorded. Keep only the link faults, or use --cell."
            )
        self._terminals = RecordedLog(recording)
        self._player = ScenarioPlayer(scenario, speed)
        self._speed = speed
        self._faults = FaultSchedule(self._terminals.cells)
        for fault in setup.faults:
            self._faults.add(fault)

    async def run(self, offer: Offer, announce: Callable[[str], None]) -> None:
        player = self._player
        self._faults.update(0.0)
        emulator = offer(self._terminals, faults=self._faults.link, speed=self._speed)
        async with emulator as served, asyncio.TaskGroup() as tasks:
            jobs = [tasks.create_task(job) for job in (player.play(), self._play_faults(), self._report_end())]
            announce(served.port)
            await player.sleep_until(player.scenario.planned_s)
            for job in jobs:
                job.cancel()

    async def _play_faults(self) -> None:
        while self._faults.next_change_s < math.inf:
            await self._player.sleep_until(self._faults.next_change_s)
            self._faults.update(self._player.now_s())

    async def _report_end(self) -> None:
        while not self._terminals.finished:
            await asyncio.sleep(LOG_WATCH_S)
        log.info("all %d rows are served; the last is repeated from here on", self._terminals.rows_served)
