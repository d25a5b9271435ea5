"""Excel workbooks: which sheets hold the log, and their cells."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import fastexcel
import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.logs.reading.columns.headings import tidy
from bms_daemon.logs.reading.columns.layout import Candidate, Request, find_headings, lay_out
from bms_daemon.logs.reading.files.archives import unpacked_blocks
from bms_daemon.logs.reading.files.table import Table, in_chunks
from bms_daemon.logs.reading.limits import MAX_PREAMBLE_ROWS, MAX_SHEET_CELLS, MAX_SHEETS

# Arbin and Neware put a row for each cycle or step on such sheets, under the headings of the samples.
_SUMMARY_SHEET = re.compile(r"(?i)statis|summary|^steps?$|^cycles?$|acim|^log$|统计|循环|工步")


def workbook_tables(path: Path, request: Request) -> Iterator[Table]:
    _check_extent(path)
    try:
        book = fastexcel.read_excel(path.read_bytes())
        for name, candidate in _sheets_of_the_log(book, request).items():
            yield _table(book, name, candidate, request)
    except fastexcel.FastExcelError:
        raise InputError(
            "is not a workbook that can be read. Unpack it if it is an archive, or save it again as xlsx or CSV."
        ) from None


def _check_extent(path: Path) -> None:
    """The library holds a sheet as one rectangle, so that a single cell far out would fill the memory."""
    extents: dict[str, tuple[int, int]] = {}
    tail = b""
    for member, block in unpacked_blocks(path):
        if "worksheets/" in member:
            text, tail = tail + block, block[-32:]
            rows, columns = extents.get(member, (1, 1))
            # Cells that are only formatted take no room.
            cells = re.findall(rb' r="([A-Z]{1,3})(\d{1,9})"[^>/]*>', text)
            rows = max([rows, *map(int, {row for _, row in cells})])
            columns = max([columns, *map(_column_number, {letters for letters, _ in cells})])
            extents[member] = rows, columns
            if rows * columns > MAX_SHEET_CELLS:
                raise InputError(
                    f"has a sheet that spans more than the limit of {MAX_SHEET_CELLS:,} cells. Save the log as CSV."
                )


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _sheets_of_the_log(book: fastexcel.ExcelReader, request: Request) -> dict[str, Candidate]:
    names = book.sheet_names
    if (wanted := request.options.sheet) is not None:
        names = [name for name in names if name.casefold() == wanted.casefold()]
        if not names:
            raise InputError(f"has no sheet '{wanted}'. Give --sheet with one of {_listed(book.sheet_names)}.")
    if not 1 <= len(names) <= MAX_SHEETS:
        raise InputError(f"has {len(names)} sheets, and the limit is {MAX_SHEETS}. Give --sheet NAME.")
    sheets = {name: find_headings(_first_rows(book, name), request) for name in names}
    logs = {name: sheet for name, sheet in sheets.items() if not sheet.missing}
    logs = {name: sheet for name, sheet in logs.items() if not _SUMMARY_SHEET.search(name)} or logs
    if not logs:
        return dict([max(sheets.items(), key=lambda item: item[1].merit)])  # whose headings the error will show
    stems = {re.sub(r"[\d_\-\s()]+$", "", name) for name in logs}
    if len(stems) > 1 or len({tuple(sheet.rows[sheet.index]) for sheet in logs.values()}) > 1:
        raise InputError(f"has a log on each of the sheets {_listed(list(logs))}. Choose one with --sheet NAME.")
    return logs


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"'{tidy(name)}'" for name in names[:MAX_SHEETS])


def _first_rows(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    try:
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=MAX_PREAMBLE_ROWS, dtypes="string")
    except fastexcel.FastExcelError:  # a chart, for one
        return []
    return [list(row) for row in sheet.to_polars().fill_null("").iter_rows()] if sheet.width else []


def _table(book: fastexcel.ExcelReader, name: str, candidate: Candidate, request: Request) -> Table:
    def load(kind: fastexcel.DType) -> pl.DataFrame:
        sheet = book.load_sheet(
            name, header_row=None, skip_rows=0, use_columns=lambda column: column.index in positions, dtypes=kind
        )
        return sheet.to_polars().slice(layout.first_data_row)

    layout = lay_out(candidate, request)
    positions, columns = layout.positions, {}
    # As text, the library rounds numbers to nine decimals; as floats, it drops dates and words.
    for position, texts, floats in zip(positions, load("string"), load("float"), strict=True):
        is_all_numbers = texts.null_count() == floats.null_count()
        columns[str(position)] = floats if is_all_numbers else floats.cast(pl.String).fill_null(texts)
    return Table(layout, in_chunks(pl.DataFrame(columns), layout.first_data_row + 1), sheet=tidy(name))
