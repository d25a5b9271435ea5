"""Logs of a cell whose charge is known exactly: 1 Ah, a straight OCV from 3 to 4.2 V, and 0.1 ohm."""

import math

import numpy as np
import polars as pl

from bms_daemon.logs import Log

OHM, EMPTY_V, SLOPE_V = 0.1, 3.0, 1.2
HOLD_TAU_S = 3600 * OHM / SLOPE_V


class Cycler:
    """Logs each step every `period_s` and at its end, and with `both_sides` at its start too."""

    def __init__(self, soc=0.0, period_s=10.0, both_sides=False, efficiency=1.0):
        self.soc, self.period_s, self.both_sides, self.efficiency = soc, period_s, both_sides, efficiency
        self.capacity_ah = 1.0  # for `to` and `load`
        self.cycle = self.test = self.cell_id = None
        self.step_ah = []  # positive on discharge
        self._time_s, self._parts = 0.0, []

    def rest(self, duration_s=600, period_s=None):
        return self.load(0.0, duration_s, period_s)

    def load(self, current_a, duration_s, period_s=None):
        return self._step(duration_s, period_s, lambda t: current_a + 0 * t, lambda t: current_a * t / 3600)

    def to(self, soc, size_a=1.0):
        if soc < self.soc:
            return self.load(size_a, 3600 * self.capacity_ah * (self.soc - soc) / size_a)
        return self.load(-size_a, 3600 * self.capacity_ah * (soc - self.soc) / size_a / self.efficiency)

    def cccv(self, end_a=0.05):
        """At 1 A to 4.2 V, and then held, as one step."""
        knee_s = 3600 * (1 - OHM / SLOPE_V - self.soc)

        def size_a(t):
            return np.exp(-np.maximum(t - knee_s, 0) / HOLD_TAU_S)

        def moved_ah(t):
            return -(np.minimum(t, knee_s) + HOLD_TAU_S * (1 - size_a(t))) / 3600

        return self._step(knee_s - HOLD_TAU_S * math.log(end_a), None, lambda t: -size_a(t), moved_ah)

    def drive(self, duration_s, seed=0):
        """A new current each second, with regeneration."""
        levels_a = np.random.default_rng(seed).normal(1.0, 1.5, duration_s)
        return self._step(duration_s, 1.0, lambda t: levels_a, lambda t: np.cumsum(levels_a) / 3600)

    def _step(self, duration_s, period_s, current_a, moved_ah):
        period_s = period_s or self.period_s
        first_s = 0.0 if self.both_sides or not self._parts else period_s
        t = np.append(np.arange(first_s, duration_s - 1e-6, period_s), duration_s)
        moved = moved_ah(t)
        soc = self.soc - moved * (self.efficiency if moved[-1] < 0 else 1) / self.capacity_ah
        labels = {"step_index": len(self._parts), "cycle": self.cycle, "test": self.test, "cell_id": self.cell_id}
        part = {"time_s": self._time_s + t, "current_a": current_a(t), "step_time_s": t}
        part["voltage_v"] = EMPTY_V + SLOPE_V * soc - OHM * current_a(t)
        self._parts.append(pl.DataFrame(part).with_columns(**{name: pl.lit(value) for name, value in labels.items()}))
        self._time_s, self.soc = self._time_s + duration_s, soc[-1]
        self.step_ah.append(moved[-1])
        return self

    def table(self):
        return pl.concat(self._parts, how="vertical_relaxed")

    def log(self, *labels, keep=True, is_instantaneous=True, **fields):
        table = self.table().filter(keep)
        arrays = [table[name].to_numpy().copy() for name in ("time_s", "current_a", "voltage_v")]
        labels = table.select(labels) if labels else None
        return Log("made", *arrays, is_instantaneous=is_instantaneous, labels=labels, **fields)

    def cycles(self, count, top=0.9, bottom=0.1):
        for _ in range(count):
            self.to(top).rest().to(bottom).rest()
        return self


def net_ah(table):
    return (table["discharge_ah"] - table["charge_ah"]).to_list()
