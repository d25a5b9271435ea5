"""The columns to read for each quantity: by their headings, and then by what their first rows hold."""

import re
from collections.abc import Sequence
from dataclasses import replace

from bms_daemon.core.bounds import MAX_CELLS
from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns import vocabulary
from bms_daemon.logs.reading.columns.heading_row import Candidate, counters_give_current, has_values, no_headings
from bms_daemon.logs.reading.columns.headings import Meaning, cycler_of, recognise, tidy
from bms_daemon.logs.reading.columns.labels import label_positions, outer_label_positions, own_positions
from bms_daemon.logs.reading.columns.layout import COUNTERS, OWN_FIELDS, Column, Layout, Rows, listed
from bms_daemon.logs.reading.columns.request import ColumnRequest, check_named_columns
from bms_daemon.logs.reading.columns.units import find_unit
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS, DERIVED, MAY_BE_TEMPERATURE, Quantity
from bms_daemon.logs.reading.limits import MAX_COLUMNS

ROWS_LOOKED_AT = 200
MOST_ALIKE = 16  # probes that are read, and cells that a scanner takes in turn or a guessed label tells apart
ROOM_TO_WARM_C = r"[1-5]\d([.,]\d*)?"  # unlike a cell's volts or a probe's ohms

_NUMBER = r"^[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?$"
_TIME_OF_DAY = r"\d:\d\d|\d{8}[T_ -]\d{6}|(^|\d{2}[\sT_-]+)\d\d\.\d\d\.\d\d(?!\d)|\d[\sT_]\d\d-\d\d-\d\d$"
_DATE = r"\d[/.-]\d\d?[/.-]\d|[A-Za-z]{3}.*\d\d.*\d\d:|\d-[A-Za-z]{3}-\d|\d{8}[T_ -]|\d年"
_DATE_AS_NUMBER = r"^([12]\d{9}(\d{3})?(\.\d*)?|[45]\d{4}\.\d{4,})$"  # Unix time, or a spreadsheet's days
_OUTER_HEADING = re.compile(r"(?i)(cycle|step)[ _]?(index|id|number)?|(循环|工步)序?号")

Fields = Sequence[str]  # some of a column's, and none blank


def lay_out(candidate: Candidate, request: ColumnRequest) -> Layout:
    rows, headings, quantities, options = candidate.rows, candidate.headings, candidate.quantities, request.options
    if len(headings) > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} columns. Export fewer.")
    if any(headings):
        check_named_columns(headings, options)
    if candidate.missing:
        raise no_headings(candidate)
    cycler = cycler_of(headings)
    unused: set[Quantity] = {"cycle", *(COUNTERS if cycler else ())}  # a cycler's custom settles the sign
    if not request.needs_labels or "boot" in quantities or "current" not in quantities:
        unused.add("capacity")  # a daemon's is its filter's estimate
    if "current" in quantities:
        unused.add("dq")
        unused -= set(COUNTERS if request.needs_labels else ())  # the first witness of a step's charge
    elif "dq" not in quantities and counters_give_current(quantities, headings, options):
        unused -= set(COUNTERS)
    positions = [at for quantity in COLUMNS if quantity not in unused for at in _choose(quantity, candidate.meanings)]
    columns = tuple(_column(candidate, at, candidate.meanings[at], options) for at in positions)
    # Neware can nest records in steps in cycles, each with a row of headings that is indented further.
    above = rows[: candidate.heading_rows.start]
    outer = [row for row in above[-8:] if any(map(_OUTER_HEADING.fullmatch, map(tidy, row)))]
    indent = tuple(
        at for at, own in enumerate(headings) if not own and any("".join(row[at : at + 1]).strip() for row in outer)
    )
    states = (
        at for at, text in enumerate(outer[-1] if indent else ()) if (m := recognise(text)) and m.quantity == "state"
    )
    layout = Layout(headings, candidate.heading_rows.stop, columns, cycler, indent, next(states, None))
    layout = replace(_with_contents(layout, candidate, options), rows_above=_rows_above(above, layout))
    labels = {}
    if request.needs_labels:
        labels = {name: at for name, at in outer_label_positions(outer, indent).items() if name not in options.columns}
        labels |= label_positions(headings, candidate.meanings)
    own = {name: at for name in OWN_FIELDS for at in own_positions(headings, name)}
    return replace(layout, labels=labels, trip_and_seq=own_positions(headings, "trip", "seq"), own=own)


