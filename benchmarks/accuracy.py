"""The accuracy tables of docs/accuracy.md, from the measured logs in BMS_TEST_DATA.

Models are fitted on each cell's `fit/` folder and scored on its `check/` folder.
"""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import verdict
from bms_daemon import Cell, load_cell
from bms_daemon.estimation import FILTERS
from bms_daemon.estimation.tuning import TUNED
from bms_daemon.identification import fit_cell
from bms_daemon.identification.reference.soc_reference import SocTrack
from support import benchmark_set, forecasts, measured
from support.measured import COLUMNS, TARGETS, is_warm, logs_in, scores, string_at_cut_off, tracks_of, voltage_rmse_mv

FITTED_TARGETS = {
    "mixed": 1.55, "known": 0.7, "wrong": 0.8, "midrun": 2.0, "current": 1.1, "voltage": 0.8, "capacity": 2.0,
    "sigma": 2.6,
}  # fmt: skip
DATASHEET_TARGETS = {"mixed": 4.0, "known": 2.8}
LEAST_COVERAGE = 0.8
WORSE_THAN_COUNTING = 2.0  # the most, for a datasheet cell from a known start

Table = dict[str, dict[str, float]]


def print_row(name: str, entries: Sequence[str]) -> None:
    print("|", " | ".join([name, *entries]), "|", flush=True)


def print_tables(title: str, cell: Cell, tracks: Sequence[SocTrack], groups: dict[str, np.ndarray]) -> bool:
    """Returns whether `joint` meets its targets."""
    results = {name: scores(cell, name, tracks) for name in FILTERS}
    print(f"\n{title}: SOC RMSE in points, {' / '.join(groups)}")
    print_row("", COLUMNS)
    for name, result in results.items():
        means = np.column_stack([result[mask, :, 0].mean(axis=0) for mask in groups.values()])
        print_row(f"`{name}`", [" / ".join(f"{value:.2f}" for value in column) for column in means])
    print("Share of errors inside two sigma (mean sigma in points)")
    for name, result in results.items():
        print_row(f"`{name}`", [f"{inside:.0f} % ({sigma:.1f})" for _, sigma, inside in result.mean(axis=0)])
    print_row("`joint`, worst log", [f"{value:.2f}" for value in results["joint"][:, :, 0].max(axis=0)])
    return all((results["joint"][mask, :, 0].mean(axis=0) <= TARGETS[group]).all() for group, mask in groups.items())


def table(data: Path, is_fitted: bool, filter_name: str = "joint", held_out: bool = True, **changes: float) -> Table:
    rows = {}
    for name, entry in benchmark_set.ENTRIES.items():
        cell = benchmark_set.fitted_cell(data, name) if is_fitted else benchmark_set.datasheet_cell(name)
        tuning = (benchmark_set.held_out_tuning(name) if held_out else TUNED)._replace(**changes)
        for group in entry.check:
            logs = benchmark_set.check_logs(data, name, group)
            rows[f"{name}/{group}"] = benchmark_set.row(cell, logs, filter_name, tuning)
    return rows


def print_figures(name: str, *rows: dict[str, float]) -> dict[str, float]:
    means = {column: float(np.mean([row[column] for row in rows])) for column in benchmark_set.COLUMNS}
    print_row(name, [f"{value:.2f}" for value in means.values()])
    return means


def print_benchmark_set(title: str, data: Path, is_fitted: bool, targets: dict[str, float]) -> bool:
    print(f"\n{title}, each kind with the settings that were chosen without it")
    print_row("", benchmark_set.COLUMNS)
    rows = table(data, is_fitted)
    for name, row in rows.items():
        print_figures(name, row)
    means = print_figures("mean", *rows.values())
    shipped, counted = table(data, is_fitted, held_out=False), table(data, is_fitted, "coulomb")
    print_figures("mean, with the shipped settings", *shipped.values())
    print_figures("`ekf`", *table(data, is_fitted, "ekf").values())
    print_figures("`coulomb`", *counted.values())
    met = [verdict(f"{key} {means[key]:.2f} (target {most:g})", means[key] <= most) for key, most in targets.items()]
    for label, each in (("held out", rows), ("shipped", shipped)):
        least = min(row["coverage"] for row in each.values())
        met.append(verdict(f"Least coverage, {label}: {least:.2f} (target {LEAST_COVERAGE})", least >= LEAST_COVERAGE))
        if not is_fitted:
            worse = max(row["known"] - counted[name]["known"] for name, row in each.items())
            met.append(verdict(f"At most {worse:.2f} worse than counting, {label}", worse <= WORSE_THAN_COUNTING))
    return all(met)


