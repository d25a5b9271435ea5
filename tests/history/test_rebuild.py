import contextlib
import shutil
import sqlite3

import numpy as np
import pytest

from bms_daemon.history import rebuild as rebuilding
from bms_daemon.history.past import Past
from bms_daemon.history.samples import CURRENT, GAP, TIME
from bms_daemon.journal.database import Database
from support import ROOT
from support.histories import START_UNIX_S, add_to_journal, cycling, event_at


def rebuild(state_dir, last_id, names=("a",)):
    return {each.channel: Past.of(each.history) for each in rebuilding.rebuild(state_dir, last_id, names)}


def add(state_dir, from_s, to_s, **options):
    return add_to_journal(state_dir, cycling(START_UNIX_S + np.arange(from_s, to_s, 10.0)), **options)


def change(state_dir, statement):
    with contextlib.closing(sqlite3.connect(state_dir / "journal.sqlite3")) as journal, journal:
        return journal.execute(statement).fetchall()


def span_s(past):
    return tuple((past.samples[[0, -1], TIME] - START_UNIX_S).round())


def test_each_channel_gets_its_own_samples_test_and_events_up_to_the_given_row(tmp_path):
    add(tmp_path, 0, 60_000, channels=("a", "b"), events=[event_at(5, "trip")], test="first")
    last_id = add(tmp_path, 70_000, 80_000, channels=("b",))
    add(tmp_path, 80_000, 80_100, channels=("a", "b"))
    change(tmp_path, "UPDATE records SET current_a = 40 WHERE channel = 'a' AND seq = 1234")
    a, b, new = rebuild(tmp_path, last_id, ("a", "b", "new")).values()
    assert (span_s(a), span_s(b), len(new.samples)) == ((0, 59_990), (0, 79_990), 0)
    assert [40 in each.samples[:, CURRENT] for each in (a, b)] == [True, False]
    assert [np.count_nonzero(each.samples[1:, GAP]) for each in (a, b)] == [0, 1]
    assert (b.test.name, round(b.test.end_unix_s - b.test.start_unix_s)) == ("first", 59_990)
    assert ([event.kind for event in a.events], a.record.seq) == (["trip"], 5999)


def test_the_cache_spares_the_rows_before_it_and_outlasts_them(tmp_path):
    rebuild(tmp_path, add(tmp_path, 0, 1000, events=[event_at(5, "trip")]))
    last_id = add(tmp_path, 1000, 2000, channels=("new", "a"), boot="later")
    change(tmp_path, "DELETE FROM records WHERE boot = 'old'")
    pasts = rebuild(tmp_path, last_id, ("new", "a"))
    assert list(pasts) == ["a", "new"]
    assert (span_s(pasts["a"]), len(pasts["a"].events), pasts["a"].samples[1:, GAP].any()) == ((0, 1990), 1, False)


def test_the_cache_of_another_journal_is_not_used(tmp_path):
    rebuild(tmp_path, add(tmp_path, 0, 1000))
    (tmp_path / "journal.sqlite3").unlink()
    assert span_s(rebuild(tmp_path, add(tmp_path, 5000, 7000, boot="other"))["a"]) == (5000, 6990)


@pytest.mark.parametrize(
    "damage", [lambda text: text[:99], lambda text: text.replace('"samples":"', '"samples":"AAAA')]
)
def test_a_damaged_cache_is_made_again(tmp_path, damage):
    last_id, path = add(tmp_path, 0, 1000), tmp_path / "history/a.json"
    rebuild(tmp_path, last_id)
    whole = path.read_text()
    path.write_text(damage(whole))
    assert (span_s(rebuild(tmp_path, last_id)["a"]), path.read_text()) == ((0, 990), whole)


def test_a_damaged_row_leaves_a_gap_and_a_cache_that_cannot_be_written_costs_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(rebuilding, "IDS_PER_READ", 10)
    last_id = add(tmp_path, 0, 1000)
    change(tmp_path, "UPDATE records SET soc = 'rubbish' WHERE seq = 55")
    (tmp_path / "history").touch()
    past = rebuild(tmp_path, last_id)["a"]
    assert (span_s(past), np.count_nonzero(past.samples[1:, GAP])) == ((0, 990), 1)


def test_the_journal_of_the_first_release_gives_its_last_run(tmp_path):
    shutil.copy(ROOT / "tests/released/fc8f555/state/journal.sqlite3", tmp_path)
    database = Database(tmp_path / "journal.sqlite3")
    database.read_states()  # which upgrades it, as a start does
    database.close()
    query = "SELECT channel, max(id), min(time_unix_s), max(time_unix_s), count(step) FROM records GROUP BY channel"
    for name, last_id, first_unix_s, last_unix_s, driven in change(tmp_path, query):
        past = rebuild(tmp_path, last_id, [name])[name]
        assert past.samples[[0, -1], TIME] == pytest.approx([first_unix_s, last_unix_s], abs=1e-3, rel=0)
        assert bool(past.test) == bool(driven)
