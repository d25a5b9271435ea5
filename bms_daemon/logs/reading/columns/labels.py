"""Which columns say what step, cycle, test and cell a row belongs to."""

import re
from collections.abc import Mapping, Sequence

from bms_daemon.logs.reading.columns.headings import Meaning, recognise
from bms_daemon.logs.reading.columns.vocabulary import TEST_ID_RANK

_STEP_TEXT = re.compile(r"(?i)step")  # as a daemon's export has it, beside step_index


def label_positions(headings: Sequence[str], meanings: Mapping[int, Meaning]) -> dict[str, int]:
    """The position of each column of `Log.labels` that the table has."""

    def ranked(quantity: str) -> list[int]:
        positions = (at for at, meaning in meanings.items() if meaning.quantity == quantity)
        return sorted(positions, key=lambda at: meanings[at].rank)

    steps, ids = ranked("step"), ranked("id")
    texts = [at for at in steps if len(steps) > 1 and _STEP_TEXT.fullmatch(headings[at])]
    choices = {
        "step": texts or ranked("state"),
        "step_index": [at for at in steps if at not in texts] or steps,
        "cycle": ranked("cycle"),
        "test": [at for at in ids if meanings[at].rank == TEST_ID_RANK],
        "cell_id": [at for at in ids if meanings[at].rank != TEST_ID_RANK],
        "tripped": [headings.index("tripped")] if {"tripped", "boot"} <= set(headings) else [],
    }
    return {name: positions[0] for name, positions in choices.items() if positions}


def outer_label_positions(outer_rows: Sequence[Sequence[str]], indent: Sequence[int]) -> dict[str, int]:
    """In a nested table, the row of a cycle or of a step begins with its number."""
    positions = {}
    for row in outer_rows:
        at, heading = next((at, text) for at, text in enumerate(row) if text.strip())
        if at in indent and (meaning := recognise(heading)) and meaning.quantity in ("cycle", "step"):
            positions["cycle" if meaning.quantity == "cycle" else "step_index"] = at
    return positions


def trip_positions(headings: Sequence[str]) -> tuple[int, ...]:
    """Those of `trip` and `seq`, in a daemon's export."""
    return (headings.index("trip"), headings.index("seq")) if {"trip", "seq", "boot"} <= set(headings) else ()
