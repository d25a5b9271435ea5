"""One log as rows of a linear problem. With the time constants fixed, voltage is linear in every table value."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bms_daemon.cell.curves import Floats
from bms_daemon.cell.tables import likely_hysteresis
from bms_daemon.estimation.kernel.columns import lag_columns
from bms_daemon.estimation.kernel.compiling import compile_entry
from bms_daemon.identification.reference.soc_reference import SocTrack

Indices = NDArray[np.intp]

LONGEST_COUNTED_S = 10.0
BUSY_S = 300.0
BUSY_C_RATE = 0.4
IDLE_IMPORTANCE = 0.15
KNOTS_APART_C = 5.0
MOST_KNOTS = 12  # roughly
WIDE_SPACE_C = 17.0
UNSETTLED_S = 200.0  # after an unlogged load
DRIFT_SOC, DRIFT_S = 0.15, 20_000.0  # between the knots of a log's drift
MOST_DRIFT_KNOTS = 20
_ONE = np.ones(1)


@dataclass(frozen=True)
class Structure:
    """The parameters in which voltage is not linear."""

    time_constants_s: tuple[float, ...]
    saturation_a: float | None = None  # of the fastest pair
    hysteresis_rate: float | None = None

    @property
    def tables(self) -> int:
        """R0, each pair's resistance, and the hysteresis voltage."""
        return 1 + len(self.time_constants_s) + (self.hysteresis_rate is not None)


@dataclass(frozen=True)
class Knots:
    temperature_c: Floats
    ocv_soc: Floats
    soc: Floats  # of every table but the OCV's


def temperature_knots(temperatures_c: Sequence[Floats]) -> Floats:
    """One for each temperature that logs were held at, and more where they stray far or leave a wide space."""
    candidates = [float(np.median(each)) for each in temperatures_c]
    strays = [float(value) for each in temperatures_c for value in np.quantile(each, [0.02, 0.98])]
    apart_c = max(KNOTS_APART_C, np.ptp(candidates + strays) / MOST_KNOTS)
    groups: list[list[float]] = []
    for value in sorted(candidates):
        if groups and value - groups[-1][0] < 0.8 * apart_c:
            groups[-1].append(value)
        else:
            groups.append([value])
    knots = [min(groups[0]), *(float(np.mean(group)) for group in groups[1:])]
    for value in sorted(strays, key=lambda value: -abs(value - np.mean(candidates))):
        if min(abs(value - knot) for knot in knots) > apart_c:
            knots.append(value)
    knots.sort()
    # Resistance is far from linear in temperature, so a wide space gets a knot for the priors to fill.
    middles = [(cold + warm) / 2 for cold, warm in pairwise(knots) if warm - cold > WIDE_SPACE_C]
    return np.unique(np.clip(np.round(knots + middles, 1), -100, 200))


def corners_of(soc: Floats, temperature_c: Floats, soc_knots: Floats, knots_c: Floats) -> tuple[Indices, Floats]:
    """The four entries of a temperature-by-SOC table that each row interpolates, and their shares."""
    across = np.interp(soc, soc_knots, np.arange(len(soc_knots)))
    up = np.interp(temperature_c, knots_c, np.arange(len(knots_c)))
    left, cold = np.minimum(across.astype(np.intp), len(soc_knots) - 2), up.astype(np.intp)
    across, up = across - left, up - cold
    first, second = cold * len(soc_knots) + left, (cold + (up > 0)) * len(soc_knots) + left
    shares = [(1 - up) * (1 - across), (1 - up) * across, up * (1 - across), up * across]
    return np.column_stack([first, first + 1, second, second + 1]), np.column_stack(shares)


def mean_squares(
    tracks: Iterable[tuple[Floats, Floats, Floats, Floats]], soc_knots: Floats, knots_c: Floats
) -> tuple[Floats, Floats]:
    """From columns of SOC, temperature, importance and square: tables of the mean square, and of its importance."""
    squares, mass = np.zeros((2, len(knots_c) * len(soc_knots)))
    for soc, temperature_c, importance, square in tracks:
        corners, shares = corners_of(soc, temperature_c, soc_knots, knots_c)
        squares += np.bincount(corners.ravel(), (shares * (importance * square)[:, None]).ravel(), len(squares))
        mass += np.bincount(corners.ravel(), (shares * importance[:, None]).ravel(), len(mass))
    return (squares / np.maximum(mass, 1e-300)).reshape(len(knots_c), -1), mass.reshape(len(knots_c), -1)


def row_importance(track: SocTrack, capacity_ah: float) -> Floats:
    """What each row counts for: between one vote a row, which favours pulses, and one a second, which favours rests."""
    dt_s = np.diff(track.time_s, prepend=2 * track.time_s[0] - track.time_s[1])
    importance = np.minimum(dt_s, LONGEST_COUNTED_S) ** 0.5 * np.minimum(dt_s, 1.0) ** 0.25
    # Filters mostly work under load, where the model is worst, so hours of rest must not decide the fit.
    throughput_ah = np.cumsum(np.abs(track.current_a) * dt_s) / 3600
    recent_ah = throughput_ah - np.interp(track.time_s - BUSY_S, track.time_s, throughput_ah)
    importance *= np.clip(recent_ah * 3600 / (BUSY_S * BUSY_C_RATE * capacity_ah), IDLE_IMPORTANCE, 1.0)
    for row in [0, *np.flatnonzero(track.gaps)]:
        if np.abs(track.current_a[row : row + 2]).min() > 0.1 * capacity_ah and (row or 0.02 < track.soc[0] < 0.98):
            importance[row : np.searchsorted(track.time_s, track.time_s[row] + UNSETTLED_S)] *= 0.01
    return np.where(np.isfinite(track.voltage_v) & (np.abs(track.soc - 0.5) <= 0.505), importance, 0.0)


