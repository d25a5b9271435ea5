"""A backup of `state_dir`, and a daemon that starts from it."""

import contextlib
import os
import shutil
import sqlite3
import time
from asyncio import sleep

import pytest

from bms_daemon import InputError, RunError, open_journal
from bms_daemon.journal import copying, room
from bms_daemon.rig.backup import back_up
from bms_daemon.rig.config.output_list import leave_mark, marks_of
from support import ROOT
from support.instrument import Instrument
from support.rig import WallClock, running

pytestmark = pytest.mark.usefixtures("virtual_time")

STEPS = ["Charge at 1 A for 100 s", "Discharge at 1 A for 100 s", "Rest for 1 hour"]
AUTO = {"control": True, "auto_resume": True, "procedure": STEPS}


def restore(folder):
    (folder / "state").rename(folder / "old")
    shutil.copytree(folder / "copy", folder / "state")


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()}


def dump(journal):
    with contextlib.closing(sqlite3.connect(journal)) as connection:
        return [*connection.iterdump(), *connection.execute("PRAGMA user_version")]


@pytest.fixture
async def state(tmp_path, virtual_time):
    async with running(tmp_path, Instrument(), **AUTO):
        await sleep(50)
    return tmp_path / "state"


@pytest.mark.parametrize("is_link_lost", [False, True])
async def test_nothing_goes_on_by_itself_from_a_backup(tmp_path, is_link_lost):
    supply, clock = Instrument(), WallClock()
    async with running(tmp_path, supply, clock=clock, **AUTO):
        await sleep(130)
        supply.is_linked = not is_link_lost  # a trip that auto_resume would clear
        await sleep(10)
        back_up(tmp_path / "state", tmp_path / "copy")
        supply.is_linked = True
        await sleep(300)
    restore(tmp_path)
    switchings, charge_as = len(supply.switched_on_s), supply.charge_as
    async with running(tmp_path, supply, clock=clock, **AUTO) as rig:
        await sleep(100)
        assert len(supply.switched_on_s) == switchings
        assert ("no good reading" if is_link_lost else "state_dir is a backup of") in await rig.refusal("resume")
        await rig.obey("reset")
        await rig.obey("resume")
        await sleep(100)
        assert rig.records[-1].step == STEPS[2]
    assert -0.1 <= supply.charge_as - charge_as < 75  # never more than the step had left


async def test_a_procedure_that_the_backup_never_knew_does_not_start_again(tmp_path):
    async with running(tmp_path, Instrument(), control=True):
        back_up(tmp_path / "state", tmp_path / "copy")
    restore(tmp_path)
    async with running(tmp_path, supply := Instrument(), name="added", **AUTO) as rig:
        await sleep(60)
        assert (supply.switched_on_s, "a backup of" in rig.infos[-1].trip) == ([], True)


async def test_the_rigs_own_interlock_file_outranks_an_older_journal(tmp_path):
    supply = Instrument()
    async with running(tmp_path, supply, control=True, procedure=STEPS):
        await sleep(50)
        back_up(tmp_path / "state", tmp_path / "copy")
        await sleep(200)
        supply.temperature_c = 90
        await sleep(10)
    restore(tmp_path)
    shutil.copy(tmp_path / "old/interlock.json", tmp_path / "state")
    async with running(tmp_path, Instrument(), control=True, procedure=STEPS) as rig:
        assert "max_temperature_c" in rig.infos[-1].trip
        assert "interrupted in step 3" in rig.messages("procedure_paused")[0]


@pytest.mark.parametrize("mishap", ["missing", "damaged", "unsaved"])
async def test_a_backup_holds_its_channels_whatever_became_of_the_interlock_file(state, tmp_path, mishap):
    file = state / "interlock.json"
    file.rename(state / "interlock.json.unsaved" if mishap == "unsaved" else tmp_path / "away")
    if mishap == "damaged":
        file.write_text("{")
    back_up(state, tmp_path / "copy")
    restore(tmp_path)
    async with running(tmp_path, supply := Instrument(), **AUTO) as rig:
        await sleep(60)
        assert (supply.switched_on_s, "the past is unknown" in rig.infos[-1].trip) == ([], True)


