"""A channel's recent samples in bounded memory, whatever their rate.

Each span is cut into the same number of intervals. An interval keeps the few real samples that hold its extremes, so a
spike of one sample still shows after hours, and no point on a chart is an average that was never measured.
"""

import math
import struct
from collections.abc import Iterable
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

SPANS_S = (60, 600, 3600, 43_200)  # each a multiple of the one before, so that their intervals nest
INTERVALS = 240
SAMPLES_PER_INTERVAL = 5
BATCH = 64  # samples are filed in batches, which is several times cheaper than one by one


class Sample(NamedTuple):
    """NaN stands for a value that is not known."""

    time_s: float
    soc: float
    soc_sigma: float
    true_soc: float
    voltage_v: float
    current_a: float
    innovation_v: float
    innovation_sigma_v: float
    temperature_c: float
    r0_ohm: float
    capacity_ah: float
    true_capacity_ah: float


PACKED = struct.Struct(f"<d{len(Sample._fields) - 1}f")  # page/samples.js reads this


class Window(NamedTuple):
    interval_s: float
    packed_samples: bytes


class History:
    def __init__(self) -> None:
        self._oldest_s = math.inf
        self._newest: Sample | None = None
        self._unfiled: list[Sample] = []
        self._intervals: dict[int, dict[int, bytes]] = {span_s: {} for span_s in SPANS_S}

    @property
    def end_s(self) -> float:
        return self._newest.time_s if self._newest else -math.inf

    def add(self, sample: Sample) -> None:
        """Samples may come in any order, and more than once."""
        if sample.time_s >= self.end_s:
            self._newest = sample
        self._oldest_s = min(self._oldest_s, sample.time_s)
        self._unfiled.append(sample)
        if len(self._unfiled) >= BATCH:
            self._file()

    def window(self, span_s: int) -> Window:
        """The last `span_s` in order of time, in the finest detail that covers it."""
        if self._newest is None:
            return Window(0.0, b"")
        self._file()
        covered_s = min(span_s, self.end_s - self._oldest_s)
        level = next(level for level, each in enumerate(SPANS_S) if each >= covered_s)
        span_s = SPANS_S[level]
        if level and covered_s < span_s / 2:
            # Stretched over a chart, so few intervals look coarse. The shorter span has the latest ones in detail.
            finer_s, interval_s = SPANS_S[level - 1], span_s / INTERVALS
            join_s = ((self.end_s - finer_s) // interval_s + 1) * interval_s
            packed = self._between(span_s, -math.inf, join_s) + self._between(finer_s, join_s, math.inf)
        else:
            packed = self._between(span_s, -math.inf, math.inf)
        newest = PACKED.pack(*self._newest)
        return Window(span_s / INTERVALS, packed if packed.endswith(newest) else packed + newest)

    def _between(self, span_s: int, from_s: float, to_s: float) -> bytes:
        intervals = sorted(self._intervals[span_s].items())
        return b"".join(packed for index, packed in intervals if from_s <= index * span_s / INTERVALS < to_s)

    def _file(self) -> None:
        samples, self._unfiled = sorted(self._unfiled, key=attrgetter("time_s")), []
        if not samples:
            return
        for span_s, intervals in self._intervals.items():
            samples = _merge(samples, intervals, span_s / INTERVALS)
            first_index = self.end_s // (span_s / INTERVALS) - INTERVALS
            for index in [index for index in intervals if index < first_index]:
                del intervals[index]


def _merge(samples: list[Sample], intervals: dict[int, bytes], interval_s: float) -> list[Sample]:
    """File the samples, and return those of the intervals touched: only they can be extremes of a longer one."""
    survivors = []
    for index, added in groupby(samples, lambda sample: int(sample.time_s // interval_s)):
        filed = map(Sample._make, PACKED.iter_unpack(intervals.get(index, b"")))
        kept = _extremes(_in_order([*filed, *added]))
        intervals[index] = b"".join([PACKED.pack(*sample) for sample in kept])
        survivors += kept
    return survivors


def _extremes(samples: list[Sample]) -> list[Sample]:
    if len(samples) <= SAMPLES_PER_INTERVAL:
        return samples
    current, voltage = attrgetter("current_a"), attrgetter("voltage_v")
    measured = [sample for sample in samples if not math.isnan(sample.voltage_v)] or samples
    compared = [sample for sample in samples if not math.isnan(sample.innovation_v)] or samples
    return _in_order(
        (
            min(samples, key=current),
            max(samples, key=current),
            min(measured, key=voltage),
            max(measured, key=voltage),
            max(compared, key=lambda sample: abs(sample.innovation_v)),
        )
    )


def _in_order(samples: Iterable[Sample]) -> list[Sample]:
    by_time = {sample.time_s: sample for sample in samples}
    return [by_time[time_s] for time_s in sorted(by_time)]
