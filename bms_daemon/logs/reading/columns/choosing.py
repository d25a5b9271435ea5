"""The columns to read for each quantity: by their headings, and then by their contents."""

from collections.abc import Sequence
from dataclasses import replace

from bms_daemon.core.bounds import MAX_CELLS
from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.contents import (
    Content,
    guess_clock,
    guess_others,
    is_worth_naming,
    twin_of,
)
from bms_daemon.logs.reading.columns.headings import Meaning
from bms_daemon.logs.reading.columns.layout import Column, Layout, listed
from bms_daemon.logs.reading.columns.units import find_unit
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS, TIME_OF_DAY_RANK, Quantity

MOST_PROBES = 16


def choose(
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
    return [column_of(at, headings[at], meanings[at], options) for at in positions]


def column_of(position: int, heading: str, meaning: Meaning, options: ReadOptions) -> Column:
    column = Column(position, heading, meaning.quantity, meaning.rank, meaning.unit, meaning.cell, meaning.unknown_unit)
    given = options.units.get({"cell": f"cell{meaning.cell}", "charge_current": "current"}.get(meaning.quantity, ""))
    if given := given or options.units.get(meaning.quantity):
        unit = find_unit(COLUMNS[meaning.quantity].dimension, given)
        return replace(column, unit=unit, unknown_unit="", unit_is_given=True)
    return column


def check_units_agree(columns: Sequence[Column], units: Sequence[str]) -> None:
    for column in columns:
        below = find_unit(COLUMNS[column.quantity].dimension, units[column.position])
        if below and column.unit and below != column.unit and not column.unit_is_given:
            raise InputError(
                f"the heading {column} and the unit '{units[column.position]}' below it disagree. "
                f"Give {option('units', {column.quantity: 'UNIT'})}."
            )


def with_contents(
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
    guessed = [replace(column_of(at, headings[at], meaning, options), is_guess=True) for at, meaning in guesses.items()]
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
            + " or ".join(option("columns", {"current": i + 1, "voltage": v + 1}) for i, v in (firsts, twins))
            + "."
        )
