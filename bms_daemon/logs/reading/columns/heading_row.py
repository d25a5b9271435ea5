"""Which of a table's first rows holds its headings, if any does, and what they lack."""

import re
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from itertools import chain, islice, repeat, takewhile

from bms_daemon.core.errors import InputError
from bms_daemon.core.wording import option
from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.headings import Meaning, cycler_of, recognise, tidy
from bms_daemon.logs.reading.columns.labels import without_derived
from bms_daemon.logs.reading.columns.layout import COUNTERS, TIMES, Rows, listed
from bms_daemon.logs.reading.columns.request import ColumnRequest, meanings_of
from bms_daemon.logs.reading.columns.units import find_unit
from bms_daemon.logs.reading.columns.vocabulary import LONG_TABLE, OPEN_CIRCUIT_HEADINGS, Quantity
from bms_daemon.logs.reading.limits import MAX_COLUMNS, MAX_PREAMBLE_ROWS

# How a number or a date begins. What holds a separator has been split at the wrong one.
VALUE = re.compile(r"\s*(?!\d+ +[-+]?\d+$)[-+(\u2212]?[.,]?\d[^;|\t]*$")
_POSITION = "[1-9][0-9]{0,3}"
_MEASURED = (*TIMES, "current", "voltage", "cell", "temperature")


@dataclass(frozen=True)
class Candidate:
    """A table's first rows, with one of them taken for its headings."""

    rows: Rows
    heading_rows: range  # counted from 0, down to the first row of data; it includes a row of units
    index: int  # of the row with the names, or -1
    headings: tuple[str, ...]
    units: Sequence[str]
    meanings: dict[int, Meaning]
    missing: tuple[str, ...]

    @property
    def quantities(self) -> set[Quantity]:
        return {meaning.quantity for meaning in self.meanings.values()}

    @property
    def merit(self) -> tuple[int, int]:
        return -len(self.missing), len(self.quantities - {"id", "cycle", "counter_electrode", "capacity", *COUNTERS})


def find_headings(rows: Rows, request: ColumnRequest) -> Candidate:
    """The row that was given, or else the one whose words say most, or else whatever stands above the samples."""
    if (given := request.options.heading_row) is not None:
        index = -1 if given == "none" else given - 1
        if index >= MAX_PREAMBLE_ROWS:
            raise InputError(f"headings must be within the first {MAX_PREAMBLE_ROWS:,} rows. Remove some above them.")
        return _with_row_above(headed(rows, index, request), request)
    numbered = _numbered(rows, request)
    names = {tidy(text).casefold() for name, text in request.options.columns.items() if name not in numbered}
    best = _above_the_samples(rows, [at for name, at in numbered.items() if name in ("current", "voltage")], request)
    is_by_words, long = False, None
    for index, row in enumerate(rows):
        words = [text for text in row[:MAX_COLUMNS] if text and (not VALUE.match(text) or text in names)]
        if len(words) < 2 or not any(_is_measured(text) or tidy(text).casefold() in names for text in words):
            continue
        if numbered.keys() & TIMES and has_values(row, [at for name, at in numbered.items() if name in _MEASURED]):
            continue
        if best.index < index < best.heading_rows.stop and (is_by_words or not best.missing):  # its units
            continue
        candidate = headed(rows, index, request)
        long = long or (candidate if long_columns(candidate) else None)
        wins_tie = not is_by_words or index == best.index + 1  # as the innermost headings of a nested table do
        if candidate.merit > best.merit or (wins_tie and candidate.merit == best.merit):
            best, is_by_words = candidate, True
        is_complete = not best.missing and "current" in best.quantities and best.quantities & {"time", "clock"}
        if is_complete and is_by_words and index > best.index + 50:
            break
    return long if long and best.missing else _with_row_above(best, request)


def headed(rows: Rows, index: int, request: ColumnRequest, headings: Sequence[str] = ()) -> Candidate:
    if index < 0:
        headings = [f"column {at + 1}" for at in range(max(map(len, rows), default=0))]
    headings = tuple(map(tidy, headings or (rows[index] if index < len(rows) else ())))
    filled = list(islice((at for at in range(index + 1, len(rows)) if any(map(str.strip, rows[at]))), 4))
    stop, units = index + 1, [""] * len(headings)
    # Other words, such as the channels' names, may stand between the two.
    words = takewhile(lambda at: not any(VALUE.match(text) and text.strip() != "1" for text in rows[at]), filled[:3])
    if (at_units := next((at for at in words if _count_units(rows[at])), None)) is not None:
        units[: len(rows[at_units])], stop = map(tidy, rows[at_units]), at_units + 1
    below = next((at for at in filled if at >= stop), None)
    for at, (heading, text) in enumerate(zip(headings[1:], rows[below][1:] if below else (), strict=False)):
        if heading.lower() == "units":  # Maccor follows each auxiliary column with one
            units[at] = tidy(text)
    meanings = without_derived(meanings_of(headings, units, request.options), headings, request.options)
    missing = _missing({meaning.quantity for meaning in meanings.values()}, headings, request)
    return Candidate(
        rows, range(index if index >= 0 else max(stop - 1, 0), stop), index, headings, units, meanings, missing
    )


