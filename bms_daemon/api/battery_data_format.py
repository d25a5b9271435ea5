"""An export in the Battery Data Format: charge is positive, and time and counts begin at the file's first row."""

from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl

HOUR_S = 3600.0

_SIGNED = ("current_a", "set_point_a", "current_offset_a", "step_ah", "step_wh")
_HEADINGS = {
    "time_s": "Test Time / s",
    "voltage_v": "Voltage / V",
    "current_a": "Current / A",
    "time_unix_s": "Unix Time / s",
    "temperature_c": "Surface Temperature / degC",
}
_COUNTED_FROM = (
    *("boot", "seq", "time_s", "current_a", "voltage_v", "test", "cycle", "step_index", "step_end"),
    *("set_point_a", "step_ah", "step_wh"),
)
_AMOUNTS = ("Capacity / Ah", "Energy / Wh")
# Without a `Step Index / 1`, which numbers the rows of a step, batterydf would take our `step_index` for it.
_COUNTS = dict.fromkeys(("Cycle Count / 1", "Step Count / 1", "Step Index / 1"), pl.Int64) | {
    f"{way} {amount}": pl.Float64 for amount in _AMOUNTS for way in ("Charging", "Discharging")
}

Row = dict[str, Any]


def converted(tables: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """The standard's new columns come last, so that the others keep their places."""
    counter, start_s = _Counter(), None
    for records in tables:
        start_s = records["time_s"].first() if start_s is None else start_s
        table = records.with_columns(
            (0.0 - pl.col(_SIGNED)).name.keep(), pl.col("time_s") - pl.lit(start_s, pl.Float64)
        )
        counts = [counter.take(row) for row in table.select(_COUNTED_FROM).iter_rows(named=True)]
        table = table.select(*_HEADINGS, pl.exclude(*_HEADINGS)).rename(_HEADINGS)
        table = table.hstack(pl.DataFrame(counts, _COUNTS, orient="row"))
        for amount in _AMOUNTS:
            into, out = pl.col(f"Charging {amount}"), pl.col(f"Discharging {amount}")
            table = table.with_columns((into - out).alias(f"Net {amount}"), (into + out).alias(f"Cumulative {amount}"))
        # batterydf 0.1 knows only the numbered probes.
        yield table.with_columns(pl.col(_HEADINGS["temperature_c"]).alias("Surface Temperature T1 / degC"))


class _Counter:
    """No count ever falls, so each runs on through all the tests of a file, and stands still in a pause."""

    def __init__(self) -> None:
        self._cycles = self._steps = self._rows_of_step = 0
        self._totals = [0.0] * 4
        self._cycle = 0  # the test's own
        self._step: tuple[int, bool] | None = None  # the index of the test's latest, and whether that is over
        self._before: Row | None = None

    def take(self, row: Row) -> tuple[float, ...]:
        """The values of `_COUNTS`."""
        if row["seq"] is not None:  # else it is a reading that was not believed
            self._number(row)
            for at, moved in zip((0, 2), _moved(self._before, row), strict=True):
                self._totals[at + (moved < 0)] += abs(moved)
            self._before = row
        self._rows_of_step += 1
        return self._cycles, max(self._steps, 1), self._rows_of_step, *self._totals

    def _number(self, row: Row) -> None:
        is_new_step = self._before is None or row["test"] != self._before["test"]
        if is_new_step:
            self._cycle, self._step = 0, None
        if (index := row["step_index"]) is not None:
            # A test's first rows, before its set point has come, count with its first step.
            is_new_step |= self._step not in (None, (index, False))
            self._step = index, row["step_end"] == "skip"  # a goto may come back to the same step
        if is_new_step:
            self._steps, self._rows_of_step = self._steps + 1, 0 if self._steps else self._rows_of_step
        if (row["cycle"] or 0) > self._cycle:
            self._cycles, self._cycle = self._cycles + row["cycle"] - self._cycle, row["cycle"]


def _moved(before: Row | None, row: Row) -> tuple[float, float]:
    """Charge and energy since the row before: by the daemon's own count where that runs on, as it saw every sample."""
    if before is None:
        return 0.0, 0.0
    names: tuple[str, ...] = ("test", "step_index", *(("set_point_a",) if row["step_index"] is None else ()))
    # In a pause, the count of the step that was broken off still takes in what flowed until the output was off.
    names = names[:1] if row["test"] and row["step_index"] is None and row["set_point_a"] is None else names
    if row["step_ah"] and before["step_ah"] is not None and all(row[name] == before[name] for name in names):
        return row["step_ah"] - before["step_ah"], row["step_wh"] - before["step_wh"]
    charge_ah = row["current_a"] * (row["time_s"] - before["time_s"]) / HOUR_S if row["boot"] == before["boot"] else 0.0
    return charge_ah, charge_ah * (row["voltage_v"] or before["voltage_v"] or 0.0)
