"""What came of one scenario: its verdicts, and the samples behind them."""

import math
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bms_daemon.logs.log import Floats
from bms_drivers import Reading
from bms_simulators.plant import PlantState
from bms_simulators.qualification.device_file import DeviceFile
from bms_simulators.scenarios.expectations import Verdict

COLUMNS = ("time_s", "true_soc", "device_soc", "current_a", "min_cell_v", "max_cell_v", "temperature_c", "soc_spread")
_ROW = (*COLUMNS, "soc_is_judged")


@dataclass(repr=False)
class Outcome:
    name: str
    description: str
    device: DeviceFile
    verdicts: list[Verdict] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: str | None = None  # why the scenario does not apply to this device
    real_s: float = 0.0
    _rows: "array[float]" = field(default_factory=lambda: array("d"))
    _readings: "array[float]" = field(default_factory=lambda: array("d"))
    _first_rows: list[int] = field(default_factory=list)  # of each run
    _samples: dict[str, Floats] | None = None

    @property
    def passed(self) -> bool:
        """True too for a scenario that does not apply."""
        return bool(self.verdicts or self.skipped) and all(verdict.passed for verdict in self.verdicts)

    def __bool__(self) -> bool:
        """So that a bare `assert qualify(...)` can fail."""
        return self.passed

    def __repr__(self) -> str:
        if self.skipped:
            return f"SKIP  {self.name}: {self.skipped}"
        warnings = (f"WARN  {self.name}: {warning}" for warning in self.warnings)
        return "\n".join([*map(str, self.verdicts), *warnings, *(f"      {self.name}: {note}" for note in self.notes)])

    def warn(self, warnings: Iterable[str]) -> None:
        """Once, however many runs have cause to."""
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))

    def begin_run(self) -> None:
        self._first_rows.append(len(self._rows) // len(_ROW))

    def add(self, truth: PlantState, reading: Reading, device_soc: float | None, soc_is_judged: bool) -> None:
        self._samples = None
        cells_v, socs = truth.cell_voltage_v, truth.cell_soc
        self._rows.extend((truth.time_s, truth.soc, math.nan if device_soc is None else device_soc, truth.current_a))
        self._rows.extend((min(cells_v), max(cells_v), truth.temperature_c, max(socs) - min(socs), soc_is_judged))
        measured = reading.current_a, reading.temperature_c, *(reading.cell_voltage_v or (reading.voltage_v,))
        self._readings.extend(math.nan if value is None else value for value in measured)

    @property
    def samples(self) -> dict[str, Floats]:
        """An array for each of `COLUMNS`, `soc_is_judged`, and `filter_soc`: our filter's, from the same sensors.

        Several runs follow one another in time.
        """
        if self._samples is None:
            columns = dict(zip(_ROW, np.array(self._rows).reshape(-1, len(_ROW)).T, strict=True))
            readings = np.array(self._readings).reshape(-1, 2 + self.device.cells)
            time_s, filter_soc = columns["time_s"], np.empty(len(readings))
            for first, end in pairwise(sorted({*self._first_rows, len(readings)})):
                filter_soc[first:end] = self._filter_soc(time_s[first:end], readings[first:end])
                time_s[first:end] += time_s[first - 1] + self.device.period_s if first else 0.0
            self._samples = columns | {"filter_soc": filter_soc}
        return self._samples

    def _filter_soc(self, time_s: Floats, readings: Floats) -> Floats:
        from bms_daemon.estimation import Estimator  # numba is slow to import, and a verdict does not need it

        estimator = Estimator(self.device.cell_model, cells=self.device.cells, capacity_ah=self.device.capacity_ah)
        return estimator.run(time_s, readings[:, 0], readings[:, 2:], readings[:, 1])["soc"]

    def rms_error(self, column: str, judged_only: bool = False) -> float | None:
        """Of `device_soc` or `filter_soc`, over all samples or those at which the device's SOC was judged."""
        error = self.samples[column] - self.samples["true_soc"]
        known = error[np.isfinite(error) & (self.samples["soc_is_judged"] >= judged_only)]
        return float(np.sqrt(np.mean(known**2))) if len(known) else None
