"""Samples as the rows of an array in order of time, and how they are joined and thinned. NaN is a value not known.

Thinning cuts time into intervals and keeps the few real samples that hold each one's extremes. So a spike of one sample
still shows after weeks, and no point on a chart is an average that was never measured.
"""

import base64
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
MOST_EDGES = 400  # more than a chart could show apart
EDGE_STEPS = 20  # an edge is a step of current this many times the lower quartile of all its steps, which is noise
# The journal's envelope keeps both extremes of each of these.
_DRAWN = [
    COLUMNS.index(name)
    for name in ("current_a", "voltage_v", "temperature_c", "innovation_v", "soc", "r0_ohm", "capacity_ah")
]


def between(samples: Samples, from_unix_s: float, to_unix_s: float) -> Samples:
    times = samples[:, TIME]
    return samples[np.searchsorted(times, from_unix_s) : np.searchsorted(times, to_unix_s, "right")]


def around(samples: Samples, from_unix_s: float, to_unix_s: float) -> Samples:
    """With one more on either side, so that a line runs to the edges of its chart."""
    times = samples[:, TIME]
    return samples[
        max(int(np.searchsorted(times, from_unix_s)) - 1, 0) : np.searchsorted(times, to_unix_s, "right") + 1
    ]


def for_page(samples: Samples) -> dict[str, object]:
    """As dashboard/page/samples.js reads them."""
    return {"columns": COLUMNS, "samples": base64.b64encode(samples.astype("<f8").tobytes()).decode()}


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


def thin(
    samples: Samples, intervals: int, closer: Iterable[tuple[float, float, int]] = (), *, keeps_edges: bool = False
) -> Samples:
    """Cut into at most this many intervals that hold samples, so that a long silence costs no detail.

    Each of `closer` is a time from, a time to, and a number of intervals for that stretch alone. With `keeps_edges`,
    the samples on both sides of each jump in current stay as well, so that pulses stay square and apart.
    """
    if len(samples) <= EXTREMES:
        return samples
    times = samples[:, TIME]
    ticks = _ticks(samples)
    changes = ticks[1:] ^ ticks[:-1]  # two neighbours share an interval of 2**n ticks if this is less than that
    powers = np.full(len(samples), _shortest_power(changes, intervals))
    is_kept = np.zeros(len(samples), bool)
    for from_unix_s, to_unix_s, own_intervals in [(-math.inf, math.inf, intervals), *closer]:
        start, stop = np.searchsorted(times, from_unix_s), np.searchsorted(times, to_unix_s, "right")
        if start < stop:
            power = _shortest_power(changes[start : stop - 1], own_intervals)
            powers[start:stop] = np.minimum(powers[start:stop], power)
            is_kept[[start, stop - 1]] = True
            if keeps_edges:
                edges = start + _edges(samples[start:stop, CURRENT])
                is_kept[edges] = is_kept[edges + 1] = True
    begins = (changes >> powers[1:] != 0) | (powers[1:] != powers[:-1])
    current, voltage = samples[:, CURRENT], samples[:, VOLTAGE]
    scores = [current, -current, voltage, -voltage, samples[:, TEMPERATURE], np.abs(samples[:, INNOVATION])]
    return samples[is_kept | _is_extreme(samples, begins, scores)]


def envelope(samples: Samples, power: int) -> NDArray[np.intp]:
    """The rows that draw as all of them would, at 2**power ticks a pixel: each interval's first, last and extremes."""
    if not len(samples):
        return np.empty(0, np.intp)
    begins = np.diff(_ticks(samples) >> power) != 0
    is_end = np.concatenate([[True], begins]) | np.concatenate([begins, [True]])
    scores = [sign * samples[:, column] for column in _DRAWN for sign in (1, -1)]
    return np.flatnonzero(is_end | _is_extreme(samples, begins, scores))


def _ticks(samples: Samples) -> NDArray[np.int64]:
    return (np.maximum(samples[:, TIME], 0) * TICKS_PER_S).astype(np.int64)


def _is_extreme(samples: Samples, begins: NDArray[np.bool_], scores: list[Samples]) -> NDArray[np.bool_]:
    """Whether each has its interval's highest of a score, or borders on its longest gap. A short one stays whole."""
    starts = np.flatnonzero(np.concatenate([[True], begins]))
    sizes = np.diff(starts, append=len(samples))
    gaps_s = np.concatenate([[0], samples[1:, GAP]])  # the time before the first sample must hide no real gap
    highest = _highest(np.array([*scores, gaps_s]), starts, sizes)
    after_gaps = highest[-1][gaps_s[highest[-1]] > 0]
    is_kept = np.repeat(sizes <= len(scores), sizes)
    is_kept[highest[:-1]] = is_kept[after_gaps] = is_kept[after_gaps - 1] = True
    return is_kept


def _edges(current_a: Samples) -> NDArray[np.intp]:
    """The row before each. None, if there are too many to tell apart."""
    steps_a = np.nan_to_num(np.abs(np.diff(current_a)))
    noise_a = np.partition(steps_a, len(steps_a) // 4)[len(steps_a) // 4] if len(steps_a) else 0.0
    # A meter's last digit is no edge, though it may stand still for most samples.
    edges = np.flatnonzero(steps_a > max(EDGE_STEPS * noise_a, steps_a.max(initial=0) / EDGE_STEPS))
    return edges if len(edges) <= MOST_EDGES else edges[:0]


def _shortest_power(changes: NDArray[np.int64], intervals: int) -> int:
    return int(np.partition(changes, -intervals)[-intervals]).bit_length() if len(changes) >= intervals else 0


def _highest(scores: Samples, starts: NDArray[np.intp], sizes: NDArray[np.intp]) -> NDArray[np.intp]:
    """For each row of scores and each interval, the index of the first sample with its highest score."""
    scores[np.isnan(scores)] = -math.inf
    is_highest = scores == np.repeat(np.maximum.reduceat(scores, starts, axis=1), sizes, axis=1)
    count = scores.shape[1]
    return np.minimum.reduceat(np.where(is_highest, np.arange(count), count), starts, axis=1)
