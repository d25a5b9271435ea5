"""Files whose columns have names and types: Parquet, and Neware's own."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.logs.reading.columns.contents import ROWS_LOOKED_AT
from bms_daemon.logs.reading.columns.heading_row import find_headings
from bms_daemon.logs.reading.columns.laying_out import lay_out
from bms_daemon.logs.reading.columns.layout import Layout
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.files.archives import unpacked_blocks
from bms_daemon.logs.reading.files.table import CHUNK_VALUES, ROW, Table, in_chunks
from bms_daemon.logs.reading.limits import check_size


def parquet_table(path: Path, request: ColumnRequest) -> Table:
    def chunks() -> Iterator[pl.DataFrame]:
        try:
            wanted = frame.select(_selection(schema, layout)).with_row_index(ROW, 1)
            yield from wanted.collect_batches(chunk_size=CHUNK_VALUES // len(layout.positions))
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise _damaged("Parquet", error) from None

    try:
        frame = pl.scan_parquet(path.resolve(), glob=False, hive_partitioning=False, low_memory=True)
        schema = frame.collect_schema()
        rows = frame.select(pl.len()).collect().item()
        first_rows = frame.head(ROWS_LOOKED_AT).collect()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise _damaged("Parquet", error) from None
    layout = _layout(first_rows, request)
    check_size(rows, len(layout.columns))
    return Table(layout, chunks())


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
    layout = _layout(frame.head(ROWS_LOOKED_AT), request)
    return Table(layout, in_chunks(frame.select(_selection(frame.schema, layout)), 1))


def _layout(first_rows: pl.DataFrame, request: ColumnRequest) -> Layout:
    kinds = enumerate(first_rows.dtypes)
    texts = first_rows.select(_as_floats_or_text(pl.nth(at), kind).cast(pl.String).alias(str(at)) for at, kind in kinds)
    rows = texts.select(pl.all().str.strip_suffix(".0").fill_null("")).rows()
    candidate = find_headings([first_rows.columns], request)
    return lay_out(replace(candidate, rows=[first_rows.columns, *rows]), request)


def _selection(schema: pl.Schema, layout: Layout) -> list[pl.Expr]:
    kinds = schema.dtypes()
    return [_as_floats_or_text(pl.nth(at), kinds[at]).alias(str(at)) for at in layout.positions]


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
