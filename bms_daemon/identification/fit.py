"""`fit_cell`: a cell file from logs, by bounded least squares on terminal voltage."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bms_daemon.cell import Cell, Curve, Hysteresis, Model, RcPair
from bms_daemon.cell.curves import Floats
from bms_daemon.identification.coverage import coverage_warnings
from bms_daemon.identification.design import Knots
from bms_daemon.identification.error_map import model_voltage, table, with_error_map
from bms_daemon.identification.least_squares import Problem, Solution, temperature_knots
from bms_daemon.identification.options import FitOptions
from bms_daemon.identification.soc_reference import Reference, Track, reference_soc
from bms_daemon.identification.structure import find_structure
from bms_daemon.logs.log import Log
from bms_daemon.progress import Progress, part_of, silent
from bms_drivers import InputError

OCV_SOC = np.r_[0, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, np.linspace(0.075, 0.95, 36), 0.965, 0.98, 0.99, 0.995, 1]
TABLE_SOC = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
FITTED_ROWS = 100_000
# The search for the structure solves the problem a hundred times, so it uses a smaller one.
COARSE_OCV_SOC = OCV_SOC[np.r_[0:45:2, 45, 46, 48]]
COARSE_TABLE_SOC = np.array([0, 0.05, 0.12, 0.25, 0.5, 0.8, 1])
SEARCHED_ROWS = 20_000
REWEIGHINGS = 3
POOR_FIT = 0.01  # of the full voltage


@dataclass(frozen=True)
class FittedLog:
    track: Track
    model_v: Floats

    @property
    def rmse_v(self) -> float:
        """Over the rows that were fitted; NaN for a log that was left out."""
        residual_v = (self.track.voltage_v - self.model_v)[np.isfinite(self.track.voltage_v)]
        return float(np.sqrt(np.mean(residual_v**2))) if len(residual_v) else np.nan


@dataclass(frozen=True)
class Fit:
    cell: Cell
    logs: list[FittedLog]
    notes: list[str]  # what was assumed
    warnings: list[str]  # what the logs cannot determine


def fit_cell(logs: Sequence[Log], options: FitOptions | None = None, progress: Progress = silent) -> Fit:
    options = options or FitOptions()
    progress("Finding SOC", 0.0)
    reference = reference_soc(logs, options.capacity_ah, options.initial_soc)
    _check_sign(reference)
    knots_c = temperature_knots([track.temperature_c for track in reference.tracks])

    coarse = Problem(reference, Knots(knots_c, COARSE_OCV_SOC, COARSE_TABLE_SOC), SEARCHED_ROWS, options.max_resistance_ratio)
    structure = find_structure(coarse, reference, options, part_of(progress, 0.05, 0.75)).structure
    resistance_ohm = coarse.resistance_ohm
    del coarse
    problem = Problem(reference, Knots(knots_c, OCV_SOC, TABLE_SOC), FITTED_ROWS, options.max_resistance_ratio)
    problem.resistance_ohm = resistance_ohm
    for done in range(REWEIGHINGS):
        progress("Fitting the tables", 0.75 + 0.2 * done / REWEIGHINGS)
        problem.reweigh(problem.solve(structure))
    cell = _as_cell(problem.solve(structure), problem.knots, reference, options.name)

    progress("Mapping the model's error", 0.95)
    cell = with_error_map(cell, reference.tracks)
    fitted = [FittedLog(track, model_voltage(cell, track)) for track in reference.tracks]
    notes = list(reference.notes)
    if unmeasured := [log.name for log in logs if log.temperature_c is None]:
        notes.append(f"No temperature in {', '.join(unmeasured)}: 25 degC is assumed.")
    poor = [
        f"{log.track.name}: the model misses it by {1000 * log.rmse_v:.0f} mV RMSE. Check its SOC, and that it is of this cell."
        for log in fitted
        if log.rmse_v > POOR_FIT * cell.full_v
    ]
    return Fit(cell, fitted, notes, [*reference.warnings, *coverage_warnings(cell, reference), *poor])


def _check_sign(reference: Reference) -> None:
    for track in reference.tracks:
        steps_a, steps_v = np.diff(track.current_a), np.nan_to_num(np.diff(track.voltage_v))
        large = np.abs(steps_a) > 0.1 * reference.capacity_ah
        if steps_a[large] @ steps_v[large] > 0.5 * np.linalg.norm(steps_a[large]) * np.linalg.norm(steps_v[large]):
            raise InputError(f"{track.name}: the voltage rises with discharge current. Reverse the current's sign.")


def _as_cell(solution: Solution, knots: Knots, reference: Reference, name: str) -> Cell:
    def curves(layers: Floats, soc: Floats = knots.soc, digits: int = 4) -> tuple[Curve, ...]:
        return tuple(table(at_c, soc, row, digits) for at_c, row in zip(knots.temperature_c, layers, strict=True))

    def constant(value: float | None) -> tuple[Curve, ...] | None:
        return None if value is None else (Curve(value=float(f"{value:.4g}")),)

    structure, rate = solution.structure, solution.structure.hysteresis_rate
    pairs = tuple(
        RcPair(
            r_ohm=curves(solution.tables[1 + pair]),
            tau_s=constant(tau_s),
            saturation_a=None if pair else constant(structure.saturation_a),
        )
        for pair, tau_s in enumerate(structure.time_constants_s)
    )
    model = Model(
        ocv_v=curves(solution.ocv_v, knots.ocv_soc, 6),
        r0_ohm=curves(solution.tables[0]),
        rc=pairs,
        hysteresis=None if rate is None else Hysteresis(voltage_v=curves(solution.tables[-1]), rate=round(rate, 2)),
    )
    # Logs that stop short of empty or full do not show the cut-offs; the ends of the OCV are the best guess then.
    ocv_v = np.array([[np.interp(soc, knots.ocv_soc, layer) for soc in (0.1, 0.95)] for layer in solution.ocv_v])
    empty_v = min(reference.empty_v, float(np.floor(100 * ocv_v[:, 0].min()) / 100))
    full_v = max(reference.full_v, float(np.ceil(100 * ocv_v[:, 1].max()) / 100))
    capacity_ah = float(f"{reference.capacity_ah:.5g}")
    return Cell.model_validate(
        {"name": name, "capacity_ah": capacity_ah, "empty_v": max(empty_v, 0.01), "full_v": full_v, "model": model}
    )
