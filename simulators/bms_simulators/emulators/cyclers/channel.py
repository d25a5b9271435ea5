"""One channel of an emulated cycler. Its test runs for as long as its battery's output is on."""

import math
from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple

from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.recorded_log import RecordedLog
from bms_simulators.emulators.sampler import Sample, Sampler

REST_A = 1e-4

Mode = Literal["charge", "discharge", "rest"]
State = Literal["unused", "running", "stopped", "finished"]


class Point(NamedTuple):
    """A sample, and where it stands in its test."""

    test_time_s: float = 0.0
    step_time_s: float = 0.0
    step: int = 0
    mode: Mode = "rest"
    charge_a: float = 0.0  # all three makes count charge as positive
    voltage_v: float = 0.0
    temperature_c: float = math.nan
    taps_v: tuple[float, ...] = ()  # of a string's cells
    charged_ah: float = 0.0  # in this step
    discharged_ah: float = 0.0


class Channel:
    def __init__(self, setup: Setup, refresh_s: float) -> None:
        self.state: State = "unused"
        self.test = 0
        self.on_point: Callable[[Point], None] = lambda _: None  # told of each sample of a test
        self.is_recorded = isinstance(setup.terminals, RecordedLog)
        self._terminals = setup.terminals
        self._sampler = Sampler(setup.terminals, setup.now_s)
        self._refresh_s = refresh_s
        self._sample: Sample | None = None
        self._started_s = 0.0
        self._point = self._shown = Point()

    def look(self, *values: Hashable) -> Point:
        """The live values. A log moves on by a row once a client asks again for `values` that it has had."""
        terminals = self._terminals
        was_last_row = isinstance(terminals, RecordedLog) and terminals.finished
        is_halted_log = self.is_recorded and not terminals.output_on
        sample = self._sampler.read(() if is_halted_log else values)
        is_new, is_first, self._sample = sample is not self._sample, self._sample is None, sample
        if not terminals.output_on:
            self._end("stopped")
        elif is_new and was_last_row and not is_first:
            self._end("finished")
        elif is_new:
            self._run(sample, is_first)
        if self.state != "running":
            self._shown = _with_sensors(Point(), sample)
        return self._shown

    def stop(self) -> bool:
        """Whether a test was running."""
        self.look()
        if self.state != "running":
            return False
        self._terminals.set_output(False)
        self._sampler.expire()
        self._end("stopped")
        return True

    def _end(self, state: State) -> None:
        if self.state == "running":
            self.state = state

    def _run(self, sample: Sample, is_first: bool) -> None:
        starts = self.state != "running"
        if starts:  # the first test keeps the battery's own clock, so that a log keeps its times
            self.state, self.test, self._point = "running", self.test + 1, Point()
            self._started_s = 0.0 if is_first else sample.time_s
        point = self._point = _advanced(self._point, sample, sample.time_s - self._started_s)
        if starts or not 0 <= point.test_time_s - self._shown.test_time_s < self._refresh_s:
            self._shown = point
        self.on_point(point)


def _advanced(before: Point, sample: Sample, test_time_s: float) -> Point:
    """A step lasts for as long as the current keeps its direction."""
    charge_a = -sample.current_a
    mode: Mode = "charge" if charge_a > REST_A else "discharge" if charge_a < -REST_A else "rest"
    if mode != before.mode or not before.step:
        before = Point(before.test_time_s, step=before.step + 1)
    elapsed_s = test_time_s - before.test_time_s
    moved_ah = abs(charge_a) * elapsed_s / 3600
    point = Point(
        *(test_time_s, before.step_time_s + elapsed_s, before.step, mode, charge_a),
        charged_ah=before.charged_ah + (moved_ah if mode == "charge" else 0.0),
        discharged_ah=before.discharged_ah + (moved_ah if mode == "discharge" else 0.0),
    )
    return _with_sensors(point, sample)


def _with_sensors(point: Point, sample: Sample) -> Point:
    taps_v = sample.cell_voltage_v if len(sample.cell_voltage_v) > 1 else ()
    return point._replace(voltage_v=sample.voltage_v, temperature_c=sample.temperature_c, taps_v=taps_v)
