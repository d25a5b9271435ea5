"""Channels' histories out of the journal. The daemon runs this as a process of its own, where it holds up no poll."""

import json
import math
import sqlite3
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any

from bms_daemon.core.records import Event
from bms_daemon.history import cache
from bms_daemon.history.background import end_with_parent, give_way
from bms_daemon.history.cache import Cached
from bms_daemon.history.intake import FIELDS, PACKED, Intake
from bms_daemon.history.past import Past
from bms_daemon.journal import schema
from bms_daemon.journal.database import FAILURES, is_damage

IDS_PER_READ = 10_000  # short reads let the daemon recycle its write-ahead log
SAMPLES_PER_BATCH = 5000
SAVE_PERIOD_S = 30.0  # a long rebuild that is cut short goes on from there

Row = Sequence[Any]

_TIME = 4 + FIELDS.index("time_unix_s")  # in a row


class _Channel:
    def __init__(self, name: str, cached: Cached | None) -> None:
        self.name = name
        self.after_id = cached.last_id if cached else 0
        self.past = Past.of(cached.history) if cached else Past()
        self.intake = Intake(self.past.record.time_unix_s if self.past.record else None, self.past.test)
        self.events: list[Event] = []
        self.last_record_id: int | None = None

    def add(self, rows: list[Row]) -> None:
        """Each row is an id, a channel, a test and a step's index, and then `FIELDS`."""
        self.intake.packed += b"".join([PACKED.pack(*row[4:], math.nan, math.nan) for row in rows])
        self.last_record_id = rows[-1][0]
        for (test, step_index), step in groupby(rows, itemgetter(2, 3)):
            if test is not None or step_index is not None:
                of_step = list(step)
                for row in (of_step[0], of_step[-1]):
                    self.intake.note_test(test, step_index, row[_TIME])


class _Reader:
    def __init__(self, connection: sqlite3.Connection, state_dir: Path) -> None:
        self._connection = connection
        self._state_dir = state_dir
        self._version = schema.version_of(connection, state_dir)
        # SQL has no NaN, and the intake takes an infinity for one.
        fields = (f"ifnull({schema.record_selection(self._version, [name])},9e999)" for name in FIELDS)
        self._columns = ",".join(["id,channel,test,step_index", *fields])

    def boots_at(self, last_id: int) -> list[str]:
        query = "SELECT boot FROM records WHERE id <= ? ORDER BY id DESC LIMIT 1"
        return [boot for (boot,) in self._connection.execute(query, (last_id,))]

    def start(self, name: str, last_id: int) -> _Channel:
        """From its cache, unless that was made from another journal. It may reach further back than this one does."""
        cached = cache.load(self._state_dir, name)
        if cached and not set(self.boots_at(min(cached.last_id, last_id))) <= set(cached.boots):
            cached = None
        return _Channel(name, cached)

    def read(self, channels: list[_Channel], last_id: int) -> list[Cached]:
        oldest = "SELECT (SELECT min(id) FROM records), (SELECT min(id) FROM events)"
        oldest_id = min(filter(None, self._connection.execute(oldest).fetchone()), default=last_id)
        saved_s = time.monotonic()
        for after_id in range(max(min(each.after_id for each in channels), oldest_id - 1), last_id, IDS_PER_READ):
            to_id = min(after_id + IDS_PER_READ, last_id)
            try:
                self._read_rows({each.name: each for each in channels}, after_id, to_id)
            except FAILURES as error:
                if not is_damage(error):  # what is damaged shows as a gap
                    raise
            if time.monotonic() - saved_s > SAVE_PERIOD_S:
                self._save([each for each in channels if each.after_id < to_id], to_id)
                saved_s = time.monotonic()
        return self._save(channels, last_id)

    def _read_rows(self, channels: dict[str, _Channel], after_id: int, to_id: int) -> None:
        where = "WHERE id > ? AND id <= ? AND channel IN (SELECT value FROM json_each(?)) ORDER BY id"
        choice = (after_id, to_id, json.dumps(list(channels)))
        query = f"SELECT id,channel,{schema.event_selection(self._version)} FROM events {where}"
        for row in self._connection.execute(query, choice).fetchall():
            if row[0] > channels[row[1]].after_id:
                channels[row[1]].events.append(schema.row_to_event(row[2:]))
        rows_of: dict[str, list[Row]] = defaultdict(list)
        for row in self._connection.execute(f"SELECT {self._columns} FROM records {where}", choice):
            rows_of[row[1]].append(row)
        for name, rows in rows_of.items():
            channel = channels[name]
            if unread := rows if channel.after_id <= after_id else [row for row in rows if row[0] > channel.after_id]:
                channel.add(unread)
            if len(channel.intake) + len(channel.events) >= SAMPLES_PER_BATCH:
                self._file(channel)

    def _file(self, channel: _Channel) -> None:
        query = f"SELECT {schema.record_selection(self._version)} FROM records WHERE id = ?"
        record = None
        with suppress(*FAILURES):  # it may be damaged, or have been dropped meanwhile
            record = schema.row_to_record(self._connection.execute(query, (channel.last_record_id,)).fetchone())
        intake = channel.intake
        channel.past = channel.past.followed_by(Past(intake.unpack(intake.take()), intake.test, channel.events, record))
        channel.events = []

    def _save(self, channels: list[_Channel], last_id: int) -> list[Cached]:
        saved, boots = [], self.boots_at(last_id)
        for each in channels:
            self._file(each)
            saved.append(Cached(channel=each.name, last_id=last_id, boots=boots, history=each.past.to_history()))
            cache.save(self._state_dir, saved[-1])
        return saved


def rebuild(state_dir: Path, last_id: int, names: Sequence[str]) -> Iterator[Cached]:
    """Each channel's history up to a row of an upgraded journal. Those with a cache do not wait for the others."""
    uri = f"{(state_dir / schema.FILE_NAME).absolute().as_uri()}?mode=ro"
    with closing(sqlite3.connect(uri, uri=True)) as connection:
        reader = _Reader(connection, state_dir)
        channels = [reader.start(name, last_id) for name in names]
        for has_cache in (True, False):
            if alike := [each for each in channels if bool(each.after_id) == has_cache]:
                yield from reader.read(alike, last_id)


if __name__ == "__main__":
    give_way()
    end_with_parent()
    try:
        for finished in rebuild(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3:]):
            sys.stdout.buffer.write(finished.model_dump_json().encode() + b"\n")
            sys.stdout.buffer.flush()
    except FAILURES as failure:
        sys.exit(f"{Path(sys.argv[1], schema.FILE_NAME)}: {failure}")
