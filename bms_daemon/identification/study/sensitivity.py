"""`study_cell`: how far each filter's SOC moves when the model, the sensors or the start are wrong."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.cell.tables import ROOM_TEMPERATURE_C
from bms_daemon.core.errors import InputError
from bms_daemon.core.progress import Progress, silent
from bms_daemon.estimation.names import FILTERS
from bms_daemon.identification import variants
from bms_daemon.identification.fit.error_map import model_voltage
from bms_daemon.identification.fit.fitting import POOR_FIT, FittedLog
from bms_daemon.identification.reference.cell_reference import reference_for_cell
from bms_daemon.identification.reference.soc_reference import LEAST_ROWS, SocTrack
from bms_daemon.identification.scenarios import SCENARIOS, Scenario, averaged, loaded_part, rows_of, score
from bms_daemon.logs.log import Floats, Log

LEVELS = (0.2, 0.4, 0.6, 0.8, 1.0)
LARGEST_OCV_SHIFT = 5  # voltage offsets
CURRENT_NOISE = 0.002  # of each reading
DOUBLED_FROM_SOC = 0.4
MOST_ROWS = 500_000
SMALLEST_RMSE = 5e-5  # of SOC; a ratio to anything less says nothing

Disturb = Callable[[SocTrack], tuple[SocTrack, Scenario]]


@dataclass(frozen=True)
class Case:
    """One model under one disturbance. Each array has a value for each log."""

    label: str
    voltage_rmse_v: Floats  # of the model alone, open loop, on the undisturbed log
    soc_rmse: dict[str, Floats]  # by filter
    inside_two_sigma: dict[str, Floats]

    def mean_rmse(self, filter_name: str) -> float:
        return float(np.nanmean(self.soc_rmse[filter_name]))


class Sweep(NamedTuple):
    """One error of the model at growing sizes."""

    title: str
    sizes: list[float]
    cases: list[Case]


class Regression(NamedTuple):
    """SOC RMSE on voltage RMSE, each scaled to run from 0 to 1."""

    voltage: Floats
    soc: Floats
    r: float
    slope: float
    intercept: float


@dataclass(frozen=True)
class Study:
    cell: Cell
    filters: tuple[str, ...]
    tracks: list[SocTrack]
    scenarios: dict[str, Case]  # by the names in SCENARIOS
    parameter_sets: list[Case]  # the first is the cell as given
    sweeps: dict[str, Sweep]  # ocv, r0 and, if there are pairs, rc
    disturbances: dict[str, Case]  # voltage, current, start, noise and parameters
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def undisturbed(self) -> Case:
        return self.parameter_sets[0]

    @property
    def swept(self) -> list[Case]:
        return [case for sweep in self.sweeps.values() for case in sweep.cases]

    def ratio(self, case: Case, filter_name: str) -> float:
        """The case's SOC RMSE over the undisturbed one; NaN where that is next to nothing."""
        base = self.undisturbed.mean_rmse(filter_name)
        return case.mean_rmse(filter_name) / base if base >= SMALLEST_RMSE else np.nan

    def regression(self, filter_name: str, cases: Sequence[Case]) -> Regression | None:
        """Over each log in each of these cases. None where they are too few, or make no difference."""
        voltage = np.concatenate([case.voltage_rmse_v for case in cases])
        soc = np.concatenate([case.soc_rmse[filter_name] for case in cases])
        known = np.isfinite(voltage + soc)
        distinct = len(np.unique(voltage[known].round(6)))
        if filter_name == "coulomb" or distinct < 3 or np.ptp(soc[known]) < SMALLEST_RMSE:
            return None
        voltage, soc = ((values - values.min()) / np.ptp(values) for values in (voltage[known], soc[known]))
        slope, intercept = np.polyfit(voltage, soc, 1)
        return Regression(voltage, soc, float(np.corrcoef(voltage, soc)[0, 1]), float(slope), float(intercept))


def study_cell(
    cell: Cell,
    logs: Sequence[Log],
    filters: Sequence[str] = FILTERS,
    initial_soc: float | None = None,
    progress: Progress = silent,
) -> Study:
    """`initial_soc` is the true SOC at the start of each log that has no `soc_ref`."""
    if unknown := [name for name in filters if name not in FILTERS]:
        raise InputError(f"no filter is called {unknown[0]!r}. Give any of {', '.join(FILTERS)}.")
    if initial_soc is not None and not 0 <= initial_soc <= 1:
        raise InputError(f"initial_soc is {initial_soc:g}. Give a share from 0 to 1, not a percentage.")
    reference = reference_for_cell(cell, logs, initial_soc)
    notes, warnings = list(reference.notes), list(reference.warnings)
    tracks = _prepared(reference.tracks, cell, notes, warnings)
    if any(log.soc_ref is None for log in logs):
        notes.append("Without soc_ref the truth is a count of the logged current, which flatters the coulomb filter.")
    bench = _Bench(cell, tuple(dict.fromkeys(filters)), tracks, progress)
    scenarios = {name: bench.run(_describe(each, cell), scenario=each) for name, each in SCENARIOS.items()}
    warnings += [
        f"{track.name}: the model misses it by {1000 * rmse_v:.0f} mV RMSE. Check its SOC, and that it is of this cell."
        for track, rmse_v in zip(tracks, scenarios["known"].voltage_rmse_v, strict=True)
        if rmse_v > POOR_FIT * cell.full_v
    ]
    parameter_sets = [
        replace(scenarios["known"], label="as given"),
        bench.run("over SOC, at 25 degC", variants.at_one_temperature(cell, ROOM_TEMPERATURE_C)),
        bench.run("constant: 50 % SOC, 25 degC", variants.constant(cell, ROOM_TEMPERATURE_C)),
    ]
    sweeps = _sweeps(bench, cell)
    disturbances = {
        "voltage": scenarios["voltage"],
        "current": scenarios["current"],
        "start": bench.run("start doubled", disturb=_start_doubled),
        "noise": bench.run(f"current noise {100 * CURRENT_NOISE:g} %", disturb=_with_current_noise),
        "parameters": bench.run("R +20 %, C -20 %", variants.miscalibrated(cell, r0=1.2, rc_ohm=1.2, rc_farad=0.8)),
    }
    return Study(cell, bench.filters, tracks, scenarios, parameter_sets, sweeps, disturbances, notes, warnings)


