"""Delimited text, plain or gzipped, in any encoding, read a block at a time."""

import codecs
import csv
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import IO, TextIO, cast

import polars as pl

from bms_daemon.logs import limits
from bms_daemon.logs.files.table import ROW, SURPLUS, Table
from bms_daemon.logs.layout import Candidate, Layout, Request, find_headings, lay_out
from bms_drivers import InputError
from bms_drivers.toml_file import encoding_of

HEAD_BYTES = 2**20
BLOCK_CHARACTERS = 4 * 2**20
MOST_LINES_IN_QUOTES = 50
SPACES = " "
SEPARATORS = (",", "\t", ";", "|", SPACES)
# Digits are the same in all of these, so the one that makes most sense of the headings is safe to take.
CODE_PAGES = ("cp1252", "utf-8", "gb18030", "cp932", "cp950", "cp949", "cp1251")
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x1f]")


@contextmanager
def text_table(path: Path, request: Request) -> Iterator[Table]:
    size = path.stat().st_size
    limits.check_bytes(size, size, limits.MAX_FILE_BYTES)
    with path.open("rb") as file:
        is_gzip = file.peek(2).startswith(b"\x1f\x8b")
        content = cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzip else file
        with _gzip_errors():
            head = content.read(HEAD_BYTES)
            content.seek(0)
        encoding, separator, candidate = _dialect(head, request)
        layout = lay_out(candidate, request)
        with io.TextIOWrapper(content, encoding, errors="replace") as text:
            notes: list[str] = []
            blocks = _blocks(text, file, layout, separator, notes)
            yield Table(layout, (_split(*block, layout, separator) for block in blocks), "", separator, notes)


@contextmanager
def _gzip_errors() -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise InputError("is a damaged gzip file, or one that was cut short. Copy it again.") from None


def _dialect(head: bytes, request: Request) -> tuple[str, str, Candidate]:
    """The encoding and the separator under which the file has the best row of headings."""
    lines = {encoding: _first_lines(head, encoding) for encoding in _encodings(head, request.options.encoding)}
    dialects = (
        (encoding, separator, find_headings([_fields(line, separator) for line in lines[encoding]], request))
        for encoding, separator in product(lines, SEPARATORS)
    )
    # Splitting at spaces finds words such as "time" in almost anything, so it has to find more than the others need.
    best = max(dialects, key=lambda dialect: (not dialect[2].missing, _is_likely(*dialect[1:]), dialect[2].merit))
    if best[2].missing and len(_CONTROL_CHARACTER.findall(head.decode(best[0], errors="replace"))) > len(head) / 20:
        raise InputError("is neither text nor a binary format that can be read. Export it as CSV.")
    return best


def _is_likely(separator: str, candidate: Candidate) -> bool:
    return separator != SPACES and bool(candidate.quantities)


def _encodings(head: bytes, given: str | None) -> tuple[str, ...]:
    if given:
        try:
            "a".encode(given).decode(given, errors="replace")
        except (LookupError, ValueError):
            raise InputError(f"--encoding {given}: unknown encoding. Give one such as utf-8 or cp1252.") from None
        return (given,)
    marked = encoding_of(head)
    if marked == "utf-8-sig" and not head.startswith(codecs.BOM_UTF8):
        try:
            codecs.getincrementaldecoder(marked)().decode(head)
        except UnicodeDecodeError:
            return CODE_PAGES
    return (marked,)


def _first_lines(head: bytes, encoding: str) -> list[str]:
    lines = re.split(r"\r\n|\r|\n", head.decode(encoding, errors="replace"), maxsplit=limits.MAX_PREAMBLE_ROWS)
    return lines[: limits.MAX_PREAMBLE_ROWS]


