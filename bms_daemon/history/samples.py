"""Samples as the rows of an array in order of time, and how they are joined and thinned. NaN is a value not known.

Thinning cuts time into intervals and keeps the few real samples that hold each one's extremes. So a spike of one sample
still shows after weeks, and no point on a chart is an average that was never measured.
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float64]

RECORD_FIELDS = (
    "current_a", "voltage_v", "temperature_c", "innovation_v", "innovation_sigma_v",
    "soc", "soc_sigma", "reported_soc", "r0_ohm", "capacity_ah",
)  # fmt: skip
# `gap_s` is for how long there had been no sample, if that was longer than usual, and otherwise 0.
COLUMNS = ("time_unix_s", "gap_s", *RECORD_FIELDS, "true_soc", "true_capacity_ah")
TIME, GAP, CURRENT, VOLTAGE, TEMPERATURE, INNOVATION = range(6)
NO_SAMPLES: Samples = np.empty((0, len(COLUMNS)))

SHORTEST_GAP_S = 2.0
TICKS_PER_S = 1024  # an interval is a power of two of these, so that the shorter ones nest in the longer
EXTREMES = 6  # kept of an interval, besides the two ends of its longest gap


def between(samples: Samples, from_unix_s: float, to_unix_s: float) -> Samples:
    times = samples[:, TIME]
    return samples[np.searchsorted(times, from_unix_s) : np.searchsorted(times, to_unix_s, "right")]


def merge(first: Samples, second: Samples) -> Samples:
    """The two may overlap and repeat each other. A gap in one is closed where the other has samples."""
    if not len(first) or not len(second):
        return first if len(first) else second
    samples = np.concatenate([first, second])
    samples[np.concatenate([_is_covered(first, second), _is_covered(second, first)]), GAP] = 0
    order = np.argsort(samples[:, TIME], kind="stable")
    samples = samples[order]
    joints = np.flatnonzero(np.diff(order < len(first))) + 1
    gaps_s = np.minimum(samples[joints, GAP], samples[joints, TIME] - samples[joints - 1, TIME])
    samples[joints, GAP] = np.where(gaps_s > SHORTEST_GAP_S, gaps_s, 0)
    return without_repeats(samples)


def without_repeats(samples: Samples) -> Samples:
    is_new = np.concatenate([[True], np.diff(samples[:, TIME]) > 0])
    return samples if is_new.all() else samples[is_new]


def _is_covered(samples: Samples, others: Samples) -> NDArray[np.bool_]:
    """Whether the others run unbroken up to the time of each sample."""
    following = np.searchsorted(others[:, TIME], samples[:, TIME])
    is_inside = (following > 0) & (following < len(others))
    is_covered: NDArray[np.bool_] = is_inside & (others[:, GAP].take(following, mode="clip") == 0)
    return is_covered


def thin(samples: Samples, intervals: int, closer: Iterable[tuple[float, float, int]] = ()) -> Samples:
    """Cut into at most this many intervals that hold samples, so that a long silence costs no detail.

    Each of `closer` is a time from, a time to, and a number of intervals for that stretch alone.
    """
    if len(samples) <= EXTREMES:
        return samples
    times = samples[:, TIME]
    ticks = (np.maximum(times, 0) * TICKS_PER_S).astype(np.int64)
    changes = ticks[1:] ^ ticks[:-1]  # two neighbours share an interval of 2**n ticks if this is less than that
    powers = np.full(len(samples), _shortest_power(changes, intervals))
    is_kept = np.zeros(len(samples), bool)
    for from_unix_s, to_unix_s, own_intervals in [(-math.inf, math.inf, intervals), *closer]:
        start, stop = np.searchsorted(times, from_unix_s), np.searchsorted(times, to_unix_s, "right")
        if start < stop:
            power = _shortest_power(changes[start : stop - 1], own_intervals)
            powers[start:stop] = np.minimum(powers[start:stop], power)
            is_kept[[start, stop - 1]] = True
    begins = (changes >> powers[1:] != 0) | (powers[1:] != powers[:-1])
    starts = np.flatnonzero(np.concatenate([[True], begins]))
    sizes = np.diff(starts, append=len(samples))

    current, voltage = samples[:, CURRENT], samples[:, VOLTAGE]
    scores = [current, -current, voltage, -voltage, samples[:, TEMPERATURE], np.abs(samples[:, INNOVATION])]
    gaps_s = np.concatenate([[0], samples[1:, GAP]])  # the time before the first sample must hide no real gap
    highest = _highest(np.array([*scores, gaps_s]), starts, sizes)
    after_gaps = highest[-1][gaps_s[highest[-1]] > 0]
    is_kept |= np.repeat(sizes <= EXTREMES, sizes)
    is_kept[highest[:-1]] = is_kept[after_gaps] = is_kept[after_gaps - 1] = True
    return samples[is_kept]


def _shortest_power(changes: NDArray[np.int64], intervals: int) -> int:
    return int(np.partition(changes, -intervals)[-intervals]).bit_length() if len(changes) >= intervals else 0


def _highest(scores: Samples, starts: NDArray[np.intp], sizes: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each row of scores and each interval, the index of the first sample with its highest score."""
    scores[np.isnan(scores)] = -math.inf
    is_highest = scores == np.repeat(np.maximum.reduceat(scores, starts, axis=1), sizes, axis=1)
    count = scores.shape[1]
    return np.minimum.reduceat(np.where(is_highest, np.arange(count), count), starts, axis=1)
