"""Which columns say what step, cycle, test and cell a row belongs to."""

import re
from collections.abc import Mapping, Sequence

from bms_daemon.logs.options import ReadOptions
from bms_daemon.logs.reading.columns.headings import Meaning, recognise
from bms_daemon.logs.reading.columns.layout import COUNTERS
from bms_daemon.logs.reading.columns.vocabulary import TEST_ID_RANK

_STEP_TEXT = re.compile(r"(?i)step")  # as a daemon's export has it, beside step_index


def label_positions(headings: Sequence[str], meanings: Mapping[int, Meaning]) -> dict[str, int]:
    """The position of each column of `Log.labels` that the table has."""

    def ranked(quantity: str) -> list[int]:
        positions = (at for at, meaning in meanings.items() if meaning.quantity == quantity)
        return sorted(positions, key=lambda at: meanings[at].rank)

    steps, ids = ranked("step"), ranked("id")
    texts = [at for at in steps if len(steps) > 1 and _STEP_TEXT.fullmatch(headings[at])]
    choices: dict[str, Sequence[int]] = {
        "step": texts or ranked("state"),
        "step_index": [at for at in steps if at not in texts] or steps,
        "cycle": ranked("cycle"),
        "test": [at for at in ids if meanings[at].rank == TEST_ID_RANK],
        "cell_id": [at for at in ids if meanings[at].rank != TEST_ID_RANK],
        **{name: own_positions(headings, name) for name in ("tripped", "block_path", "block_capacity_ah", "step_end")},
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


def without_derived(meanings: dict[int, Meaning], headings: Sequence[str], options: ReadOptions) -> dict[int, Meaning]:
    """A daemon's export has its own labels and counts beside those that the Battery Data Format asks for."""
    derived = {"cycle", "step", *COUNTERS} - options.columns.keys() if "boot" in headings else set()
    return {at: each for at, each in meanings.items() if not (each.quantity in derived and " / " in headings[at])}


def own_positions(headings: Sequence[str], *names: str) -> tuple[int, ...]:
    """Those of some fields of a record, if the table is a daemon's export and has them all."""
    return tuple(map(headings.index, names)) if {*names, "boot"} <= set(headings) else ()
