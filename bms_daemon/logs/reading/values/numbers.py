"""Numbers as people and locales write them."""

import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.options import DecimalMark
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.columns.units import MILLIVOLT, find_unit
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS

UNREADABLE = float("inf")  # stands for text that is no number, where NaN stands for a blank

_BLANK = r"(?i)^(|-+|nan|-nan|n/?a|#n/a|null|none)$"
_EITHER_MARK = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 and 1.234 are each two different numbers
_SPELLINGS: dict[DecimalMark, str] = {
    "point": r"^[-+]?([1-9]\d{0,2}(,\d{3})+|\d*)(\.\d*)?([eE][-+]?\d+)?$",
    "comma": r"^[-+]?([1-9]\d{0,2}(\.\d{3})+|\d*)(,\d*)?([eE][-+]?\d+)?$",
}
_WITH_UNIT = r"^(?<number>.*\d[.,]?)\s*(?<unit>[^\d.,]*)$"


def is_blank(texts: pl.Series) -> pl.Series:
    return texts.str.strip_chars().str.contains(_BLANK).fill_null(True)


class NumberReader:
    """Reads a table's columns into our units. It remembers each column's decimal mark from chunk to chunk."""

    def __init__(self, given_mark: DecimalMark | None, separator: str) -> None:
        self._given_mark, self._separator = given_mark, separator
        self._marks: dict[Column, DecimalMark] = {}

    def read(self, chunk: dict[Column, pl.Series]) -> dict[Column, pl.Series]:
        chunk = {column: self._with_points(values, column) for column, values in chunk.items()}
        plain = {column: _plain_floats(values) for column, values in chunk.items()}
        may_group_with_points = self._given_mark == "comma" or "comma" in self._marks.values()
        may_group_with_points |= any(
            floats is None and chunk[column].str.contains(r"\d,\d").any() for column, floats in plain.items()
        )
        parts = {
            column: _taken_apart(values)
            for column, values in chunk.items()
            if values.dtype == pl.String and (plain[column] is None or may_group_with_points)
        }
        for column, part in parts.items():
            if column not in self._marks and (mark := _evident_mark(part["number"])):
                self._marks[column] = mark
        numbers = {column: _converted(floats, column) for column, floats in plain.items() if floats is not None}
        for column, part in parts.items():
            floats = _floats(part["number"], self._mark(column, parts))
            numbers[column] = _in_our_units(floats, part["unit"], column).fill_null(
                is_blank(chunk[column]).replace_strict({True: float("nan"), False: UNREADABLE})
            )
        return numbers

    def _with_points(self, values: pl.Series, column: Column) -> pl.Series:
        """The quick way with decimal commas, once the column is known to have them."""
        if (self._given_mark or self._marks.get(column)) != "comma" or values.dtype != pl.String:
            return values
        floats = values.str.replace_many({",": ".", ".": "?"}).cast(pl.Float64, strict=False)
        return floats if floats.null_count() == values.null_count() else values

    def _mark(self, column: Column, parts: dict[Column, pl.DataFrame]) -> DecimalMark:
        if mark := self._given_mark or self._marks.get(column):
            return mark
        if len(evident := set(self._marks.values())) == 1:
            return evident.pop()
        texts = parts[column]["number"]
        doubtful = texts.filter(texts.str.contains(_EITHER_MARK) & texts.str.contains(",", literal=True))
        if doubtful.is_empty():
            return "point"
        # No cell has thousands of volts.
        volts = [part for other, part in parts.items() if other.quantity == "voltage" and other.unit != MILLIVOLT]
        if self._separator == ";" or any(part["number"].str.contains(",", literal=True).any() for part in volts):
            return "comma"
        raise InputError(
            f"'{doubtful[0]}' in the column {column} may have a decimal comma or a thousands comma. "
            f"Give {option('decimal', 'comma')} or {option('decimal', 'point')}."
        )


def _plain_floats(values: pl.Series) -> pl.Series | None:
    """The quick way, for a column that holds nothing but plain numbers and gaps."""
    floats = values.cast(pl.Float64, strict=False)
    if floats.null_count() > values.null_count():
        floats = values.str.strip_chars().cast(pl.Float64, strict=False)
    if floats.null_count() > values.null_count() and not is_blank(values.filter(floats.is_null())).all():
        return None
    return floats.fill_null(float("nan"))


def _converted(floats: pl.Series, column: Column) -> pl.Series:
    return floats if column.unit is None else pl.Series(column.unit.convert(floats.to_numpy()))


def _taken_apart(texts: pl.Series) -> pl.DataFrame:
    """The number in each text, with a leading sign and no spaces, and the unit that follows it."""
    tidied = (
        texts.str.normalize("NFKC")
        .str.strip_chars()
        .str.replace_all("[\u2212\u2013]", "-")
        .str.replace(r"^\((.*)\)$", "-$1")
        .str.replace(r"^([\d.,]+)-$", "-$1")
        .str.replace_all(r"(\d)[ '\u2019](\d{3})\b", "$1$2")
        .str.replace_all(r"(\d)[ '\u2019](\d{3})\b", "$1$2")  # every other group is left by the first pass
    )
    return tidied.str.extract_groups(_WITH_UNIT).struct.unnest()


def _evident_mark(texts: pl.Series) -> DecimalMark | None:
    telling = texts.filter(texts.str.contains("[.,]") & ~texts.str.contains(_EITHER_MARK))
    counts = {mark: telling.str.contains(spelling).sum() for mark, spelling in _SPELLINGS.items()}
    return max(counts, key=counts.__getitem__) if any(counts.values()) else None


def _floats(texts: pl.Series, mark: DecimalMark) -> pl.Series:
    """A number that can be read under one mark only is read so, whatever the column's mark."""
    text = pl.first()
    readings = {
        "point": pl.when(text.str.contains(_SPELLINGS["point"])).then(text.str.replace_all(",", "", literal=True)),
        "comma": pl.when(text.str.contains(_SPELLINGS["comma"])).then(text.str.replace_many({".": "", ",": "."})),
    }
    either = pl.coalesce(readings.pop(mark), *readings.values())
    return texts.to_frame().select(either.cast(pl.Float64, strict=False)).to_series()


def _in_our_units(floats: pl.Series, unit_texts: pl.Series, column: Column) -> pl.Series:
    """A unit beside a number overrules the column's. Null where what follows the number is no unit."""
    dimension = COLUMNS[column.quantity].dimension
    result = (
        _converted(floats.fill_null(float("nan")), column).fill_nan(None).scatter((unit_texts != "").arg_true(), None)
    )
    for text in unit_texts.filter(unit_texts != "").unique(maintain_order=True).head(16):
        if unit := find_unit(dimension, text):
            rows = ((unit_texts == text) & floats.is_not_null()).arg_true()
            result = result.scatter(rows, unit.convert(floats.gather(rows).to_numpy()))
    return result
