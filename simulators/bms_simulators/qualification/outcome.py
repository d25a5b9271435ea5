"""What came of one scenario: its verdicts, and the samples behind them."""

import math
from array import array
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bms_daemon.logs.log import Floats
from bms_drivers import Reading
from bms_simulators.plant import PlantState
from bms_simulators.qualification.device_file import DeviceFile
from bms_simulators.scenarios.expectations import Verdict

COLUMNS = ("time_s", "true_soc", "device_soc", "current_a", "min_cell_v", "max_cell_v", "temperature_c", "soc_spread")


@dataclass(repr=False)
class Outcome:
    name: str
    description: str
    device: DeviceFile
    verdicts: list[Verdict] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    real_s: float = 0.0
    _rows: "array[float]" = field(default_factory=lambda: array("d"))
    _readings: "array[float]" = field(default_factory=lambda: array("d"))

    @property
    def passed(self) -> bool:
        return bool(self.verdicts) and all(verdict.passed for verdict in self.verdicts)

    def __bool__(self) -> bool:
        """So that a bare `assert qualify(...)` can fail."""
        return self.passed

    def __repr__(self) -> str:
        return "\n".join([*map(str, self.verdicts), *(f"      {self.name}: {note}" for note in self.notes)])

    def add(self, truth: PlantState, reading: Reading, device_soc: float | None) -> None:
        cells_v, socs = truth.cell_voltage_v, truth.cell_soc
        self._rows.extend((truth.time_s, truth.soc, math.nan if device_soc is None else device_soc, truth.current_a))
        self._rows.extend((min(cells_v), max(cells_v), truth.temperature_c, max(socs) - min(socs)))
        measured = reading.current_a, reading.temperature_c, *(reading.cell_voltage_v or (reading.voltage_v,))
        self._readings.extend(math.nan if value is None else value for value in measured)

    @cached_property
    def samples(self) -> dict[str, Floats]:
        """An array for each of `COLUMNS`, and `filter_soc`: our filter's estimate from the same sensors."""
        from bms_daemon.estimation import Estimator  # numba is slow to import, and a verdict does not need it

        device = self.device
        columns = dict(zip(COLUMNS, np.array(self._rows).reshape(-1, len(COLUMNS)).T, strict=True))
        readings = np.array(self._readings).reshape(-1, 2 + device.cells)
        if not len(readings):
            return columns | {"filter_soc": columns["time_s"]}
        estimator = Estimator(device.cell_model, cells=device.cells, capacity_ah=device.capacity_ah)
        run = estimator.run(columns["time_s"], readings[:, 0], readings[:, 2:], readings[:, 1])
        return columns | {"filter_soc": run["soc"]}

    def rms_error(self, column: str) -> float | None:
        """Of `device_soc` or `filter_soc`, over the whole run."""
        error = self.samples[column] - self.samples["true_soc"]
        known = error[np.isfinite(error)]
        return float(np.sqrt(np.mean(known**2))) if len(known) else None
