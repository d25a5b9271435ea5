"""Text that is no table of samples as it stands: JSON, and a long table with a row for each reading."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import polars as pl

from bms_daemon.core.errors import InputError
from bms_daemon.logs.reading.columns.choosing import MOST_ALIKE
from bms_daemon.logs.reading.columns.heading_row import Candidate
from bms_daemon.logs.reading.columns.headings import tidy
from bms_daemon.logs.reading.columns.layout import listed
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.files.binary import frame_table
from bms_daemon.logs.reading.files.table import Table
from bms_daemon.logs.reading.limits import MAX_COLUMNS, check_size


def is_json(first_lines: Sequence[str]) -> bool:
    """Not if a line of JSON merely stands above a table."""
    lines = list(filter(str.strip, first_lines))
    if not re.search(r'(?m)^(\{\s*"|\[\s*[{\[])', "\n".join(lines[:5])):
        return False
    return 2 * sum(
        bool(re.match(r'\s*([]{}[]|"[^"]*":|(-?[\d.eE+-]+|"[^"]*"|null),?$)', line)) for line in lines
    ) > len(lines)


def json_table(text: str, request: ColumnRequest) -> Table:
    """A record on each line, a list of records, or a list for each column. An object may enclose the lists."""
    records = _parsed(text) or [_parsed(line.rstrip(", ")) for line in text.rstrip().split("\n")]
    lists = {path: value for path, value in _leaves(records) if isinstance(value, list) and value}
    if isinstance(records, dict):
        records = max(lists.values(), key=lambda each: (len(each), isinstance(each[0], dict | list)), default=[records])
    fields = {path: list(map(_text, values)) for path, values in lists.items() if len(values) == len(records)}
    if not (is_by_column := not any(isinstance(record, dict | list) for record in records)):
        fields = {}
    for at, record in enumerate(records):
        names = map(str, lists.get(("columns",)) or count(1))
        for path, value in _leaves(dict(zip(names, record, strict=False)) if isinstance(record, list) else record):
            if path not in fields:
                _check_size(len(records), len(fields) + 1)
                fields[path] = [None] * len(records)
            fields[path][at] = _text(value)
    if not fields:
        raise InputError("is JSON that is damaged or holds no records. Export it again, or as CSV.")
    _check_size(len(records), len(fields))
    ends = Counter(path[-1] for path in fields)
    named = {".".join(path) if ends[path[-1]] > 1 else path[-1]: values for path, values in fields.items()}
    table = frame_table(pl.LazyFrame(named, dict.fromkeys(named, pl.String)), request)
    others = [
        ".".join(path) for path, each in lists.items() if each is not records and not (is_by_column and path in fields)
    ]
    return replace(table, notes=[f"Read its longest list, and left out {listed(others)}."] * bool(others))


def _parsed(text: str) -> Any:
    def as_list_if_numbered(entries: dict[str, Any]) -> object:
        """That is how pandas writes a column."""
        return list(entries.values()) if "0" in entries and all(map(str.isdecimal, entries)) else entries

    text = re.sub(r"\\u[dD][89a-fA-F]", r"\\uff", text)  # half of a surrogate pair is no character
    try:
        parsed = json.loads(text, parse_float=str, parse_int=str, object_hook=as_list_if_numbered)
    except (ValueError, RecursionError):
        return None
    return parsed if isinstance(parsed, dict | list) else None


def _text(value: object) -> str | None:
    return None if value is None else "a list" if isinstance(value, dict | list) else str(value)


def _leaves(record: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in record.items() if isinstance(record, dict) and len(path) < 8 else ():
        yield from _leaves(value, (*path, str(name))) if isinstance(value, dict) else [((*path, str(name)), value)]


def long_table(text: str, separator: str, candidate: Candidate, positions: list[int], request: ColumnRequest) -> Table:
    """Give each name a column and each moment a row, in which a reading holds until its next."""
    try:
        frame = pl.read_csv(text.split("\n", candidate.index)[-1].encode(), separator=separator, infer_schema=False)
    except pl.exceptions.PolarsError:
        raise InputError("has a row for each reading, and some rows have too many fields. Mend them.") from None
    name, value, time = (frame.columns[at] for at in positions)
    readings = frame.drop_nulls([name, value]).filter(pl.col(time).str.contains(r"^\s*\d"))
    left_out = len(frame.filter(pl.any_horizontal(pl.all().is_not_null()))) - len(readings)
    left_out += sum(any(map(str.strip, row)) for row in candidate.rows[: candidate.index])
    if readings.is_empty():
        raise InputError("has no row with a name, a value and a time. Export it again.")
    # A tag such as a host's name tells two series apart, and a unit belongs in the heading.
    tags = [tag for tag in readings.drop(name, value, time) if tag.n_unique() <= MOST_ALIKE]
    parts = [tag.name for tag in tags if readings.n_unique([name, tag.name]) > readings[name].n_unique()]
    units = [pl.format("({})", tag) for tag in tags if tag.name.casefold().startswith("unit")]
    readings = readings.select(pl.concat_str(name, *parts, *units, separator=" ", ignore_nulls=True), value, time)
    _check_size(readings[time].n_unique(), readings[name].n_unique())
    readings = readings.with_columns(pl.col(name).replace(time, f"{time} reading"))
    wide = readings.pivot(name, index=time, values=value, aggregate_function="last")
    values = pl.exclude(time).forward_fill().str.strip_chars().replace(["unavailable", "unknown"], "")
    if is_held := "changed" in time.casefold():  # a state holds from its time on, but a row's current up to its time
        values = values.shift().fill_null(values)
    wide = wide.sort(pl.col(time).cast(pl.Float64, strict=False), time).with_columns(values)
    note = f"Its readings were set side by side, each holding until its next. Rows are counted by '{tidy(time)}'."
    note += f" Left out {left_out:,} row(s) with no reading." * bool(left_out)
    request = replace(request, options=replace(request.options, heading_row=None))
    table = frame_table(wide.lazy(), request)
    return replace(table, layout=replace(table.layout, is_held=is_held), notes=[note])


def _check_size(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} names. Export fewer.")
    check_size(rows, columns)
