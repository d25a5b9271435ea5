"""The benchmark set: many kinds of measured cell, each fitted with no options and scored with the same settings."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bms_daemon import Cell, Estimator
from bms_daemon.estimation.tuning import TUNED, Tuning
from bms_daemon.identification import fit_cell
from bms_daemon.logs import Log
from support import ROOT
from support.measured import logs_in

SCENARIOS = ("mixed", "known", "wrong", "midrun", "current", "voltage", "capacity")
COLUMNS = (*SCENARIOS, "coverage", "sigma")
SETTLE_S = 300
HELD_OUT = ROOT / "benchmarks/tuning/held_out.json"
# `mixed` has all of these at once: a current offset as a C-rate, its gain, a voltage offset over full_v, and capacity.
MIXED_SIZES = np.array([0.012, 0.01, 0.005 / 4.2, 0.05])
MIXED_SIGNS = ((1, 1, 1, -1), (1, -1, -1, 1), (-1, 1, -1, -1), (-1, -1, 1, 1))
NOISE_C_RATE, NOISE_SHARE = 0.003, 0.001 / 4.2


class Entry(NamedTuple):
    datasheet: tuple[str, float, float, float]
    folder: str  # one for each kind of cell
    check: dict[str, tuple[str, ...]]
    fit: str = "fit/*"


_WARM, _COLD = ("check/[124][05]C_*",), ("check/0C_*", "check/n*")
_PANASONIC = ("nca", 2.9, 2.5, 4.2)
ENTRIES = {
    "lg-hg2": Entry(
        ("nmc", 3.0, 2.8, 4.2),
        "lg-hg2",
        {"warm": _WARM, "cold": _COLD, "days": ("days/*_days",), "rates": ("days/*_rates",)},
    ),
    "panasonic": Entry(_PANASONIC, "panasonic", {"warm": _WARM, "cold": _COLD, "days": ("days/*",)}),
    "pan-hppc": Entry(_PANASONIC, "panasonic", {"warm": _WARM, "cold": ("check/0C_*",)}, "fit/25C_HPPC"),
    "nmc-pouch": Entry(("nmc", 12.5, 2.7, 4.2), "nmc-pouch", {"warm": ("check/*",)}),
    "dmegc": Entry(("nmc", 2.6, 2.5, 4.2), "dmegc", {"warm": ("check/*",)}),
    "a123-26650": Entry(
        ("lfp", 2.5, 2.0, 3.6), "a123-26650", {"warm": ("check/*UDDS",), "sibling": ("check/*siblingcell",)}
    ),
    "calce-nmc": Entry(("nmc", 2.0, 2.5, 4.2), "calce-nmc", {"warm": ("check/[24]5C_*",), "cold": ("check/0C_*",)}),
    "plett-p14": Entry(
        ("nmc", 15.0, 2.8, 4.15), "plett-p14", {"warm": ("check/[13]5C_DYN50",), "cold": ("check/n5C_DYN20",)}
    ),
    "plett-e2": Entry(("nmc", 5.0, 3.0, 4.15), "plett-e2", {"cold": ("check/5C_DYN15",)}),
    "tesla": Entry(("nca", 4.5, 2.5, 4.2), "tesla", {"warm": ("check/10C_REORDERED4",)}),
    "ae-lfp": Entry(("lfp", 2.0, 2.0, 3.65), "ae-lfp", {"warm": ("check/*",)}),
    "calce-lfp": Entry(
        ("lfp", 1.1, 2.0, 3.6), "calce-lfp", {"warm": ("check/25C_US06", "check/25C_FUDS"), "days": ("check/*charges",)}
    ),
    "samsung-30q": Entry(
        ("nca", 3.0, 2.5, 4.2),
        "samsung-30q",
        {
            "warm": ("check/23C_CC_1C", "check/30C_HPPC*"),
            "hard": ("check/23C_CC_[34]C",),
            "days": ("check/*002to011",),
            "aged89": ("check/*200to209",),
            "aged71": ("check/*600to609",),
        },
    ),
}


def datasheet_cell(name: str, **changes: object) -> Cell:
    keys = ("chemistry", "capacity_ah", "empty_v", "full_v")
    return Cell.model_validate({"name": name, **dict(zip(keys, ENTRIES[name].datasheet, strict=True)), **changes})


def held_out_tuning(name: str) -> Tuning:
    """That which was chosen without this entry's kind of cell."""
    return Tuning(**json.loads(HELD_OUT.read_text())[ENTRIES[name].folder])


