"""Tables to CSV, a batch at a time."""

from collections.abc import Iterable
from pathlib import Path

import polars as pl

CELL_HEADINGS = {"cell_voltage_v": "cell{}_v", "cell_soc": "cell{}_soc"}


def write_csv(path: Path, tables: Iterable[pl.DataFrame]) -> int:
    """Write every digit of each number, leave unknown ones empty, and keep text from being taken for a formula."""
    rows = 0
    with path.open("wb") as file:
        for number, table in enumerate(tables):
            safe = table.with_columns(pl.col(pl.String).str.replace(r"^(\s*[=+\-@]|[\t\r])", "'$1"))
            safe.fill_nan(None).write_csv(file, include_header=number == 0)
            rows += len(table)
    return rows
