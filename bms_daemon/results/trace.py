"""A log with what every later stage needs to know of its rows."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bms_daemon.logs.log import Floats, Log
from bms_daemon.logs.runs import Mask, Rows, changes, thinned
from bms_daemon.results.rests import are_level, find_rest_current_a

LEAST_TAPER = 0.02  # a fall of current, as a share, that noise does not explain

_TEXTS = ("step", "step_index", "step_end", "test", "cell_id", "block_path")
_LABEL_TYPES = dict.fromkeys(_TEXTS, pl.String) | {"cycle": pl.Int64}


@dataclass(frozen=True)
class Trace:
    log: Log
    interval_s: Floats  # that ends at each row
    voltage_v: Floats  # with its blanks filled in
    span_v: float  # but for rare extremes
    working_a: float
    rest_a: float  # no larger a current is a rest
    is_taper: Mask

    @classmethod
    def of(cls, log: Log, rest_current_a: float | None) -> "Trace":
        interval_s, voltage_v = np.diff(log.time_s, prepend=log.time_s[0]), log.filled_voltage_v()
        span_v = float(np.ptp(np.quantile(thinned(voltage_v), [0.001, 0.999])))
        working_a = _working_current_a(log, interval_s)
        if rest_current_a is None:
            rest_current_a = find_rest_current_a(log, voltage_v, working_a, span_v)
        is_taper = _find_tapers(log.current_a, voltage_v, rest_current_a)
        return cls(log, interval_s, voltage_v, span_v, working_a, rest_current_a, is_taper)

    def __len__(self) -> int:
        return len(self.interval_s)

    def label(self, name: str) -> pl.Series | None:
        return None if self.log.labels is None else self.log.labels.get_column(name, default=None)

    def label_changes(self, *names: str) -> Mask:
        """True in the first row, and wherever one of these labels changes."""
        is_new = np.zeros(len(self), dtype=bool)
        for label in map(self.label, names):
            if label is not None:
                is_new |= label.ne_missing(label.shift()).to_numpy()
        is_new[0] = True
        return is_new

    def changes_at(self, rows: Rows, *names: str) -> Mask:
        """True at the first of these rows, and at each that differs in one of these labels from the one before."""
        labels = self.labels_at(rows).select(names)
        return changes(labels.select(pl.struct(pl.all()).rle_id()).to_series().to_numpy())

    def labels_at(self, rows: Rows) -> pl.DataFrame:
        """Every label, with nulls for those that the log lacks."""
        blank = pl.repeat(None, len(rows), eager=True)
        found = {name: blank if (label := self.label(name)) is None else label.gather(rows) for name in _LABEL_TYPES}
        return pl.DataFrame({name: label.cast(_LABEL_TYPES[name]) for name, label in found.items()})


def _working_current_a(log: Log, interval_s: Floats) -> float:
    """A quarter of all the charge moves at less than this, so neither pulses nor long rests sway it."""
    size_a, weight_s = np.abs(thinned(log.current_a)), thinned(log.poll_s(interval_s))
    order = np.argsort(size_a)
    # A hole in the log must not outweigh the rows around it.
    weight_s = np.minimum(weight_s, np.quantile(weight_s, 0.99, method="higher"))
    if log.polls is not None:
        weight_s *= thinned(np.maximum(log.polls, 1.0))
    moved = np.cumsum((size_a * weight_s)[order])
    return float(size_a[order[np.searchsorted(moved, moved[-1] / 4)]] if moved[-1] else size_a.max())


def _find_tapers(current_a: Floats, voltage_v: Floats, rest_a: float) -> Mask:
    """The rows that end an interval in which the current fell away under a held voltage, or began to."""
    size_a = np.abs(current_a)
    falls = np.zeros(len(size_a), dtype=bool)
    falls[1:] = (size_a[1:] < (1 - LEAST_TAPER) * size_a[:-1]) & (size_a[1:] > rest_a)
    falls[1:] &= (current_a[1:] > 0) == (current_a[:-1] > 0)
    rows = np.flatnonzero(falls)
    is_held = np.zeros(len(size_a) + 1, dtype=bool)
    is_held[rows] = are_level(voltage_v[rows], voltage_v[rows - 1])
    # One fall alone is a step to a lower current.
    return np.asarray(falls & (is_held[1:] | (is_held[:-1] & np.roll(falls, 1))))
