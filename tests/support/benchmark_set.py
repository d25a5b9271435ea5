"""The benchmark set: many kinds of measured cell, each fitted with no options and scored with the same settings."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon import Cell, Estimator
from bms_daemon.identification import fit_cell
from bms_daemon.logs import Log
from support.measured import logs_in

SCENARIOS = ("known", "wrong", "midrun", "current", "voltage", "capacity")
COLUMNS = (*SCENARIOS, "coverage", "sigma", "nis")
SETTLE_S = 300


class Entry(NamedTuple):
    datasheet: tuple[str, float, float, float]
    folder: str
    fit: str
    check: dict[str, tuple[str, ...]]


_WARM, _COLD = ("check/[124][05]C_*",), ("check/0C_*", "check/n*")
_PANASONIC = ("nca", 2.9, 2.5, 4.2)
ENTRIES = {
    "lg-hg2": Entry(
        ("nmc", 3.0, 2.8, 4.2),
        "lg-hg2",
        "fit/*",
        {"warm": _WARM, "cold": _COLD, "days": ("days/*_days",), "rates": ("days/*_rates",)},
    ),
    "panasonic": Entry(_PANASONIC, "panasonic", "fit/*", {"warm": _WARM, "cold": _COLD, "days": ("days/*",)}),
    "pan-hppc": Entry(_PANASONIC, "panasonic", "fit/25C_HPPC", {"warm": _WARM, "cold": ("check/0C_*",)}),
    "nmc-pouch": Entry(("nmc", 12.5, 2.7, 4.2), "nmc-pouch", "fit/*", {"warm": ("check/*",)}),
    "dmegc": Entry(("nmc", 2.6, 2.5, 4.2), "dmegc", "fit/*", {"warm": ("check/*",)}),
    "a123-26650": Entry(
        ("lfp", 2.5, 2.0, 3.6), "a123-26650", "fit/*", {"warm": ("check/*UDDS",), "sibling": ("check/*siblingcell",)}
    ),
}


def datasheet_cell(name: str, **changes: object) -> Cell:
    keys = ("chemistry", "capacity_ah", "empty_v", "full_v")
    return Cell.model_validate({"name": name, **dict(zip(keys, ENTRIES[name].datasheet, strict=True)), **changes})


def fitted_cell(data: Path, name: str) -> Cell:
    return fit_cell(logs_in(data / ENTRIES[name].folder, ENTRIES[name].fit)).cell


@cache
def check_logs(data: Path, name: str, group: str) -> list[np.ndarray]:
    entry = ENTRIES[name]
    logs = [log for pattern in entry.check[group] for log in logs_in(data / entry.folder, pattern)]
    return [_loaded_at_one_hertz(log, entry.datasheet[1]) for log in logs]


def _loaded_at_one_hertz(log: Log, capacity_ah: float) -> np.ndarray:
    """Rows of time, current, voltage, temperature and true SOC."""
    loaded = np.flatnonzero(np.abs(log.current_a) > 0.01 * capacity_ah)
    columns = np.array([log.time_s, log.current_a, log.voltage_v, log.temperature_c, log.soc_ref])
    columns = columns[:, max(loaded[0] - 1, 0) : loaded[-1] + 1]
    starts = np.flatnonzero(np.diff(np.floor(columns[0]), prepend=-np.inf))
    counts = np.diff(starts, append=columns.shape[1])
    thinned = columns[:, starts + counts - 1]
    thinned[1:3] = np.add.reduceat(columns[1:3], starts, axis=1) / counts
    return thinned


class Outcome(NamedTuple):
    rmse: float  # in points, as is sigma
    sigma: float
    inside: float
    nis: float
    alerts: list[str]


def outcome(cell: Cell, columns: np.ndarray, scenario: str, filter_name: str = "joint") -> Outcome:
    if scenario == "midrun":
        columns = columns[:, columns[0] >= columns[0, 0] + 0.3 * np.ptp(columns[0])]
    time_s, current_a, voltage_v, temperature_c, soc = columns
    start = {"wrong": (min(soc[0], 1) - 0.2, 0.3), "midrun": (None, None)}.get(scenario, (min(soc[0], 1), 0.01))
    estimator = Estimator(cell, filter_name, 1, *start, cell.capacity_ah * (1.1 if scenario == "capacity" else 1))
    run = estimator.run(
        time_s,
        current_a + (scenario == "current") * 0.036 * cell.capacity_ah,
        voltage_v + (scenario == "voltage") * 0.010 / 4.2 * cell.full_v,
        temperature_c,
    )
    weights = np.diff(time_s, prepend=time_s[0]) * (time_s - time_s[0] >= SETTLE_S * (scenario == "midrun"))
    error, sigma = 100 * (run["soc"] - soc), 100 * run["soc_sigma"]
    square, mean_sigma, inside = np.average([error**2, sigma, np.abs(error) <= 2 * sigma], axis=1, weights=weights)
    alerts = [alert.kind for _, alert in estimator.last_run_alerts]
    return Outcome(square**0.5, mean_sigma, inside, float(np.nanmean(run["nis"])), alerts)


def row(cell: Cell, logs: list[np.ndarray], filter_name: str = "joint") -> dict[str, float]:
    """`coverage` is the share of time inside two sigma in the worst scenario."""
    each = [[outcome(cell, log, scenario, filter_name)[:4] for log in logs] for scenario in SCENARIOS]
    rmse, sigma, inside, nis = np.mean(each, axis=1).T
    return dict(zip(COLUMNS, map(float, (*rmse, inside.min(), sigma.mean(), nis.mean())), strict=True))
