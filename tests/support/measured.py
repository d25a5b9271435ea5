"""Scoring on the measured logs, for the tests and for benchmarks/accuracy.py."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bms_daemon import Cell, Estimator, load_cell
from bms_daemon.identification.fit.error_map import model_voltage
from bms_daemon.identification.reference.soc_reference import SocTrack, reference_soc
from bms_daemon.identification.scenarios import SCENARIOS, averaged, loaded_part, score
from bms_daemon.logs import Log, read_log
from bms_daemon.logs.replay import Summary, replay_in_stretches

COLUMNS = (*SCENARIOS, "native")
WARM_C = 5.0
LEAF_STRING_AH = 54.9
# The most that `joint` may miss by, in points, in the order of COLUMNS.
TARGETS = {
    "warm": (0.30, 0.30, 0.75, 0.35, 1.1, 0.9, 0.30),
    "cold": (0.70, 1.2, 1.4, 0.85, 0.8, 1.3, 0.75),
    "lfp": (1.2, 1.2, 3.0, 1.5, 3.0, 1.5, 1.2),
}


def logs_in(folder: Path, pattern: str = "*") -> list[Log]:
    return [read_log(path) for path in sorted(folder.glob(f"{pattern}.csv.gz"))]


def tracks_of(cell: Cell, logs: Sequence[Log]) -> list[SocTrack]:
    return [loaded_part(track, cell.capacity_ah) for track in reference_soc(logs, cell.capacity_ah).tracks]


def scores(cell: Cell, filter_name: str, tracks: Sequence[SocTrack]) -> np.ndarray:
    """Logs by COLUMNS by RMSE, mean sigma and share inside two sigma, all in hundredths."""
    # The offsets are 0.1 A and 10 mV whatever the cell.
    scenarios = SCENARIOS | {
        "current": replace(SCENARIOS["current"], current_offset_c=0.1 / cell.capacity_ah),
        "voltage": replace(SCENARIOS["voltage"], voltage_offset=0.010 / cell.full_v),
    }
    rows = []
    for track in tracks:
        one_hertz = averaged(track, 1.0)
        rows.append([score(cell, filter_name, one_hertz, scenario) for scenario in scenarios.values()])
        rows[-1].append(score(cell, filter_name, track, scenarios["known"]))
    return 100 * np.array(rows)


def is_warm(tracks: Sequence[SocTrack]) -> np.ndarray:
    return np.array([track.temperature_c[0] >= WARM_C for track in tracks])


def voltage_rmse_mv(cell: Cell, track: SocTrack) -> float:
    return 1000 * float(np.sqrt(np.nanmean((model_voltage(cell, track) - track.voltage_v) ** 2)))


def string_at_cut_off(cell: Cell, log: Log) -> tuple[int, float]:
    """The emptiest group of the Leaf string, from 1, and the string's SOC in points."""
    estimator = Estimator(cell, cells=6, capacity_ah=LEAF_STRING_AH)
    run = estimator.run(log.time_s, log.current_a, log.cell_voltage_v, log.temperature_c)
    return int(run["cell_soc"][-1].argmin()) + 1, 100 * float(run["soc"][-1])


def through_life(data: Path, cell: Cell) -> tuple[np.ndarray, list[str]]:
    """By how many points the capacity misses the Samsung cell's, each as a share of its first; and the alerts."""
    path, summary = data / "samsung-30q/life/21C_life.csv.gz", Summary()
    runs = replay_in_stretches(read_log(path), Estimator(cell), summary)
    found_ah = np.concatenate([run["capacity_ah"] for _, run in runs])
    true_ah = np.loadtxt(path, delimiter=",", skiprows=1, usecols=5)
    return 100 * (found_ah / found_ah[0] - true_ah / true_ah[0]), [alert.kind for _, alert in summary.alerts]


def home_pack(data: Path) -> tuple[np.ndarray, np.ndarray]:
    """The error and sigma of SOC in a simulated LFP pack of 16 cells, which is charged to only 3.45 V a cell."""
    log = read_log(data / "misread-2/lfp_home_pack.csv")
    estimator = Estimator(load_cell(data / "misread-2/lfp_home_pack.cell.toml"), cells=16)
    run = estimator.run(log.time_s, log.current_a, log.voltage_v)
    return run["soc"] - log.soc_ref, run["soc_sigma"]
