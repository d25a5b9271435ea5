"""Where a table's data begin, and which of its columns are read."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.reading.columns.headings import tidy
from bms_daemon.logs.reading.columns.units import Unit, symbols
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS, Quantity

Rows = Sequence[Sequence[str]]

TIMES: tuple[Quantity, ...] = ("time", "step_time", "clock")
COUNTERS: tuple[Quantity, ...] = ("discharge_capacity", "charge_capacity")
OWN_FIELDS = ("step_ah", "step_wh", "polls", "step")
NAMES_SHOWN = 12


@dataclass(frozen=True)
class Column:
    position: int
    heading: str
    quantity: Quantity
    rank: int
    unit: Unit | None
    cell: int = 0
    unknown_unit: str = ""
    unit_is_given: bool = False  # by the user, and so beyond doubt
    is_guess: bool = False  # from its first rows, so that the rest must bear it out

    @property
    def key(self) -> str:
        return str(self.position)

    def __str__(self) -> str:
        return f"'{self.heading}'"

    def check_unit(self) -> None:
        """Call this before using the column's numbers: one that goes unused may have any unit."""
        if self.unknown_unit:
            dimension = COLUMNS[self.quantity].dimension
            raise InputError(
                f"'{self.unknown_unit}' in the heading {self} is no unit of {dimension}. Give "
                f"{option('units', {self.quantity: 'UNIT'})} ({symbols(dimension)}), "
                f"or {option('columns', {self.quantity: 'HEADING'})} for another column."
            )


@dataclass(frozen=True)
class Layout:
    headings: tuple[str, ...]
    first_data_row: int  # counted from 0
    columns: tuple[Column, ...]  # for each quantity, the best first
    cycler: str | None
    indent: tuple[int, ...] = ()  # in a nested table, positions that only the rows of cycles and steps fill
    step_state_position: int | None = None  # where the row of a step has its state
    rows_above: dict[int, bool] = field(default_factory=dict)  # those that are not empty, and if like a sample
    labels: dict[str, int] = field(default_factory=dict)  # positions by the names of `Log.labels`, if asked for
    trip_and_seq: tuple[int, ...] = ()  # positions, in a daemon's export
    own: dict[str, int] = field(default_factory=dict)  # likewise, of those of `OWN_FIELDS` that it has
    is_held: bool = False  # each row's current flowed throughout the interval before it
    unread: tuple[str, ...] = ()  # the headings of readings that no column stands for

    def of(self, quantity: Quantity) -> list[Column]:
        return [column for column in self.columns if column.quantity == quantity]

    @property
    def positions(self) -> list[int]:
        """Those that a reader must deliver. The first tells a footer from a sample."""
        step_state = [] if self.step_state_position is None else [self.step_state_position]
        others = (*self.indent, *step_state, *self.labels.values(), *self.trip_and_seq, *self.own.values())
        return sorted({0, *(column.position for column in self.columns), *others})

    @property
    def last_needed(self) -> int:
        """The position that a whole row reaches. Labels and counters beyond it may be left off."""
        needed = (c for c in self.columns if not c.is_guess and c.quantity not in ("id", "capacity", *COUNTERS))
        return max(column.position for column in (self.lead, *needed))

    @property
    def lead(self) -> Column:
        """The column that every sample fills: the current, or what stands in for it."""
        counters = self.of("discharge_capacity") if self.cycler else []  # a cycler's are read only to stand in
        return (
            self.of("current") or self.of("dq") or counters or self.of("voltage") or self.of("cell") or self.columns
        )[0]

    @property
    def is_plain(self) -> bool:
        """Other programs also write Current_A, with a sign of their own."""
        return self.has_own_names and self.lead.heading == "current_a"

    @property
    def has_own_names(self) -> bool:
        names = {column.heading.casefold() for column in self.columns}
        return self.lead.heading.casefold() == "current_a" and ("time_s" in names or not self.cycler)


def listed(headings: Sequence[str]) -> str:
    named = [f"'{tidy(heading)}'" for heading in headings if heading.strip()]
    return ", ".join(named[:NAMES_SHOWN]) + (" and more" if len(named) > NAMES_SHOWN else "")