async def test_all_that_matters_is_copied_and_the_source_is_left_alone(state, tmp_path):
    (state / "history").mkdir()
    kept = ["history/a.json", "journal-damaged-1.sqlite3", "journal-damaged-1.sqlite3-wal", "SIMULATED"]
    for name in (*kept, "outputs.json", ".interlock.json.part"):
        (state / name).write_text(name)
    os.mkfifo(state / "pipe")
    leave_mark(state, "unsaved", "a", 7)
    before = contents(state)
    (copy := tmp_path / "copy").mkdir()
    back_up(state, copy)
    assert contents(state) == before
    files = {str(path.relative_to(copy)) for path in copy.rglob("*") if path.is_file()}
    assert files == {*kept, "journal.sqlite3", "interlock.json", "unsaved.a", "paused.a"}
    assert marks_of(copy, "a")["unsaved"] == 7
    assert dump(copy / "journal.sqlite3") == dump(state / "journal.sqlite3")
    assert open_journal(copy).tests() == open_journal(state).tests() != []


async def test_a_writer_is_neither_held_up_nor_waited_for(state, tmp_path, monkeypatch):
    monkeypatch.setattr(copying, "IDS_PER_READ", 5)
    add = "INSERT INTO records (channel, boot, seq, time_unix_s, time_s) VALUES ('a', 'b', 0, 0, 0)"
    turns = []
    with contextlib.closing(sqlite3.connect(state / "journal.sqlite3", isolation_level=None, timeout=0)) as writer:

        def write_and_drop(_, share):
            """As a full journal does, at first faster than the copy goes."""
            for _ in range(3):
                writer.execute(add)
            oldest = "SELECT id FROM records ORDER BY id LIMIT ?"
            writer.execute(f"DELETE FROM records WHERE id IN ({oldest})", [2 if turns else 12])
            turns.append(writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone())

        back_up(state, tmp_path / "copy", write_and_drop)  # the file is at rest at first, as if a daemon then started
    assert len(turns) > 20 and set(turns) == {(0, 0, 0)}
    assert dump(tmp_path / "copy/journal.sqlite3") == dump(state / "journal.sqlite3")


async def test_the_copy_pauses_once_for_a_long_log_to_be_folded(state, tmp_path, monkeypatch):
    monkeypatch.setattr(copying, "IDS_PER_READ", 5)
    monkeypatch.setattr(copying, "FOLDING_S", 0.3)
    moments_s = []
    with contextlib.closing(sqlite3.connect(state / "journal.sqlite3", isolation_level=None)) as writer:
        writer.execute("PRAGMA wal_autocheckpoint = 0")
        writer.execute("INSERT INTO retired_states VALUES ('a', zeroblob(5000000))")
        back_up(state, tmp_path / "copy", lambda *_: moments_s.append(time.monotonic()))
    assert moments_s[1] - moments_s[0] >= 0.3
    assert len(moments_s) > 8 and moments_s[-1] - moments_s[1] < 1


@pytest.mark.parametrize("release", ["fc8f555", "86acc4f"])
def test_an_earlier_releases_journal_is_copied_as_it_is(tmp_path, release):
    state = shutil.copytree(ROOT / "tests/released" / release / "state", tmp_path / "state")
    back_up(state, tmp_path / "copy")
    assert dump(tmp_path / "copy/journal.sqlite3") == dump(state / "journal.sqlite3")


async def test_nothing_is_overwritten_and_no_half_is_left(state, tmp_path, monkeypatch):
    (tmp_path / "link").symlink_to(state)
    (tmp_path / "file").write_text("mine")
    before = contents(tmp_path), sorted(tmp_path.iterdir())
    for source, out, message in [
        (state, "state", "inside state_dir"),
        (state, "link/new/copy", "inside state_dir"),
        (state, ".", "overwrites nothing"),
        (state, "file", "overwrites nothing"),
        (state, "file/copy", "is a file, not a folder"),
        (tmp_path / "absent", "copy", "no journal yet"),
    ]:
        with pytest.raises(InputError, match=message):
            back_up(source, tmp_path / out)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="no room"):
        patch.setattr(room, "RESERVE_BYTES", 1e18)
        back_up(state, tmp_path / "copy")
    assert contents(tmp_path) == before[0]
    os.truncate(state / "journal.sqlite3", 20_000)
    with pytest.raises(RunError, match=r"could not be copied.*No backup was made"):
        back_up(state, tmp_path / "copy")
    assert sorted(tmp_path.iterdir()) == before[1]
