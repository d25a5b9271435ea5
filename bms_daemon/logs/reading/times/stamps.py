"""Times written with colons or dots, and dates."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.log import Floats
from bms_daemon.logs.options import DateOrder
from bms_daemon.logs.reading.columns.layout import Column
from bms_daemon.logs.reading.columns.units import HOURS_MINUTES, MINUTES_SECONDS
from bms_daemon.logs.reading.columns.vocabulary import TIME_OF_DAY_RANK
from bms_daemon.logs.reading.values.numbers import UNREADABLE

DAY_S = 86400.0
LOOKS_LIKE_STAMP = (
    r"\d:\d|\d[/-]\d+[/-]\d|\d\.\d\d?\.\d|\d[-/ .]+[A-Za-z]{3}.*\d|^\W*[A-Za-z]{3}.*\d{4}|\d年|\d{8}[T_ -]\d{6}"
    r"|\d_\d\d_\d"
)

_STAMP = (
    r"^(?<date>.*?)[\sT_,]*(?<first>[0-9]+):(?<second>[0-9]{1,2})(?::(?<third>[0-9]{1,2}))?"
    r"(?:[.,](?<fraction>[0-9]+(?:[Ee]-[0-9]+)?)|:(?<milli>[0-9]{3}))?\s*(?:(?<half>[AaPp])\.?[Mm]\.?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:(?<east>[+-])(?<zone_h>[0-9]{2}):?(?<zone_min>[0-9]{2})?)?$"
)
_DOTTED_TIME = r"(?<h>[0-9]+)\.(?<min>[0-5][0-9])\.(?<s>[0-5][0-9])(?<rest>(?:[.,][0-9]+)?(?:\s*[A-Za-z+-].*)?)$"
_DOTTED_MINUTE = r"(?<date>[0-9][./-][0-9]{1,2}[./-][0-9]{2,4}[\sT_,]+)(?<h>[0-9]{1,2})\.(?<min>[0-5][0-9])$"
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T])[0-9:]{8}(\.[0-9]{1,9})?")
_COMPACT = r"^(?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])[0-3][0-9][0-2][0-9][0-5][0-9][0-5][0-9](?:\.[0-9]+)?$"
_DATE_LAST = r"^([0-9]{1,2}:[0-9:.,]+(?: ?[AaPp][Mm])?)[\s,]+([0-9]{1,4}[./-][0-9A-Za-z]{1,3}[./-][0-9]{1,4})$"
_DASHED_TIME = r"^([0-9]{1,4}[._-][0-9]{1,2}[._-][0-9]{1,4})[\sT_-]+([0-9]{2})[_h-]([0-9]{2})[_m-]([0-9]{2})s?"
_YEAR_LAST = r"([0-9]{2}:[0-9]{2}:[0-9]{2}) (?:[A-Z]{3,4} )?([0-9]{4})$"  # Fri Mar 14 09:00:00 2025
_DOTTED_DATE = re.compile(r"\b[0-9]{1,2}\. ?[0-9]{1,2}\. ?[0-9]")
_MONTHS = ("jan", "feb|fév", "mar|mär|mrz", "apr|avr", "may|mai", "jun|juin", "jul|juil", "aug|aoû", "sep", "oct|okt")
_MONTH_PATTERNS = [re.compile(names) for names in (*_MONTHS, "nov", "dec|dez|déc")]
_EXCEL_DAY_ZERO = date(1899, 12, 31)
_FIELD = 10_000  # a date is held as its three fields, in the file's order, as digits of this base


@dataclass(frozen=True)
class Stamps:
    seconds: Floats  # since midnight, or since the start where there is no date
    dates: Floats  # NaN where there is none
    has_two_fields: bool  # 12:30 may be minutes and seconds, or hours and minutes
    has_dotted_dates: bool  # by custom, these have the day first


def is_compact_stamp(fields: pl.Series) -> bool:
    """20250314093015 would also pass for a number of seconds."""
    texts = (part.drop_nulls().cast(pl.String).str.strip_chars() for part in (fields.head(100), fields))
    return all(len(part) and part.str.contains(_COMPACT).all() for part in texts)


def read_stamps(texts: pl.Series, column: Column) -> Stamps:
    texts = texts.cast(pl.String).str.strip_chars()
    if stamps := _read_iso(texts):
        return stamps
    texts = _with_colons(texts, column)
    fields = texts.str.extract_groups(_STAMP).struct.unnest()
    fields = fields.with_columns(date=pl.coalesce("date", texts), has_time=pl.col("first").is_not_null())
    spellings = fields["date"].unique().drop_nulls()
    meanings = np.array([_read_date(text) for text in spellings], dtype=np.float64).reshape(-1, 2)
    dates, days = (fields["date"].replace_strict(spellings, part, return_dtype=pl.Float64) for part in meanings.T)

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Float64, strict=False).fill_null(0.0)

    is_short = pl.col("has_time") & pl.col("third").is_null()
    is_time_of_day = (pl.col("date") != "") | pl.col("half").is_not_null() | (column.unit == HOURS_MINUTES)
    is_time_of_day |= pl.lit(column.quantity == "clock" and column.unit != MINUTES_SECONDS)
    is_minutes = is_short & (~is_time_of_day | pl.col("fraction").is_not_null())
    hours = pl.coalesce(number("first") % 12 + 12 * pl.col("half").is_in(["P", "p"]), number("first"))
    short_s, long_s = 60 * number("first") + number("second"), 3600 * hours + 60 * number("second") + number("third")
    whole_s = pl.when(is_minutes).then(short_s).otherwise(long_s)
    zone_s = (3600 * number("zone_h") + 60 * number("zone_min")) * pl.when(pl.col("east") == "-").then(-1).otherwise(1)
    whole_s += DAY_S * pl.lit(days) - zone_s
    # Joined as text, 1:02.1 is exactly the number that 62.1 is.
    fraction = pl.coalesce("fraction", "milli", pl.lit("0"))
    exact_s = pl.format("{}.{}", whole_s.cast(pl.Int64, strict=False), fraction).cast(pl.Float64, strict=False)
    summed_s = whole_s + pl.format("0.{}", fraction).cast(pl.Float64, strict=False)
    seconds = pl.when((whole_s >= 0) & ~fraction.str.contains("-")).then(exact_s).otherwise(summed_s)
    is_sound = (number("second") < 60) & (number("third") <= 60)
    read = fields.select(
        seconds=pl.when(is_sound).then(seconds).fill_nan(None).fill_null(UNREADABLE),
        has_two_fields=is_minutes & pl.col("fraction").is_null() & (column.unit != MINUTES_SECONDS),
    )
    is_dotted = any(map(_DOTTED_DATE.search, spellings))
    return Stamps(read["seconds"].to_numpy(), dates.to_numpy(), bool(read["has_two_fields"].any()), is_dotted)


def _read_iso(texts: pl.Series) -> Stamps | None:
    """The quick way, for a column of nothing but 2025-03-14 09:30:15.5."""
    if not (first := _ISO.fullmatch(texts[0])):
        return None
    moments = texts.str.to_datetime(f"%Y-%m-%d{first[1]}%H:%M:%S%.f", time_unit="ns", strict=False, cache=False)
    if moments.null_count():
        return None
    year, month, day = (
        part.to_numpy().astype(np.float64) for part in (moments.dt.year(), moments.dt.month(), moments.dt.day())
    )
    if year.min() <= 1900:  # a spreadsheet's duration
        return None
    seconds = moments.dt.time().to_physical().to_numpy() / 1e9
    return Stamps(seconds, (year * _FIELD + month) * _FIELD + day, has_two_fields=False, has_dotted_dates=False)


def _with_colons(texts: pl.Series, column: Column) -> pl.Series:
    """09.30.15 is a time after a date. Alone, it is one unless the heading allows a date and it seldom changes."""
    if re.search(_YEAR_LAST, texts[0]):
        texts = texts.str.replace(_YEAR_LAST, "${2} ${1}")
    if re.search(_DATE_LAST, texts[0]):
        texts = texts.str.replace(_DATE_LAST, "${2} ${1}")
    if texts.str.contains(":", literal=True).all():
        return texts
    texts = texts.str.replace(r"^([0-9]{8})[T_ -]?([0-9]{2})([0-9]{2})([0-9]{2})", "${1} ${2}:${3}:${4}")
    texts = texts.str.replace(_DASHED_TIME, "${1} ${2}:${3}:${4}")
    colons = "${h}:${min}:${s}${rest}"
    texts = texts.str.replace(r"(?<date>[0-9]\.?(?:[\sT_,-]+|\s?d\s*))" + _DOTTED_TIME, "${date}" + colons)
    texts = texts.str.replace(_DOTTED_MINUTE, "${date}${h}:${min}")
    may_be_date = column.quantity == "clock" and column.rank != TIME_OF_DAY_RANK
    if may_be_date and texts.n_unique() <= max(2, len(texts) / 20):
        return texts
    return texts.str.replace(f"^{_DOTTED_TIME}", colons)


def _read_date(text: str) -> tuple[float, float]:
    """Return the date's packed fields and the days that it adds to a duration, each NaN where there is none."""
    text = text.strip().casefold()
    if not text:
        return np.nan, 0
    if match := re.fullmatch(r"([0-9]{1,5}) ?(d|days?|[.:-]),?", text):
        return np.nan, int(match[1])
    fields = _date_fields(text)
    if fields is None:
        return np.nan, np.nan
    if fields[0] in (1899, 1900) and (day := _day(*fields)):  # how a spreadsheet shows a duration
        return np.nan, max((day - _EXCEL_DAY_ZERO).days, 0)
    return (fields[0] * _FIELD + fields[1]) * _FIELD + fields[2], 0


