"""Delimited text, plain or gzipped, in any encoding, read a block at a time."""

import codecs
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, pairwise, product
from pathlib import Path
from typing import IO, TextIO, cast

import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.core.toml_file import encoding_of
from bms_daemon.core.wording import option
from bms_daemon.logs.reading import limits
from bms_daemon.logs.reading.columns.choosing import lay_out
from bms_daemon.logs.reading.columns.heading_row import VALUE, Candidate, find_headings, long_columns
from bms_daemon.logs.reading.columns.layout import Layout
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.files.reshaping import is_json, json_table, long_table
from bms_daemon.logs.reading.files.splitting import SPACES, Splitter, fields_of
from bms_daemon.logs.reading.files.table import Table

HEAD_BYTES = 2**20
BLOCK_CHARACTERS = 4 * 2**20
MOST_LINES_IN_QUOTES = 50
SEPARATORS = (",", "\t", ";", "|", SPACES)
# Digits are the same in all of these, so the one that makes most sense of the headings is safe to take.
CODE_PAGES = ("cp1252", "utf-8", "gb18030", "cp932", "cp950", "cp949", "cp1251")
# A spreadsheet that has opened a file with the wrong separator saves each line as one field.
_IN_QUOTES = r'(?m)^"((?:[^"\n]|"")*)"?[,;\t]*$'  # a cut line lacks the closing mark


def text_tables(path: Path, request: ColumnRequest) -> Iterator[Table]:
    size = path.stat().st_size
    limits.check_bytes(size, size, limits.MAX_FILE_BYTES)
    with path.open("rb") as file:
        is_gzip = file.peek(2).startswith(b"\x1f\x8b")
        content = cast(IO[bytes], gzip.GzipFile(fileobj=file)) if is_gzip else file
        with _gzip_errors():
            head = content.read(HEAD_BYTES)
            content.seek(0)
        lines = {encoding: _first_lines(head, encoding) for encoding in _encodings(head, request.options.encoding)}
        encoding, separator, candidate = _dialect(lines, request)
        if in_quotes := bool(candidate.missing) or _are_in_quotes(lines[encoding]):
            bare = {encoding: _unquoted("\n".join(first)).split("\n") for encoding, first in lines.items()}
            if in_quotes := bare != lines:
                encoding, separator, candidate = _dialect(bare, request)
        with io.TextIOWrapper(content, encoding, errors="replace") as text:
            if is_json(lines[encoding]):
                yield json_table(_whole(text, size), request)
            elif positions := long_columns(candidate):
                yield long_table(_whole(text, size), separator, candidate, positions, request)
            else:
                layout = lay_out(candidate, request)
                splitter = Splitter(layout, separator)
                if in_quotes:
                    splitter.notes.append("Whole lines are in quotation marks, which were taken off.")
                chunks = (
                    splitter.split(
                        _without_formulas(_unquoted(block) if in_quotes else block), row, is_last=not following
                    )
                    for (block, row), (following, _) in pairwise(chain(_blocks(text, file, layout), [("", 0)]))
                )
                yield Table(layout, chunks, "", separator, splitter.notes, splitter.misshapen_rows)


def _whole(text: TextIO, packed_bytes: int) -> str:
    with _gzip_errors():
        whole = text.read(limits.MAX_RESHAPED_BYTES + 1)
    limits.check_bytes(len(whole), packed_bytes, limits.MAX_RESHAPED_BYTES)
    return whole


def _are_in_quotes(first_lines: list[str]) -> bool:
    lines = pl.Series(first_lines, dtype=pl.String)
    last = lines.filter(lines.str.contains(r"\d[^,;\t| ]*[,;\t| ].*\d")).tail(5)
    return 2 * last.str.contains(_IN_QUOTES).sum() > len(last)


def _unquoted(block: str) -> str:
    lines = pl.Series(block.split("\n"))
    return "\n".join(lines.str.extract(_IN_QUOTES).str.replace_all('""', '"', literal=True).fill_null(lines))


def _without_formulas(text: str) -> str:
    """Some programs write ="0:00:01.0", so that a spreadsheet leaves the value as it is."""
    if "=" not in text or '="' not in text:  # one character is found far sooner
        return text
    formula = r'''(?m)(^|[,;\t|] *)(?:="([^"\n]*)"|"=""([^"\n]*)""")'''
    return str(pl.Series([text]).str.replace_all(formula, '${1}"${2}${3}"').item())


