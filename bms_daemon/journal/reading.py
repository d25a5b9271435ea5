"""Records out of a journal that a daemon may be writing."""

import math
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from bms_daemon.core.errors import InputError
from bms_daemon.journal import schema
from bms_daemon.journal.database import FAILURES

IDS_PER_READ = 10_000  # short reads bound the memory, and let the daemon recycle its write-ahead log


class RecordRange:
    """One channel's records from `since_unix_s` up to `until_unix_s`, as the journal stands now."""

    def __init__(
        self, path: Path, channel: str, since_unix_s: float = -math.inf, until_unix_s: float = math.inf
    ) -> None:
        if not path.is_file():
            raise InputError(f"{path}: there is no journal yet. Run the daemon first, or check state_dir.")
        self._path = path
        self._choice = (channel, since_unix_s, until_unix_s)
        with self._connect() as connection:
            ends = "SELECT (SELECT min(id) FROM records), (SELECT max(id) FROM records)"
            self._version = schema.version_of(connection, path)
            first_id, last_id = connection.execute(ends).fetchone() if self._version else (0, 0)
        self._ids = range(first_id, last_id + 1) if first_id else range(0)
        widths = [width or 0 for rows in self._select("max(length(cell_soc)), count(*)") for width, n in rows if n]
        self.is_empty = not widths
        self.cells = max(max(widths, default=0) // 8, 1)

    def batches(self) -> Iterator[list[dict[str, Any]]]:
        for rows in self._select(schema.record_selection(self._version)):
            if rows:
                yield [schema.row_to_fields(row) for row in rows]

    def _select(self, columns: str) -> Iterator[list[Any]]:
        query = (
            f"SELECT {columns} FROM records WHERE id >= ? AND id < ?"
            " AND channel = ? AND time_unix_s >= ? AND time_unix_s < ? ORDER BY id"
        )
        with self._connect() as connection:
            for start in self._ids[::IDS_PER_READ]:
                stop = min(start + IDS_PER_READ, self._ids.stop)
                yield connection.execute(query, (start, stop, *self._choice)).fetchall()

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(f"{self._path.absolute().as_uri()}?mode=ro", uri=True)) as connection:
                yield connection
        except InputError:
            raise
        except FAILURES as error:
            raise InputError(
                f"{self._path}: cannot be read ({error}). Check its permissions; "
                "sqlite3's .recover command can salvage a damaged file."
            ) from None
