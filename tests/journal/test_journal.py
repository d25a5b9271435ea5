import asyncio
import contextlib
import shutil
import sqlite3
from asyncio import sleep
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.core.records import Record
from bms_daemon.journal import journal as journal_module
from bms_daemon.journal import room, schema
from bms_daemon.journal.journal import Journal, JournalSettings
from bms_daemon.journal.reading import RecordRange
from bms_drivers import InputError

pytestmark = pytest.mark.usefixtures("virtual_time")

NUMBERS = dict.fromkeys(("current_a", "voltage_v", "soc", "soc_sigma"), 0.5)
UNKNOWN = dict.fromkeys(("temperature_c", "innovation_v", "innovation_sigma_v", "nis"))


def record(seq, **fields):
    return Record(boot="b", seq=seq, time_unix_s=seq, time_s=seq, **NUMBERS | UNKNOWN | fields)


@contextlib.asynccontextmanager
async def opened(folder, **settings):
    events = []
    journal = Journal(folder, JournalSettings(**settings), lambda kind, _: events.append(kind))
    journal.events = events
    writer = asyncio.create_task(journal.run())
    try:
        await journal.read_states()
        yield journal
    finally:
        journal.close()
        await writer


def stored_seqs(folder, *time_range):
    batches = RecordRange(folder / schema.FILE_NAME, "a", *time_range).batches()
    return [fields["seq"] for batch in batches for fields in batch]


async def limit_pages(journal, pages):
    """SQLite then fails exactly as on a full disk."""
    await journal._attempt(lambda: journal._database._connection.execute(f"PRAGMA max_page_count = {pages}"))


FINITE = st.floats(allow_nan=False, allow_infinity=False)


@given(FINITE, st.lists(st.none() | FINITE, min_size=1), st.none() | st.text())
def test_a_record_comes_back_from_its_row_unchanged(soc, cell_voltage_v, step):
    original = record(1, soc=soc, cell_voltage_v=cell_voltage_v, step=step)
    row = schema.record_to_row(original)
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        stored = database.execute(f"SELECT {','.join('?' * len(row))}", row).fetchone()
    assert schema.row_to_record(stored) == original


async def test_what_was_not_acknowledged_waits_across_a_restart(tmp_path):
    async with opened(tmp_path) as journal:
        ids = [journal.append("a", record(seq)) for seq in range(6)]
        journal.mark_delivered(ids[0])
        await sleep(1)
        journal.mark_delivered(ids[2])
        journal.mark_delivered(ids[3])
        journal.mark_undelivered([ids[3]])
    async with opened(tmp_path) as journal:
        live_id = journal.append("a", record(6))
        waiting = await journal.read_undelivered(None, live_id, limit=10)
        assert [entry.payload for entry in waiting] == [record(seq) for seq in (1, 3, 4, 5)]
        assert journal.backlog == 5
    assert stored_seqs(tmp_path) == list(range(7))
    assert stored_seqs(tmp_path, 2, 4) == [2, 3]