class Design:
    """At most `rows` rows of a track, evenly spread by importance, over the table values that it touches."""

    def __init__(self, track: SocTrack, knots: Knots, capacity_ah: float, rows: int) -> None:
        cumulative = np.cumsum(row_importance(track, capacity_ah))
        # The golden ratio jitters the picks, so that they do not fall in step with a periodic load.
        picks = (np.arange(rows) + np.arange(1, rows + 1) * 0.618033988749895 % 1) * cumulative[-1] / rows
        self.observed, votes = np.unique(np.searchsorted(cumulative, picks), return_counts=True)
        self.importance: Floats = votes * cumulative[-1] / rows
        self.track, self.voltage_v = track, track.voltage_v[self.observed]
        self.soc, self.temperature_c = track.soc[self.observed], track.temperature_c[self.observed]

        self._dt_s = np.diff(track.time_s, prepend=track.time_s[0])
        self._throughput = np.abs(track.current_a) * self._dt_s / (3600 * capacity_ah)
        corners, self._shares = corners_of(track.soc, track.temperature_c, knots.soc, knots.temperature_c)
        self._entries, self._corners = _touched(corners)
        ocv_corners, ocv_shares = corners_of(self.soc, self.temperature_c, knots.ocv_soc, knots.temperature_c)
        self._ocv_entries, inverse = _touched(ocv_corners)
        self._ocv = _spread(inverse, ocv_shares, len(self._ocv_entries))
        self._ocv_size = len(knots.temperature_c) * len(knots.ocv_soc)
        self._table_size = len(knots.temperature_c) * len(knots.soc)
        # How far the log has come: by the charge that has passed, and at rest by time.
        progress = np.cumsum(self._throughput / DRIFT_SOC + self._dt_s / DRIFT_S)[self.observed]
        knots_along = np.linspace(0, max(progress[-1], 1), min(int(progress[-1]), MOST_DRIFT_KNOTS) + 2)
        along = corners_of(progress, 0 * progress, knots_along, _ONE)
        self.drift = _spread(*along, len(knots_along))  # columns for an error of this log's own, which moves slowly
        self._recent: dict[tuple[float, float | None], Floats] = {}

    def unknowns(self, structure: Structure) -> Indices:
        """Where the columns lie among all unknowns: the OCV table, then each of the others."""
        tables = [self._ocv_size + table * self._table_size + self._entries for table in range(structure.tables)]
        return np.concatenate([self._ocv_entries, *tables])

    def columns(self, structure: Structure) -> Floats:
        rows = self.observed
        ohmic = _spread(self._corners[rows], -self._shares[rows] * self.track.current_a[rows, None], len(self._entries))
        lags = [
            (tau_s, None if pair else structure.saturation_a) for pair, tau_s in enumerate(structure.time_constants_s)
        ]
        if structure.hysteresis_rate is not None:
            lags.append((-structure.hysteresis_rate, None))
        # A search changes one parameter at a time, so most blocks are those of a moment ago.
        blocks = {lag: self._recent[lag] if lag in self._recent else self._lagged(*lag) for lag in lags}
        older = [(lag, block) for lag, block in self._recent.items() if lag not in blocks]
        self._recent = dict(older[-len(blocks) :]) | blocks
        return np.hstack([self._ocv, ohmic, *(blocks[lag] for lag in lags)])

    def _lagged(self, tau_s: float, saturation_a: float | None) -> Floats:
        """The block of an RC pair or, for a negative `tau_s`, of hysteresis with that rate."""
        current_a, state = self.track.current_a, np.zeros(len(self._entries))
        if tau_s > 0:
            exponent = self._dt_s / tau_s
            drive = -(current_a if saturation_a is None else saturation_a * np.arcsinh(current_a / saturation_a))
        else:
            exponent, drive = -tau_s * self._throughput, -np.sign(current_a)
            np.add.at(state, self._corners[0], self._shares[0] * likely_hysteresis(self.track.soc[0]))
        block = np.empty((len(self.observed), len(state)))
        _lag_columns()(exponent, drive, self._corners, self._shares, self.observed, state, block)
        return block


def _touched(corners: Indices) -> tuple[Indices, Indices]:
    """The entries that occur, and `corners` as positions among those."""
    occurs = np.bincount(corners.ravel()) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[corners]


def _spread(corners: Indices, shares: Floats, width: int) -> Floats:
    dense = np.zeros((len(corners), width))
    for corner in range(4):
        dense[np.arange(len(corners)), corners[:, corner]] += shares[:, corner]
    return dense


@cache
def _lag_columns() -> Callable[..., None]:
    indices, grid = np.zeros((2, 2), np.intp), np.empty((2, 2))
    return compile_entry(lag_columns, _ONE, _ONE, indices, grid, indices[0], _ONE, grid)
