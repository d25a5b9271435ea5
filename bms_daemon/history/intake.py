"""Records on their way into a history. Each costs one `struct.pack`; all other work is done on whole batches."""

import math
import struct
from operator import itemgetter

import numpy as np
from pydantic import BaseModel, Field

from bms_daemon.core.records import Record
from bms_daemon.history.samples import COLUMNS, GAP, RECORD_FIELDS, SHORTEST_GAP_S, TIME, Samples, without_repeats
from bms_daemon.logs.gaps import long_intervals

# `time_s` holds the place of `gap_s`, which is found from it and from `polls`.
FIELDS = ("polls", "time_unix_s", "time_s", *RECORD_FIELDS)
PACKED = struct.Struct(f"{1 + len(COLUMNS)}d")
MAX_MAGNITUDE = 1e12  # fits a single-precision float, even after arithmetic

_fields_of = itemgetter(*FIELDS)


class LatestTest(BaseModel):
    """The stretch of a channel's samples that its latest test covers."""

    name: str | None = Field(description="Null for a procedure that was run before tests had names")
    start_unix_s: float = Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)
    end_unix_s: float = Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE, description="Of its latest sample")
    step_index: int | None = Field(description="Of the step that ran last")

    def goes_on_with(self, name: str | None, step_index: int | None) -> bool:
        return name == self.name and (name is not None or (step_index or 0) >= (self.step_index or 0))


def join_tests(earlier: LatestTest | None, later: LatestTest | None) -> LatestTest | None:
    """The latest test, of two histories that may each have seen a part of it."""
    if earlier and later and earlier.goes_on_with(later.name, later.step_index):
        start_unix_s = min(earlier.start_unix_s, later.start_unix_s)
        step_index = earlier.step_index if later.step_index is None else later.step_index
        return later.model_copy(update={"start_unix_s": start_unix_s, "step_index": step_index})
    return later or earlier


class Intake:
    def __init__(self, after_unix_s: float | None = None, test: LatestTest | None = None) -> None:
        """Give the time of the last sample so far, if these records follow straight on from it."""
        self.packed = bytearray()
        self._test = test
        self._labels: tuple[str | None, int | None] | None = None
        self._test_end_unix_s = test.end_unix_s if test else 0.0
        self._earlier_times = np.array([] if after_unix_s is None else [after_unix_s, math.nan, 1.0]).reshape(-1, 3)

    def __len__(self) -> int:
        return len(self.packed) // PACKED.size

    @property
    def test(self) -> LatestTest | None:
        return self._test and self._test.model_copy(update={"end_unix_s": self._test_end_unix_s})

    def add(self, record: Record, true_soc: float = math.nan, true_capacity_ah: float = math.nan) -> None:
        fields = record.__dict__  # much quicker than a model's attributes
        values = [math.nan if value is None else value for value in _fields_of(fields)]
        self.packed += PACKED.pack(*values, true_soc, true_capacity_ah)
        if fields["test"] is not None or fields["step_index"] is not None:
            self.note_test(fields["test"], fields["step_index"], fields["time_unix_s"])

    def note_test(self, name: str | None, step_index: int | None, time_unix_s: float) -> None:
        self._test_end_unix_s = time_unix_s
        if (name, step_index) == self._labels:
            return
        self._labels, test = (name, step_index), self._test
        if test is None or not test.goes_on_with(name, step_index):
            self._test = LatestTest(name=name, start_unix_s=time_unix_s, end_unix_s=time_unix_s, step_index=step_index)
        elif step_index is not None:
            test.step_index = step_index

    def take(self) -> bytearray:
        packed, self.packed = self.packed, bytearray()
        return packed

    def unpack(self, packed: bytearray) -> Samples:
        """What `take` gave, with its gaps marked. It may run on another thread than `add`."""
        samples = np.roll(np.frombuffer(packed).reshape(-1, 1 + len(COLUMNS)), -1, axis=1)  # `polls` goes last
        samples[~(np.abs(samples) <= MAX_MAGNITUDE)] = math.nan
        times = samples[:, TIME]
        samples = samples[np.argsort(times, kind="stable")[: np.count_nonzero(~np.isnan(times))]]
        if not len(samples):
            return samples[:, :-1]
        samples = without_repeats(samples)
        earlier = self._earlier_times[self._earlier_times[:, TIME] < samples[0, TIME]]
        timing = np.concatenate([earlier, samples[:, [TIME, GAP, -1]]])
        self._earlier_times = timing[-4:].copy()
        samples[:, GAP] = _gaps_s(timing[:, :-1], timing[:, -1])[len(earlier) :]
        return samples[:, :-1]


def _gaps_s(both_clocks: Samples, polls: Samples) -> Samples:
    """By the rule that logs are read with, down to holes too short to matter to a count of charge."""
    steps_s = np.fmax(*np.diff(both_clocks, axis=0).T)
    rows, _ = long_intervals(steps_s, steps_s / np.fmax(polls[1:], 1), SHORTEST_GAP_S)
    gaps_s = np.zeros(len(both_clocks))
    gaps_s[0], gaps_s[rows + 1] = MAX_MAGNITUDE, steps_s[rows]  # nothing is known of before the first
    return gaps_s