def _fields(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return re.sub(r"(?<=\S) (?=[(\[])", "", line.lstrip("#%~ ")).split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _blocks(
    text: TextIO, packed: IO[bytes], layout: Layout, separator: str, notes: list[str]
) -> Iterator[tuple[str, int]]:
    """Yield whole lines, with the number of the first."""
    row, characters, previous = layout.first_data_row + 1, 0, ""
    size = os.fstat(packed.fileno()).st_size
    with _gzip_errors():
        for _ in range(layout.first_data_row):
            _read_line(text, row)
        while block := text.read(BLOCK_CHARACTERS):
            block += _read_line(text, row + block.count("\n"))
            for _ in range(MOST_LINES_IN_QUOTES):
                if block.count('"') % 2 == 0:
                    break
                block += _read_line(text, row)
            lines = block.count("\n")
            characters += len(block)
            limits.check_bytes(characters, packed.tell(), limits.MAX_FILE_BYTES)
            rows = row + lines - layout.first_data_row - 1
            # A file that is sure to pass the limit is refused without being read to it.
            limits.check_size(max(rows, rows * size // packed.tell() // 2), len(layout.columns))
            if lines * len(layout.positions) > 4 * BLOCK_CHARACTERS:
                raise InputError(f"row {row}: millions of empty rows follow. Remove them.")
            if not block.endswith("\n"):
                whole, _, last = block.rpartition("\n")
                before = (whole or previous).rpartition("\n")[2]
                if last[0].isdigit() and separator != SPACES and last.count(separator) < before.count(separator):
                    notes.append(f"Row {row + lines}, the last, is cut short and was left out.")
                    block = whole
            yield block, row
            row, previous = row + lines, block[-limits.MAX_LINE_CHARACTERS : -1]


def _read_line(text: TextIO, row: int) -> str:
    line = text.readline(limits.MAX_LINE_CHARACTERS)
    if len(line) == limits.MAX_LINE_CHARACTERS:
        raise InputError(f"row {row}: longer than the limit of {len(line):,} characters. Is it the right file?")
    return line


def _split(block: str, first_row: int, layout: Layout, separator: str) -> pl.DataFrame:
    block = block.replace("\0", "").replace("\x1a", "")  # left by a power cut, and by DOS
    if separator == SPACES:
        block, separator = _with_tabs(block, first_row, layout), "\t"
    width = len(layout.headings)
    names = {at: str(at) for at in layout.positions} | {width: SURPLUS}
    if '"' in block:
        return _split_quoted(block, first_row, names, separator)
    fields = pl.read_csv(
        f"-\n{block}".encode(),  # a first line of our own, lest the block start like a packed file or be empty
        has_header=False,
        separator=separator,
        quote_char=None,
        schema={names.get(at, f"unread {at}"): pl.String for at in range(max(names) + 1)},
        columns=sorted(names),
        truncate_ragged_lines=True,
        missing_columns="insert",
        extra_columns="ignore",
    )
    return fields.slice(1).with_row_index(ROW, first_row)


def _with_tabs(block: str, first_row: int, layout: Layout) -> str:
    """Spaces cannot mark an empty field, so every row of data must have them all."""
    if "date" not in map(str.casefold, layout.headings):
        block = re.sub(r"(?<=\d)([./-]\d{2,4}) (?=\d\d?:\d\d)", r"\1T", block)
    rows = [line.split() for line in block.split("\n")]
    for number, fields in enumerate(rows, first_row):
        if fields and fields[0][0].isdigit() and len(fields) != len(layout.headings):
            raise InputError(
                f"row {number}: has {len(fields)} fields between spaces, for {len(layout.headings)} headings. "
                "Mend it, or save the file with commas or tabs between fields."
            )
    return "\n".join(map("\t".join, rows))


def _split_quoted(block: str, first_row: int, names: dict[int, str], separator: str) -> pl.DataFrame:
    """Slower than polars, but it bears stray quotes and knows which line each row starts on."""
    reader = csv.reader(io.StringIO(block), delimiter=separator, skipinitialspace=True)
    rows, numbers, row = [], [], first_row
    blanks, width = [""] * (max(names) + 1), max(names)
    try:
        for fields in reader:
            following = first_row + reader.line_num
            if following > row + 1 and any("\n" in f and f.count(separator) >= width - 1 for f in fields):
                raise csv.Error
            fields += blanks[len(fields) :]
            rows.append([fields[at] or None for at in names])
            numbers.append(row)
            row = following
    except csv.Error:
        raise InputError(f"row {row}: a quotation mark opens and does not close. Remove it.") from None
    frame = pl.DataFrame(rows, dict.fromkeys(names.values(), pl.String), orient="row")
    return frame.with_columns(pl.Series(ROW, numbers, pl.UInt32))