def _numbered(rows: Rows, request: ColumnRequest) -> dict[str, int]:
    """The positions given. A number beyond the table's width is a heading, such as a scanner's channel 101."""
    given = {name: int(text) - 1 for name, text in request.options.columns.items() if re.fullmatch(_POSITION, text)}
    return {name: at for name, at in given.items() if at < max(map(len, rows), default=0)}


def has_values(row: Sequence[str], positions: Sequence[int]) -> bool:
    return all(at < len(row) and VALUE.match(row[at]) for at in positions)


def _is_measured(heading: str) -> bool:
    return bool((meaning := recognise(heading)) and meaning.quantity in _MEASURED)


def _above_the_samples(rows: Rows, positions: Sequence[int], request: ColumnRequest) -> Candidate:
    """The samples begin at the first row with values at these positions, or with any two."""
    starts = (
        at for at, row in enumerate(rows) if has_values(row, positions) and sum(map(bool, map(VALUE.match, row))) > 1
    )
    if (first := next(starts, None)) is None:
        return replace(headed(rows, 0, request), meanings={}, missing=_missing(set(), (), request))
    # pandas heads unnamed columns 0, 1, 2...
    if len(texts := list(filter(None, rows[first]))) > 2 and texts == list(map(str, range(len(texts)))):
        return headed(rows, first, request, [f"column {at + 1}" for at in range(len(rows[first]))])
    above = [at for at in range(first) if len(rows[at]) > max(positions, default=1) and any(map(str.strip, rows[at]))]
    if above and _count_units(rows[above[-1]]) > 1:
        above.pop()
    numbered = list(_numbered(rows, request).values())
    is_headings = above and not any(has_values(rows[above[-1]], [at]) for at in numbered or [0])
    return headed(rows, above[-1] if is_headings else -1, request)


def _with_row_above(plain: Candidate, request: ColumnRequest) -> Candidate:
    """The row above may hold the first half of a name, a name that this row lacks, or the device that measured."""
    twice = {
        heading
        for heading in plain.headings[:MAX_COLUMNS]
        if _is_measured(heading) and plain.headings.count(heading) > 1
    }
    if not 0 < plain.index < len(plain.rows) or not (plain.missing or twice):
        return plain
    headings, top = [], ""
    for own, above in zip(plain.headings, chain(plain.rows[plain.index - 1], repeat("")), strict=False):
        top = tidy(above) or top  # over merged cells
        joined = re.sub(r" ?\[\d+\]", "", top) + f" {own}"  # Victron numbers its devices
        headings.append(joined if own in twice else next(filter(recognise, (own, joined, top)), own))
    stacked = headed(plain.rows, plain.index, request, headings)
    return plain if stacked.missing else replace(stacked, heading_rows=range(plain.index - 1, plain.heading_rows.stop))


def _count_units(row: Sequence[str]) -> int:
    if any(VALUE.match(text) and text.strip() != "1" for text in row):
        return 0
    return sum(any(find_unit(kind, tidy(text)) for kind in ("time", "current", "voltage")) for text in row)


def _missing(quantities: Set[Quantity], headings: Sequence[str], request: ColumnRequest) -> tuple[str, ...]:
    has_voltage = bool(quantities & {"voltage", "cell"})
    found = {
        "time": bool(quantities & set(TIMES)),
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
    names = set(map(str.casefold, headings))
    return any(name in names and cycler_of(headings) == cycler for cycler, name in OPEN_CIRCUIT_HEADINGS.items())


def long_columns(candidate: Candidate) -> list[int]:
    """The positions of each reading's name, value and time, if the table has a row for each reading."""
    headings = list(map(str.casefold, candidate.headings))
    found = [[at for at, heading in enumerate(headings) if re.fullmatch(names, heading)] for names in LONG_TABLE]
    is_long = candidate.missing and all(found) and not re.search("volt|curr", " ".join(headings))
    return [positions[0] for positions in found] if is_long else []


def no_headings(candidate: Candidate) -> InputError:
    if not any(text.strip() for row in candidate.rows for text in row):
        return InputError("is empty. Export it again.")
    if long_columns(candidate):
        return InputError("has a row for each reading, which can be read only from CSV. Save it so.")
    missing, headings = candidate.missing, candidate.headings
    own_names = ", ".join({"time": "time_s", "current": "current_a", "voltage": "voltage_v"}[name] for name in missing)
    choices = option("columns", dict.fromkeys(missing, "NUMBER" if candidate.index < 0 else "HEADING"))
    cure = f"Give {choices}, or write {own_names} above the data."
    if missing == ("current",):
        cure += f" If the cell rests throughout, give {option('columns', {'current': 'none'})}."
    if candidate.index < 0:
        return InputError(f"has no row of headings. {cure} Columns are counted from 1.")
    if len(likely := [text for text in headings if missing[0] in text.casefold()]) > 1:
        return InputError(f"{listed(likely)} could each be the {missing[0]}. Give {choices}.")
    if candidate.index or not candidate.meanings:
        cure += f" If its headings are not in row {candidate.index + 1}, give {option('heading_row', 'NUMBER')}."
    return InputError(f"has no column for {' or '.join(missing)} among {listed(headings) or 'no headings'}. {cure}")
