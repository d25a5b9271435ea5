"""`fit_cell`: a cell from logs, by either method, with what a rig knew of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Unpack, get_args

import numpy as np

from bms_daemon.api.selection import JournalLog
from bms_daemon.cell import Cell, save_cell
from bms_daemon.core.errors import InputError
from bms_daemon.core.paths import as_path
from bms_daemon.core.progress import Progress, silent
from bms_daemon.core.wording import option
from bms_daemon.identification.fit import fitting
from bms_daemon.identification.fit.classical.points import Measured
from bms_daemon.identification.fit.classical.polynomial_form import PolynomialForm, forms_table, with_polynomials
from bms_daemon.identification.fit.classical.pulse_edges import fit_pulse_edges
from bms_daemon.identification.fit.coverage import FULL_SOC
from bms_daemon.identification.fit.options import FitOptions
from bms_daemon.identification.fit.summary import headline, logs_table, parameters_table, vouched_for
from bms_daemon.logs import Log, as_log
from bms_daemon.logs.options import ReadKeywords

EMPTY_SOC = 0.1

Method = Literal["least-squares", "pulse-edges"]
Source = Log | str | Path


@dataclass(frozen=True, repr=False)
class CellFit(fitting.Fit):
    measured: Measured  # the points that the pulse-edge method's tables go through
    forms: list[PolynomialForm]

    @property
    def summary(self) -> str:
        tables = parameters_table(self.cell), *([forms_table(self.forms)] if self.forms else []), logs_table(self)
        return "\n\n".join([f"{self.cell.name}: {headline(self.cell)}", *map(str, tables), vouched_for(self)])

    def __repr__(self) -> str:
        return "\n".join([self.summary, *self.notes, *(f"warning: {each}" for each in self.warnings)])

    def save(self, path: str | Path) -> None:
        save_cell(self.cell, as_path(path, "path"))

    def write_report(self, path: str | Path) -> None:
        from bms_daemon.reports.fit import write_fit_report

        write_fit_report(as_path(path, "path"), self, self.measured, self.forms)


def fit_cell(
    logs: Source | Iterable[Source],
    *,
    name: str = FitOptions.name,
    capacity_ah: float | None = None,
    initial_soc: float | None = None,
    full_v: float | None = None,
    empty_v: float | None = None,
    method: Method = "least-squares",
    rc_pairs: int | None = None,
    tau_s: float | Sequence[float] | None = None,
    min_tau_s: float | None = None,
    max_tau_s: float | None = None,
    min_tau_ratio: float = FitOptions.min_tau_ratio,
    max_resistance_ratio: float | None = None,
    hysteresis: bool | None = None,
    saturation: bool | None = None,
    degree: int | None = None,
    ocv_degree: int | None = None,
    progress: Progress = silent,
    **reading: Unpack[ReadKeywords],
) -> CellFit:
    """Fit a cell to one log or several. What is None is settled from them. Other keywords are those of `read_log`."""
    if method not in get_args(Method):
        raise InputError(f"{option('method', method)}: unknown method. Give {option('method', *get_args(Method))}.")
    options = FitOptions(
        name=name,
        capacity_ah=capacity_ah,
        initial_soc=initial_soc,
        rc_pairs=rc_pairs,
        time_constants_s=None if tau_s is None else tuple(np.atleast_1d(tau_s).tolist()),
        min_tau_s=min_tau_s,
        max_tau_s=max_tau_s,
        min_tau_ratio=min_tau_ratio,
        max_resistance_ratio=max_resistance_ratio,
        hysteresis=hysteresis,
        saturation=saturation,
        full_v=full_v,
        empty_v=empty_v,
    )
    read, notes = _read(list(logs) if isinstance(logs, Iterable) and not isinstance(logs, str) else [logs], reading)
    described = next(filter(None, (log.load_cell() for log in read if isinstance(log, JournalLog))), None)
    if described:
        options = replace(options, full_v=full_v or described.full_v, empty_v=empty_v or described.empty_v)
        if len(read) == 1 and isinstance(read[0], JournalLog):
            options = _with_what_the_test_lacks(options, read[0], described, notes)
    if method == "pulse-edges":
        fit, measured = fit_pulse_edges(read, options, progress)
    else:
        fit, measured = fitting.fit_cell(read, options, progress), {}
    forms: list[PolynomialForm] = []
    if degree is not None or ocv_degree is not None:
        fit, forms = with_polynomials(fit, degree, ocv_degree, measured)
    cell = _with_limits(fit.cell, described) if described else fit.cell
    return CellFit(cell, fit.logs, [*notes, *fit.notes], fit.warnings, measured, forms)


def _read(sources: list[Source], reading: ReadKeywords) -> tuple[list[Log], list[str]]:
    """With the reader's notes on the files, which the caller has no other way to see."""
    if not sources:
        raise InputError("logs: there is none. Give a log or its path, or a list of them.")
    has_files = not all(isinstance(each, Log) for each in sources)
    logs, notes = [], []
    for source in sources:
        logs.append(log := source if has_files and isinstance(source, Log) else as_log(source, reading))
        if log is not source:
            notes += [f"{source}: {note}" for note in log.notes]
    return logs, notes


def _with_what_the_test_lacks(options: FitOptions, log: JournalLog, cell: Cell, notes: list[str]) -> FitOptions:
    """The SOC if it never filled the cell, and the capacity if it never emptied it."""
    if log.first_soc is None or log.cell_voltage_v is not None:
        return options
    if options.initial_soc is None and np.nanmax(log.voltage_v) < cell.ocv_v(FULL_SOC):
        notes.append(f"{log.name}: the cell was never full, so its first SOC is the filter's.")
        options = replace(options, initial_soc=min(max(log.first_soc, 0.0), 1.0))
    if options.capacity_ah is None and np.nanmin(log.voltage_v) > cell.ocv_v(EMPTY_SOC):
        notes.append(f"{log.name}: the cell was never empty, so its capacity is the channel's.")
        options = replace(options, capacity_ah=log.capacity_ah)
    return options


def _with_limits(fitted: Cell, described: Cell) -> Cell:
    """The limits that the cell was tested to, but for one whose voltage the user has given anew."""
    limits = dict(described.limits)
    for voltage, limit in (("empty_v", "min_cell_v"), ("full_v", "max_cell_v")):
        if getattr(fitted, voltage) != getattr(described, voltage):
            limits[limit] = getattr(fitted.limits, limit)
    return fitted.replace(limits=limits)
