import asyncio
import contextlib
import os
import shutil
import sqlite3
import time
from asyncio import sleep
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.core.records import Record
from bms_daemon.journal import journal as journal_module
from bms_daemon.journal import room, schema, simulated
from bms_daemon.journal.cell_tests import CellTest
from bms_daemon.journal.journal import Journal, JournalSettings
from bms_daemon.journal.reading import RecordRange, read_tests
from bms_drivers import InputError
from support.rig import Puppet, running
from support.service import query_journal

pytestmark = pytest.mark.usefixtures("virtual_time")

NUMBERS = dict.fromkeys(("current_a", "voltage_v", "soc", "soc_sigma"), 0.5)
UNKNOWN = dict.fromkeys(("temperature_c", "innovation_v", "innovation_sigma_v", "nis"))


def record(seq, **fields):
    return Record(boot="b", seq=seq, time_unix_s=seq, time_s=seq, **NUMBERS | UNKNOWN | fields)


@contextlib.asynccontextmanager
async def opened(folder, **settings):
    def report(kind, message):
        journal.events.append(kind)
        journal.messages[kind] = message
        assert kind != "state_dir_lost" or folder.is_dir()

    folder.mkdir(exist_ok=True)
    journal = Journal(folder, JournalSettings(**settings), report)
    journal.events, journal.messages = [], {}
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


async def commit_each(journal, seqs):
    for seq in seqs:
        journal.append("a", record(seq))
        await sleep(0.1)


@contextlib.contextmanager
def outside_transaction(folder, begin="BEGIN"):
    with contextlib.closing(sqlite3.connect(folder / schema.FILE_NAME)) as outsider:
        outsider.execute(begin)
        outsider.execute("SELECT count(*) FROM records").fetchall()
        yield


def folder_bytes(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


async def test_a_reader_does_not_stop_the_syncs(tmp_path, monkeypatch):
    """SQLite makes none of its own while a reader is in the way."""
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr("bms_daemon.journal.database.SYNC_PERIOD_S", 0)
    async with opened(tmp_path) as journal:
        await commit_each(journal, range(3))
        with outside_transaction(tmp_path):
            await commit_each(journal, range(3, 10))
            assert synced == [(tmp_path / f"{schema.FILE_NAME}-wal").stat().st_ino] * 7


@pytest.mark.parametrize("bound", ["max_size_mb", "the disk"])
async def test_a_reader_cannot_grow_the_log_past_the_room_and_costs_no_record(tmp_path, monkeypatch, bound):
    if bound == "the disk":
        size_bytes = room.RESERVE_BYTES + 7e6
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size_bytes - folder_bytes(tmp_path)))
    async with opened(tmp_path, max_size_mb=2 if bound == "max_size_mb" else None) as journal:
        with outside_transaction(tmp_path):
            await commit_each(journal, range(1500))
            journal.keep_state("a", lambda: "tripped", urgent=True)
            await commit_each(journal, range(1500, 1600))
            full_bytes = folder_bytes(tmp_path)
            await commit_each(journal, range(1600, 2000))
            assert folder_bytes(tmp_path) == full_bytes < 7.5e6
            assert journal.events == ["journal_held", "journal_failed"]
            assert all("End that transaction" in message for message in journal.messages.values())
            assert bound in journal.messages["journal_failed"]
            assert (await journal.read_states())["a"].text == "tripped"
        await commit_each(journal, range(2000, 2050))
        assert journal.events[2:] == ["journal_recovered"]
        assert folder_bytes(tmp_path) < 5e6
    assert stored_seqs(tmp_path) == list(range(2050))


async def test_what_waits_for_a_reader_is_written_at_the_end(tmp_path):
    with contextlib.ExitStack() as reader:
        async with opened(tmp_path, max_size_mb=1) as journal:
            reader.enter_context(outside_transaction(tmp_path))
            await commit_each(journal, range(1200))
            assert not journal.ok
    assert stored_seqs(tmp_path) == list(range(1200))


async def test_a_reader_holds_up_no_record_while_there_is_room(tmp_path):
    async with opened(tmp_path) as journal:
        with outside_transaction(tmp_path):
            await commit_each(journal, range(1200))
            assert (journal.events, stored_seqs(tmp_path)) == (["journal_held"], list(range(1200)))


async def test_an_outside_write_lock_is_not_blamed_on_the_disk(tmp_path):
    async with opened(tmp_path) as journal:
        with outside_transaction(tmp_path, "BEGIN IMMEDIATE"):
            await commit_each(journal, [0])
        assert "End that transaction" in journal.messages["journal_failed"]
    assert stored_seqs(tmp_path) == [0]


async def a_real_second():
    await sleep(0)
    time.sleep(1)
    await sleep(1.1)


def delete(*suffixes):
    def lose(folder):
        for suffix in suffixes:
            (folder / f"{schema.FILE_NAME}{suffix}").unlink()

    return lose


def move_away(folder):
    return folder.rename(folder.with_name(f"moved-{len(list(folder.parent.iterdir()))}"))


