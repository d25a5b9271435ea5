"""Tables whose columns come with names: Parquet, Neware's own, and what has been reshaped in memory."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.logs.reading.columns.choosing import ROWS_LOOKED_AT, lay_out
from bms_daemon.logs.reading.columns.heading_row import find_headings, headed
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.files.table import CHUNK_VALUES, ROW, Table
from bms_daemon.logs.reading.limits import check_size, unpacked_blocks

_POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def parquet_table(path: Path, request: ColumnRequest) -> Table:
    def chunks() -> Iterator[pl.DataFrame]:
        try:
            yield from table.chunks
        except _POLARS_ERRORS as error:
            raise _damaged("Parquet", error) from None

    try:
        table = frame_table(
            pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False, low_memory=True), request
        )
    except _POLARS_ERRORS as error:
        raise _damaged("Parquet", error) from None
    return replace(table, chunks=chunks())


def neware_table(path: Path, request: ColumnRequest) -> Table:
    try:
        import fastnda
    except ImportError:
        raise InputError(
            "is a Neware binary file. Install the reader with `pip install fastnda`, or export it as CSV."
        ) from None
    for _ in unpacked_blocks(path):
        pass
    try:
        frame: pl.DataFrame = fastnda.read(path, cycle_mode="raw")
    except Exception as error:  # the library does not say what it raises
        raise _damaged("Neware", error) from None
    return frame_table(frame.lazy(), request)


def frame_table(frame: pl.LazyFrame, request: ColumnRequest) -> Table:
    """The columns' names are its headings, unless the user says otherwise. Its records are numbered from 1."""
    schema, given = frame.collect_schema(), request.options.heading_row
    fields = [_as_floats_or_text(pl.nth(at), kind).alias(str(at)) for at, kind in enumerate(schema.dtypes())]
    first = frame.head(ROWS_LOOKED_AT + (given if isinstance(given, int) else 0)).select(fields).collect()
    rows = first.select(pl.all().cast(pl.String).str.strip_suffix(".0").fill_null("")).rows()
    layout = lay_out(find_headings(rows, request) if given else headed([schema.names(), *rows], 0, request), request)
    layout = layout if given else replace(layout, first_data_row=layout.first_data_row - 1)
    check_size(frame.select(pl.len()).collect().item(), len(layout.columns))
    wanted = frame.select(fields[at] for at in layout.positions).with_row_index(ROW, 1).slice(layout.first_data_row)
    return Table(layout, wanted.collect_batches(chunk_size=CHUNK_VALUES // len(layout.positions)))


def _as_floats_or_text(column: pl.Expr, kind: pl.DataType) -> pl.Expr:
    if kind.is_numeric():
        return column.cast(pl.Float64)
    if kind == pl.Duration:
        return pl.format("{} s", column.dt.total_microseconds() / 1e6)
    if kind.is_nested() or kind == pl.Binary:
        return pl.repeat(f"a value of the type {kind}", pl.len())
    return column.cast(pl.String)


def _damaged(kind: str, error: BaseException) -> InputError:
    reason = str(error).partition("\n")[0][:200]
    return InputError(f"cannot be read as a {kind} file ({reason}). Copy it again, or export it as CSV.")
