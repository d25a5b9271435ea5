"""Excel workbooks: which sheets hold the log, and their cells."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import fastexcel
import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.reading.columns.choosing import is_reading, lay_out
from bms_daemon.logs.reading.columns.heading_row import Candidate, find_headings, has_values, headed
from bms_daemon.logs.reading.columns.headings import recognise, tidy
from bms_daemon.logs.reading.columns.layout import Rows, listed
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.columns.vocabulary import RECORD_NUMBER
from bms_daemon.logs.reading.files import table
from bms_daemon.logs.reading.files.table import ROW, Table
from bms_daemon.logs.reading.limits import MAX_PREAMBLE_ROWS, MAX_SHEET_CELLS, MAX_SHEETS, unpacked_blocks

# Arbin and Neware put a row for each cycle or step on such sheets, under the headings of the samples.
_SUMMARY_SHEET = re.compile(r"(?i)statis|summary|^steps?$|^cycles?$|acim|^log$|统计|循环|工步")


def workbook_tables(path: Path, request: ColumnRequest) -> Iterator[Table]:
    _check_extent(path)
    try:
        book = fastexcel.read_excel(path.read_bytes())
        logs = _sheets_of_the_log(book, request)
        notes: list[str] = []
        probes = _probes(book, logs, request, notes)
        for name, candidate in logs.items():
            yield _table(book, name, candidate, request, probes, notes, is_whole=len(logs) == 1)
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
            raise InputError(f"has no sheet '{wanted}'. Give {option('sheet')} with one of {listed(book.sheet_names)}.")
    if not 1 <= len(names) <= MAX_SHEETS:
        raise InputError(f"has {len(names)} sheets, and the limit is {MAX_SHEETS}. Give {option('sheet', 'NAME')}.")
    sheets = {name: find_headings(_first_rows(book, name), request) for name in names}
    logs = {name: sheet for name, sheet in sheets.items() if not sheet.missing}
    logs = {name: sheet for name, sheet in logs.items() if not _SUMMARY_SHEET.search(name)} or logs
    if not logs:
        return dict([max(sheets.items(), key=lambda item: item[1].merit)])  # whose headings the error will show
    stems = {re.sub(r"[\d_\-\s()]+$", "", name) for name in logs}
    if len(stems) > 1 or len({sheet.headings for sheet in logs.values()}) > 1:
        raise InputError(
            f"has a log on each of the sheets {listed(list(logs))}. Choose one with {option('sheet', 'NAME')}."
        )
    return logs


def _first_rows(book: fastexcel.ExcelReader, name: str) -> list[list[str]]:
    try:
        sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=MAX_PREAMBLE_ROWS, dtypes="string")
    except fastexcel.FastExcelError:  # a chart, for one
        return []
    return [list(row) for row in sheet.to_polars().fill_null("").iter_rows()] if sheet.width else []


def _probes(
    book: fastexcel.ExcelReader, logs: dict[str, Candidate], request: ColumnRequest, notes: list[str]
) -> pl.DataFrame:
    """The temperatures on other sheets, under their own headings. Any other sheet of readings is noted."""
    if next(iter(logs.values())).missing or request.options.columns.get("temperature", "").casefold() == "none":
        return pl.DataFrame()
    names = [name for name in book.sheet_names[:MAX_SHEETS] if name not in logs and not _SUMMARY_SHEET.search(name)]
    others = {name: rows for name in names if find_headings(rows := _first_rows(book, name), request).missing}
    parts: dict[str, pl.DataFrame] = {}
    for name, rows in others.items():
        # Among several logs, nothing says whose temperatures these are.
        if len(others) == len(names) and (index := _row_of_probes(rows)) is not None:
            wanted = {tidy(text): at for at, text in enumerate(rows[index]) if _is_probe(text) or _kind_of_key(text)}
            if all(part.columns == list(wanted) for part in parts.values()):
                fields = _fields(book, name, sorted(wanted.values()), index + 1)
                parts[name] = fields.select(pl.col(str(at)).cast(pl.String).alias(text) for text, at in wanted.items())
    if parts:
        notes.append(f"Found temperatures on {listed(list(parts))}.")
    columns = {name: ([*filter(None, column)] for column in zip(*rows, strict=True)) for name, rows in others.items()}
    if left := [
        name for name in others if name not in parts and any(len(c) > 9 and is_reading(c) for c in columns[name])
    ]:
        notes.append(f"Passed over the readings on {listed(left)}. To use them, copy them beside the samples.")
    return pl.concat(parts.values()) if parts else pl.DataFrame()


def _is_probe(heading: str) -> bool:
    return bool((meaning := recognise(heading)) and meaning.quantity == "temperature")


def _row_of_probes(rows: Rows) -> int | None:
    def heads_numbers(index: int, at: int) -> bool:
        return _is_probe(rows[index][at]) and all(has_values(row, [at]) for row in rows[index + 1 : index + 3])

    return next(
        (i for i, row in enumerate(rows[:-2][:20]) if any(heads_numbers(i, at) for at in range(len(row)))), None
    )


def _kind_of_key(heading: str) -> str | None:
    if re.fullmatch(RECORD_NUMBER, tidy(heading)):
        return "record"
    return meaning.quantity if (meaning := recognise(heading)) and meaning.quantity in ("clock", "time") else None


def _key(fields: pl.Series, heading: str) -> pl.DataFrame:
    """Numbers, in seconds if the heading has a unit or they are dates."""
    text, unit = pl.first().cast(pl.String).str.strip_chars(), (meaning := recognise(heading)) and meaning.unit
    number = text.cast(pl.Float64, strict=False) * (unit.convert(1.0) if unit else 1)
    date_s = text.str.replace_all("/", "-").str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False).dt.epoch("ms") / 1e3
    duration_s = text.str.to_time("%H:%M:%S%.f", strict=False).to_physical() / 1e9
    return fields.to_frame().select(key=pl.coalesce(number, date_s, duration_s))


def _matching_rows(ours: pl.DataFrame, theirs: pl.DataFrame, *, is_whole: bool, is_time: bool) -> pl.Series | None:
    """For each of the log's rows, the one with its record number, or the nearest within the sheet's own interval."""
    theirs = theirs.with_row_index(ROW).drop_nulls().sort("key")
    ours = ours.fill_null(strategy="forward").fill_null(strategy="backward")
    if theirs["key"].n_unique() < 2 or not ours["key"].is_sorted():  # the time in a step matches nothing
        return None
    interval = theirs.select(pl.col("key").unique().sort().diff().median()).item()
    rows = ours.join_asof(theirs, on="key", strategy="nearest", tolerance=interval * is_time)[ROW]
    # Another logger numbers its own rows, and then has more or fewer of them.
    return rows if rows.count() > (0 if is_time else 0.9 * max(len(ours), len(theirs) * is_whole)) else None


def _table(
    book: fastexcel.ExcelReader,
    name: str,
    candidate: Candidate,
    request: ColumnRequest,
    probes: pl.DataFrame,
    notes: list[str],
    *,
    is_whole: bool,
) -> Table:
    layout, headings = lay_out(candidate, request), candidate.headings
    kinds = ("record", "clock", "time")
    keys = [
        (k, at, other)
        for k in kinds
        for other in probes.columns
        for at, own in enumerate(headings)
        if _kind_of_key(own) == _kind_of_key(other) == k
    ]
    fields = _fields(book, name, sorted({*layout.positions, *(at for _, at, _ in keys)}), layout.first_data_row)
    if probes.width:
        beside = probes.select(column for column in probes if _is_probe(column.name))
        for kind, at, other in keys:
            ours, theirs = _key(fields[str(at)], headings[at]), _key(probes[other], other)
            if (rows := _matching_rows(ours, theirs, is_whole=is_whole, is_time=kind != "record")) is not None:
                notes.append(f"They were matched to {rows.count():,} rows of '{tidy(name)}' by '{other}'.")
                beside = beside.select(pl.all().gather(rows))
                break
        else:
            notes.append(f"They do not match the rows of '{tidy(name)}'. To use them, copy them beside the samples.")
            beside = beside.clear(len(fields))
        layout = lay_out(headed(candidate.rows, candidate.index, request, [*headings, *beside.columns]), request)
        fields = fields.with_columns(column.alias(str(at)) for at, column in enumerate(beside, len(headings)))
    is_blank = pl.all_horizontal(pl.exclude(ROW).is_null())
    fields = fields.with_row_index(ROW, layout.first_data_row + 1)
    if fields.select(is_blank.any()).item():  # such a row may still have something in a column that is not read
        whole = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
        fields = fields.filter(~whole.slice(layout.first_data_row).select(is_blank).to_series())
    return Table(layout, fields.iter_slices(table.CHUNK_VALUES // fields.width), sheet=tidy(name), notes=notes)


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
