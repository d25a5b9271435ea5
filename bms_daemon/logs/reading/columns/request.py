"""What the caller wants of a file, and what its headings mean once the caller's options are heeded."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.options import PowerAsCurrent, ReadOptions
from bms_daemon.logs.reading.columns.headings import Meaning, power_unit, recognise, tidy, with_unit
from bms_daemon.logs.reading.columns.layout import TIMES, listed
from bms_daemon.logs.reading.columns.units import find_unit, symbols
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS, Quantity
from bms_daemon.logs.reading.limits import MAX_COLUMNS

_ONE_WAY = {"charge_current", "discharge_current"}


@dataclass(frozen=True)
class ColumnRequest:
    """What the caller wants of a file."""

    options: ReadOptions
    needs_voltage: bool
    needs_labels: bool = False

    def __post_init__(self) -> None:
        for name, heading in self.options.columns.items():
            _quantity_named(name, heading, "columns")
        for name, text in self.options.units.items():
            dimension = COLUMNS[_quantity_named(name, text, "units")[0]].dimension
            if not dimension:
                raise InputError(f"{option('units', {name: text})}: {name} has no unit. Leave this out.")
            if not find_unit(dimension, text):
                raise InputError(f"{option('units', {name: text})}: unknown unit. Give one of {symbols(dimension)}.")


def meanings_of(headings: Sequence[str], units: Sequence[str], options: ReadOptions) -> dict[int, Meaning]:
    pairs = list(zip_longest(headings[:MAX_COLUMNS], units[: len(headings)], fillvalue=""))
    named = {_quantity_named(name, heading, "columns"): heading for name, heading in options.columns.items()}
    overruled = {quantity for quantity, _ in named}
    if any(named.get((quantity, 0), "none").casefold() != "none" for quantity in ("step_time", "clock")):
        overruled.add("time")
    recognised = ((position, recognise(*pair)) for position, pair in enumerate(pairs))
    meanings = {position: meaning for position, meaning in recognised if meaning and meaning.quantity not in overruled}
    for (quantity, cell), heading in named.items():
        if (position := _position_named(heading, headings)) is not None and position < len(pairs):
            meanings[position] = replace(with_unit(quantity, *pairs[position]), cell=cell)
    if isinstance(options, PowerAsCurrent):
        powers = {at: Meaning("current", 0, unit) for at, pair in enumerate(pairs) if (unit := power_unit(*pair))}
        return {at: each for at, each in meanings.items() if each.quantity in (*TIMES, "voltage", "state")} | powers
    return _with_one_current(meanings, may_pair="current" not in overruled)


def _with_one_current(meanings: dict[int, Meaning], *, may_pair: bool) -> dict[int, Meaning]:
    """A pair of one-way currents is read as that of discharge, less the other. One alone may be a setting."""
    quantities = {meaning.quantity for meaning in meanings.values()}
    if may_pair and "current" not in quantities and quantities >= _ONE_WAY:
        return {
            at: replace(m, quantity="current") if m.quantity == "discharge_current" else m for at, m in meanings.items()
        }
    return {at: meaning for at, meaning in meanings.items() if meaning.quantity not in _ONE_WAY}


def check_named_columns(headings: Sequence[str], options: ReadOptions) -> None:
    for name, heading in options.columns.items():
        if heading.casefold() != "none" and _position_named(heading, headings) is None:
            raise InputError(
                f"has no column '{heading}' for {option('columns', {name: heading})}. "
                f"Give one of {listed(headings)}, or a number up to {len(headings)}."
            )


def _quantity_named(name: str, value: str, argument: str) -> tuple[Quantity, int]:
    if match := re.fullmatch(r"cell(\d{1,4})", name):
        return "cell", int(match[1])
    if name not in COLUMNS:
        given = option(argument, {name: value})
        raise InputError(f"{given}: unknown quantity. Give one of {', '.join(COLUMNS)}, or cell1, cell2...")
    return name, 0


def _position_named(name: str, headings: Sequence[str]) -> int | None:
    """A column is named by its heading, or by its number where two have the same heading."""
    wanted = tidy(name).casefold()
    position = next((at for at, heading in enumerate(headings) if tidy(heading).casefold() == wanted), None)
    if position is None and re.fullmatch(r"[1-9][0-9]{0,3}", wanted) and int(wanted) <= len(headings):
        return int(wanted) - 1
    return position
