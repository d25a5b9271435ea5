"""Faults of whole lines, mended before they are split: quotation marks around each, and a last one cut short."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median

import polars as pl

from bms_daemon.logs.reading.columns.layout import Layout
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS
from bms_daemon.logs.reading.files.splitting import SPACES

LINES_COMPARED = 5
NUMBERS_COMPARED = 200
FEWEST_NUMBERS = 20  # that show how a column is written
_IN_QUOTES = r'^"((?:[^"]|"")*)"?[,;\t]*$'  # a cut line lacks the closing mark
_STARTS_WITH_NUMBER = re.compile(r'[\s"]*[-+]?\d')
_NUMBER = re.compile(r"[-+]?\d+(?P<tail>([.,]\d+)?([eE][-+]?\d+)?)")
_UNFINISHED = re.compile(r"[-+]?\d+([.,]|([.,]\d+)?[eE][-+]?)")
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
        if following.count("\n", 0, 2**16) <= NUMBERS_COMPARED and len(following) < 2**16:
            block += following  # too few lines to judge the last by
        else:
            yield block, row
            block, row = following, following_row
    filled = block.rstrip(_END_PADDING)
    lines = filled.rsplit("\n", NUMBERS_COMPARED + 1)[-NUMBERS_COMPARED - 1 :]
    footer: list[str] = []
    if any(map(_STARTS_WITH_NUMBER.match, lines[-LINES_COMPARED:])) and not layout.indent:
        while not _STARTS_WITH_NUMBER.match(lines[-1]):
            footer.insert(0, lines.pop())
    *before, last = lines
    has_newline = bool(footer) or "\n" in block[len(filled) :]
    number = row + filled.count("\n") - len(footer)
    is_short = _is_cut(last, before[-LINES_COMPARED:], has_newline, layout, separator)
    *earlier, end = _last_fields(lines, layout, separator) or [""]
    if is_short or _is_cut_number(end, earlier, has_newline):
        notes.append(f"Row {number}, the last, is cut short and was left out.")
        block = filled[: -len("\n".join([last, *footer]))] + "\n".join(["", *footer]) * bool(footer)
    elif not has_newline and len(earlier) >= FEWEST_NUMBERS and _NUMBER.fullmatch(end) and len(end) < len(earlier[-1]):
        notes.append(f"Row {number}, the last, has no line end, so its '{end}' may be cut short. It was kept.")
    if block:
        yield block, row


def _last_fields(lines: Sequence[str], layout: Layout, separator: str) -> list[str]:
    """The column in which the last line ends, if it is one of readings."""
    rows = [line.split(None if separator == SPACES else separator) for line in lines]
    position = len(rows[-1]) - 1
    if not any(column.position == position and COLUMNS[column.quantity].dimension for column in layout.columns):
        return []
    return [fields[position].strip(' "') for fields in rows if len(fields) > position]


def _is_cut_number(last: str, earlier: Sequence[str], has_newline: bool) -> bool:
    """Whether it stops in the middle, lacks digits that all the others have, or is a far-off start of one of them."""
    if _UNFINISHED.fullmatch(last):
        return bool(earlier) and not any(map(_UNFINISHED.fullmatch, earlier))
    numbers = [match for text in earlier if (match := _NUMBER.fullmatch(text))]
    if has_newline or len(numbers) < FEWEST_NUMBERS or last in earlier or not (own := _NUMBER.fullmatch(last)):
        return False
    tails = {len(match["tail"]) for match in numbers}
    if len(tails) == 1 and len(own["tail"]) < min(tails):
        return True
    *changes, leap = (abs(b - a) for a, b in pairwise(float(m[0].replace(",", ".")) for m in (*numbers, own)))
    return any(text.startswith(last) for text in earlier) and leap > 10 * median(changes[-FEWEST_NUMBERS:])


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