@cache
def fitted_cell(data: Path, name: str) -> Cell:
    return fit_cell(logs_in(data / ENTRIES[name].folder, ENTRIES[name].fit)).cell


@cache
def check_logs(data: Path, name: str, group: str) -> list[np.ndarray]:
    entry = ENTRIES[name]
    logs = [log for pattern in entry.check[group] for log in logs_in(data / entry.folder, pattern)]
    return [loaded_at_one_hertz(log, entry.datasheet[1]) for log in logs]


def loaded_at_one_hertz(log: Log, capacity_ah: float) -> np.ndarray:
    """Rows of time, current, voltage, temperature and true SOC."""
    loaded = np.flatnonzero(np.abs(log.current_a) > 0.01 * capacity_ah)
    columns = np.array([log.time_s, log.current_a, log.voltage_v, log.temperature_c, log.soc_ref])
    columns = columns[:, max(loaded[0] - 1, 0) : loaded[-1] + 1]
    starts = np.flatnonzero(np.diff(np.floor(columns[0]), prepend=-np.inf))
    counts = np.diff(starts, append=columns.shape[1])
    thinned = columns[:, starts + counts - 1]
    thinned[1:3] = np.add.reduceat(columns[1:3], starts, axis=1) / counts
    return thinned


class Trial(NamedTuple):
    """A log as a disturbed bench would give it, with what the filter is told."""

    columns: np.ndarray
    weights: np.ndarray  # the time for which each row is scored
    initial_soc: float | None
    initial_soc_sigma: float | None
    capacity_ah: float


def trials(cell: Cell, columns: np.ndarray, scenario: str) -> list[Trial]:
    if scenario == "midrun":
        columns = columns[:, columns[0] >= columns[0, 0] + 0.3 * np.ptp(columns[0])]
    time_s, soc = columns[0], min(columns[4, 0], 1)
    weights = np.diff(time_s, prepend=time_s[0]) * (time_s - time_s[0] >= SETTLE_S * (scenario == "midrun"))
    start = {"wrong": (soc - 0.2, 0.3), "midrun": (None, None), "mixed": (None, None)}.get(scenario, (soc, 0.01))
    one_fault = {"current": [0.036, 0, 0, 0], "voltage": [0, 0, 0.010 / 4.2, 0], "capacity": [0, 0, 0, 0.1]}
    faults = MIXED_SIZES * MIXED_SIGNS if scenario == "mixed" else [one_fault.get(scenario, [0, 0, 0, 0])]
    noise = np.random.default_rng(0).standard_normal((2, len(time_s))) * (scenario == "mixed")
    made = []
    for offset, gain, voltage, capacity in faults:
        disturbed = columns.copy()
        disturbed[1] = columns[1] * (1 + gain) + (offset + NOISE_C_RATE * noise[0]) * cell.capacity_ah
        disturbed[2] += (voltage + NOISE_SHARE * noise[1]) * cell.full_v
        made.append(Trial(disturbed, weights, *start, (1 + capacity) * cell.capacity_ah))
    return made


class Outcome(NamedTuple):
    rmse: float  # in points, as is sigma
    sigma: float
    inside: float
    nis: float
    alerts: list[str]


def outcome(
    cell: Cell, columns: np.ndarray, scenario: str, filter_name: str = "joint", tuning: Tuning = TUNED
) -> Outcome:
    figures, alerts = [], []
    for trial in trials(cell, columns, scenario):
        estimator = Estimator(cell, filter_name, 1, *trial[2:], tuning=tuning)
        run = estimator.run(*trial.columns[:4])
        error, sigma = 100 * (run["soc"] - trial.columns[4]), 100 * run["soc_sigma"]
        square, *others = np.average([error**2, sigma, np.abs(error) <= 2 * sigma], axis=1, weights=trial.weights)
        figures.append((square**0.5, *others, np.nanmean(run["nis"])))
        alerts += [alert.kind for _, alert in estimator.last_run_alerts]
    return Outcome(*map(float, np.mean(figures, axis=0)), alerts)


def row(cell: Cell, logs: list[np.ndarray], filter_name: str = "joint", tuning: Tuning = TUNED) -> dict[str, float]:
    """`coverage` is the share of time inside two sigma in the worst scenario. The mean `nis` comes after COLUMNS."""
    each = [[outcome(cell, log, scenario, filter_name, tuning)[:4] for log in logs] for scenario in SCENARIOS]
    rmse, sigma, inside, nis = np.mean(each, axis=1).T
    return dict(zip((*COLUMNS, "nis"), map(float, (*rmse, inside.min(), sigma.mean(), nis.mean())), strict=True))
