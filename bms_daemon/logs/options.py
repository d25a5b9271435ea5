"""What a user can say about a log where the file itself leaves doubt. This module imports nothing heavy."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict, get_args

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option

CurrentSign = Literal["discharge-positive", "charge-positive"]
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class ReadOptions:
    """Each is worked out from the file unless given."""

    current_sign: CurrentSign | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # quantity, such as "current", to the file's heading
    units: Mapping[str, str] = field(default_factory=dict)  # quantity to the file's unit, such as "mA"
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    id: str | None = None  # of the cell or test to read, in a table of several
    heading_row: int | Literal["none"] | None = None  # counted from 1

    def __post_init__(self) -> None:
        for name, kind in (("current_sign", CurrentSign), ("date_order", DateOrder), ("decimal", DecimalMark)):
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                raise InputError(f"{option(name, value)}: unknown value. Give {option(name, *get_args(kind))}.")
        for name, example in (("columns", "HEADING"), ("units", "mA")):
            if not isinstance(entries := getattr(self, name) or {}, Mapping):
                raise InputError(f"{option(name)} takes a dict. Give one such as {option(name, {'current': example})}.")
            # A column, like a cell, is often known by a number.
            object.__setattr__(self, name, {str(key): str(value) for key, value in entries.items()})
        if self.id is not None:
            object.__setattr__(self, "id", str(self.id))
        if self.heading_row is not None:
            if not re.fullmatch("none|[1-9][0-9]{0,8}", row := str(self.heading_row).casefold()):
                raise InputError(f"{option('heading_row', self.heading_row)}: give a row's number from 1, or none.")
            object.__setattr__(self, "heading_row", row if row == "none" else int(row))

    def with_keywords(self, keywords: Mapping[str, Any]) -> "ReadOptions":
        if unknown := keywords.keys() - vars(self).keys():
            known = ", ".join(vars(self))
            raise InputError(f"{option(min(unknown))}: unknown argument. Those for reading a log are {known}.")
        return replace(self, **keywords)


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions`, for each function that may read a log."""

    current_sign: CurrentSign | None
    columns: Mapping[str, str | int]
    units: Mapping[str, str]
    date_order: DateOrder | None
    decimal: DecimalMark | None
    encoding: str | None
    sheet: str | None
    skip_bad_rows: bool
    id: str | int | None
    heading_row: int | Literal["none"] | None


class PowerAsCurrent(ReadOptions):
    """For a profile in watts: its column of power is read as a current would be."""
