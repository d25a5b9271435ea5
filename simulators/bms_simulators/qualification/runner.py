"""Plays one run of a scenario against the device under test."""

import logging
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack
from typing import Any

from bms_drivers import DeviceError, InputError
from bms_drivers.errors import SetPointError
from bms_simulators.dut.answer import Answer, Dut, DutError
from bms_simulators.dut.python_object import open_object
from bms_simulators.dut.wired import open_wired
from bms_simulators.plant import PlantState
from bms_simulators.plant.driven_cells import DrivenCells
from bms_simulators.plant.faults import TIME_TOLERANCE_S, LinkFault
from bms_simulators.plant.ways_out import StillOnError
from bms_simulators.qualification.batteries import MeasuredString, SimulatedString
from bms_simulators.qualification.between_samples import BetweenSamples
from bms_simulators.qualification.cases import Case
from bms_simulators.qualification.hidden_faults import hidden_from_device
from bms_simulators.qualification.outcome import Outcome
from bms_simulators.scenarios.expectations import Expectation, SocConverges, SocError, SocSpread, Verdict
from bms_simulators.scenarios.judges import judge
from bms_simulators.scenarios.lateness import STEP_S, LatenessWatch
from bms_simulators.scenarios.scenario import Scenario

MAX_VALUES = 50_000_000  # samples times cells, all of which are kept for the report
MUTE = "nothing shows that the device is alive. Add a [report] with a signal, or a [front_end] that it polls"

log = logging.getLogger(__name__)


