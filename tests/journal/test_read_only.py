"""A journal where nothing may be written, such as a backup."""

import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from bms_daemon import InputError
from bms_daemon.journal.connecting import connect
from support import ROOT, program

READ = """
import sys
from bms_daemon import open_journal
journal = open_journal(sys.argv[1])
print([test.name for test in journal.tests()], len(journal.records()), len(journal.log().time_s))
"""


def as_a_user(code, *arguments):
    """No mode stops root, unless it gives that power up."""
    humbly = [program("setpriv"), "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    command = [*humbly, sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


@pytest.fixture
def live(tmp_path):
    """Open, with its last change in the write-ahead log alone."""
    state = shutil.copytree(ROOT / "tests/released/86acc4f/state", tmp_path / "state")
    with closing(sqlite3.connect(state / "journal.sqlite3")) as journal:
        with journal:
            journal.execute("UPDATE tests SET name = 'renamed' WHERE name = 'interrupted'")
        yield state, journal.execute("SELECT count(*) FROM records").fetchone()[0]


@pytest.mark.parametrize(
    ("suffixes", "file_mode", "folder_mode"),
    [
        ([""], 0o444, 0o555),
        pytest.param([""], 0o644, 0o555, marks=pytest.mark.slow),
        pytest.param([""], 0o444, 0o755, marks=pytest.mark.slow),
        (["", "-wal"], 0o444, 0o555),
        pytest.param(["", "-wal"], 0o444, 0o755, marks=pytest.mark.slow),
        pytest.param(["", "-wal"], 0o644, 0o555, marks=pytest.mark.slow),
        pytest.param(["", "-wal", "-shm"], 0o444, 0o555, marks=pytest.mark.slow),
    ],
)
def test_it_is_read_whole_and_left_as_it_was(live, tmp_path, suffixes, file_mode, folder_mode):
    (state, records), copy = live, tmp_path / "a copy?"
    copy.mkdir()
    for name in (f"journal.sqlite3{suffix}" for suffix in suffixes):
        shutil.copy(state / name, copy)
        (copy / name).chmod(file_mode)
    copy.chmod(folder_mode)
    before = {path: path.read_bytes() for path in copy.iterdir()}
    read = as_a_user(READ, copy)
    copy.chmod(0o755)
    names = ["finished", "renamed" if "-wal" in suffixes else "interrupted"]
    assert read.stdout == f"{names} {records} {records}\n", read.stderr
    assert {path: path.read_bytes() for path in copy.iterdir()} == before


def test_one_that_may_not_be_read_is_not_called_damaged(live):
    (live[0] / "journal.sqlite3").chmod(0)
    message = as_a_user(READ, live[0]).stderr.splitlines()[-1]
    assert "Check that you may read it" in message
    assert ".recover" not in message


def test_one_that_changes_while_it_is_read_without_locks_is_refused(tmp_path, monkeypatch):
    path = shutil.copy(ROOT / "tests/released/86acc4f/state/journal.sqlite3", tmp_path / "journal.sqlite3")
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(InputError, match="Try again"), connect(path):
        os.utime(path, (0, 0))
