"""Excel workbooks: which sheets hold the log, and their cells."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import fastexcel
import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.reading.columns.heading_row import Candidate, find_headings
from bms_daemon.logs.reading.columns.headings import tidy
from bms_daemon.logs.reading.columns.laying_out import lay_out
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.files.archives import unpacked_blocks
from bms_daemon.logs.reading.files.probe_sheets import Key, find_probe_sheets, has_readings, match_rows, shared_columns
from bms_daemon.logs.reading.files.table import Table, in_chunks
from bms_daemon.logs.reading.limits import MAX_PREAMBLE_ROWS, MAX_SHEET_CELLS, MAX_SHEETS

# Arbin and Neware put a row for each cycle or step on such sheets, under the headings of the samples.
_SUMMARY_SHEET = re.compile(r"(?i)statis|summary|^steps?$|^cycles?$|acim|^log$|统计|循环|工步")


class _Probes(NamedTuple):
    sheets: list[str]
    keys: list[Key]
    headings: dict[int, str]  # of the probes, by position
    fields: pl.DataFrame


def workbook_tables(path: Path, request: ColumnRequest) -> Iterator[Table]:
    _check_extent(path)
    try:
        book = fastexcel.read_excel(path.read_bytes())
        logs = _sheets_of_the_log(book, request)
        notes: list[str] = []
        probes = _probes(book, logs, request, notes)
        for name, candidate in logs.items():
            table = _table(book, name, candidate, request, probes)
            yield replace(table, notes=[*table.notes, *notes])
            notes = []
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


def _sheets_of_the_log(book: fastexcel.ExcelReader, request: ColumnRequest) -> dict[str, Candidate]:
    names = book.sheet_names
    if (wanted := request.options.sheet) is not None:
        names = [name for name in names if name.casefold() == wanted.casefold()]
        if not names:
            raise InputError(
                f"has no sheet '{wanted}'. Give {option('sheet')} with one of {_listed(book.sheet_names)}."
            )
    if not 1 <= len(names) <= MAX_SHEETS:
        raise InputError(f"has {len(names)} sheets, and the limit is {MAX_SHEETS}. Give {option('sheet', 'NAME')}.")
    sheets = {name: find_headings(_first_rows(book, name), request) for name in names}
    logs = {name: sheet for name, sheet in sheets.items() if not sheet.missing}
    logs = {name: sheet for name, sheet in logs.items() if not _SUMMARY_SHEET.search(name)} or logs
    if not logs:
        return dict([max(sheets.items(), key=lambda item: item[1].merit)])  # whose headings the error will show
    stems = {re.sub(r"[\d_\-\s()]+$", "", name) for name in logs}
    if len(stems) > 1 or len({tuple(sheet.rows[sheet.index]) for sheet in logs.values()}) > 1:
        raise InputError(
            f"has a log on each of the sheets {_listed(list(logs))}. Choose one with {option('sheet', 'NAME')}."
        )
    return logs


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"'{tidy(name)}'" for name in names[:MAX_SHEETS])


def _first_rows(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    try:
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=MAX_PREAMBLE_ROWS, dtypes="string")
    except fastexcel.FastExcelError:  # a chart, for one
        return []
    return [list(row) for row in sheet.to_polars().fill_null("").iter_rows()] if sheet.width else []


def _probes(
    book: fastexcel.ExcelReader, logs: dict[str, Candidate], request: ColumnRequest, notes: list[str]
) -> _Probes | None:
    """Read the sheets of temperatures that can be matched to the log, and note the other sheets of readings."""
    log = next(iter(logs.values()))
    if log.missing or request.options.columns.get("temperature", "").casefold() == "none":
        return None
    names = [name for name in book.sheet_names[:MAX_SHEETS] if name not in logs and not _SUMMARY_SHEET.search(name)]
    others = {name: _first_rows(book, name) for name in names}
    other_logs = [name for name, rows in others.items() if not find_headings(rows, request).missing]
    sheets = find_probe_sheets({name: rows for name, rows in others.items() if name not in other_logs})
    probes = None
    for sheet in sheets.values():
        # Among several logs, nothing says whose temperatures these are.
        if not other_logs and (keys := shared_columns(log.rows[log.index], sheet)):
            taken = {name: other for name, other in sheets.items() if other.headings == sheet.headings}
            positions = sorted({*sheet.probes, *(key.theirs for key in keys)})
            parts = (_fields(book, name, positions, other.index + 1).cast(pl.String) for name, other in taken.items())
            probes = _Probes(list(taken), keys, {at: sheet.headings[at] for at in sheet.probes}, pl.concat(parts))
            break
    left = [name for name in names if name not in other_logs and not (probes and name in probes.sheets)]
    if left := [name for name in left if name in sheets or has_readings(others[name])]:
        notes.append(f"Passed over the readings on {_listed(left)}. To use them, copy them beside the samples.")
    return probes


def _table(
    book: fastexcel.ExcelReader, name: str, candidate: Candidate, request: ColumnRequest, probes: _Probes | None
) -> Table:
    layout = lay_out(candidate, request)
    keys = probes.keys if probes else []
    positions = sorted({*layout.positions, *(key.ours for key in keys)})
    fields = _fields(book, name, positions, layout.first_data_row)
    notes = []
    if probes:
        rows, width = list(candidate.rows), len(candidate.rows[candidate.index])
        rows[candidate.index] = [*rows[candidate.index], *probes.headings.values()]
        layout = lay_out(replace(candidate, rows=rows), request)
        if match := match_rows(fields, probes.fields, keys):
            beside = probes.fields.select(pl.col(*map(str, probes.headings)).gather(match[1]))
            lacking = f", but for {match[1].null_count():,} rows" if match[1].null_count() else ""
            outcome = f"were matched by '{match[0].their_heading}'{lacking}."
        else:
            beside = probes.fields.select(*map(str, probes.headings)).clear(len(fields))
            outcome = f"do not match the rows of '{tidy(name)}'. To use them, copy them beside the samples."
        notes.append(f"Temperatures on {_listed(probes.sheets)} {outcome}")
        fields = fields.with_columns(column.alias(str(at)) for at, column in enumerate(beside, width))
    return Table(layout, in_chunks(fields, layout.first_data_row + 1), sheet=tidy(name), notes=notes)


def _fields(book: fastexcel.ExcelReader, name: str, positions: Sequence[int], first_row: int) -> pl.DataFrame:
    def load(kind: fastexcel.DType) -> pl.DataFrame:
        sheet = book.load_sheet(
            name, header_row=None, skip_rows=0, use_columns=lambda column: column.index in positions, dtypes=kind
        )
        return sheet.to_polars().slice(first_row)

    columns = {}
    # As text, the library rounds numbers to nine decimals; as floats, it drops dates and words.
    for position, texts, floats in zip(positions, load("string"), load("float"), strict=True):
        is_all_numbers = texts.null_count() == floats.null_count()
        columns[str(position)] = floats if is_all_numbers else floats.cast(pl.String).fill_null(texts)
    return pl.DataFrame(columns)
