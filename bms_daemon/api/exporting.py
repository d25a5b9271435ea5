"""Records to CSV, Battery Data Format or Parquet, a batch at a time."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from bms_daemon.api import battery_data_format
from bms_daemon.core.errors import InputError
from bms_daemon.core.output_files import written_whole
from bms_daemon.logs.writing import CELL_HEADINGS, write_csv

ROW_GROUP_VALUES = 1_000_000

_NUMBERS = (
    *("time_s", "current_a", "voltage_v", "temperature_c", "soc", "soc_sigma", "innovation_v", "innovation_sigma_v"),
    *("nis", "r0_ohm", "capacity_ah", "soh", "current_offset_a", "time_to_empty_s", "time_unix_s"),
)
_FORECASTS = (
    *("time_to_cutoff_s", "discharge_limit_a", "charge_limit_a", "discharge_limit_w", "charge_limit_w"),
    "capacity_sigma_ah",
)
_FIELDS: dict[str, type[pl.DataType]] = {
    **dict.fromkeys(_NUMBERS, pl.Float64),
    "boot": pl.String,
    "seq": pl.Int64,
    "step": pl.String,
    "step_index": pl.Int64,
    "tripped": pl.Boolean,
    "simulated": pl.Boolean,
    **dict.fromkeys(_FORECASTS, pl.Float64),
    "test": pl.String,
    "cell_id": pl.String,
    "cycle": pl.Int64,
    **dict.fromkeys(("step_ah", "step_wh", "set_point_a", "reported_soc"), pl.Float64),
    "trip": pl.String,
    "block": pl.String,
    "block_path": pl.String,
    "block_capacity_ah": pl.Float64,
    "polls": pl.Int64,
    "step_end": pl.String,
}


def write_records(path: Path, batches: Iterable[Sequence[Mapping[str, Any]]], cells: int) -> int:
    """Write records of a channel of `cells` cells in the format that `path` ends in, and return their number."""
    name = path.name.lower()
    if not name.endswith((".csv", ".parquet")):
        raise InputError(f"{path}: unknown format. End the name in .csv, .bdf.csv or .parquet.")
    tables = record_tables(batches, cells)
    if name.endswith(".bdf.csv"):
        tables = battery_data_format.converted(tables)
    write: Callable[[Path, Iterator[pl.DataFrame]], int] = write_csv if name.endswith(".csv") else _write_parquet
    with written_whole(path) as scratch:
        return write(scratch, tables)


def record_tables(batches: Iterable[Sequence[Mapping[str, Any]]], cells: int) -> Iterator[pl.DataFrame]:
    yield _table([], cells)  # so that a file with no rows still has its headings
    for batch in batches:
        yield _table(batch, cells)


def _table(records: Sequence[Mapping[str, Any]], cells: int) -> pl.DataFrame:
    series = [pl.Series(name, [record.get(name) for record in records], kind) for name, kind in _FIELDS.items()]
    for name, heading in CELL_HEADINGS.items():
        rows = [record.get(name) for record in records] if cells > 1 else []
        for cell in range(cells if cells > 1 else 0):
            values = [row[cell] if row and cell < len(row) else None for row in rows]
            series.append(pl.Series(heading.format(cell + 1), values, pl.Float64))
    return pl.DataFrame(series)


def _write_parquet(path: Path, tables: Iterator[pl.DataFrame]) -> int:
    # polars cannot append to a Parquet file, but it streams from many files into one.
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".parts") as folder:
        parts: list[Path] = []
        rows = 0
        for group in _row_groups(tables):
            parts.append(Path(folder, f"{len(parts)}.parquet"))
            group.write_parquet(parts[-1], compression="lz4")
            rows += len(group)
        pl.scan_parquet(parts, glob=False).sink_parquet(path, row_group_size=ROW_GROUP_VALUES // group.width)
    return rows


def _row_groups(tables: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    group = next(tables)
    for table in tables:
        if group.height * group.width >= ROW_GROUP_VALUES:
            yield group
            group = group.clear()
        group.vstack(table, in_place=True)
    yield group
