"""What `fit` is given: logs, or a rig's config, which stands for a channel's or a test's records in its journal."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bms_daemon.cli.journal_options import Choice, as_log, is_config
from bms_daemon.cli.log_options import read_log_aloud
from bms_daemon.logs import ReadOptions

if TYPE_CHECKING:
    from bms_daemon.cell import Cell
    from bms_daemon.identification import FitOptions
    from bms_daemon.logs import Log

EMPTY_SOC = 0.1


class Sources(NamedTuple):
    logs: list["Log"]
    described: "Cell | None"  # the cell that the test ran with, or else that the channel has now
    first_soc: float | None = None  # the filter's, if the one source is a test
    capacity_ah: float | None = None  # that it ran with

    def completed(self, options: "FitOptions") -> "FitOptions":
        """Add what the rig knew: its cell's voltages, and the SOC or capacity if a test never filled or emptied it."""
        import numpy as np

        from bms_daemon.identification.fit.coverage import FULL_SOC

        cell, log = self.described, self.logs[0]
        if cell is None:
            return options
        options = replace(options, full_v=options.full_v or cell.full_v, empty_v=options.empty_v or cell.empty_v)
        if self.first_soc is None or log.cell_voltage_v is not None:
            return options
        if options.initial_soc is None and np.nanmax(log.voltage_v) < cell.ocv_v(FULL_SOC):
            print(f"{log.name}: the cell was never full, so its first SOC is the filter's.", file=sys.stderr)
            options = replace(options, initial_soc=min(max(self.first_soc, 0.0), 1.0))
        if options.capacity_ah is None and np.nanmin(log.voltage_v) > cell.ocv_v(EMPTY_SOC):
            print(f"{log.name}: the cell was never empty, so its capacity is the channel's.", file=sys.stderr)
            options = replace(options, capacity_ah=self.capacity_ah)
        return options

    def with_limits(self, fitted: "Cell") -> "Cell":
        """The limits that the cell was tested to, but for one whose voltage the user has given anew."""
        if self.described is None:
            return fitted
        limits = dict(self.described.limits)
        for voltage, limit in (("empty_v", "min_cell_v"), ("full_v", "max_cell_v")):
            if getattr(fitted, voltage) != getattr(self.described, voltage):
                limits[limit] = getattr(fitted.limits, limit)
        return fitted.replace(limits=limits)


def read_sources(paths: list[Path], options: ReadOptions, choice: Choice) -> Sources:
    if not any(map(is_config, paths)):
        choice.require_config()
    each = [
        _from_journal(path, choice) if is_config(path) else Sources([read_log_aloud(path, options)], None)
        for path in paths
    ]
    cell = next((sources.described for sources in each if sources.described), None)
    return each[0] if len(each) == 1 else Sources([sources.logs[0] for sources in each], cell)


def _from_journal(config: Path, choice: Choice) -> Sources:
    from bms_daemon.cell import Cell, load_cell
    from bms_daemon.rig.config import load_config

    rig = load_config(config)
    records = choice.one_range(rig)
    logs, test = [as_log(rig, records)], records.test
    if test and test.cell_file:
        first_soc = next(records.batches())[0].get("soc")
        return Sources(logs, Cell.model_validate(json.loads(test.cell_file)), first_soc, test.capacity_ah)
    cell = rig.channels[records.channel].cell if records.channel in rig.channels else None
    return Sources(logs, load_cell(cell) if isinstance(cell, str) else cell)
