"""Turns requests, of which a poll may take several, into one measurement for each poll."""

import math
from collections.abc import Callable, Collection, Hashable
from typing import NamedTuple

from bms_simulators.emulators.gauge import Gauge
from bms_simulators.emulators.recorded_log import RecordedLog
from bms_simulators.wiring import Terminals

LIVE_SAMPLE_HOLD_S = 0.05
ROOM_TEMPERATURE_C = 25.0


class Sample(NamedTuple):
    """A reading with NaN for what is missing, and always a voltage for each cell."""

    time_s: float
    current_a: float  # positive on discharge
    voltage_v: float
    temperature_c: float
    cell_voltage_v: tuple[float, ...]
    reported_soc: float = math.nan

    @property
    def probe_c(self) -> float:
        """The temperature for an instrument that has no way to say that it lacks one."""
        return ROOM_TEMPERATURE_C if math.isnan(self.temperature_c) else self.temperature_c

    @property
    def power_w(self) -> float:
        return abs(self.current_a * self.voltage_v)


def counts(value: float, per_count: float, lowest: int = 0, highest: int = 0xFFFF) -> int:
    """Convert as an ADC does: saturate at the ends, and show 0 when nothing is connected."""
    return 0 if math.isnan(value) else round(min(max(value / per_count, lowest), highest))


class Sampler:
    """A poll is taken to be over when a request asks only for values that it has had."""

    def __init__(self, terminals: Terminals, now_s: Callable[[], float]) -> None:
        self._terminals = terminals
        self._now_s = now_s
        self._started_s = now_s()
        self._live = not isinstance(terminals, RecordedLog)
        self._sample: Sample | None = None
        self._stale_at_s = math.inf
        self._served: set[Hashable] = set()
        self._values_read_last = False
        self.gauge = Gauge()
        self.discharged_ah = 0.0  # net
        self.throughput_ah = 0.0
        self.throughput_wh = 0.0

    @property
    def latest_soc(self) -> float:
        return (self._sample or self.read()).reported_soc

    def read(self, values: Collection[Hashable] = ()) -> Sample:
        """The sample to take `values` from, under any names that tell them apart. With none, a log stays put."""
        repeated = values and self._served.issuperset(values)
        if self._sample is None or repeated or self._now_s() > self._stale_at_s:
            self._sample = self._measure()
            self._served.clear()
        self._served.update(values)
        self._values_read_last = bool(values)
        return self._sample

    def read_direction(self) -> Sample:
        """For a sign that has a request of its own. A careful poll reads it both before and after the values."""
        if self._served and not self._values_read_last:
            self._stale_at_s = -math.inf
        return self.read()

    def expire(self) -> None:
        """Have the next read measure a live battery afresh, as after a change of load."""
        if self._live:
            self._stale_at_s = -math.inf

    def _measure(self) -> Sample:
        reading, now_s = self._terminals.measure(), self._now_s()
        self._stale_at_s = now_s + LIVE_SAMPLE_HOLD_S if self._live else math.inf
        voltage_v, cells = _or_nan(reading.voltage_v), self._terminals.cells
        time_s = now_s - self._started_s if reading.time_s is None else reading.time_s
        current_a = _or_nan(reading.current_a)
        if self._sample is None:
            self.gauge.start(self._terminals)
        elif math.isfinite(power_w := abs(current_a * voltage_v)):
            hours = (time_s - self._sample.time_s) / 3600
            self.discharged_ah += current_a * hours
            self.throughput_ah += abs(current_a) * hours
            self.throughput_wh += power_w * hours
        return Sample(
            time_s=time_s,
            current_a=current_a,
            voltage_v=voltage_v,
            temperature_c=_or_nan(reading.temperature_c),
            cell_voltage_v=tuple(map(_or_nan, reading.cell_voltage_v)) or (voltage_v / cells,) * cells,
            reported_soc=self.gauge.soc(self.discharged_ah) if reading.reported_soc is None else reading.reported_soc,
        )


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value
