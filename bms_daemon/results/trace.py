"""A log with what every later stage needs to know of its rows."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bms_daemon.logs.gaps import per_poll
from bms_daemon.logs.log import Floats, Log
from bms_daemon.results import signals
from bms_daemon.results.rests import find_rest_current_a
from bms_daemon.results.runs import Mask, Rows

_LABEL_TYPES = dict.fromkeys(("step", "step_index", "test", "cell_id", "block_path"), pl.String) | {"cycle": pl.Int64}


@dataclass(frozen=True)
class Trace:
    log: Log
    interval_s: Floats  # that ends at each row
    poll_s: Floats  # between the samples in that, which is less where a row stands for several
    voltage_v: Floats  # with its blanks filled in
    lowest_v: float  # but for rare extremes
    span_v: float  # from there to the highest
    working_a: float
    rest_a: float  # no larger a current is a rest
    is_taper: Mask

    @classmethod
    def of(cls, log: Log, rest_current_a: float | None) -> "Trace":
        interval_s = np.diff(log.time_s, prepend=log.time_s[0])
        poll_s = per_poll(interval_s, log.polls)
        voltage_v = signals.filled_voltage(log)
        lowest_v, highest_v = np.quantile(voltage_v, [0.001, 0.999]).tolist()
        span_v = highest_v - lowest_v
        working_a = signals.working_current_a(log.current_a, poll_s, log.polls)
        if rest_current_a is None:
            rest_current_a = find_rest_current_a(log, voltage_v, working_a, span_v)
        is_taper = signals.find_tapers(log.current_a, voltage_v, rest_current_a)
        return cls(log, interval_s, poll_s, voltage_v, lowest_v, span_v, working_a, rest_current_a, is_taper)

    def __len__(self) -> int:
        return len(self.interval_s)

    def is_thinned(self, rows: Rows) -> Mask:
        """Whether each of these rows is of a daemon's step with a period."""
        return np.zeros(len(rows), dtype=bool) if self.log.polls is None else self.log.polls[rows] > 0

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

    def labels_at(self, rows: Rows) -> pl.DataFrame:
        """Every label, with nulls for those that the log lacks."""
        blank = pl.repeat(None, len(rows), eager=True)
        found = {name: blank if (label := self.label(name)) is None else label.gather(rows) for name in _LABEL_TYPES}
        return pl.DataFrame({name: label.cast(_LABEL_TYPES[name]) for name, label in found.items()})