def print_forecasts(data: Path, cells: dict[str, Cell]) -> None:
    print("\nTime to cut-off, half-way: how late, in % of the run")
    for name, pattern in {"lg-hg2": "days/*", "panasonic": "days/*", "dmegc": "check/*CC*"}.items():
        for log in logs_in(data / name, pattern):
            late = forecasts.cutoff_errors(cells[name], log)
            print_row(Path(log.name).name, [f"{100 * error:.1f}" for error in late])
    for log in forecasts.warm_drive_cycles(data):
        if len(late := forecasts.drive_cycle_errors(cells["lg-hg2"], log)):
            print_row(
                Path(log.name).name, [f"{100 * np.median(late):.0f}", f"{np.mean(abs(late) < 0.2):.0%} within 20"]
            )
    errors = np.abs(forecasts.ageing_errors(data))
    print(f"ageing: {np.sum(errors < 0.05)} of {len(errors)} within 5 %")
    for name in ("lg-hg2", "panasonic"):
        logs = logs_in(data / name, "fit/*HPPC")
        reached, above = np.array([pulse for log in logs for pulse in forecasts.pulses_foretold(cells[name], log)]).T
        print(
            f"{name}: the limit foretells {above[reached].sum()} of {reached.sum()} pulses that reach the cut-off, "
            f"and {(~above[~reached]).sum()} of {(~reached).sum()} that do not"
        )


def main() -> None:
    if not os.environ.get("BMS_TEST_DATA"):
        print("Skipped: set BMS_TEST_DATA to the folder of measured logs.")
        return
    data = Path(os.environ["BMS_TEST_DATA"])
    cells = {name: benchmark_set.fitted_cell(data, name) for name in benchmark_set.ENTRIES}
    met = print_benchmark_set("The benchmark set", data, True, FITTED_TARGETS)
    met &= print_benchmark_set("From a datasheet", data, False, DATASHEET_TARGETS)
    error, sigma = measured.home_pack(data)
    print(f"\nHome pack: {np.mean(abs(error) <= 2 * sigma):.1%} inside two sigma")
    misses, alerts = measured.through_life(data, cells["samsung-30q"])
    print(f"Through life: capacity RMSE {np.sqrt(np.mean(misses**2)):.2f}, at most {abs(misses).max():.1f}; {alerts}")
    print_forecasts(data, cells)

    cell = load_cell("lg-hg2")
    print("\nThe preset lg-hg2 on Panasonic's logs")
    for group in ("warm", "cold"):
        print_figures(group, benchmark_set.row(cell, benchmark_set.check_logs(data, "panasonic", group)))
    tracks = tracks_of(cell, logs_in(data / "lg-hg2/check"))
    met &= print_tables("lg-hg2", cell, tracks, {"warm": is_warm(tracks), "cold": ~is_warm(tracks)})
    for chamber in ("40C", "25C", "10C", "0C", "n10C", "n20C"):
        misses_mv = [voltage_rmse_mv(cell, track) for track in tracks if Path(track.name).name.startswith(chamber)]
        print(f"Open-loop voltage RMSE at {chamber}: {np.mean(misses_mv):.1f} mV")

    cell = fit_cell(logs_in(data / "a123-lfp/fit")).cell
    met &= print_tables("A123 LFP", cell, tracks_of(cell, logs_in(data / "a123-lfp/check")), {"lfp": np.array([True])})

    print()
    cell = fit_cell(logs_in(data / "leaf", "cell*")).cell
    for log in logs_in(data / "leaf", "module*"):
        group, soc = string_at_cut_off(cell, log)
        print(f"{Path(log.name).name}: group {group} is emptiest, and the string ends at {soc:.1f} points")
    sys.exit(not verdict("The targets for `joint`", met))


if __name__ == "__main__":
    main()
