"""Records, events and whole journals to make histories from."""

import contextlib
import sqlite3

import numpy as np

from bms_daemon.core.records import Event, Record
from bms_daemon.history.intake import Intake
from bms_daemon.history.past import Past
from bms_daemon.journal import schema
from bms_daemon.journal.cell_tests import CellTest, write_tests
from bms_daemon.rig.procedures.tally import Tally

START_UNIX_S = 1_700_000_000.0
DAY_S = 86_400
CYCLE_S = 4 * 3600


def record_at(time_s, **changes):
    fields = {"boot": "a", "seq": round(10 * time_s), "time_unix_s": START_UNIX_S + time_s, "time_s": time_s}
    fields |= {"current_a": 1.5, "voltage_v": 3.7, "temperature_c": 25.0, "soc": 0.8, "soc_sigma": 0.01}
    return Record(**fields | {"innovation_v": 0.001, "innovation_sigma_v": 0.002, "nis": 0.25} | changes)


def event_at(time_s, kind, message=""):
    return Event(boot="a", seq=round(10 * time_s), time_unix_s=START_UNIX_S + time_s, kind=kind, message=message)


def check_at(number, capacity_ah):
    """The event of a pass of the block `check`, in the daemon's own words. The first has measured 3 Ah."""
    return event_at(number, "block_done", f"check{Tally(number, 3.0, largest_ah=capacity_ah).outcome()}")


def past_of(records, events=(), batch=1000):
    past, intake = Past().followed_by(Past(events=list(events))), Intake()
    for start in range(0, len(records), batch):
        for record in records[start : start + batch]:
            intake.add(record)
        past = past.followed_by(Past(intake.unpack(intake.take()), intake.test, record=record))
    return past


def cycling(times_unix_s, seed=0):
    """The columns of a cell that is cycled every four hours, with a meter's noise."""
    random, phase = np.random.default_rng(seed), times_unix_s % CYCLE_S / CYCLE_S
    soc, current_a = 0.1 + 0.8 * np.abs(2 * phase - 1), np.where(phase < 0.5, 1.2, -1.2)

    def noise(sigma):
        return random.normal(0, sigma, len(phase))

    return {
        "time_unix_s": times_unix_s + noise(0.0003),
        "time_s": times_unix_s - times_unix_s[0],
        "current_a": current_a + noise(0.005),
        "voltage_v": 3.3 + 0.9 * soc - 0.02 * current_a + noise(0.001),
        "temperature_c": 25 + soc + noise(0.05),
        "soc": soc,
        "soc_sigma": 0.01 + noise(1e-4),
        "innovation_v": noise(0.001),
        "innovation_sigma_v": 0.001 + noise(1e-5),
        "r0_ohm": 0.02 + noise(1e-4),
        "capacity_ah": 3 + noise(0.001),
    }


def add_to_journal(state_dir, columns, channels=("a",), events=(), **constants):
    """Append a record of each channel for each row of the columns, and then the events."""
    state_dir.mkdir(exist_ok=True)
    with contextlib.closing(sqlite3.connect(state_dir / schema.FILE_NAME)) as journal, journal:
        if not journal.execute("PRAGMA user_version").fetchone()[0]:
            schema.upgrade(journal, 0)
        last_ids = [journal.execute(f"SELECT max(id) FROM {name}").fetchone()[0] or 0 for name in ("records", "events")]
        ids, constants = iter(range(max(last_ids) + 1, 2**62)), {"boot": "old"} | constants
        names = ["id", "channel", "seq", *columns, *constants]
        rows = enumerate(zip(*(each.tolist() for each in columns.values()), strict=True))
        journal.executemany(
            f"INSERT INTO records ({','.join(names)}) VALUES ({','.join('?' * len(names))})",
            ((next(ids), channel, seq, *row, *constants.values()) for seq, row in rows for channel in channels),
        )
        names = ["id", "channel", *schema.EVENT_COLUMNS]
        journal.executemany(
            f"INSERT INTO events ({','.join(names)}) VALUES ({','.join('?' * len(names))})",
            ((next(ids), channel, *schema.event_to_row(event)) for event in events for channel in channels),
        )
        return next(ids) - 1


def add_test(state_dir, name, columns, channels=("a",), events=(), **fields):
    """Append a test that is done, on each channel."""
    first_unix_s, last_unix_s = columns["time_unix_s"][[0, -1]]
    started, ended = (
        Event(boot="old", seq=0, time_unix_s=time_unix_s, kind=kind, message=name)
        for time_unix_s, kind in ((first_unix_s, "test_started"), (last_unix_s, "test_ended"))
    )
    first_id = add_to_journal(state_dir, {}, channels, [started]) - len(channels) + 1
    last_id = add_to_journal(state_dir, columns, channels, [*events, ended], test=name, cell_id=fields.get("cell_id"))
    times = {"start_unix_s": first_unix_s, "end_unix_s": last_unix_s, "status": "done"}
    tests = [
        CellTest(first_id=first_id + place, last_id=last_id, channel=channel, name=name, **times | fields)
        for place, channel in enumerate(channels)
    ]
    with contextlib.closing(sqlite3.connect(state_dir / schema.FILE_NAME)) as journal, journal:
        write_tests(journal, tests)


def with_pulse(columns, row):
    """Of 15 samples at 9 A, whose voltage falls to 2.8765 V at the last."""
    columns["current_a"][row : row + 15] = 9
    columns["voltage_v"][row : row + 15] = np.linspace(2.95, 2.8765, 15)
    return columns
