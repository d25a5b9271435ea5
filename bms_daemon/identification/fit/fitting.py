"""`fit_cell`: a cell file from logs, by bounded least squares on terminal voltage."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bms_daemon.cell import Cell, Curve, FilterSettings, Hysteresis, JointSettings, Model, RcPair
from bms_daemon.cell.arrhenius import USUAL_ACTIVATION_J_PER_MOL
from bms_daemon.cell.curves import SOC_GRID, Floats
from bms_daemon.core.errors import InputError
from bms_daemon.core.progress import Progress, part_of, silent
from bms_daemon.core.wording import option
from bms_daemon.identification.fit.coverage import (
    SLOW_C_RATE,
    coverage_warnings,
    covered_load,
    drive_cycles,
    highest_c_rate,
    shows_charge_voltage,
    shows_cut_off,
)
from bms_daemon.identification.fit.design import Knots, temperature_knots
from bms_daemon.identification.fit.error_map import model_voltage, table, with_error_map
from bms_daemon.identification.fit.least_squares import Problem, Solution
from bms_daemon.identification.fit.options import FitOptions
from bms_daemon.identification.fit.structure import find_structure
from bms_daemon.identification.reference.soc_reference import (
    NEAR_TOP,
    OTHER_VOLTAGE,
    Reference,
    SocTrack,
    reference_soc,
    voltage_range,
)
from bms_daemon.logs.log import Log

OCV_SOC = np.r_[0, 0.005, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06, np.linspace(0.075, 0.95, 36), 0.965, 0.98, 0.99, 0.995, 1]
TABLE_SOC = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1])
FITTED_ROWS = 60_000
# The search for the structure solves the problem a hundred times, so it uses a smaller one.
COARSE_OCV_SOC = OCV_SOC[np.r_[0:45:2, 45, 46, 48]]
COARSE_TABLE_SOC = np.array([0, 0.05, 0.12, 0.25, 0.5, 0.8, 1])
SEARCHED_ROWS = 20_000
REWEIGHINGS = 3
USUAL_TIME_CONSTANTS_S = (15.0, 150.0)  # for logs too slow to show any
RESTED_SHARE = 0.88  # of its charge voltage: a full cell rests above this, even of lead-acid
POOR_FIT = 0.015  # of the full voltage


@dataclass(frozen=True)
class FittedLog:
    track: SocTrack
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
    reference = reference_soc(logs, options.capacity_ah, options.initial_soc, options.empty_v)
    left_open = all(
        getattr(options, name) is None for name in ("rc_pairs", "time_constants_s", "min_tau_s", "max_tau_s")
    )
    if left_open and highest_c_rate(reference.tracks, reference.capacity_ah) < SLOW_C_RATE:
        options = replace(options, time_constants_s=USUAL_TIME_CONSTANTS_S)
    knots_c = temperature_knots([track.temperature_c for track in reference.tracks])

    coarse = Problem(reference, Knots(knots_c, COARSE_OCV_SOC, COARSE_TABLE_SOC), SEARCHED_ROWS, options)
    structure = find_structure(coarse, reference, options, part_of(progress, 0.05, 0.75)).structure
    resistance_ohm = coarse.resistance_ohm
    del coarse
    problem = Problem(reference, Knots(knots_c, OCV_SOC, TABLE_SOC), FITTED_ROWS, options)
    problem.resistance_ohm = resistance_ohm
    for done in range(REWEIGHINGS):
        progress("Fitting the tables", 0.75 + 0.2 * done / REWEIGHINGS)
        problem.reweigh(problem.solve(structure))
    model = _as_model(problem.solve(structure), problem.knots)
    progress("Mapping the model's error", 0.95)
    return with_voltages(finish_fit(model, reference, options.name), options)


def finish_fit(model: Model, reference: Reference, name: str) -> Fit:
    """Make a model into a cell file that is ready to use, and say how well it follows the logs."""
    # Logs that stop short of empty or full do not show the cut-offs; the OCV bounds them then.
    ocv_v = np.array([np.interp([0.1, 0.95], SOC_GRID, curve.sample(continue_slope=True)) for curve in model.ocv_v])
    cell = Cell.model_validate(
        {
            "name": name,
            "capacity_ah": float(f"{reference.capacity_ah:.5g}"),
            "empty_v": max(min(reference.empty_v, math.floor(100 * ocv_v.min()) / 100), 0.01),
            "full_v": max(reference.full_v, math.ceil(100 * ocv_v.max()) / 100),
            "model": dict(model)
            | {"activation_energy_j_per_mol": USUAL_ACTIVATION_J_PER_MOL, "coverage": covered_load(reference.tracks)},
        }
    )
    limits = {  # an extrapolated OCV is no licence to go where no log went
        "min_cell_v": round(cell.limits.min_cell_v + max(reference.empty_v - cell.empty_v, 0), 3),
        "max_cell_v": round(cell.limits.max_cell_v + reference.full_v - cell.full_v, 3),
    }
    cell = cell.replace(limits=dict(cell.limits) | limits)
    cell = _with_usual_load(with_error_map(cell, reference.tracks), reference.tracks)
    fitted = [FittedLog(track, model_voltage(cell, track)) for track in reference.tracks]
    poor = [
        f"{log.track.name}: the model misses it by {1000 * log.rmse_v:.0f} mV RMSE. "
        "Check its SOC, and that it is of this cell."
        for log in fitted
        if log.rmse_v > POOR_FIT * cell.full_v
    ]
    return Fit(cell, fitted, list(reference.notes), [*reference.warnings, *coverage_warnings(cell, reference), *poor])


def with_voltages(fit: Fit, options: FitOptions) -> Fit:
    """Put in the charge voltage and cut-off that are given, and warn of one that neither they nor the logs show."""
    cell, tracks = fit.cell, [log.track for log in fit.logs]
    lowest_v, highest_v = voltage_range(tracks)
    is_charged = shows_charge_voltage(tracks, cell.capacity_ah)
    given: dict[str, object] = {}
    limits, warnings = dict(cell.limits), []
    _check_against_logs(options, lowest_v, float(cell.ocv_v(0.5)), highest_v)
    if options.full_v is not None:
        given["full_v"] = options.full_v
        del limits["max_cell_v"]
        if (
            options.full_v < NEAR_TOP * highest_v
            or highest_v < (NEAR_TOP if is_charged else RESTED_SHARE) * options.full_v
        ):
            warnings.append(
                f"full_v is given as {options.full_v:g} V, but the logs take the cell to {highest_v:g} V. "
                "Check it against the datasheet: the cell may be charged to it."
            )
    elif not is_charged:
        warnings.append(
            "The logs never show the charge voltage: no charge in them fills the cell. "
            f"So max_cell_v is {cell.limits.max_cell_v:g} V, just above the highest voltage that they do show. "
            "An ordinary charge may pass that, and is then refused or trips. "
            f"Give the datasheet's charge voltage with {option('full_v')}, or add a log of a full charge."
        )
    if options.empty_v is not None:
        given["empty_v"] = options.empty_v
        del limits["min_cell_v"]
        if lowest_v > OTHER_VOLTAGE * options.empty_v:
            warnings.append(
                f"empty_v is given as {options.empty_v:g} V, but the logs stop at {lowest_v:g} V. "
                "Check it against the datasheet: the cell may be discharged to it."
            )
    elif not shows_cut_off(tracks):
        warnings.append(
            f"The logs never show the cut-off, so min_cell_v is {cell.limits.min_cell_v:g} V, just below the "
            "lowest that they do show. An ordinary discharge may pass that, and is then refused or trips. "
            f"Give the datasheet's cut-off with {option('empty_v')}, or add a log of a whole discharge."
        )
    return replace(fit, cell=cell.replace(**given, limits=limits), warnings=[*fit.warnings, *warnings])


def _check_against_logs(options: FitOptions, lowest_v: float, middle_v: float, highest_v: float) -> None:
    seen = f"the logs span {lowest_v:g} to {highest_v:g} V, and half full is {middle_v:.3g} V"
    if options.full_v is not None and not max(lowest_v, middle_v) < options.full_v <= OTHER_VOLTAGE * highest_v:
        raise InputError(f"full_v is {options.full_v:g}, but {seen}. Give the charge voltage of one such cell.")
    if options.empty_v is not None and options.empty_v >= min(middle_v, highest_v):
        raise InputError(f"empty_v is {options.empty_v:g}, but {seen}. Give the cut-off of one such cell.")


def _with_usual_load(cell: Cell, tracks: Sequence[SocTrack]) -> Cell:
    """Tell `joint` what the drive cycles are like, if there are any, for when it starts in the midst of one."""
    c_rates = [c_rate.mean() for c_rate in drive_cycles(tracks, cell.capacity_ah)]
    if not c_rates:
        return cell
    joint = JointSettings(usual_c_rate=min(max(round(float(np.median(c_rates)), 3), 0.05), 10.0))
    return cell.replace(filters=FilterSettings(joint=joint))


def _as_model(solution: Solution, knots: Knots) -> Model:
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
    return Model(
        ocv_v=curves(solution.ocv_v, knots.ocv_soc, 6),
        r0_ohm=curves(solution.tables[0]),
        rc=pairs,
        hysteresis=None if rate is None else Hysteresis(voltage_v=curves(solution.tables[-1]), rate=round(rate, 2)),
    )
