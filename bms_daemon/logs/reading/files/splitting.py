"""Lines of text into fields, with an eye for rows whose fields have slipped."""

import csv
import io
import re

import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.logs.reading.columns.layout import Layout
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS
from bms_daemon.logs.reading.files.table import ROW

SPACES = " "
_SURPLUS = "surplus"  # the first field beyond the headings
_IS_SHORT = "is short"  # the row ends before the last column that is read
_EMPTY_LINE = r'^[ \t,;|"]*$'
FEWEST_NUMBERS, MOST_NUMBERS = 20, 200  # that show how a column is written


class Splitter:
    def __init__(self, layout: Layout, separator: str) -> None:
        self.notes: list[str] = []
        self.misshapen_rows: list[int] = []
        self._layout, self._separator = layout, separator
        self._names = {at: str(at) for at in layout.positions} | {len(layout.headings): _SURPLUS}
        # Spaces cannot mark an empty field, so every row must have them all.
        self._last_read = len(layout.headings) - 1 if separator == SPACES else layout.last_needed
        self._tail = ""  # of the block before
        self._all_have_surplus: bool | None = None

    def split(self, block: str, first_row: int, *, is_last: bool = False) -> pl.DataFrame:
        for padding in "\0\x1a":  # left by a power cut, and by DOS
            if padding in block:  # which is far quicker than a replacement that finds nothing
                block = block.replace(padding, "")
        separator = self._separator
        if separator == SPACES:
            block, separator = _with_tabs(block, self._layout), "\t"
        is_plain = '"' not in block or _has_regular_quotes(block, separator)
        fields = (self._split_plain if is_plain else self._split_quoted)(block, first_row, separator)
        self._check_shapes(measured := fields.filter(pl.col(self._layout.lead.key).str.contains(r"\d")))
        if is_last:
            self._check_end(block, first_row, separator)
        self._tail = block[-(2**16) :]
        if len(measured) < len(fields):
            empty_rows = pl.Series(block.split("\n")).str.contains(_EMPTY_LINE).arg_true() + first_row
            fields = fields.filter(~pl.col(ROW).is_in(empty_rows.implode()))
        return fields.drop(_SURPLUS, _IS_SHORT)

    def _split_plain(self, block: str, first_row: int, separator: str) -> pl.DataFrame:
        has_quotes = '"' in block
        fields = pl.read_csv(
            f"-\n{block}".encode(),  # a first line of our own, lest the block start like a packed file or be empty
            has_header=False,
            separator=separator,
            quote_char='"' if has_quotes else None,
            schema={self._names.get(at, f"unread {at}"): pl.String for at in range(max(self._names) + 1)},
            columns=sorted(self._names),
            truncate_ragged_lines=True,
            missing_columns="insert",
            extra_columns="ignore",
        ).slice(1)
        if has_quotes:
            fields = fields.select(pl.all().replace("", None))
        # Counting separators is slow, and needless where any field from there on is filled.
        onward = [name for at, name in self._names.items() if at >= self._last_read]
        is_short = fields.select(pl.all_horizontal(pl.col(onward).is_null())).to_series()
        if is_short.any():
            lines = pl.Series(block.split("\n")[: len(fields)])
            if has_quotes:
                lines = lines.str.replace_all('"[^"]*"', "")
            is_short = lines.str.count_matches(separator, literal=True) < self._last_read
        return fields.with_columns(is_short.alias(_IS_SHORT)).with_row_index(ROW, first_row)

    def _split_quoted(self, block: str, first_row: int, separator: str) -> pl.DataFrame:
        """Slower than polars, but it bears stray quotes and knows which line each row starts on."""
        reader = csv.reader(io.StringIO(block), delimiter=separator, skipinitialspace=True)
        width, row, rows = len(self._layout.headings), first_row, []
        try:
            for fields in reader:
                following = first_row + reader.line_num
                if following > row + 1 and any("\n" in f and f.count(separator) >= width - 1 for f in fields):
                    raise csv.Error
                count = len(fields)
                rows.append(
                    [row, count <= self._last_read, *[(at < count and fields[at]) or None for at in self._names]]
                )
                row = following
        except csv.Error:
            raise InputError(f"row {row}: a quotation mark opens and does not close. Remove it.") from None
        schema = {ROW: pl.UInt32, _IS_SHORT: pl.Boolean} | dict.fromkeys(self._names.values(), pl.String)
        return pl.DataFrame(rows, schema, orient="row")

    def _check_shapes(self, rows: pl.DataFrame) -> None:
        """A number beyond the headings, or a short row among whole ones, means a separator too many or too few."""
        if rows.is_empty():
            return
        has_surplus = rows[_SURPLUS].str.contains(r"^\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*$").fill_null(False)
        if self._separator == SPACES:
            has_surplus = rows[_SURPLUS].is_not_null()
        if self._all_have_surplus is None:
            has_points = rows.head(1000).select(pl.any_horizontal(pl.col(pl.String).str.contains(r"\d\.\d").any()))
            may_be_shifted = self._separator == SPACES or (self._separator == "," and not has_points.item())
            self._all_have_surplus = has_surplus.all() and not may_be_shifted
            if self._all_have_surplus:
                self.notes.append("Its rows have more fields than it has headings. They were matched from the left.")
        # Spreadsheets leave off empty last fields for whole runs of rows.
        is_short = rows[_IS_SHORT]
        is_slipped = is_short & ~is_short.shift(1, fill_value=False) & ~is_short.shift(-1, fill_value=False)
        is_slipped |= is_short & (self._separator == SPACES)
        self.misshapen_rows += rows[ROW].filter(is_slipped | (has_surplus & (not self._all_have_surplus))).to_list()

    def _check_end(self, block: str, first_row: int, separator: str) -> None:
        """The last row was cut short if it lacks fields or digits that all those before it have."""
        filled = block.rstrip("\n ")
        row, is_ended = first_row + filled.count("\n"), "\n" in block[len(filled) :]
        lines = (self._tail + filled).rsplit("\n", MOST_NUMBERS)[-MOST_NUMBERS:]
        *before, last = [list(map(str.strip, fields_of(line, separator))) for line in lines]
        if not (before := [fields for fields in before if any(fields)]) or not last:
            return
        at = len(last) - 1
        is_cut = len(last) < min(map(len, before[-5:])) and (not is_ended or at <= self._layout.last_needed)
        if any(column.position == at and COLUMNS[column.quantity].dimension for column in self._layout.columns):
            earlier = [fields[at] for fields in before if at < len(fields)]
            *tails, tail = (re.sub(r"^[-+]?\d+", "", text) for text in (*earlier, last[at]))
            is_judged = not is_ended and len(earlier) >= FEWEST_NUMBERS and last[at] not in ("", *earlier)
            is_cut |= bool(re.fullmatch(r"[.,]|([.,]\d+)?[eE][-+]?", tail)) and tail not in tails
            is_cut |= is_judged and len(set(map(len, tails))) == 1 and len(tail) < len(tails[0])
            is_cut |= is_judged and not any(tails) and any(text.startswith(last[at]) for text in earlier)
            if is_judged and not is_cut and len(last[at]) < len(earlier[-1]):
                self.notes.append(f"Row {row}, the last, has no line end, so its '{last[at]}' may be cut short.")
        self.misshapen_rows += [row] * is_cut


def fields_of(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return re.sub(r"(?<=\S) (?=[(\[]|/\S)", "", line.lstrip("#%~ ")).split()
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _has_regular_quotes(block: str, separator: str) -> bool:
    """Whether quotation marks only enclose whole fields, each on one line."""
    mark = f"\\x{ord(separator):02x}"
    field = f'(?:"(?:[^"\\n]|"")*"|[^"\\n{mark}]*)'
    return bool(pl.Series([block]).str.contains(f"^{field}(?:[\\n{mark}]{field})*$").item())


def _with_tabs(block: str, layout: Layout) -> str:
    if "date" not in map(str.casefold, layout.headings) and layout.headings[0] != "column 1":
        block = re.sub(r"(?<=\d)([./-]\d{2,4}) (?=\d\d?:\d\d)", r"\1T", block)
    return "\n".join("\t".join(line.split()) for line in block.split("\n"))
