"""The time to cut-off and the 10 s limits against measured logs, for the tests and for benchmarks/accuracy.py."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bms_daemon import Cell, Estimator
from bms_daemon.identification import fit_cell
from bms_daemon.logs import Log, read_log
from bms_daemon.logs.replay import Summary, replay_in_stretches, rows_of
from support.measured import logs_in

AT_CUTOFF_V = 0.02


def replayed_whole(cell: Cell, log: Log) -> dict[str, np.ndarray]:
    runs = [run for _, run in replay_in_stretches(log, Estimator(cell), Summary())]
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}


def _stretches(is_on: np.ndarray) -> Iterator[tuple[int, int]]:
    """The first and last row of each."""
    edges = np.flatnonzero(np.diff(is_on, prepend=False, append=False))
    return zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True)


def cutoff_errors(cell: Cell, log: Log) -> list[float]:
    """For each steady discharge to the cut-off: how late the forecast half-way is, as a share of the run's length."""
    forecast_s, errors = replayed_whole(cell, log)["time_to_cutoff_s"], []
    for first, last in _stretches(log.current_a > 0.2 * cell.capacity_ah):
        current_a, length_s = log.current_a[first + 1 : last], log.time_s[last] - log.time_s[max(first - 1, 0)]
        is_steady = length_s > 300 and current_a.std() < 0.05 * current_a.mean()
        if is_steady and log.voltage_v[last] < cell.empty_v + 5 * AT_CUTOFF_V:
            half = np.searchsorted(log.time_s, log.time_s[last] - length_s / 2)
            errors.append(float((log.time_s[half] + forecast_s[half] - log.time_s[last]) / length_s))
    return errors


def ageing_errors(data: Path) -> list[float]:
    """With a cell fitted on the first twelve hours, for the discharges after the third."""
    log = read_log(data / "ageing/4C_life.csv.gz")
    return cutoff_errors(fit_cell([rows_of(log, log.time_s < 12 * 3600)]).cell, log)[3:]


def pulses_foretold(cell: Cell, log: Log) -> list[tuple[bool, bool]]:
    """For each 10 s discharge pulse: whether it reached the cut-off, and whether it was above the limit before it."""
    limit_a, pulses = replayed_whole(cell, log)["discharge_limit_a"], []
    for first, last in _stretches(log.current_a > 0.2 * cell.capacity_ah):
        rows, length_s = slice(first, last + 1), log.time_s[last] - log.time_s[first]
        reached = log.voltage_v[rows].min() < cell.empty_v + AT_CUTOFF_V / 2
        if first and length_s < 11 and (reached or length_s > 9):
            pulses.append((bool(reached), bool(log.current_a[rows].max() > limit_a[first - 1])))
    return pulses


def drive_cycle_errors(cell: Cell, log: Log) -> np.ndarray:
    """How late each forecast is through the middle fifth of a run, as a share of its length.

    The run ends where the voltage first reaches the cut-off. There are none if it never does.
    """
    reached = np.flatnonzero(log.voltage_v <= cell.empty_v + AT_CUTOFF_V / 2)
    if not len(reached):
        return np.empty(0)
    start_s, end_s = log.time_s[np.argmax(np.abs(log.current_a) > 0.01 * cell.capacity_ah)], log.time_s[reached[0]]
    middle = np.abs(log.time_s - (start_s + end_s) / 2) < 0.1 * (end_s - start_s)
    return (log.time_s + replayed_whole(cell, log)["time_to_cutoff_s"] - end_s)[middle] / (end_s - start_s)


def warm_drive_cycles(data: Path) -> list[Log]:
    """Of the LG cell at 10 degC and above: the standard ones, and the mixed ones that it was fitted to."""
    folder = data / "lg-hg2"
    return logs_in(folder / "check", "[124][05]C_*") + logs_in(folder / "fit", "[124][05]C_Mixed*")
