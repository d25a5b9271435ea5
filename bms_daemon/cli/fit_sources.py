"""What `fit` is given: logs, or a rig's config, which stands for a channel's or a test's records in its journal."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bms_daemon.cli.journal_options import Choice, as_log, is_config
from bms_daemon.cli.log_options import read_log_aloud
from bms_daemon.logs import ReadOptions

if TYPE_CHECKING:
    from bms_daemon.cell import Cell
    from bms_daemon.logs import Log


class Sources(NamedTuple):
    logs: list["Log"]
    described: "Cell | None"  # the cell that the test ran with, or else that the channel has now

    def with_ratings(self, fitted: "Cell") -> "Cell":
        """The voltages and limits that the cell was tested to are better than those guessed from its logs."""
        if self.described is None:
            return fitted
        return fitted.replace(**{key: getattr(self.described, key) for key in ("empty_v", "full_v", "limits")})


def read_sources(paths: list[Path], options: ReadOptions, choice: Choice) -> Sources:
    if not any(map(is_config, paths)):
        choice.require_config()
    logs, cells = [], []
    for path in paths:
        log, cell = _from_journal(path, choice) if is_config(path) else (read_log_aloud(path, options), None)
        logs.append(log)
        cells.append(cell)
    return Sources(logs, next(filter(None, cells), None))


def _from_journal(config: Path, choice: Choice) -> tuple["Log", "Cell | None"]:
    from bms_daemon.cell import Cell, load_cell
    from bms_daemon.rig.config import load_config

    rig = load_config(config)
    records = choice.one_range(rig)
    if records.test and records.test.cell_file:
        return as_log(rig, records), Cell.model_validate(json.loads(records.test.cell_file))
    cell = rig.channels[records.channel].cell if records.channel in rig.channels else None
    return as_log(rig, records), load_cell(cell) if isinstance(cell, str) else cell
