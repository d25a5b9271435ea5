"""Some records of one channel of a journal, as a table, a file, a log or results."""

import json
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bms_daemon.cell import Cell, load_cell
from bms_daemon.core.errors import InputError
from bms_daemon.core.output_files import check_outputs
from bms_daemon.core.wording import option
from bms_daemon.journal.reading import RecordRange
from bms_daemon.logs import Log, ReadOptions, read_log
from bms_daemon.rig.config import RigConfig

if TYPE_CHECKING:  # these are slow to import, and listing tests needs neither
    import polars as pl

    from bms_daemon.results import Results

_FOR_FILES = ("date_order", "decimal", "encoding", "sheet", "heading_row")


@dataclass(frozen=True, kw_only=True)
class JournalLog(Log):
    """With what the rig knew of the cell, which a fit draws on."""

    cell: Cell | str | None  # that the test ran with, or else that the channel has now
    first_soc: float | None = None  # the filter's, in a test
    capacity_ah: float | None = None  # that the test ran with

    def load_cell(self) -> Cell | None:
        return load_cell(self.cell) if isinstance(self.cell, str) else self.cell


class Selection:
    def __init__(self, records: RecordRange, config: RigConfig | None) -> None:
        self.channel, self.test = records.channel, records.test
        owners = [f"the test {self.test.name}"] if self.test else []
        owners += [] if records.cell_id is None else [f"the cell {records.cell_id}"]
        self.title = f"{' of '.join(owners)} on {self.channel}" if owners else self.channel
        self._records, self._journal, self._config = records, records.path, config
        self._source = config.path if config else records.path

    def table(self) -> "pl.DataFrame":
        import polars as pl

        from bms_daemon.api.exporting import record_tables

        return pl.concat(record_tables(self._records.batches(), self._records.count_cells()))

    def export(self, out: Path) -> int:
        from bms_daemon.api.exporting import write_records

        check_outputs([out], [self._journal, self._source])
        return write_records(out, self._records.batches(), self._records.count_cells())

    def log(self, options: ReadOptions, labels: bool = True) -> JournalLog:
        """`options.id` has had its say in choosing the records."""
        import numpy as np

        from bms_daemon.api.measurements import log_of
        from bms_daemon.logs.quality import with_quality

        options = replace(options, id=None)
        if given := [option(name) for name in _FOR_FILES if getattr(options, name) is not None]:
            raise InputError(f"{', '.join(given)}: this is for reading a file, and not a journal. Leave it out.")
        log = log_of(self._records, labels) if options == ReadOptions() else None
        if log is None or np.isnan(log.voltage_v).all() or (log.time_s[1:] < log.time_s[:-1]).any():
            log = self._read_export(options, labels)
        test, config = self.test, self._config
        owner = test.name if test else config.rig if config else self._journal.stem
        fields: dict[str, Any] = vars(with_quality(log)) | {"name": f"{owner}/{self.channel}"}
        if test and test.cell_file:
            cell = Cell.model_validate(json.loads(test.cell_file))
            return JournalLog(**fields, cell=cell, first_soc=self._records.first_soc(), capacity_ah=test.capacity_ah)
        channel = config.channels.get(self.channel) if config else None
        return JournalLog(**fields, cell=channel.cell if channel else None)

    def _read_export(self, options: ReadOptions, labels: bool) -> Log:
        """Far slower. The reader of files can take columns for what they are not, and says what is wrong with them."""
        with tempfile.TemporaryDirectory(prefix="bms-log-") as folder:
            self.export(exported := Path(folder, "records.parquet"))
            try:
                return read_log(exported, options, labels=labels)
            except InputError as error:
                raise InputError(str(error).replace(str(exported), f"{self._source}, {self.title}")) from None

    def analyse(self, log: Log, **choices: Any) -> "Results":
        from bms_daemon.results import analyse

        found, test = analyse(log, **choices), self.test
        if test is None or test.outcome == "done":
            return found
        is_open = test.status == "running"  # or its daemon has died, which the journal does not show
        doubt = "The test has not ended." if is_open else f"The test's status is {test.outcome.rstrip('.')}."
        return replace(found, warnings=(doubt, *found.warnings))