class _Bench:
    CASES = len(SCENARIOS) + 2 + 3 * len(LEVELS) + 3

    def __init__(self, cell: Cell, filters: tuple[str, ...], tracks: list[SocTrack], progress: Progress) -> None:
        self.filters, self._cell, self._tracks, self._progress, self._done = filters, cell, tracks, progress, 0

    def run(
        self,
        label: str,
        cell: Cell | None = None,
        scenario: Scenario = SCENARIOS["known"],
        disturb: Disturb | None = None,
    ) -> Case:
        self._progress(f"Studying: {label}", self._done / self.CASES)
        self._done += 1
        cell = cell or self._cell
        runs = [disturb(track) if disturb else (track, scenario) for track in self._tracks]
        scores = {name: [score(cell, name, *run) for run in runs] for name in self.filters}
        return Case(
            label,
            np.array([FittedLog(track, model_voltage(cell, track)).rmse_v for track in self._tracks]),
            {name: np.array([each.rmse for each in of_filter]) for name, of_filter in scores.items()},
            {name: np.array([each.inside_two_sigma for each in of_filter]) for name, of_filter in scores.items()},
        )


def _prepared(tracks: Sequence[SocTrack], cell: Cell, notes: list[str], warnings: list[str]) -> list[SocTrack]:
    """The loaded part of each track, at 1 Hz or, where that leaves too many rows, slower."""
    # A filter cannot be given a right start in rows whose SOC is not known, and those have no voltage.
    known = [rows_of(track, slice(int(np.isfinite(track.voltage_v).argmax()), None)) for track in tracks]
    loaded = [loaded_part(track, cell.capacity_ah) for track in known]
    period_s = 1.0
    while sum(len(averaged(track, period_s).soc) for track in loaded) > MOST_ROWS:
        period_s *= 2
    notes.append(f"Rests at either end of a log are left out, and faster samples are averaged over {period_s:g} s.")
    usable = []
    for track in (averaged(track, period_s) for track in loaded):
        if np.isfinite(track.voltage_v).sum() >= LEAST_ROWS:
            usable.append(track)
        else:
            warnings.append(f"{track.name}: left out, as under {LEAST_ROWS} of its rows can be scored.")
    if not usable:
        raise InputError(f"no log has {LEAST_ROWS} rows under load that can be scored. Add a longer one.")
    return usable


def _sweeps(bench: _Bench, cell: Cell) -> dict[str, Sweep]:
    shifts_mv = [
        1000 * level * LARGEST_OCV_SHIFT * SCENARIOS["voltage"].voltage_offset * cell.full_v for level in LEVELS
    ]
    percents = [100 * level for level in LEVELS]

    def sweep(title: str, sizes: list[float], label: str, wrong: Callable[[float], Cell]) -> Sweep:
        return Sweep(title, sizes, [bench.run(label.format(size), wrong(size)) for size in sizes])

    def wrong_pairs(percent: float) -> Cell:
        return variants.miscalibrated(cell, rc_ohm=1 + percent / 100, rc_farad=1 + percent / 100)

    sweeps = {
        "ocv": sweep(
            "OCV shift, mV", shifts_mv, "OCV +{:.0f} mV", lambda mv: variants.miscalibrated(cell, ocv_shift_v=mv / 1000)
        ),
        "r0": sweep(
            "R0 error, %", percents, "R0 +{:.0f} %", lambda size: variants.miscalibrated(cell, r0=1 + size / 100)
        ),
    }
    if cell.model.rc:
        sweeps["rc"] = sweep("Error of each pair's R and C, %", percents, "RC pairs +{:.0f} %", wrong_pairs)
    return sweeps


def _describe(scenario: Scenario, cell: Cell) -> str:
    if scenario.start_error is None:
        return "joined midway, no hint"
    if scenario.start_error:
        return f"start {100 * scenario.start_error:.0f} points out"
    if scenario.current_offset_c:
        return f"current offset {scenario.current_offset_c * cell.capacity_ah:.2g} A"
    if scenario.voltage_offset:
        return f"voltage offset {1000 * scenario.voltage_offset * cell.full_v:.0f} mV"
    return "right start" if scenario.capacity_factor == 1 else f"capacity {100 * (scenario.capacity_factor - 1):+.0f} %"


def _start_doubled(track: SocTrack) -> tuple[SocTrack, Scenario]:
    """A full cell's SOC cannot be doubled, so the filter joins at 40 %. If the log stays above half, it is halved."""
    distance = np.abs(track.soc[: len(track.soc) * 9 // 10] - DOUBLED_FROM_SOC)
    row = int(np.argmax(distance <= distance.min() + 0.005))
    if track.soc[row] > 0.5:
        row = 0
    soc = min(max(float(track.soc[row]), 0.0), 1.0)
    return rows_of(track, slice(row, None)), replace(SCENARIOS["wrong"], start_error=soc / 2 if soc > 0.5 else soc)


def _with_current_noise(track: SocTrack) -> tuple[SocTrack, Scenario]:
    gains = np.random.default_rng(0).normal(1, CURRENT_NOISE, len(track.current_a))
    return replace(track, current_a=track.current_a * gains), SCENARIOS["known"]
