"""A scenario as it plays: its clock, its plants, their truth, and the judges of its expectations."""

import asyncio
import contextlib
import logging
import math
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, Literal

from pydantic import RootModel, field_validator

from bms_daemon.core.records import Event, Record
from bms_drivers import InputError
from bms_drivers.toml_file import Table, validate
from bms_simulators.plant import Plant, PlantState, Setup
from bms_simulators.plant.faults import FAULT_KINDS, TIME_TOLERANCE_S, Fault
from bms_simulators.plant.settings import as_cell
from bms_simulators.scenarios.expectations import Verdict
from bms_simulators.scenarios.judges import Judge, judge
from bms_simulators.scenarios.judges.cut_off import NoCutOffJudge
from bms_simulators.scenarios.scenario import Scenario

WATCH_PERIOD_S = 1.0
LATEST_FAULT_S = 1.0

TruthListener = Callable[[str, PlantState, Record | None], None]

log = logging.getLogger(__name__)


class Clear(Table):
    """Ends the active faults, or those of one kind."""

    kind: Literal["clear"]
    of: str | None = None

    @field_validator("of")
    @classmethod
    def _check_kind(cls, kind: str | None) -> str | None:
        if kind not in (None, *FAULT_KINDS):
            raise ValueError(f"give one of {', '.join(FAULT_KINDS)}")
        return kind


def parse_injection(fields: Mapping[str, object]) -> Fault | Clear:
    if fields.get("kind") == "clear":
        return validate(Clear, fields, "the fault")
    return validate(RootModel[Fault], fields, "the fault").root


class ScenarioPlayer:
    """Its time stands at 0 until `play`, so that a slow start-up is no part of the scenario."""

    def __init__(self, scenario: Scenario, speed: float = 1.0, has_daemon: bool = True) -> None:
        self.scenario = scenario
        self.plants: dict[str, Plant] = {}
        self.truth_listeners: list[TruthListener] = []  # each gets the truth of every record, and more while none comes
        self.event_listeners: list[Callable[[str, Event], None]] = []
        self.watch_period_s = WATCH_PERIOD_S if scenario.expect else math.inf
        self._speed = speed
        self._has_daemon = has_daemon
        self._loop: asyncio.AbstractEventLoop | None = None
        self._started_s = 0.0
        self._judges: dict[str, list[Judge]] = {}
        self._seen_s: dict[str, float] = {}
        self._replan = asyncio.Event()
        for warning in scenario.too_late():
            log.warning("%s", warning)

    def add_plant(self, channel: str, setup: Setup, output_on: bool = True) -> Plant:
        assert setup.plant.cell is not None
        try:
            plant = Plant(as_cell(setup.plant.cell), setup, self.now_s, channel, output_on)
        except InputError as error:
            raise InputError(f"the plant of {channel}: {error}") from None
        self.plants[channel] = plant
        self._seen_s[channel] = -math.inf
        self._judges[channel] = [
            judge(channel, each, has_soc=self._has_daemon, has_events=self._has_daemon)
            for each in self.scenario.expect
            if each.channel in (None, channel)
        ]
        return plant

    def now_s(self) -> float:
        return (self._loop.time() - self._started_s) * self._speed if self._loop else 0.0

    def play(self) -> Coroutine[Any, Any, None]:
        """Start the clock. Run the result as a task, which keeps the plants up with it while nobody reads them."""
        self._loop = asyncio.get_running_loop()
        self._started_s = self._loop.time()
        return self._keep_time()

    def real_s_until(self, time_s: float | None) -> float | None:
        return None if time_s is None or time_s == math.inf else max(time_s - self.now_s(), 0) / self._speed

    async def sleep_until(self, time_s: float | None) -> None:
        """For ever, with None."""
        wait_s = self.real_s_until(time_s)
        await (asyncio.Event().wait() if wait_s is None else asyncio.sleep(wait_s))

    def inject(self, channel: str, fields: Mapping[str, object]) -> None:
        """Add a fault, from now unless it says `at_s`, or clear some."""
        if channel not in self.plants:
            raise InputError(f"no channel {channel!r}. Give one of {', '.join(self.plants)}.")
        plant, now_s = self.plants[channel], self.now_s()
        plant.advance()
        injection = parse_injection({"at_s": now_s, **fields} if fields.get("kind") != "clear" else fields)
        if isinstance(injection, Clear):
            plant.faults.clear(injection.of, now_s)
        elif injection.at_s < now_s - LATEST_FAULT_S:
            raise InputError(f"the fault: at_s: the run is already at {now_s:.1f} s. Leave it out to start now.")
        elif injection.channel not in (None, channel):
            raise InputError(f"the fault: channel: it was sent to {channel}. Leave this key out.")
        else:
            plant.faults.add(injection)
        plant.advance()
        self._replan.set()

    def see_record(self, channel: str, record: Record | None) -> None:
        if not self.truth_listeners and not self._judges[channel]:
            return
        truth = self.plants[channel].truth()
        self._seen_s[channel] = truth.time_s
        for each in self._judges[channel]:
            each.see_truth(truth, None if record is None else record.soc)
        for listener in self.truth_listeners:
            listener(channel, truth, record)

    def see_event(self, channel: str, event: Event) -> None:
        for each in self._judges[channel]:
            each.see_event(self.now_s(), event)
        for listener in self.event_listeners:
            listener(channel, event)

    def verdicts(self) -> list[Verdict]:
        """Judge the run so far. Ask before the daemon stops, since that switches the output off."""
        for channel, judges in self._judges.items():
            for each in judges:
                each.see_truth(self.plants[channel].truth(), None)
        planned_s = self.scenario.planned_s or 0.0
        return [each.verdict(self.now_s(), planned_s) for judges in self._judges.values() for each in judges]

    def require_clients(self) -> None:
        """A client that never came has cut nothing off, which must not pass for its good judgement."""
        for channel, judges in self._judges.items():
            for each in judges:
                if isinstance(each, NoCutOffJudge) and not self.plants[channel].is_measured:
                    each.obstacle = "no client read the instrument"

    def obstacles(self) -> list[str]:
        """Why some expectations cannot be judged."""
        return sorted({each.obstacle for judges in self._judges.values() for each in judges if each.obstacle})

    async def _keep_time(self) -> None:
        named_s = sorted({time_s for each in self.scenario.expect for time_s in (each.from_s, each.last_named_s)})
        while True:
            now_s = self.now_s() + TIME_TOLERANCE_S
            named_now = bool(named_s) and named_s[0] <= now_s
            named_s = [time_s for time_s in named_s if time_s > now_s]
            wake_s = min(named_s[:1], default=math.inf)
            for channel, plant in self.plants.items():
                plant.advance()
                if named_now or now_s - self._seen_s[channel] >= self.watch_period_s < math.inf:
                    self.see_record(channel, None)
                wake_s = min(wake_s, plant.faults.next_change_s, now_s + self.watch_period_s)
            self._replan.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self.real_s_until(wake_s)):
                    await self._replan.wait()
