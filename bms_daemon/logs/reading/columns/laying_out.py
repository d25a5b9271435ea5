"""From a row of headings to a table's layout."""

from collections.abc import Sequence
from dataclasses import replace

from bms_daemon.core.errors import InputError
from bms_daemon.logs.reading.columns.choosing import check_units_agree, choose, with_contents
from bms_daemon.logs.reading.columns.contents import (
    survey,
)
from bms_daemon.logs.reading.columns.heading_row import (
    Candidate,
    counters_give_current,
    earlier_table,
    is_units_row,
    missing_from,
    no_headings,
)
from bms_daemon.logs.reading.columns.headings import cycler_of, tidy
from bms_daemon.logs.reading.columns.labels import (
    label_positions,
    outer_label_positions,
    own_positions,
    without_derived,
)
from bms_daemon.logs.reading.columns.layout import COUNTERS, OWN_FIELDS, Layout
from bms_daemon.logs.reading.columns.nesting import find_nesting, outer_headings
from bms_daemon.logs.reading.columns.request import ColumnRequest, check_named_columns, meanings_of
from bms_daemon.logs.reading.columns.vocabulary import COLUMNS, Quantity
from bms_daemon.logs.reading.limits import MAX_COLUMNS


def lay_out(candidate: Candidate, request: ColumnRequest) -> Layout:
    rows, index, options = candidate.rows, candidate.index, request.options
    headings = tuple(map(tidy, rows[index])) if rows else ()
    if len(headings) > MAX_COLUMNS:
        raise InputError(f"has more than the limit of {MAX_COLUMNS} columns. Export fewer.")
    if candidate.quantities:
        check_named_columns(headings, options)
    if candidate.missing:
        raise no_headings(candidate)
    below = [number for number in range(index + 1, len(rows)) if any(text.strip() for text in rows[number])][:2]
    has_units_row = bool(below) and is_units_row(rows[below[0]])
    units = [*(map(tidy, rows[below[0]]) if has_units_row else ()), *[""] * len(headings)]
    if len(below) > has_units_row:
        units = _with_units_beside(units, headings, rows[below[has_units_row]])
    meanings = without_derived(meanings_of(headings, units, options), headings, options)
    if missing := missing_from(frozenset(meaning.quantity for meaning in meanings.values()), headings, request):
        raise no_headings(replace(candidate, missing=missing))
    cycler = cycler_of(headings)
    unused: set[Quantity] = {"cycle", *(COUNTERS if cycler else ())}  # a cycler's custom settles the sign
    quantities = {meaning.quantity for meaning in meanings.values()}
    if not request.needs_labels or "boot" in quantities or "current" not in quantities:
        unused.add("capacity")  # a daemon's is its filter's estimate
    if "current" in quantities:
        unused.add("dq")
        unused -= set(COUNTERS if request.needs_labels else ())  # to check the results by
    elif "dq" not in quantities and counters_give_current(quantities, headings, options):
        unused -= set(COUNTERS)
    wanted = [quantity for quantity in COLUMNS if quantity not in unused]
    columns = [column for quantity in wanted for column in choose(quantity, meanings, headings, options)]
    check_units_agree(columns, units)
    indent, step_state_position = find_nesting(rows, index)
    first_data_row = below[0] + 1 if has_units_row else index + 1
    notes = () if indent else earlier_table(rows, index, options)
    layout = Layout(headings, first_data_row, tuple(columns), cycler, indent, step_state_position, notes)
    layout = with_contents(layout, survey(rows[first_data_row:], len(headings)), meanings, options)
    labels = {}
    if request.needs_labels:
        outer = outer_label_positions(outer_headings(rows, index), indent)
        labels = {name: at for name, at in outer.items() if name not in options.columns}
        labels |= label_positions(headings, meanings)
    own = {name: at for name in OWN_FIELDS for at in own_positions(headings, name)}
    return replace(layout, labels=labels, trip_and_seq=own_positions(headings, "trip", "seq"), own=own)


def _with_units_beside(units: Sequence[str], headings: Sequence[str], sample: Sequence[str]) -> list[str]:
    """Maccor follows each auxiliary column with one headed Units."""
    beside = {at - 1: tidy(text) for at, text in enumerate(sample[: len(headings)]) if headings[at].lower() == "units"}
    return [beside.get(position, unit) for position, unit in enumerate(units)]