def _rows_above(rows: Rows, layout: Layout) -> dict[int, bool]:
    measured = [column.position for column in (layout.columns[0], layout.lead, *layout.of("voltage"))]
    return {number: has_values(row, measured) for number, row in enumerate(rows, 1) if any(map(str.strip, row))}


def _choose(quantity: Quantity, meanings: dict[int, Meaning]) -> list[int]:
    def merit(position: int) -> tuple[bool, int, bool]:
        meaning = meanings[position]
        return bool(meaning.unknown_unit), meaning.rank, meaning.unit is None and quantity != "temperature"

    positions = sorted((at for at, meaning in meanings.items() if meaning.quantity == quantity), key=merit)
    if quantity == "cell":
        positions = [at for at in positions if meanings[at].rank == meanings[positions[0]].rank]
        if len(positions) > MAX_CELLS:
            raise InputError(f"has more than the limit of {MAX_CELLS} cell voltages. Export fewer.")
        return positions
    if quantity in ("current", "voltage", "time"):  # equals are all read, to see that they agree
        return [at for at in positions if merit(at) == merit(positions[0])][:2]
    return positions[: MOST_ALIKE if quantity in ("temperature", "state", "id") else 1]


def _column(candidate: Candidate, at: int, meaning: Meaning, options: ReadOptions) -> Column:
    column, dimension = Column(at, candidate.headings[at], **vars(meaning)), COLUMNS[meaning.quantity].dimension
    given = options.units.get({"cell": f"cell{meaning.cell}", "charge_current": "current"}.get(meaning.quantity, ""))
    if given := given or options.units.get(meaning.quantity):
        return replace(column, unit=find_unit(dimension, given), unknown_unit="", unit_is_given=True)
    if column.unit and find_unit(dimension, candidate.units[at]) not in (None, column.unit):
        raise InputError(
            f"the heading {column} and the unit '{candidate.units[at]}' below it disagree. "
            f"Give {option('units', {column.quantity: 'UNIT'})}."
        )
    return column


