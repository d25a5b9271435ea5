"""Faults of whole lines, mended before they are split: quotation marks around each, and a last one cut short."""

import re
from collections.abc import Iterator, Sequence

import polars as pl

from bms_daemon.logs.reading.columns.layout import Layout
from bms_daemon.logs.reading.files.splitting import SPACES

LINES_COMPARED = 5
_IN_QUOTES = r'^"((?:[^"]|"")*)"?[,;\t]*$'  # a cut line lacks the closing mark
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+]?\d')
_END_PADDING = "\n\0\x1a "


def are_in_quotes(first_lines: Sequence[str]) -> bool:
    """A spreadsheet that has opened a file with the wrong separator saves each line as one field."""
    lines = pl.Series(first_lines, dtype=pl.String)
    last = lines.filter(lines.str.contains(r"\d[^,;\t| ]*[,;\t| ].*\d")).tail(LINES_COMPARED)
    return 2 * last.str.contains(_IN_QUOTES).sum() > len(last)


def unquoted(lines: Sequence[str]) -> list[str]:
    texts = pl.Series(lines, dtype=pl.String)
    return texts.str.extract(_IN_QUOTES).str.replace_all('""', '"', literal=True).fill_null(texts).to_list()


def without_cut_row(
    blocks: Iterator[tuple[str, int]], layout: Layout, separator: str, notes: list[str]
) -> Iterator[tuple[str, int]]:
    """Pass on blocks of lines with the number of their first, but for a last row that the writer did not finish."""
    block, row = next(blocks, ("", 0))
    for following, following_row in blocks:
        if following.count("\n", 0, 2**16) <= LINES_COMPARED and len(following) < 2**16:
            block += following  # too few lines to judge the last by
        else:
            yield block, row
            block, row = following, following_row
    filled = block.rstrip(_END_PADDING)
    *before, last = filled.rsplit("\n", LINES_COMPARED + 1)[-LINES_COMPARED - 1 :]
    if _is_cut(last, before, "\n" in block[len(filled) :], layout, separator):
        number = row + filled.count("\n")
        notes.append(f"Row {number}, the last, is cut short and was left out.")
        block = filled[: -len(last)]
    if block:
        yield block, row


def _is_cut(last: str, before: Sequence[str], has_newline: bool, layout: Layout, separator: str) -> bool:
    def width(line: str) -> int:
        return len(line.split(None if separator == SPACES else separator))

    before = [line for line in before if line.strip()]
    if not before or not re.search(r"\d", last) or width(last) >= width(before[-1]):
        return False
    if not _STARTS_WITH_NUMBER.match(last) and (layout.indent or _STARTS_WITH_NUMBER.match(before[-1])):
        return False  # a footer
    if not has_newline or separator == SPACES:
        return True
    # A finished line may just have left off empty fields, as others then do, or fields that are not read.
    reaches_all = width(last) > layout.last_needed + 1
    return not reaches_all and width(last) not in map(width, before)
