"""Logs disturbed as a bench would disturb them, and a filter's score on them.

From a right start with perfect sensors nothing beats counting charge, so only disturbed logs tell filters apart.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.cell.curves import Floats
from bms_daemon.estimation import Estimator
from bms_daemon.identification.reference.soc_reference import SocTrack

LOADED_C_RATE = 0.036


@dataclass(frozen=True)
class Scenario:
    start_error: float | None = 0.0  # from the true SOC towards the middle; None gives the filter no hint
    start_sigma: float = 0.01
    current_offset_c: float = 0.0  # as a C-rate
    voltage_offset: float = 0.0  # as a share of the full voltage
    capacity_factor: float = 1.0
    join_at: float = 0.0  # the share of the rows that has passed when the filter starts
    settle_s: float = 0.0  # not scored


SCENARIOS = {
    "known": Scenario(),
    "wrong": Scenario(start_error=0.2, start_sigma=0.3),
    "midrun": Scenario(start_error=None, join_at=0.3, settle_s=300.0),
    "current": Scenario(current_offset_c=0.1 / 2.7807),  # 0.1 A on lg-hg2
    "voltage": Scenario(voltage_offset=0.010 / 4.2),
    "capacity": Scenario(capacity_factor=1.1),
}


class Score(NamedTuple):
    rmse: float
    mean_sigma: float
    inside_two_sigma: float


def rows_of(track: SocTrack, rows: slice | np.ndarray) -> SocTrack:
    columns = ("time_s", "current_a", "voltage_v", "temperature_c", "soc", "gaps")
    return replace(track, **{name: getattr(track, name)[rows] for name in columns})


def loaded_part(track: SocTrack, capacity_ah: float) -> SocTrack:
    """Without the rests at either end, in which there is nothing to estimate."""
    loaded = np.flatnonzero(np.abs(track.current_a) > LOADED_C_RATE * capacity_ah)
    return rows_of(track, slice(max(loaded[0] - 1, 0), loaded[-1] + 1)) if len(loaded) else track


def averaged(track: SocTrack, period_s: float) -> SocTrack:
    """As an instrument that reports the means of each period would have logged it."""
    first = np.flatnonzero(np.diff(np.floor(track.time_s / period_s), prepend=-np.inf))
    counts = np.diff(first, append=len(track.time_s))
    return replace(
        rows_of(track, first + counts - 1),
        current_a=np.add.reduceat(track.current_a, first) / counts,
        voltage_v=np.add.reduceat(track.voltage_v, first) / counts,
        gaps=np.logical_or.reduceat(track.gaps, first),
    )


def estimate_soc(cell: Cell, filter_name: str, track: SocTrack, scenario: Scenario) -> tuple[SocTrack, Floats, Floats]:
    """The part of the track that the filter saw, with its SOC and sigma."""
    track = rows_of(track, slice(int(len(track.soc) * scenario.join_at), None))
    initial_soc = sigma = None
    if scenario.start_error is not None:
        true_soc, sigma = min(max(float(track.soc[0]), 0.0), 1.0), scenario.start_sigma
        initial_soc = true_soc + (-scenario.start_error if true_soc > 0.5 else scenario.start_error)
    estimator = Estimator(cell, filter_name, 1, initial_soc, sigma, cell.capacity_ah * scenario.capacity_factor)
    current_a = track.current_a + scenario.current_offset_c * cell.capacity_ah
    voltage_v = track.voltage_v + scenario.voltage_offset * cell.full_v
    soc, soc_sigma = np.empty((2, len(current_a)))
    edges = np.unique([0, *np.flatnonzero(track.gaps), len(soc)])
    for rows in map(slice, edges[:-1], edges[1:]):
        if rows.start:
            estimator.mark_gap()
        run = estimator.run(track.time_s[rows], current_a[rows], voltage_v[rows], track.temperature_c[rows])
        soc[rows], soc_sigma[rows] = run["soc"], run["soc_sigma"]
    return track, soc, soc_sigma


def score(cell: Cell, filter_name: str, track: SocTrack, scenario: Scenario) -> Score:
    track, soc, sigma = estimate_soc(cell, filter_name, track, scenario)
    elapsed_s = track.time_s - track.time_s[0]
    scored = (elapsed_s >= min(scenario.settle_s, elapsed_s[-1] / 2)) & np.isfinite(track.voltage_v)
    if not scored.any():
        return Score(np.nan, np.nan, np.nan)
    error, sigma = (soc - track.soc)[scored], sigma[scored]
    return Score(float(np.sqrt(np.mean(error**2))), float(sigma.mean()), float(np.mean(np.abs(error) <= 2 * sigma)))