class Run:
    """Making one checks its input, and touches no port. Its samples and notes go to `outcome`."""

    def __init__(self, scenario: Scenario, case: Case, outcome: Outcome) -> None:
        self._device = device = outcome.device
        self._scenario = scenario
        self._outcome = outcome
        self._end_s = scenario.planned_s or 0.0
        self._time_s = 0.0
        self._real_start_s: float | None = None
        self._has_reported = False
        self._check()
        self._battery = (
            MeasuredString(case.log, self._now_s) if case.log else SimulatedString(device, scenario, self._now_s)
        )
        self._between = BetweenSamples(scenario) if case.is_watched and not device.in_real_time else None
        self._judges = [
            judge(outcome.name, each, has_soc=device.reports_soc, has_events=False) for each in scenario.expect
        ]
        bounds_s = filter(None, (scenario.max_lateness_s, device.thresholds.max_lateness_s))
        self._watch = LatenessWatch(min(bounds_s, default=None), min(STEP_S, device.period_s))
        self._cells: DrivenCells | None = None
        self._obstacle: str | None = None
        if device.cell_emulator is not None:
            self._wire_cell_emulator(device.cell_emulator)
        self.ends_suite = False
        self.verdicts = [Verdict(outcome.name, False, "a whole run", "the bench did not get to its end")]

    @property
    def duration_s(self) -> float:
        return 0.0 if self._obstacle else self._end_s

    def _check(self) -> None:
        device, scenario = self._device, self._scenario
        scenario.require_channels_among((), "A device under test has none: remove it.")
        if not scenario.expect:
            raise InputError(f"{scenario.source}: expects nothing, so it would test nothing. Add an [[expect]] table.")
        if self._end_s / device.period_s * (device.cells + 10) > MAX_VALUES:
            most_s = MAX_VALUES / (device.cells + 10) * device.period_s
            raise InputError(
                f"{scenario.source}: lasts {self._end_s:g} s, and the limit is {most_s:.0f} s for this device. "
                "Shorten it, or raise the device's period_s."
            )
        has_link = device.in_real_time and device.front_end
        if not has_link and any(isinstance(fault, LinkFault) for fault in scenario.faults):
            raise InputError(f"{scenario.source}: faults: a link fault needs a front-end in real time. Remove it.")
        if scenario.commands:
            log.warning("%s: its commands are for a daemon, and are left out", scenario.source)
        for warning in scenario.too_late():
            log.warning("%s", warning)
            self._outcome.warn([warning])

    def _wire_cell_emulator(self, table: Mapping[str, Any]) -> None:
        device, battery = self._device, self._battery
        if not isinstance(battery, SimulatedString):
            raise InputError(f"{device.path}: cell_emulator: only the plant can drive it. Leave out the log.")
        self._cells = DrivenCells(battery.terminals, table, device.path)
        self._obstacle = hidden_from_device(battery.setup, has_front_end=device.front_end is not None)
        self._cannot_judge(self._obstacle)

    def _cannot_judge(self, reason: str | None, unless: Callable[[Expectation], bool] = lambda _: False) -> None:
        for each, expectation in zip(self._judges, self._scenario.expect, strict=True):
            if not unless(expectation):
                each.obstacle = each.obstacle or reason

    def _needs_bleeding(self, expectation: Expectation) -> bool:
        """On a cell emulator, whose taps show it. A dead device cannot meet such an expectation."""
        socs = self._battery.truth().cell_soc
        is_spread = isinstance(expectation, SocSpread) and max(socs) - min(socs) > expectation.max_spread
        return is_spread and self._cells is not None

    async def play(self) -> None:
        outcome, trouble = self._outcome, self.verdicts  # which stands, whatever else cuts the run short
        outcome.begin_run()
        try:
            if not self._obstacle:
                async with AsyncExitStack() as stack:
                    await self._follow(await self._connect(stack))
            trouble = []
        except DutError as error:
            trouble = [
                Verdict(outcome.name, False, "a sound answer to each sample", f"at {self._time_s:.1f} s, {error}")
            ]
        except (DeviceError, StillOnError) as error:
            trouble = [Verdict(outcome.name, False, "a working cell emulator", f"at {self._time_s:.1f} s, {error}")]
            # Somebody may have switched it off on purpose, so the next scenario must not switch it on again.
            self.ends_suite = not isinstance(error, SetPointError)
            if isinstance(error, StillOnError):
                raise
        finally:
            outcome.warn(self._cells.warnings if self._cells else ())
            self.verdicts = trouble + [each.verdict(self._time_s, self._end_s) for each in self._judges]
            if self._real_start_s is not None:
                self.verdicts += self._watch.verdicts(outcome.name)
                outcome.notes.append(str(self._watch))

    async def _connect(self, stack: AsyncExitStack) -> Dut:
        if self._device.object is not None:
            return await stack.enter_async_context(open_object(self._device))
        if self._cells:
            await stack.enter_async_context(self._cells)
        battery = self._battery
        return await stack.enter_async_context(open_wired(self._device, battery.terminals, battery.link_faults))

    async def _follow(self, dut: Dut) -> None:
        battery, keep_s, latest_soc = self._battery, 0.0, None
        if dut.is_mute:
            self._cannot_judge(MUTE, unless=self._needs_bleeding)
            if all(each.obstacle for each in self._judges):
                return
        ask = dut.start
        async for time_s in self._times_s():
            self._watch_until(time_s)
            self._time_s = time_s
            truth, reading = battery.truth(), battery.measure()
            answer = await ask(reading)
            ask = dut.answer
            self._require_soc(answer, dut)
            self._judge(truth, answer.soc)
            latest_soc = latest_soc if answer.soc is None else answer.soc
            if not self._device.in_real_time or truth.time_s >= keep_s:
                self._outcome.add(truth, reading, latest_soc, self._judges_soc(truth.time_s))
                keep_s += self._device.period_s
            battery.obey(answer, truth)
            if self._cells:
                await self._cells.exchange()
                if self._cells.overload:
                    self._cannot_judge(self._cells.overload)
                    return
        self._judge(battery.truth(), None)
        await dut.finish()

    def _watch_until(self, sample_s: float) -> None:
        for time_s in self._between.times_s(self._time_s, sample_s) if self._between else ():
            self._time_s = time_s
            self._judge(self._battery.truth(), None)

    def _judge(self, truth: PlantState, soc: float | None) -> None:
        for each in self._judges:
            each.see_truth(truth, soc)

    def _judges_soc(self, time_s: float) -> bool:
        return self._device.reports_soc and any(
            each.covers(time_s) and (isinstance(each, SocError) or time_s >= each.from_s + each.within_s)
            for each in self._scenario.expect
            if isinstance(each, SocError | SocConverges)
        )

    def _require_soc(self, answer: Answer, dut: Dut) -> None:
        """In real time the link itself watches for silence."""
        device = self._device
        if answer.soc is not None or device.in_real_time or not device.reports_soc:
            self._has_reported = True
        elif self._has_reported:
            raise DutError("it has stopped reporting its SOC, or reports NaN")
        elif self._time_s + TIME_TOLERANCE_S >= device.longest_silence_s:
            raise DutError(
                f"it has reported no SOC yet, or only NaN: {dut.soc_source}. "
                "A device that has none needs reports_soc = false"
            )

    def _now_s(self) -> float:
        return self._time_s if self._real_start_s is None else time.monotonic() - self._real_start_s

    async def _times_s(self) -> AsyncIterator[float]:
        """In real time, the clock starts once the device has answered the sample at 0."""
        if not self._device.in_real_time:
            for time_s in self._battery.sample_times_s(self._end_s):
                yield time_s
            return
        yield 0.0
        self._real_start_s = time.monotonic()
        async for _ in self._watch.pacer.ticks(self._end_s):
            yield self._now_s()
