"""What `fit` is given: logs, or a rig's config, which stands for a channel's records in its journal."""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from bms_daemon.cli.journal_options import chosen_records, journal_of
from bms_daemon.cli.log_options import read_log_aloud
from bms_daemon.logs import ReadOptions, read_log
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.cell import Cell
    from bms_daemon.logs import Log


class Sources(NamedTuple):
    logs: list["Log"]
    described: "Cell | None"  # the cell that the rig's channel has now

    def with_ratings(self, fitted: "Cell") -> "Cell":
        """The voltages and limits that the cell was tested to are better than those guessed from its logs."""
        if self.described is None:
            return fitted
        return fitted.replace(**{key: getattr(self.described, key) for key in ("empty_v", "full_v", "limits")})


def read_sources(
    paths: list[Path], options: ReadOptions, channel: str | None, since: str | None, until: str | None
) -> Sources:
    configs = [path for path in paths if path.suffix.lower() == ".toml"]
    if not configs and (channel or since or until):
        raise InputError("--channel, --since and --until choose from a journal. Give the rig's config as well.")
    of_rigs = {path: _from_journal(path, channel, since, until) for path in configs}
    logs = [of_rigs[path][0] if path in of_rigs else read_log_aloud(path, options) for path in paths]
    return Sources(logs, of_rigs[configs[0]][1] if configs else None)


def _from_journal(
    config: Path, channel: str | None, since: str | None, until: str | None
) -> tuple["Log", "Cell | None"]:
    from bms_daemon.cell import load_cell
    from bms_daemon.logs.writing import write_records
    from bms_daemon.rig.config import load_config

    rig = load_config(config)
    if channel is None and len(rig.channels) > 1:
        raise InputError(f"{config}: choose one of its channels with --channel: {', '.join(rig.channels)}.")
    channel = channel or next(iter(rig.channels))
    records = chosen_records(rig, journal_of(rig), channel, since, until)
    with tempfile.TemporaryDirectory(prefix="bms-fit-") as folder:
        # Through a file, so that the records are screened just as an export of them would be.
        write_records(exported := Path(folder, f"{rig.rig}.parquet"), records.batches(), records.cells)
        try:
            log = replace(read_log(exported), name=f"{rig.rig}/{channel}")
        except InputError as error:
            raise InputError(str(error).replace(str(exported), f"{config}, channel {channel}")) from None
    cell = rig.channels[channel].cell if channel in rig.channels else None
    return log, load_cell(cell) if isinstance(cell, str) else cell
