"""Why each step of a procedure ended: the events say it, and it belongs to the step's last record."""

import re
import sqlite3
from collections.abc import Iterator

from bms_daemon.journal import schema

IDS_PER_SEARCH = 10_000  # a long read would keep the daemon from recycling its write-ahead log

# The output goes off however a step is broken off, so that alone is only a pause.
_BROKEN_OFF = {
    "trip": "trip",
    "output_off": "pause",
    "procedure_paused": "pause",
    "test_ended": "stop",
    "procedure_started": "stop",
}
# Before version 4, `step_done` gave its reason only in words.
_OLD_REASONS = {
    "a cell is at": "voltage",
    "the current is": "current",
    "its time is up": "time",
    r"it has moved \S+ Ah": "charge",
    r"it has moved \S+ Wh": "energy",
    "SOC is": "soc",
    "the cell is at": "temperature",
    "it is set": "chamber",
}


def read_step_ends(
    connection: sqlite3.Connection, version: int, channel: str, ids: range, last_event_id: float
) -> dict[int, str]:
    """By record id, for the steps whose last record is among `ids`.

    The first event after a step's records tells its end, so a step that had no record marks none. Only a pause can
    still turn into a skip or a stop.
    """
    ends: dict[int, str] = {}
    searched_id, paused_id = ids.start, None
    for event_id, word in _endings(connection, version, channel, ids.start, last_event_id):
        record_id = _last_of_step(connection, channel, range(searched_id, event_id))
        searched_id = event_id
        if record_id is not None and record_id >= ids.stop:
            break
        if record_id is not None and record_id not in ends:
            ends[record_id], paused_id = word, record_id if word == "pause" else None
        elif paused_id is not None and word not in ("pause", "trip"):
            ends[paused_id], paused_id = word if word in ("skip", "stop") else "pause", None
    return ends


def _endings(
    connection: sqlite3.Connection, version: int, channel: str, first_id: int, last_id: float
) -> Iterator[tuple[int, str]]:
    query = (
        f"SELECT id, kind, message, {schema.event_selection(version, ['step_end'])} FROM events"
        " WHERE id >= ? AND id <= ? AND channel = ? ORDER BY id"
    )
    for event_id, kind, message, word in connection.execute(query, (first_id, last_id, channel)).fetchall():
        if kind == "step_done" and word is None:
            reason = message.rpartition(": ")[2]
            word = next((word for words, word in _OLD_REASONS.items() if re.match(words, reason)), None)
        elif kind == "command" and '"command":"stop"' in message:  # the first release had no `test_ended`
            word = "stop"
        if word := word or _BROKEN_OFF.get(kind):
            yield event_id, word


def _last_of_step(connection: sqlite3.Connection, channel: str, ids: range) -> int | None:
    """The last record of the step that ran last among `ids`, which reach up to an event.

    It may follow that event: so does the reading that trips a channel, and one that withdraws a block's capacity.
    """
    query = "SELECT id, step_index, tripped FROM records WHERE id >= ? AND id < ? AND channel = ?"
    last_id = index = None
    for stop in range(ids.stop, ids.start, -IDS_PER_SEARCH):
        choice = max(stop - IDS_PER_SEARCH, ids.start), stop, channel
        if row := connection.execute(f"{query} AND step_index NOT NULL ORDER BY id DESC LIMIT 1", choice).fetchone():
            last_id, index, _ = row
            break
    later = connection.execute(f"{query} ORDER BY id", (ids.stop, ids.stop + IDS_PER_SEARCH, channel))
    for record_id, later_index, is_tripped in later:
        if later_index is None or not (is_tripped or later_index == index):
            break
        last_id = record_id
    later.close()
    return last_id
