"""What a user can say about a log where the file itself leaves doubt. This module imports nothing heavy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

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


@dataclass(frozen=True)
class PowerAsCurrent(ReadOptions):
    """For a profile in watts: its column of power is read as a current would be."""

    overrules_current: bool = False  # else a file that has both is refused