@contextmanager
def _gzip_errors() -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, zlib.error, EOFError):
        raise InputError("is a damaged gzip file, or one that was cut short. Copy it again.") from None


def _dialect(lines: dict[str, list[str]], request: ColumnRequest) -> tuple[str, str, Candidate]:
    """The encoding and the separator under which the file has the best row of headings."""
    dialects = (
        (encoding, separator, find_headings([fields_of(line, separator) for line in lines[encoding]], request))
        for encoding, separator in product(lines, SEPARATORS)
    )
    dialects = (each for each in dialects if each[1] != SPACES or not _splits_tabbed_headings(lines[each[0]], each[2]))
    best = max(dialects, key=lambda dialect: _merit(*dialect[1:]))
    start = "".join(lines[best[0]])[:4096]
    if best[2].missing and len(re.findall(r"[\t -~]", start)) < len(start) / 2:
        raise InputError("is neither text nor a binary format that can be read. Export it as CSV.")
    return best


def _splits_tabbed_headings(lines: list[str], candidate: Candidate) -> bool:
    """Whether the tabs part the headings as they part the next row, so that the spaces are inside headings."""
    at = candidate.index
    if not 0 < at + 1 < len(lines) or len(candidate.rows[at]) == len(candidate.rows[at + 1]):
        return False
    return 0 < lines[at].count("\t") == lines[at + 1].count("\t")


def _merit(separator: str, candidate: Candidate) -> tuple[bool, bool, tuple[int, int], int]:
    """Splitting at spaces finds words such as "time" in almost anything, so it has to find more than the others."""
    values = sum(bool(VALUE.match(text)) for row in candidate.rows[-5:] for text in row)
    is_likely = separator != SPACES and bool(candidate.meanings)
    return not candidate.missing, is_likely, candidate.merit, 0 if candidate.meanings else values


def _encodings(head: bytes, given: str | None) -> tuple[str, ...]:
    if given:
        try:
            "a".encode(given).decode(given, errors="replace")
        except (LookupError, ValueError):
            raise InputError(
                f"{option('encoding', given)}: unknown encoding. Give one such as utf-8 or cp1252."
            ) from None
        return (given,)
    marked = encoding_of(head)
    if marked == "utf-8-sig" and not head.startswith(codecs.BOM_UTF8):
        try:
            codecs.getincrementaldecoder(marked)().decode(head)
        except UnicodeDecodeError:
            return CODE_PAGES
    return (marked,)


def _first_lines(head: bytes, encoding: str) -> list[str]:
    lines = re.split(
        r"\r\n|\r|\n", _without_formulas(head.decode(encoding, errors="replace")), maxsplit=limits.MAX_PREAMBLE_ROWS
    )
    return lines[: limits.MAX_PREAMBLE_ROWS]


def _blocks(text: TextIO, packed: IO[bytes], layout: Layout) -> Iterator[tuple[str, int]]:
    """Yield whole lines, with the number of the first."""
    row, characters = layout.first_data_row + 1, 0
    size = os.fstat(packed.fileno()).st_size
    with _gzip_errors():
        for _ in range(layout.first_data_row):
            _read_line(text, row)
        while block := text.read(BLOCK_CHARACTERS):
            lines = block.count("\n")
            end = len(block)
            block += _read_line(text, row + lines)
            for _ in range(MOST_LINES_IN_QUOTES):
                if '"' not in block or block.count('"') % 2 == 0:
                    break
                block += _read_line(text, row)
            lines += block.count("\n", end)
            characters += len(block)
            limits.check_bytes(characters, packed.tell(), limits.MAX_FILE_BYTES)
            rows = row + lines - layout.first_data_row - 1
            # A file that is sure to pass the limit is refused without being read to it.
            limits.check_size(max(rows, rows * size // packed.tell() // 2), len(layout.columns))
            if lines * len(layout.positions) > 4 * BLOCK_CHARACTERS:
                raise InputError(f"row {row}: millions of empty rows follow. Remove them.")
            yield block, row
            row += lines


def _read_line(text: TextIO, row: int) -> str:
    line = text.readline(limits.MAX_LINE_CHARACTERS)
    if len(line) == limits.MAX_LINE_CHARACTERS:
        raise InputError(f"row {row}: longer than the limit of {len(line):,} characters. Is it the right file?")
    return line
