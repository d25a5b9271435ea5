"""Temperatures that a workbook keeps on sheets of their own, matched to the log's rows."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from bms_daemon.logs.reading.columns.contents import survey
from bms_daemon.logs.reading.columns.headings import recognise, tidy
from bms_daemon.logs.reading.columns.layout import Rows
from bms_daemon.logs.reading.columns.vocabulary import DATE_AND_TIME_RANK, RECORD_NUMBER

HEADING_ROWS = 20
FEWEST_READINGS = 10
SAME_TIME_S = 2.0
_ROW = "row on the sheet"


class Key(NamedTuple):
    """A column that the log and the sheet both have."""

    ours: int  # its position in the log
    theirs: int
    our_heading: str
    their_heading: str

    @property
    def is_time(self) -> bool:
        return not re.fullmatch(RECORD_NUMBER, self.their_heading)


@dataclass(frozen=True)
class ProbeSheet:
    index: int  # of the row of headings
    headings: tuple[str, ...]
    probes: tuple[int, ...]  # the positions of those that are recognised


def find_probe_sheets(sheets: Mapping[str, Rows]) -> dict[str, ProbeSheet]:
    """Those with a temperature's heading above a column of numbers."""
    found = {}
    for name, rows in sheets.items():
        for index, row in enumerate(rows[:HEADING_ROWS]):
            headings = tuple(map(tidy, row))
            filled = [at for at in range(len(row)) if _starts_numbers([below[at] for below in rows[index + 1 :][:3]])]
            probes = tuple(at for at in filled if _quantity(headings[at]) == "temperature")
            if probes:
                found[name] = ProbeSheet(index, headings, probes)
                break
    return found


def has_readings(rows: Rows) -> bool:
    contents = survey(rows, max(map(len, rows), default=0))
    return any(content.is_reading and len(content.fields) >= FEWEST_READINGS for content in contents)


def shared_columns(log_headings: Sequence[str], sheet: ProbeSheet) -> list[Key]:
    """The record number, and then the times, that both have."""
    keys = [
        Key(ours, theirs, tidy(our_heading), their_heading)
        for theirs, their_heading in enumerate(sheet.headings)
        if re.fullmatch(RECORD_NUMBER, their_heading) or _quantity(their_heading) in ("clock", "time")
        for ours, our_heading in enumerate(log_headings)
        if tidy(our_heading).casefold() == their_heading.casefold() or _are_alike(tidy(our_heading), their_heading)
    ]
    return sorted(keys, key=lambda key: (key.is_time, _quantity(key.their_heading) != "clock"))


def match_rows(log: pl.DataFrame, sheet: pl.DataFrame, keys: Sequence[Key]) -> tuple[Key, pl.Series] | None:
    """For each of the log's rows, the sheet's or null. Record numbers count only if the times beside them agree."""
    pairs = {
        k: (_values(log[str(k.ours)], k.our_heading), _values(sheet[str(k.theirs)], k.their_heading)) for k in keys
    }
    times = [pair for key, pair in pairs.items() if key.is_time and pair[0].dtype == pair[1].dtype]
    for key, (ours, theirs) in pairs.items():
        if ours.dtype != theirs.dtype:
            continue
        rows = _nearest(ours, theirs) if key.is_time and ours.dtype == pl.Float64 else _equal(ours, theirs)
        matched = rows.count()
        if key.is_time:
            is_sound = matched > 0
        elif times:
            is_sound = any(2 * _count_agreeing(own, other.gather(rows)) > matched for own, other in times)
        else:
            is_sound = 2 * matched > len(rows)  # a slower logger numbers its own rows
        if is_sound:
            return key, rows
    return None


def _are_alike(*headings: str) -> bool:
    """Both are record numbers, or dates with their time, or times with a unit."""
    meanings = [*map(recognise, headings)]
    return (
        all(re.fullmatch(RECORD_NUMBER, heading) for heading in headings)
        or all(meaning and meaning.quantity == "clock" and meaning.rank == DATE_AND_TIME_RANK for meaning in meanings)
        or all(meaning and meaning.quantity == "time" and meaning.unit for meaning in meanings)
    )


def _values(fields: pl.Series, heading: str) -> pl.Series:
    """Numbers, in seconds if the heading has a unit or they are dates, whether held as text or not; or else text."""
    texts = fields.cast(pl.String).str.strip_chars()
    numbers = texts.cast(pl.Float64, strict=False)
    if 2 * numbers.count() > texts.count():
        unit = meaning.unit if (meaning := recognise(heading)) else None
        return numbers * unit.convert(1.0) if unit else numbers
    dates = texts.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", strict=False)
    return dates.dt.epoch("ms") / 1e3 if 2 * dates.count() > texts.count() else texts


def _equal(ours: pl.Series, theirs: pl.Series) -> pl.Series:
    rows = theirs.to_frame("key").with_row_index(_ROW).unique("key", keep="first")
    return ours.to_frame("key").join(rows, "key", "left", maintain_order="left")[_ROW]


def _nearest(ours_s: pl.Series, theirs_s: pl.Series) -> pl.Series:
    """No further off than the sheet's own interval. A time that starts again, as a step's does, matches nothing."""
    rows = theirs_s.to_frame("key").with_row_index(_ROW).drop_nulls().sort("key")
    intervals_s = rows["key"].unique(maintain_order=True).diff().drop_nulls().to_numpy()
    if not len(intervals_s) or not ours_s.drop_nulls().is_sorted():
        return pl.repeat(None, len(ours_s), dtype=pl.UInt32, eager=True)
    ours = ours_s.fill_null(strategy="forward").fill_null(strategy="backward").to_frame("key")
    return ours.join_asof(rows, on="key", strategy="nearest", tolerance=float(np.median(intervals_s)))[_ROW]


def _count_agreeing(ours: pl.Series, theirs: pl.Series) -> float:
    return float(((ours - theirs).abs() <= SAME_TIME_S if ours.dtype == pl.Float64 else ours == theirs).sum())


def _starts_numbers(fields: Sequence[str]) -> bool:
    return len(fields) > 1 and all(re.match(r"\s*[-+]?\d", text) for text in fields[:2])


def _quantity(heading: str) -> str | None:
    return meaning.quantity if (meaning := recognise(heading)) else None
