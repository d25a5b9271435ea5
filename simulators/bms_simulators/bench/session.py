"""A bench with emulators, and as a rule a broker, from its start until its scenario ends or a signal comes."""

import asyncio
import gc
import math
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

from bms_daemon.core.records import Record
from bms_daemon.core.signals import until_signalled
from bms_daemon.journal.simulated import mark_as_simulated
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import RigConfig
from bms_drivers import InputError
from bms_simulators.bench.bench import Bench
from bms_simulators.bench.brokers import require_name_free
from bms_simulators.bench.remote import Remote
from bms_simulators.bench.virtual_time import VirtualClock, use_virtual_time
from bms_simulators.plant import PlantState
from bms_simulators.scenarios.expectations import Verdict
from bms_simulators.scenarios.lateness import LatenessWatch
from bms_simulators.scenarios.scenario import Scenario


class Session:
    """At any speed but 1 the loop runs in paced virtual time, so every time-out and limit keeps its meaning.

    A machine that cannot keep up then makes the run longer, but does not change its outcome.
    """

    def __init__(
        self,
        config: RigConfig,
        scenario: Scenario,
        speed: float = 1.0,
        state_dir: Path | None = None,
        *,
        use_broker: bool = True,
        in_memory: bool = False,
    ) -> None:
        commit_period_s = config.journal.commit_period_s * max(speed, 1)
        journal = config.journal.model_copy(update={"commit_period_s": commit_period_s})
        self.config = config.model_copy(update={"journal": journal})
        self._clock = Clock() if speed == 1 else VirtualClock()
        self.bench = Bench(
            self.config,
            scenario,
            emulate=True,
            use_broker=use_broker,
            state_dir=state_dir,
            clock=self._clock,
            in_memory=in_memory,
        )
        if state_dir:
            if state_dir.resolve() == config.state_dir.resolve():
                raise InputError(f"{state_dir} is the state_dir of the real rig. Name another folder.")
            mark_as_simulated(state_dir)
        self._watch = LatenessWatch(scenario.max_lateness_s) if speed == 1 else None
        self.verdicts: list[Verdict] = self._judge()  # all failed, should it never start
        self._speed, self._use_broker = speed, use_broker
        self._counts: Counter[str] = Counter()
        self._latest: dict[str, tuple[PlantState, Record]] = {}
        if use_broker:  # which has the truth of each record worked out anyway
            self.bench.player.truth_listeners.append(self._note)

    async def run(self, started: Callable[[], None]) -> None:
        await until_signalled(self._run(started))

    async def _run(self, started: Callable[[], None]) -> None:
        if self._use_broker:
            await require_name_free(self.config.mqtt, self.config.rig)
        time = None if self._speed == 1 else use_virtual_time(asyncio.get_running_loop())
        at_real_speed = time.at_real_speed if time else nullcontext
        remote = None
        if self._use_broker:
            connector = self.config.mqtt.connector()
            remote = Remote(self.bench.player, self.config.rig, connector, at_real_speed, self._clock.unix_s)
        if time and remote:
            time.speed = 1.0  # while a broker starts, and again while the daemon takes leave of it
        async with self.bench:
            try:
                gc.freeze()  # a full collection of numba's objects would stall the polls
                if remote:
                    self.bench.spawn(remote.run())
                    await remote.first_attempt_made.wait()
                started()
                if time:
                    time.speed = self._speed
                if self._watch:
                    self.bench.spawn(self._watch.run())
                await self._play()
            finally:
                self.verdicts = self._judge()
                if time:
                    time.speed = 1.0 if remote else math.inf

    async def _play(self) -> None:
        player = self.bench.player
        await self.bench.wait(player.real_s_until(player.scenario.planned_s))

    def _judge(self) -> list[Verdict]:
        return [*self.bench.verdicts(), *(self._watch.verdicts() if self._watch else ())]

    def _note(self, channel: str, truth: PlantState, record: Record | None) -> None:
        if record:
            self._counts[channel] += 1
            self._latest[channel] = truth, record

    @property
    def summary(self) -> list[str]:
        lines = [f"{channel}: {self._describe(channel)}" for channel in self.config.channels]
        return [*lines, str(self._watch)] if self._watch else lines

    def _describe(self, channel: str) -> str:
        if channel not in self._latest:
            return "no record"
        truth, record = self._latest[channel]
        return (
            f"{self._counts[channel]} records; at {truth.time_s:.1f} s, SOC {100 * record.soc:.2f} % "
            f"+- {200 * record.soc_sigma:.2f}, truth {100 * truth.soc:.2f} %{', tripped' if record.tripped else ''}"
        )