def _date_fields(text: str) -> tuple[int, int, int] | None:
    """Year, month and day where the spelling settles them, and otherwise the fields as they stand."""
    text = re.sub(r"^([0-9]{4})([0-9]{2})([0-9]{2})$", r"\1-\2-\3", text)
    digits = re.findall(r"[0-9]+", text)
    if any(len(field) > 4 for field in digits):
        return None
    numbers, words = list(map(int, digits)), re.findall(r"[a-zäéû]{3,}", text)
    months = [month for word in words for month, names in enumerate(_MONTH_PATTERNS, 1) if names.match(word)]
    if len(numbers) == 2 and len(months) == 1:
        day, year = reversed(numbers) if len(digits[0]) == 4 else numbers
        return _full_year(year), months[0], day
    if len(numbers) != 3 or words or re.search("[上下]午|午[前後]|오[전후]", text):
        return None
    if "." in text and numbers[2] in (1899, 1900):
        numbers.reverse()
    return numbers[0], numbers[1], numbers[2]


def _full_year(year: int) -> int:
    return year + 2000 if year < 100 else year


def _day(year: int, month: int, day: int) -> date | None:
    try:
        return date(_full_year(year), month, day)
    except ValueError:
        return None


def days_of(
    dates: Floats, seconds: Floats, column: Column, given: DateOrder | None, is_dotted: bool, notes: list[str]
) -> Floats:
    """Days since the first date, in the one order of day, month and year that makes sense of all the dates."""
    packed, rows = np.unique(dates, return_inverse=True)
    fields = [(int(code) // _FIELD**2, int(code) // _FIELD % _FIELD, int(code) % _FIELD) for code in packed]
    readings: dict[tuple[int, ...], DateOrder] = {}
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd") if is_dotted else ("ymd", "dmy", "mdy")
    for order in (given,) if given else orders:
        ordinals = [day.toordinal() for three in fields if (day := _day_in_order(three, order))]
        if len(ordinals) == len(fields):
            readings.setdefault(tuple(ordinal - ordinals[rows[0]] for ordinal in ordinals), order)
    if not readings:
        cure = (
            f"Give another {option('date_order')}."
            if given
            else f"Mend them, or give another column with {option('columns', {'time': 'HEADING'})}."
        )
        raise InputError(f"the dates in the column {column} are not all real dates in one order. {cure}")
    if len(readings) > 1:
        # A wrong order turns a midnight into a leap of a month or a year.
        leaps_s = {days: np.abs(np.diff(DAY_S * np.array(days)[rows] + seconds)).max() for days in readings}
        customary = next((days for days, order in readings.items() if is_dotted and order == "dmy"), None)
        readings = {days: order for days, order in readings.items() if leaps_s[days] < 7 * DAY_S}
        if customary and (customary in readings or not readings):
            return np.array(customary, dtype=np.float64)[rows]
        if len(readings) != 1:
            raise InputError(
                f"the dates in the column {column} may have the day or the month first. "
                f"Give {option('date_order', 'dmy', 'mdy', 'ymd')}."
            )
        notes.append(f"Dates were read as {next(iter(readings.values()))}, the one order in which time runs on.")
    return np.array(next(iter(readings)), dtype=np.float64)[rows]


def _day_in_order(fields: tuple[int, int, int], order: DateOrder) -> date | None:
    order = "ymd" if fields[0] > 999 else order
    return _day(*(fields[order.index(letter)] for letter in "ymd"))
