"""`replay`: a log through a filter."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Unpack

import numpy as np
import polars as pl

from bms_daemon.cell import Cell, load_cell
from bms_daemon.core.errors import DataWarning, InputError
from bms_daemon.core.paths import as_path
from bms_daemon.core.wording import option
from bms_daemon.estimation import Estimator
from bms_daemon.estimation.names import DEFAULT_FILTER, FilterName
from bms_daemon.logs import Log, as_log
from bms_daemon.logs.options import ReadKeywords
from bms_daemon.logs.quality import sound_rows, steady_gap_rows
from bms_daemon.logs.replay import Run, Summary, estimates_table, replay_in_stretches

UNLIKELY_C_RATE = 100


def replay(
    log: Log | str | Path,
    cell: Cell | str | Path,
    *,
    filter: FilterName = DEFAULT_FILTER,
    cells: int | None = None,
    initial_soc: float | None = None,
    initial_soc_sigma: float | None = None,
    capacity_ah: float | None = None,
    current_accuracy_a: float | None = None,
    **reading: Unpack[ReadKeywords],
) -> pl.DataFrame:
    """Each sample of a log beside its estimate. The other keywords are those of `read_log`.

    Repairs, doubts and the filter's alerts come as warnings, as do the notes on a file that is read here.
    """
    if not isinstance(cell, Cell):
        as_path(cell, "cell", "a preset's name, a cell file's path, or a Cell such as a fit's .cell")
        cell = load_cell(cell)
    settings = filter, cells, initial_soc, initial_soc_sigma, capacity_ah, current_accuracy_a
    played = Replay(as_log(log, reading), cell, *settings)
    table = pl.concat(estimates_table(*stretch) for stretch in played.stretches())
    for remark in (*played.remarks, *played.alerts()):
        if not (isinstance(log, Log) and remark in log.notes):
            warnings.warn(f"{played.log.name}: {remark}", DataWarning, stacklevel=2)
    return table.fill_nan(None)


class Replay:
    """One log's way through the filter. The command takes it a stretch at a time, to bound its memory."""

    def __init__(
        self,
        log: Log,
        cell: Cell,
        filter: FilterName,
        cells: int | None,
        initial_soc: float | None,
        initial_soc_sigma: float | None,
        capacity_ah: float | None,
        current_accuracy_a: float | None,
    ) -> None:
        in_series, checked_ah = _cells_in_series(log, cells), cell.checked_capacity_ah(capacity_ah)
        self.log = sound_rows(log)
        self.estimator = Estimator(
            cell, filter, in_series, initial_soc, initial_soc_sigma, capacity_ah, current_accuracy_a
        )
        self.remarks = (*self.log.notes, *_doubts(self.log, self.estimator, checked_ah))
        self.summary = Summary()

    def stretches(self) -> Iterator[tuple[Log, Run]]:
        return replay_in_stretches(self.log, self.estimator, self.summary)

    def alerts(self) -> Iterator[str]:
        summary = self.summary
        for time_s, alert in summary.alerts:
            cure = f" For a log, give {option('current_sign')}." if alert.kind == "current_sign_wrong" else ""
            yield f"{alert.kind} at {time_s:.1f} s: {alert.message}{cure}"
        if summary.alert_count > len(summary.alerts):
            yield f"and {summary.alert_count - len(summary.alerts):,} more alerts"


def _cells_in_series(log: Log, given: int | None) -> int:
    if log.cell_voltage_v is None:
        return 1 if given is None else given
    logged: int = log.cell_voltage_v.shape[1]
    if given not in (None, logged):
        raise InputError(f"{log.name}: has the voltages of {logged} cells, not {given}. Leave out {option('cells')}.")
    return logged


def _doubts(log: Log, estimator: Estimator, capacity_ah: float) -> Iterator[str]:
    """What is assumed, and what only the cell can show to be a wrong unit or a wrong count of cells."""
    if len(rows := steady_gap_rows(log)):
        yield f"{len(rows):,} gap(s) have one load on both sides, which was taken to have flowed throughout."
    cell = estimator.cell
    typical_v = float(np.median(log.voltage_v[np.isfinite(log.voltage_v)])) / estimator.cells
    if not 0.7 * cell.empty_v <= typical_v <= 1.2 * cell.full_v:
        yield (
            f"A cell is typically at {typical_v:.4g} V, and {cell.name} runs from {cell.empty_v:g} to "
            f"{cell.full_v:g} V. Check {option('cell')}, and give {option('cells')} for a string."
        )
    peak_a = max(log.current_a.max(), -log.current_a.min())
    if peak_a > UNLIKELY_C_RATE * capacity_ah:
        yield (
            f"Current reaches {peak_a:.4g} A, which is {peak_a / capacity_ah:.0f}C. "
            f"Check {option('cell')}, or give {option('units', {'current': 'mA'})}."
        )
