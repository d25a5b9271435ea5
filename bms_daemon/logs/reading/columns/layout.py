"""Where a table's headings are, and which of its columns to read."""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from bms_daemon.core.bounds import MAX_CELLS
from bms_daemon.core.errors import InputError
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.contents import (
    Content,
    guess_clock,
    guess_others,
    is_worth_naming,
    survey,
    twin_of,
)
from bms_daemon.logs.reading.columns.headings import Meaning, cycler_of, recognise, tidy, with_unit
from bms_daemon.logs.reading.columns.labels import label_positions, outer_label_positions, trip_positions
from bms_daemon.logs.reading.columns.units import Unit, find_unit, symbols
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS, OPEN_CIRCUIT_HEADINGS, TIME_OF_DAY_RANK, Quantity
from bms_daemon.logs.reading.limits import MAX_COLUMNS

Rows = Sequence[Sequence[str]]

TIMES: tuple[Quantity, ...] = ("time", "step_time", "clock")
COUNTERS: tuple[Quantity, ...] = ("discharge_capacity", "charge_capacity")
MOST_PROBES = 16
HEADINGS_SHOWN = 12
_OUTER_HEADING = re.compile(r"(?i)(cycle|step)[ _]?(index|id|number)?|(循环|工步)序?号")
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d")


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
                f"'{self.unknown_unit}' in the heading {self} is no unit of {dimension}. Give --unit "
                f"{self.quantity}=UNIT ({symbols(dimension)}), or --column {self.quantity}=HEADING for another column."
            )


@dataclass(frozen=True)
class Layout:
    headings: tuple[str, ...]
    first_data_row: int  # counted from 0
    columns: tuple[Column, ...]  # for each quantity, the best first
    cycler: str | None
    indent: tuple[int, ...] = ()  # in a nested table, positions that only the rows of cycles and steps fill
    step_state_position: int | None = None  # where the row of a step has its state
    notes: tuple[str, ...] = ()
    labels: dict[str, int] = field(default_factory=dict)  # positions by the names of `Log.labels`, if asked for
    trip_and_seq: tuple[int, ...] = ()  # positions, in a daemon's export
    unread: tuple[str, ...] = ()  # the headings of readings that no column stands for

    def of(self, quantity: Quantity) -> list[Column]:
        return [column for column in self.columns if column.quantity == quantity]

    @property
    def positions(self) -> list[int]:
        """Those that a reader must deliver. The first tells a footer from a sample."""
        step_state = [] if self.step_state_position is None else [self.step_state_position]
        others = (*self.indent, *step_state, *self.labels.values(), *self.trip_and_seq)
        return sorted({0, *(column.position for column in self.columns), *others})

    @property
    def last_needed(self) -> int:
        """The position that a whole row reaches. Labels and counters beyond it may be left off."""
        needed = (c for c in self.columns if not c.is_guess and c.quantity not in ("id", *COUNTERS))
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


@dataclass(frozen=True)
class Request:
    """What the caller wants of a file."""

    options: ReadOptions
    needs_voltage: bool
    needs_labels: bool = False

    def __post_init__(self) -> None:
        for name in self.options.columns:
            _quantity_named(name, "--column")
        for name, text in self.options.units.items():
            dimension = COLUMNS[_quantity_named(name, "--unit")[0]].dimension
            if not dimension:
                raise InputError(f"--unit {name}={text}: {name} has no unit. Leave this out.")
            if not find_unit(dimension, text):
                raise InputError(f"--unit {name}={text}: unknown unit. Give one of {symbols(dimension)}.")


@dataclass(frozen=True)
class Candidate:
    """The row that is most like a row of headings, among the first rows of a table."""

    rows: Rows
    index: int
    quantities: frozenset[Quantity]
    missing: tuple[str, ...]

    @property
    def merit(self) -> tuple[int, int]:
        return -len(self.missing), len(self.quantities - {"id", "cycle", "counter_electrode", *COUNTERS})


def find_headings(rows: Rows, request: Request) -> Candidate:
    best = Candidate(rows, 0, frozenset(), _missing(frozenset(), (), request))
    for index, row in enumerate(rows):
        if sum(1 for text in row if text and not _NUMBER.match(text)) < 2:
            continue
        quantities = _quantities(rows, index, request.options)
        candidate = Candidate(rows, index, quantities, _missing(quantities, row, request))
        is_nested_in_best = index == best.index + 1 and candidate.merit == best.merit and bool(quantities)
        if candidate.merit > best.merit or is_nested_in_best:
            best = candidate
        is_complete = not best.missing and "current" in best.quantities and best.quantities & {"time", "clock"}
        if is_complete and index > best.index + 50:
            break
    return best


