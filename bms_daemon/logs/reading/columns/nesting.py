"""Tables that nest records in steps and cycles."""

import re

from bms_daemon.logs.reading.columns.headings import recognise, tidy
from bms_daemon.logs.reading.columns.layout import Rows

_OUTER_HEADING = re.compile(r"(?i)(cycle|step)[ _]?(index|id|number)?|(循环|工步)序?号")


def outer_headings(rows: Rows, index: int) -> Rows:
    return [row for row in rows[max(index - 8, 0) : index] if any(map(_OUTER_HEADING.fullmatch, map(tidy, row)))]


def find_nesting(rows: Rows, index: int) -> tuple[tuple[int, ...], int | None]:
    """Neware can nest records in steps in cycles, each with a row of headings that is indented further."""
    outer = outer_headings(rows, index)
    filled = {at for row in outer for at, text in enumerate(row) if text.strip()}
    indent = tuple(at for at, heading in enumerate(rows[index]) if at in filled and not heading.strip())
    if not indent:
        return (), None
    states = [at for at, text in enumerate(outer[-1]) if (meaning := recognise(text)) and meaning.quantity == "state"]
    return indent, states[0] if states else None