LOSSES = {
    "folder deleted": shutil.rmtree,
    "folder moved": move_away,
    "folder emptied": delete("", "-wal", "-shm"),
    "folder swapped for a copy": lambda folder: shutil.copytree(move_away(folder), folder),
    "files moved to a new folder": lambda folder: shutil.copytree(move_away(folder), folder, copy_function=os.rename),
    "database deleted": delete(""),
    "log deleted": delete("-wal"),
    "index deleted": delete("-shm"),
}


@pytest.mark.parametrize("lose", LOSSES.values(), ids=LOSSES)
async def test_a_lost_journal_is_put_back_whole_each_time(tmp_path, lose):
    folder = tmp_path / "state"
    async with opened(folder) as journal:
        await commit_each(journal, range(12))
    async with opened(folder) as journal:
        journal.keep_test(CellTest(first_id=0, channel="a", name="life", start_unix_s=0))
        for times in (1, 2):
            journal.keep_state("a", lambda times=times: f"state {times}")
            await commit_each(journal, range(20 * times - 8, 20 * times))
            lose(folder)
            await commit_each(journal, range(20 * times, 20 * times + 12))
            assert journal.events == ["state_dir_lost"] * times
            assert stored_seqs(folder) == list(range(20 * times + 12))
            assert query_journal(tmp_path, "SELECT state FROM states") == [(f"state {times}",)]
        assert journal.backlog == 52
    assert [test.name for test in read_tests(folder / schema.FILE_NAME)] == ["life"]
    assert query_journal(tmp_path, "PRAGMA integrity_check") == [("ok",)]


async def test_a_loss_is_noticed_with_nothing_to_commit_and_at_the_very_end(tmp_path):
    folder = tmp_path / "state"
    folder.mkdir(mode=0o750)
    simulated.mark_as_simulated(folder)
    async with opened(folder, commit_period_s=3600) as journal:
        shutil.rmtree(folder)
        await a_real_second()
        assert journal.events == ["state_dir_lost"]
        journal.append("a", record(0))
        shutil.rmtree(folder)
    assert (stored_seqs(folder), folder.stat().st_mode & 0o777) == ([0], 0o750)
    with pytest.raises(InputError, match="simulated"):
        simulated.refuse_simulated(folder)


async def test_a_file_put_in_the_journals_place_is_kept_as_it_is(tmp_path):
    async with opened(tmp_path) as journal:
        await commit_each(journal, range(5))
        (tmp_path / "backup").write_bytes(b"somebody's only copy")
        (tmp_path / "backup").replace(tmp_path / schema.FILE_NAME)
        await commit_each(journal, range(5, 20))
    assert stored_seqs(tmp_path) == list(range(20))
    assert {path.name: path.read_bytes() for path in tmp_path.glob("journal-*")} == {
        "journal-replaced-1.sqlite3": b"somebody's only copy"
    }


async def test_a_folder_that_cannot_be_made_again_at_once_loses_nothing(tmp_path):
    folder = tmp_path / "state"
    async with opened(folder) as journal:
        await commit_each(journal, range(5))
        shutil.rmtree(folder)
        folder.touch()
        await commit_each(journal, range(5, 50))
        assert journal.events == ["journal_failed"]
        folder.unlink()
        await sleep(2)
        assert journal.events[1:] == ["state_dir_lost", "journal_recovered"]
    assert stored_seqs(folder) == list(range(50))


async def test_with_no_room_for_a_copy_the_states_and_the_newest_entries_are_kept(tmp_path, monkeypatch):
    folder = tmp_path / "state"
    async with opened(folder) as journal:
        journal.keep_state("b", lambda: "of an earlier start")
        journal.keep_test(CellTest(first_id=0, channel="b", name="life", start_unix_s=0, cell_file="{}"))
        for seq in range(21_000):
            journal.append("a", record(seq))
            await sleep(seq % 1000 == 0)
    async with opened(folder) as journal:
        shutil.rmtree(folder)
        free_bytes = room.RESERVE_BYTES + journal.used_bytes / 2
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free_bytes))
        await a_real_second()
        assert journal.events == ["state_dir_lost", "journal_full"]
        saved = (await journal.read_states())["b"]
        assert (saved.text, saved.tests[0].cell_file) == ("of an earlier start", "{}")
    assert stored_seqs(folder) == list(range(1000, 21_000))


async def test_a_trip_after_state_dir_was_deleted_outlives_a_restart(tmp_path):
    puppet = Puppet(temperature_c=25.0)
    async with running(tmp_path, puppet, top={"journal": {}}, control=True) as seen:
        await seen.obey("start_procedure", steps=["Discharge at 1 A for 1 hour"], test="life")
        await sleep(5)
        shutil.rmtree(tmp_path / "state")
        await sleep(1.1)
        assert len(seen.messages("state_dir_lost")) == 1
        puppet.show(temperature_c=90.0)
        await sleep(5)
    assert query_journal(tmp_path, "SELECT count(*) FROM records") == [(len(seen.records),)]
    assert query_journal(tmp_path, "SELECT name, status FROM tests") == [("life", "tripped")]
    async with running(tmp_path, Puppet(temperature_c=25.0), control=True) as seen:
        assert "max_temperature_c" in await seen.refusal("resume")