def _with_contents(layout: Layout, candidate: Candidate, options: ReadOptions) -> Layout:
    """Add the columns that only their content gives away, and list the readings that are left."""
    if layout.of("boot"):
        return layout
    rows, headings, meanings = candidate.rows[layout.first_data_row :], layout.headings, candidate.meanings
    rows = rows[:: len(rows) // ROWS_LOOKED_AT | 1]  # an odd stride, so that two cells in turn both show
    positions = [at for at in range(len(headings)) if at not in layout.indent]
    fields = {at: [text for row in rows if at < len(row) and (text := row[at].strip())] for at in positions}
    _check_one_cell_across(layout, fields, options)
    read = {column.position for column in layout.columns}
    unknown = [at for at in positions if at not in meanings]
    labels = [at for at in unknown if _is_label(headings[at].casefold(), fields[at], is_cycler=bool(layout.cycler))]
    guesses = dict.fromkeys(sorted(labels, key=lambda at: _is_numbers(fields[at]))[:3], Meaning("id", 0))
    for at in unknown:
        is_sensor = re.fullmatch(vocabulary.SENSOR_ALONE, re.sub(r"[\W_]", "", headings[at].casefold()))
        if is_sensor and fields[at] and re.fullmatch(ROOM_TO_WARM_C, fields[at][0]):
            guesses[at] = Meaning("temperature", vocabulary.SENSOR_RANK)
    spare = [at for at, meaning in meanings.items() if at not in read and meaning.quantity in ("time", "clock")]
    has_clock = any(_is_clock(fields[c.position]) or _is_numbers(fields[c.position]) for c in layout.of("clock"))
    if not (layout.is_plain or has_clock) and (clocks := [at for at in (*spare, *unknown) if _is_clock(fields[at])]):
        best = min(clocks, key=lambda at: (not _mostly(fields[at], _DATE), _is_numbers(fields[at])))
        guesses[best] = Meaning("clock", vocabulary.TIME_OF_DAY_RANK)
    guesses = {at: meaning for at, meaning in guesses.items() if meaning.quantity not in options.columns}
    guessed = [replace(_column(candidate, at, meaning, options), is_guess=True) for at, meaning in guesses.items()]
    columns = sorted([*layout.columns, *guessed], key=lambda c: c.rank if c.quantity == "temperature" else 0)
    read |= {column.position for column in guessed if column.quantity != "id"}
    # A second column of a known quantity says the same again, unless it is another sensor's.
    read |= {at for at, meaning in meanings.items() if meaning.quantity not in ("temperature", "cell")}
    unread = (headings[at] for at in positions if at not in read and _is_worth_naming(headings[at], fields[at]))
    return replace(layout, columns=tuple(columns), unread=tuple(unread))


def _check_one_cell_across(layout: Layout, fields: dict[int, list[str]], options: ReadOptions) -> None:
    """A second cell's headings differ only by a number, as 'Current 2 (A)' and 'Current (A).1' do."""
    if layout.is_plain or {"current", "voltage"} & set(options.columns):
        return
    letters = [re.sub(r"[\W\d_]", "", heading.casefold()) for heading in layout.headings]
    firsts, twins = [column.position for column in (*layout.of("current")[:1], *layout.of("voltage")[:1])], []
    for first in firsts:
        alike = (at for at in fields if letters[at] == letters[first] and layout.headings[at] != layout.headings[first])
        twins += [at for at in alike if is_reading(fields[at])][:1]
    if len(twins) == 2:
        choices = (option("columns", {"current": i + 1, "voltage": v + 1}) for i, v in (firsts, twins))
        named = listed([layout.headings[at] for at in twins])
        raise InputError(f"the columns {named} look like a second cell's. Choose with {' or '.join(choices)}.")


def _mostly(fields: Fields, pattern: str) -> bool:
    some = fields[:: len(fields) // 10 + 1]
    return 2 * sum(1 for text in some if re.search(pattern, text[:80])) > len(some)


def _is_numbers(fields: Fields) -> bool:
    return _mostly(fields, _NUMBER) and not _mostly(fields, _DATE)


def is_reading(fields: Fields) -> bool:
    """Numbers, but for the zeros of an input with nothing on it."""
    return _is_numbers(fields) and any(text.strip("0.,+-eE") for text in fields)


def _is_clock(fields: Fields) -> bool:
    """Unlike the test's start or a date alone, it moves on."""
    return len(set(fields)) > 2 and _mostly(fields, f"{_TIME_OF_DAY}|{_DATE_AS_NUMBER}")


def _is_label(heading: str, fields: Fields, *, is_cycler: bool) -> bool:
    """Whether it may tell cells apart. A cycler's whole numbers are its flags and counts."""
    if not heading or re.search(rf"[(\[/]|{DERIVED}|{MAY_BE_TEMPERATURE}", heading):
        return False
    is_name = not _is_numbers(fields) or (not is_cycler and all(map(str.isdecimal, fields)))
    return is_name and 0 < len(set(fields)) <= MOST_ALIKE and not _mostly(fields, f"{_DATE}|{_TIME_OF_DAY}")


def _is_worth_naming(heading: str, fields: Fields) -> bool:
    if re.search(MAY_BE_TEMPERATURE, heading.casefold()):
        return bool(fields)
    return bool(heading) and (is_reading(fields) or _is_clock(fields)) and not re.search(DERIVED, heading.casefold())