def _quantities(rows: Rows, index: int, options: ReadOptions) -> frozenset[Quantity]:
    meanings = list(_meanings(rows[index], (), options).values())
    if meanings and index + 1 < len(rows) and _is_units_row(below := rows[index + 1]):
        meanings += _meanings(rows[index], list(map(tidy, below)), options).values()  # s makes a time of Gamry's T
    return frozenset(meaning.quantity for meaning in meanings)


def lay_out(candidate: Candidate, request: Request) -> Layout:
    rows, index, options = candidate.rows, candidate.index, request.options
    headings = tuple(map(tidy, rows[index])) if rows else ()
    if len(headings) > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} columns. Export fewer.")
    if candidate.quantities:
        _check_named_columns(headings, options)
    if candidate.missing:
        raise _no_headings(candidate)
    below = [number for number in range(index + 1, len(rows)) if any(text.strip() for text in rows[number])][:2]
    has_units_row = bool(below) and _is_units_row(rows[below[0]])
    units = [*(map(tidy, rows[below[0]]) if has_units_row else ()), *[""] * len(headings)]
    if len(below) > has_units_row:
        units = _with_units_beside(units, headings, rows[below[has_units_row]])
    meanings = _meanings(headings, units, options)
    if missing := _missing(frozenset(meaning.quantity for meaning in meanings.values()), headings, request):
        raise _no_headings(replace(candidate, missing=missing))
    cycler = cycler_of(headings)
    unused: set[Quantity] = {"cycle", *(COUNTERS if cycler else ())}  # a cycler's custom settles the sign
    quantities = {meaning.quantity for meaning in meanings.values()}
    if "current" in quantities:
        unused.add("dq")
    elif "dq" not in quantities and _counters_give_current(quantities, headings, options):
        unused -= set(COUNTERS)
    wanted = [quantity for quantity in COLUMNS if quantity not in unused]
    columns = [column for quantity in wanted for column in _choose(quantity, meanings, headings, options)]
    _check_units_agree(columns, units)
    indent, step_state_position = _nesting(rows, index)
    first_data_row = below[0] + 1 if has_units_row else index + 1
    notes = () if indent else _earlier_table(rows, index, options)
    layout = Layout(headings, first_data_row, tuple(columns), cycler, indent, step_state_position, notes)
    layout = _with_contents(layout, survey(rows[first_data_row:], len(headings)), meanings, options)
    labels = {}
    if request.needs_labels:
        outer = outer_label_positions(_outer_headings(rows, index), indent)
        labels = {name: at for name, at in outer.items() if name not in options.columns}
        labels |= label_positions(headings, meanings)
    return replace(layout, labels=labels, trip_and_seq=trip_positions(headings))


def _with_contents(
    layout: Layout, contents: Sequence[Content], meanings: dict[int, Meaning], options: ReadOptions
) -> Layout:
    """Add the columns that only their content gives away, and list the readings that are left."""
    headings = layout.headings
    if layout.indent:  # the rows of cycles and steps have other things in these columns
        contents = [Content([]) if at in layout.indent else content for at, content in enumerate(contents)]
    if layout.of("boot"):
        return layout
    _check_one_cell_across(layout, contents, options)
    read = {column.position for column in layout.columns}
    unknown = [at for at in range(len(headings)) if at not in meanings and at not in layout.indent]
    guesses = dict(guess_others(headings, contents, unknown, is_cycler=bool(layout.cycler)))
    spare = [at for at, meaning in meanings.items() if at not in read and meaning.quantity in ("time", "clock")]
    known_clock = next((column.position for column in layout.of("clock")), None)
    if not layout.is_plain and (clock := guess_clock(contents, known_clock, [*spare, *unknown])) is not None:
        guesses[clock] = Meaning("clock", TIME_OF_DAY_RANK)
    guesses = {at: meaning for at, meaning in guesses.items() if meaning.quantity not in options.columns}
    guessed = [replace(_column(at, headings[at], meaning, options), is_guess=True) for at, meaning in guesses.items()]
    columns = sorted([*layout.columns, *guessed], key=lambda c: c.rank if c.quantity == "temperature" else 0)
    read |= {column.position for column in guessed if column.quantity != "id"}
    # A second column of a known quantity says the same again, unless it is another sensor's.
    said_again = {at for at, meaning in meanings.items() if meaning.quantity not in ("temperature", "cell")}
    left = (at for at in range(len(headings)) if at not in read and at not in said_again)
    unread = tuple(headings[at] for at in left if is_worth_naming(headings[at], contents[at]))
    return replace(layout, columns=tuple(columns), unread=unread)


