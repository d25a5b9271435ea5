"""A log cut into its rests, discharges and charges."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bms_daemon.identification.reference.soc_reference import SocTrack
from bms_daemon.identification.scenarios import rows_of
from bms_daemon.logs.log import Floats

REST_C_RATE = 0.01
STEADY_SPREAD = 0.05
STEADY_SHARE_OF_TIME = 0.85  # leaves room for a ramp at the start, or a short constant-voltage tail


@dataclass(frozen=True)
class Phase:
    """Rows `first` to `last`, both included, in which the current keeps its direction."""

    first: int
    last: int
    direction: int  # 1 discharge, -1 charge, 0 rest
    duration_s: float  # from the row before `first`, where the current changed
    current_a: float  # the mean
    steady: bool

    @property
    def rows(self) -> slice:
        return slice(self.first, self.last + 1)


@dataclass(frozen=True)
class Stretch:
    """A part of a track that has no gap, and a voltage in every row."""

    track: SocTrack
    phases: list[Phase]
    after_gap: bool


def stretches_of(track: SocTrack, capacity_ah: float) -> Iterator[Stretch]:
    for first, end in pairwise([0, *np.flatnonzero(track.gaps).tolist(), len(track.gaps)]):
        part = rows_of(track, first + np.flatnonzero(np.isfinite(track.voltage_v[first:end])))
        if len(part.time_s):
            yield Stretch(part, _find_phases(part.time_s, part.current_a, capacity_ah), after_gap=first > 0)


def _find_phases(time_s: Floats, current_a: Floats, capacity_ah: float) -> list[Phase]:
    directions = np.sign(current_a) * (np.abs(current_a) >= REST_C_RATE * capacity_ah)
    intervals_s = np.diff(time_s, prepend=time_s[0])
    phases = []
    for first, end in pairwise([0, *(np.flatnonzero(np.diff(directions)) + 1).tolist(), len(time_s)]):
        weights_s, currents_a = intervals_s[first:end], current_a[first:end]
        duration_s = float(weights_s.sum())
        mean_a = float(weights_s @ currents_a / duration_s) if duration_s else float(currents_a.mean())
        steady_s = weights_s[np.abs(currents_a - mean_a) <= STEADY_SPREAD * abs(mean_a)].sum()
        steady = bool(steady_s >= STEADY_SHARE_OF_TIME * duration_s)
        phases.append(Phase(first, end - 1, int(directions[first]), duration_s, mean_a, steady))
    return phases


def settled(time_s: Floats, voltage_v: Floats) -> tuple[float, float]:
    """The time and voltage at the end of a rest, averaged over its last twentieth against noise."""
    tail = time_s >= time_s[-1] - 0.05 * (time_s[-1] - time_s[0])
    return float(time_s[tail].mean()), float(voltage_v[tail].mean())
