"""A log through a filter, a stretch at a time, so that only the log itself has to fit in memory."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import polars as pl

from bms_daemon.estimation import Alert, Estimator
from bms_daemon.logs.log import Floats, Log, Quality, rows_of, without_unpaired_voltages
from bms_daemon.logs.quality import sound_rows, steady_gap_rows
from bms_daemon.logs.writing import CELL_HEADINGS

STRETCH_VALUES = 2_000_000
VALUES_A_ROW = 16  # beside those of a string's cells
ALERTS_KEPT = 5

Run = dict[str, Floats]


@dataclass
class SocErrors:
    """The estimate's errors against a reference, over the rows that have one."""

    rows: int = 0
    sum_of_squares: float = 0.0
    largest: float = 0.0
    rows_in_band: int = 0  # within two sigma

    def add(self, error: Floats, sigma: Floats) -> None:
        known = np.isfinite(error)
        size = np.abs(error[known])
        self.rows += len(size)
        self.sum_of_squares += float(np.square(size).sum())
        self.largest = max(self.largest, float(size.max(initial=0.0)))
        self.rows_in_band += int(np.count_nonzero(size <= 2 * sigma[known]))

    @property
    def rms(self) -> float:
        return float(np.sqrt(self.sum_of_squares / self.rows))


@dataclass
class Summary:
    """What a replay came to."""

    first_soc: float = np.nan
    last: dict[str, float] = field(default_factory=dict)  # the last row's estimate
    errors: SocErrors = field(default_factory=SocErrors)
    emptiest_cell: int = 0  # counted from 0: the one that reaches the lowest SOC
    emptiest_cell_soc: float = np.inf
    emptiest_time_s: float = np.nan
    alerts: list[tuple[float, Alert]] = field(default_factory=list)  # the first few, each with its time
    alert_count: int = 0
    gaps: int = 0

    def add(self, log: Log, run: Run, alerts: list[tuple[int, Alert]]) -> None:
        if not self.last:
            self.first_soc = float(run["soc"][0])
        self.last = {name: float(values[-1]) for name, values in run.items() if values.ndim == 1}
        if log.soc_ref is not None:
            self.errors.add(run["soc"] - log.soc_ref, run["soc_sigma"])
        row, cell = np.unravel_index(run["cell_soc"].argmin(), run["cell_soc"].shape)
        if run["cell_soc"][row, cell] < self.emptiest_cell_soc:
            self.emptiest_cell, self.emptiest_cell_soc = int(cell), float(run["cell_soc"][row, cell])
            self.emptiest_time_s = float(log.time_s[row])
        self.alerts += [(float(log.time_s[at]), alert) for at, alert in alerts[: ALERTS_KEPT - len(self.alerts)]]
        self.alert_count += len(alerts)


class Excerpt:
    """Evenly spaced rows of a log and its estimates, few enough to hold for a report."""

    def __init__(self, log: Log, cells: int, most_values: int) -> None:
        self.stride = -(-len(log.time_s) * _width(cells) // most_values)
        self._rows = np.arange(len(log.time_s) - 1, -1, -self.stride)[::-1]  # ends on the last row
        self.log = rows_of(log, self._rows)
        self.run: Run = {}
        self._seen = 0

    def add(self, run: Run) -> None:
        start, end = np.searchsorted(self._rows, [self._seen, self._seen + len(run["soc"])])
        for name, values in run.items():
            if name not in self.run:
                self.run[name] = np.empty((len(self._rows), *values.shape[1:]))
            self.run[name][start:end] = values[self._rows[start:end] - self._seen]
        self._seen += len(run["soc"])


def replay_in_stretches(log: Log, estimator: Estimator, summary: Summary) -> Iterator[tuple[Log, Run]]:
    """Yield each stretch of the log with its estimates, and add it to `summary`."""
    log = sound_rows(log)
    rows, is_gap = len(log.time_s), log.marked(Quality.GAP)
    is_gap[steady_gap_rows(log)] = False
    unobserved = set(np.flatnonzero(is_gap | log.marked(Quality.UNLOGGED_REST)).tolist())
    starts = {*range(0, rows, STRETCH_VALUES // _width(estimator.cells)), *unobserved}
    for start, end in pairwise([*sorted(starts), rows]):
        if start in unobserved:
            estimator.mark_gap()
            summary.gaps += int(is_gap[start])
        stretch = rows_of(log, slice(start, end))
        paired = without_unpaired_voltages(stretch)
        voltage_v = paired.voltage_v if paired.cell_voltage_v is None else paired.cell_voltage_v
        run = estimator.run(stretch.time_s, stretch.current_a, voltage_v, stretch.temperature_c)
        summary.add(stretch, run, estimator.last_run_alerts)
        yield stretch, run


def estimates_table(log: Log, run: Run) -> pl.DataFrame:
    """Samples and estimates side by side, under the names that they have on MQTT."""
    columns = {"time_s": log.time_s, "current_a": log.current_a, "voltage_v": log.voltage_v}
    columns |= {name: values for name, values in run.items() if values.ndim == 1}
    optional = {"temperature_c": log.temperature_c, "soc_ref": log.soc_ref}
    columns |= {name: values for name, values in optional.items() if values is not None}
    if log.cell_voltage_v is not None:
        for name, values in (("cell_voltage_v", log.cell_voltage_v), ("cell_soc", run["cell_soc"])):
            columns |= {CELL_HEADINGS[name].format(number): cell for number, cell in enumerate(values.T, 1)}
    return pl.DataFrame(columns)


def _width(cells: int) -> int:
    return VALUES_A_ROW + 2 * cells