def _check_one_cell_across(layout: Layout, contents: Sequence[Content], options: ReadOptions) -> None:
    if layout.is_plain or {"current", "voltage"} & set(options.columns):
        return
    firsts = [column.position for column in (*layout.of("current")[:1], *layout.of("voltage")[:1])]
    twins = [at for first in firsts if (at := twin_of(first, layout.headings, contents)) is not None]
    if len(twins) == 2:
        raise InputError(
            f"the columns {listed([layout.headings[at] for at in twins])} look like a second cell's. Choose with "
            + " or ".join(f"--column current={i + 1} --column voltage={v + 1}" for i, v in (firsts, twins))
            + "."
        )


def _earlier_table(rows: Rows, index: int, options: ReadOptions) -> tuple[str, ...]:
    """Gamry puts the open-circuit wait before a test in a table of its own."""
    for at in range(index - 3):
        is_words = not any(map(_NUMBER.match, rows[at]))
        if is_words and {"time", "voltage"} <= _quantities(rows, at, options) and any(map(_NUMBER.match, rows[at + 2])):
            return (f"The table at row {at + 1} was passed over for the fuller one at row {index + 1}.",)
    return ()


def _quantity_named(name: str, flag: str) -> tuple[Quantity, int]:
    if match := re.fullmatch(r"cell(\d{1,4})", name):
        return "cell", int(match[1])
    if name not in COLUMNS:
        raise InputError(f"{flag} {name}: unknown quantity. Give one of {', '.join(COLUMNS)}, or cell1, cell2...")
    return name, 0


def _position_named(name: str, headings: Sequence[str]) -> int | None:
    """A column is named by its heading, or by its number where two have the same heading."""
    wanted = tidy(name).casefold()
    position = next((at for at, heading in enumerate(headings) if tidy(heading).casefold() == wanted), None)
    if position is None and re.fullmatch(r"[1-9][0-9]{0,3}", wanted) and int(wanted) <= len(headings):
        return int(wanted) - 1
    return position


def _meanings(headings: Sequence[str], units: Sequence[str], options: ReadOptions) -> dict[int, Meaning]:
    pairs = list(zip_longest(headings[:MAX_COLUMNS], units[: len(headings)], fillvalue=""))
    named = {_quantity_named(name, "--column"): heading for name, heading in options.columns.items()}
    overruled = {quantity for quantity, _ in named}
    if any(named.get((quantity, 0), "none").casefold() != "none" for quantity in ("step_time", "clock")):
        overruled.add("time")
    recognised = ((position, recognise(*pair)) for position, pair in enumerate(pairs))
    meanings = {position: meaning for position, meaning in recognised if meaning and meaning.quantity not in overruled}
    for (quantity, cell), heading in named.items():
        if (position := _position_named(heading, headings)) is not None and position < len(pairs):
            meanings[position] = replace(with_unit(quantity, *pairs[position]), cell=cell)
    return meanings


def _missing(quantities: frozenset[Quantity], headings: Sequence[str], request: Request) -> tuple[str, ...]:
    has_voltage = bool(quantities & {"voltage", "cell"})
    found = {
        "time": bool(quantities.intersection(TIMES)),
        "current": bool(quantities & {"current", "dq"})
        or _counters_give_current(quantities, headings, request.options)
        or (has_voltage and _may_rest(headings, request)),
        "voltage": has_voltage or not request.needs_voltage,
    }
    return tuple(name for name, is_there in found.items() if not is_there)


def _counters_give_current(quantities: Set[Quantity], headings: Sequence[str], options: ReadOptions) -> bool:
    """EC-Lab writes its counters with every digit. Others round them, or keep them in a table of cycles."""
    return quantities >= set(COUNTERS) and "current" not in options.columns and cycler_of(headings) == "BioLogic"


def _may_rest(headings: Sequence[str], request: Request) -> bool:
    if request.options.columns.get("current", "").casefold() == "none":
        return True
    names = {text.strip().casefold() for text in headings}
    return any(name in names and cycler_of(headings) == cycler for cycler, name in OPEN_CIRCUIT_HEADINGS.items())


def _check_named_columns(headings: Sequence[str], options: ReadOptions) -> None:
    for name, heading in options.columns.items():
        if heading.casefold() != "none" and _position_named(heading, headings) is None:
            raise InputError(f"has no column '{heading}' for --column {name}. Its headings are {listed(headings)}.")