async def test_columns_give_each_record_its_own_labels_across_reads(tmp_path):
    steps = [None, 'a "step", [1]\\', "null", "Entladen bei 25 °C\n", None]
    records = [
        record(seq, step=steps[seq // 130 % 5], cycle=seq // 700 or None, tripped=seq % 999 == 0)
        for seq in range(10_400)
    ]
    async with opened(tmp_path) as journal:
        for each in records:
            journal.append("a", each)
    names = ("step", "time_s", "tripped", "cycle", "temperature_c")
    batches = [*RecordRange(tmp_path / schema.FILE_NAME, "a").columns(names)]
    assert len(batches) == 2
    for name in names:
        assert [value for batch in batches for value in batch[name]] == [getattr(each, name) for each in records]


async def test_the_cap_drops_the_oldest_and_only_after_an_event(tmp_path):
    async with opened(tmp_path, max_size_mb=0.25) as journal:
        for seq in range(12_000):
            journal.append("a", record(seq))
            if seq % 100 == 0:
                await sleep(1)
                if "journal_full" not in journal.events:
                    assert stored_seqs(tmp_path)[0] == 0
        assert journal.events == ["journal_nearly_full", "journal_full"]
    kept = stored_seqs(tmp_path)
    assert kept == list(range(kept[0], 12_000))
    assert len(kept) > 2000
    assert (tmp_path / schema.FILE_NAME).stat().st_size < 0.28e6


async def test_with_no_cap_only_the_end_of_the_disk_drops_records(tmp_path, monkeypatch):
    def usage(_):
        size_bytes = sum(path.stat().st_size for path in tmp_path.glob(schema.FILE_NAME))
        return SimpleNamespace(free=room.RESERVE_BYTES + spare_bytes - size_bytes)

    async def append(seqs):
        for seq in seqs:
            journal.append("a", record(seq))
            await sleep(seq % 100 == 0)

    monkeypatch.setattr(shutil, "disk_usage", usage)
    spare_bytes = 10e9
    async with opened(tmp_path) as journal:
        await append(range(8000))
        assert (journal.events, stored_seqs(tmp_path)[0]) == ([], 0)
        spare_bytes = -20e6  # another program has filled the disk
        await append(range(8000, 12_000))
        assert journal.events == ["journal_full"]
    kept = stored_seqs(tmp_path)
    assert kept == list(range(kept[0], 12_000))
    assert 7000 < len(kept) < 9000


async def test_a_full_disk_loses_nothing_that_fits_in_memory(tmp_path):
    async with opened(tmp_path) as journal:
        await limit_pages(journal, 1)
        for seq in range(3000):
            journal.append("a", record(seq))
        journal.keep_state("a", lambda: "tripped", urgent=True)
        await sleep(5)
        assert journal.events == ["journal_failed"]
        assert (await journal.read_states())["a"].text == "tripped"
        waiting = await journal.read_undelivered(9, journal.next_id, limit=2)
        assert [entry.payload.seq for entry in waiting] == [10, 11]
        journal.mark_delivered(10)
        await limit_pages(journal, 10**6)
        await sleep(5)
        assert journal.events == ["journal_failed", "journal_recovered"]
        assert journal.backlog == 2999
    assert stored_seqs(tmp_path) == list(range(3000))


async def test_memory_is_bounded_while_the_disk_stays_full(tmp_path, monkeypatch):
    monkeypatch.setattr(journal_module, "MAX_UNWRITTEN", 1000)
    async with opened(tmp_path) as journal:
        await limit_pages(journal, 1)
        for seq in range(5000):
            journal.append("a", record(seq))
            await sleep(0.01)
        assert journal.dropped >= 3900
        assert journal.backlog <= 1100


@pytest.mark.parametrize(
    "damage",
    [
        lambda old: b"not a database" * 100,
        lambda old: old[:9000] + b"\xff" * 30_000 + old[39_000:],
        lambda old: old[:30_000],
    ],
)
async def test_a_damaged_journal_is_kept_as_it_is_and_a_new_one_begun(tmp_path, damage):
    async with opened(tmp_path) as journal:
        for seq in range(2000):
            journal.append("a", record(seq))
    path = tmp_path / schema.FILE_NAME
    path.write_bytes(damaged := damage(path.read_bytes()))
    async with opened(tmp_path) as journal:
        journal.append("a", record(7))
    assert journal.events == ["journal_damaged"]
    assert (tmp_path / "journal-damaged-1.sqlite3").read_bytes() == damaged
    assert stored_seqs(tmp_path) == [7]


async def test_a_newer_journal_is_refused_untouched(tmp_path):
    path = tmp_path / schema.FILE_NAME
    with contextlib.closing(sqlite3.connect(path)) as newer:
        newer.execute("PRAGMA user_version = 99")
    before = path.read_bytes()
    with pytest.raises(InputError, match="Upgrade"):
        async with opened(tmp_path):
            pass
    assert path.read_bytes() == before
