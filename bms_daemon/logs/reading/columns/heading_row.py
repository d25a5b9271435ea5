"""Which of a table's first rows holds its headings, and what they lack."""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.headings import cycler_of, tidy
from bms_daemon.logs.reading.columns.layout import COUNTERS, TIMES, Rows, listed
from bms_daemon.logs.reading.columns.request import ColumnRequest, meanings_of
from bms_daemon.logs.reading.columns.units import find_unit
from bms_daemon.logs.reading.columns.vocabulary import OPEN_CIRCUIT_HEADINGS, Quantity

_NUMBER = re.compile(r"\s*[-+]?[.,]?\d")


@dataclass(frozen=True)
class Candidate:
    """The row that is most like a row of headings, among the first rows of a table."""

    rows: Rows
    index: int
    quantities: frozenset[Quantity]
    missing: tuple[str, ...]

    @property
    def merit(self) -> tuple[int, int]:
        return -len(self.missing), len(self.quantities - {"id", "cycle", "counter_electrode", "capacity", *COUNTERS})


def find_headings(rows: Rows, request: ColumnRequest) -> Candidate:
    best = Candidate(rows, 0, frozenset(), missing_from(frozenset(), (), request))
    for index, row in enumerate(rows):
        if sum(1 for text in row if text and not _NUMBER.match(text)) < 2:
            continue
        quantities = _quantities(rows, index, request.options)
        candidate = Candidate(rows, index, quantities, missing_from(quantities, row, request))
        is_nested_in_best = index == best.index + 1 and candidate.merit == best.merit and bool(quantities)
        if candidate.merit > best.merit or is_nested_in_best:
            best = candidate
        is_complete = not best.missing and "current" in best.quantities and best.quantities & {"time", "clock"}
        if is_complete and index > best.index + 50:
            break
    return best


def _quantities(rows: Rows, index: int, options: ReadOptions) -> frozenset[Quantity]:
    meanings = list(meanings_of(rows[index], (), options).values())
    if meanings and index + 1 < len(rows) and is_units_row(below := rows[index + 1]):
        meanings += meanings_of(rows[index], list(map(tidy, below)), options).values()  # s makes a time of Gamry's T
    return frozenset(meaning.quantity for meaning in meanings)


def earlier_table(rows: Rows, index: int, options: ReadOptions) -> tuple[str, ...]:
    """Gamry puts the open-circuit wait before a test in a table of its own."""
    for at in range(index - 3):
        is_words = not any(map(_NUMBER.match, rows[at]))
        if is_words and {"time", "voltage"} <= _quantities(rows, at, options) and any(map(_NUMBER.match, rows[at + 2])):
            return (f"The table at row {at + 1} was passed over for the fuller one at row {index + 1}.",)
    return ()


def missing_from(quantities: frozenset[Quantity], headings: Sequence[str], request: ColumnRequest) -> tuple[str, ...]:
    has_voltage = bool(quantities & {"voltage", "cell"})
    found = {
        "time": bool(quantities.intersection(TIMES)),
        "current": bool(quantities & {"current", "dq"})
        or counters_give_current(quantities, headings, request.options)
        or (has_voltage and _may_rest(headings, request)),
        "voltage": has_voltage or not request.needs_voltage,
    }
    return tuple(name for name, is_there in found.items() if not is_there)


def counters_give_current(quantities: Set[Quantity], headings: Sequence[str], options: ReadOptions) -> bool:
    """EC-Lab writes its counters with every digit. Others round them, or keep them in a table of cycles."""
    return quantities >= set(COUNTERS) and "current" not in options.columns and cycler_of(headings) == "BioLogic"


def _may_rest(headings: Sequence[str], request: ColumnRequest) -> bool:
    if request.options.columns.get("current", "").casefold() == "none":
        return True
    names = {text.strip().casefold() for text in headings}
    return any(name in names and cycler_of(headings) == cycler for cycler, name in OPEN_CIRCUIT_HEADINGS.items())


def no_headings(candidate: Candidate) -> InputError:
    own_names = {"time": "time_s", "current": "current_a", "voltage": "voltage_v"}
    headings = ", ".join(own_names[name] for name in candidate.missing)
    cure = f"Write {headings} above the data, or give {option('columns', {candidate.missing[0]: 'HEADING'})}."
    if candidate.missing == ("current",):
        cure += f" If the cell rests throughout, give {option('columns', {'current': 'none'})}."
    if not any(text.strip() for row in candidate.rows for text in row):
        return InputError("is empty. Export it again.")
    row, first = candidate.rows[candidate.index] if candidate.rows else (), candidate.missing[0]
    if len(likely := [text for text in row if first in text.casefold()]) > 1 and candidate.quantities:
        choices = option("columns", dict.fromkeys(candidate.missing, "HEADING"))
        return InputError(f"row {candidate.index + 1}: {listed(likely)} could each be the {first}. Give {choices}.")
    if not candidate.quantities:
        return InputError(f"has no row of headings that can be recognised. {cure}")
    return InputError(
        f"row {candidate.index + 1}: no column for {' or '.join(candidate.missing)} among {listed(row)}. {cure}"
    )


def is_units_row(row: Sequence[str]) -> bool:
    return not any(_NUMBER.match(text) and text.strip() != "1" for text in row) and any(
        find_unit(dimension, tidy(text)) for text in row for dimension in ("time", "current", "voltage")
    )