def listed(headings: Sequence[str]) -> str:
    named = [f"'{tidy(heading)}'" for heading in headings if heading.strip()]
    return ", ".join(named[:HEADINGS_SHOWN]) + (" and more" if len(named) > HEADINGS_SHOWN else "")


def _no_headings(candidate: Candidate) -> InputError:
    own_names = {"time": "time_s", "current": "current_a", "voltage": "voltage_v"}
    headings = ", ".join(own_names[name] for name in candidate.missing)
    cure = f"Write {headings} above the data, or give --column {candidate.missing[0]}=HEADING."
    if candidate.missing == ("current",):
        cure += " If the cell rests throughout, give --column current=none."
    if not any(text.strip() for row in candidate.rows for text in row):
        return InputError("is empty. Export it again.")
    if not candidate.quantities:
        return InputError(f"has no row of headings that can be recognised. {cure}")
    return InputError(
        f"row {candidate.index + 1}: no column for {' or '.join(candidate.missing)} "
        f"among {listed(candidate.rows[candidate.index])}. {cure}"
    )


def _is_units_row(row: Sequence[str]) -> bool:
    return not any(_NUMBER.match(text) and text.strip() != "1" for text in row) and any(
        find_unit(dimension, tidy(text)) for text in row for dimension in ("time", "current", "voltage")
    )


def _with_units_beside(units: Sequence[str], headings: Sequence[str], sample: Sequence[str]) -> list[str]:
    """Maccor follows each auxiliary column with one headed Units."""
    beside = {at - 1: tidy(text) for at, text in enumerate(sample[: len(headings)]) if headings[at].lower() == "units"}
    return [beside.get(position, unit) for position, unit in enumerate(units)]


def _choose(
    quantity: Quantity, meanings: dict[int, Meaning], headings: Sequence[str], options: ReadOptions
) -> list[Column]:
    def merit(position: int) -> tuple[bool, int, bool]:
        meaning = meanings[position]
        return bool(meaning.unknown_unit), meaning.rank, meaning.unit is None and quantity != "temperature"

    positions = sorted((at for at, meaning in meanings.items() if meaning.quantity == quantity), key=merit)
    if quantity == "temperature":
        positions = positions[:MOST_PROBES]
    elif quantity == "cell":
        positions = [at for at in positions if meanings[at].rank == meanings[positions[0]].rank]
        if len(positions) > MAX_CELLS:
            raise InputError(f"has more than the limit of {MAX_CELLS} cell voltages. Export fewer.")
    elif quantity in ("current", "voltage", "time"):  # equals are all read, to see that they agree
        positions = [at for at in positions if merit(at) == merit(positions[0])][:2]
    elif quantity not in ("state", "id"):
        positions = positions[:1]
    return [_column(at, headings[at], meanings[at], options) for at in positions]


def _column(position: int, heading: str, meaning: Meaning, options: ReadOptions) -> Column:
    column = Column(position, heading, meaning.quantity, meaning.rank, meaning.unit, meaning.cell, meaning.unknown_unit)
    given = options.units.get(f"cell{meaning.cell}") if meaning.quantity == "cell" else None
    if given := given or options.units.get(meaning.quantity):
        unit = find_unit(COLUMNS[meaning.quantity].dimension, given)
        return replace(column, unit=unit, unknown_unit="", unit_is_given=True)
    return column


def _check_units_agree(columns: Sequence[Column], units: Sequence[str]) -> None:
    for column in columns:
        below = find_unit(COLUMNS[column.quantity].dimension, units[column.position])
        if below and column.unit and below != column.unit and not column.unit_is_given:
            raise InputError(
                f"the heading {column} and the unit '{units[column.position]}' below it disagree. "
                f"Give --unit {column.quantity}=UNIT."
            )


def _outer_headings(rows: Rows, index: int) -> Rows:
    return [row for row in rows[max(index - 8, 0) : index] if any(map(_OUTER_HEADING.fullmatch, map(tidy, row)))]


def _nesting(rows: Rows, index: int) -> tuple[tuple[int, ...], int | None]:
    """Neware can nest records in steps in cycles, each with a row of headings that is indented further."""
    outer = _outer_headings(rows, index)
    filled = {at for row in outer for at, text in enumerate(row) if text.strip()}
    indent = tuple(at for at, heading in enumerate(rows[index]) if at in filled and not heading.strip())
    if not indent:
        return (), None
    states = [at for at, text in enumerate(outer[-1]) if (meaning := recognise(text)) and meaning.quantity == "state"]
    return indent, states[0] if states else None
