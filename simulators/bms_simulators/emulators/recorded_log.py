"""A log played through an emulator, one row for each poll."""

import math

from bms_daemon.logs.log import Log
from bms_drivers import Reading


class RecordedLog:
    """The `Terminals` of a log. It stays on its last row, and no set point changes what was recorded."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self.rows_served = 0
        self.output_on = True

    @property
    def cells(self) -> int:
        return 1 if self._log.cell_voltage_v is None else int(self._log.cell_voltage_v.shape[1])

    @property
    def finished(self) -> bool:
        return self.rows_served == len(self._log.time_s)

    def measure(self) -> Reading:
        if not self.finished:
            self.rows_served += 1
        log, row = self._log, self.rows_served - 1
        return Reading(
            current_a=float(log.current_a[row]),
            voltage_v=_known(log.voltage_v[row]),
            temperature_c=None if log.temperature_c is None else _known(log.temperature_c[row]),
            time_s=float(log.time_s[row]),
            cell_voltage_v=() if log.cell_voltage_v is None else tuple(map(_known, log.cell_voltage_v[row])),
        )

    def set_current(self, current_a: float, limit_v: float | None = None) -> None:
        """Accepted, so that a controlling client can run against a log."""

    def set_output(self, on: bool) -> None:
        self.output_on = on

    def set_fets(self, charge: bool, discharge: bool) -> None:
        """Accepted, as `set_current` is."""


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)
