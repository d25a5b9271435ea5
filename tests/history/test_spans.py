"""Spans of time out of a journal, against its rows as they were written."""

import math
import shutil
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.history import spans
from bms_daemon.history.samples import COLUMNS, GAP, TIME, VOLTAGE
from bms_daemon.history.spans import SpanReader
from bms_daemon.journal import schema, stretches
from support.histories import START_UNIX_S, add_to_journal, cycling, with_pulse

ALL = -math.inf, math.inf


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(stretches, "IDS_PER_STRETCH", 500)


def ask(reader, folder, times=ALL, pixels=100, channel="a"):
    with stretches.open_stretches(folder / schema.FILE_NAME) as journal:
        return reader.read(journal, channel, range(sys.maxsize), *times, pixels)


def read(*arguments, **options):
    for _ in range(1000):
        if (span := ask(*arguments, **options)).done_share == 1:
            return span
    raise AssertionError("the span is never done")


def written(folder, times_s, **options):
    columns = cycling(START_UNIX_S + np.asarray(times_s, float))
    add_to_journal(folder, columns, **options)
    return columns


def gaps_end_s(span):
    return (span.samples[1:, TIME][span.samples[1:, GAP] > 0] - START_UNIX_S).round().tolist()


@pytest.fixture(scope="module")
def set_back(tmp_path_factory):
    """Two channels, whose clock was set back by an hour, and later for a moment by a year."""
    folder = tmp_path_factory.mktemp("state")
    times_s = np.concatenate([np.arange(6000), np.arange(2400, 8000), [-3e7, 1 - 3e7], np.arange(9000, 9500)])
    columns = cycling(START_UNIX_S + times_s) | {"time_s": np.arange(len(times_s), dtype=float)}
    add_to_journal(folder, with_pulse(columns, 7000), channels=("b", "a"))
    return folder, columns, SpanReader()


@settings(max_examples=30)
@given(st.integers(-100, 9600), st.integers(1, 13), st.integers(5, 300))
def test_any_span_has_every_sample_or_the_extremes_of_each_pixel(set_back, from_s, power, pixels):
    folder, columns, reader = set_back
    times = START_UNIX_S + from_s + 0.5, START_UNIX_S + from_s + 0.5 + 2**power
    span = read(reader, folder, times, pixels)
    all_times, shown_times = columns["time_unix_s"], span.samples[:, TIME]
    is_inside = (all_times >= times[0]) & (all_times <= times[1])
    assert span.count == is_inside.sum() or not span.is_whole
    assert abs(span.count - is_inside.sum()) <= 4 * 2**power / pixels
    assert set(shown_times) <= set(all_times)
    assert len(span.samples) <= 2 * 18 * pixels + 40
    assert (np.diff(shown_times) >= 0).all()
    if span.is_whole:
        assert set(all_times[is_inside]) <= set(shown_times)
    # Each sample lies between two that are drawn within a pixel of it.
    is_inner = (all_times >= times[0] + 2**power / pixels) & (all_times <= times[1] - 2**power / pixels)
    rows = np.flatnonzero(is_inner)[:: 1 + is_inner.sum() // 300]
    is_near = np.abs(shown_times - all_times[rows, None]) <= 2**power / pixels
    for name in ("voltage_v", "current_a", "temperature_c", "innovation_v"):
        shown, wanted = span.samples[:, COLUMNS.index(name)], columns[name][rows, None]
        assert (is_near & (shown <= wanted)).any(axis=1).all()
        assert (is_near & (shown >= wanted)).any(axis=1).all()


def test_a_pulse_after_the_clock_was_set_back_shows_at_every_level(set_back):
    folder, columns, _ = set_back
    reader, pulse_unix_s = SpanReader(), columns["time_unix_s"][7014]
    for half_s in (math.inf, 3000, 500, 20):
        span = read(reader, folder, (pulse_unix_s - half_s, pulse_unix_s + half_s))
        assert span.samples[:, VOLTAGE].min() == 2.8765
    assert span.is_whole


@pytest.mark.parametrize("others", [0, 2, 700])
def test_gaps_are_found_wherever_a_stretch_ends_and_nowhere_else(tmp_path, others):
    """With 700 other channels, some stretches have no record of ours at all."""
    count = 1600 if others < 10 else 40
    holes = [497, 498, 499, 500, 501, 1000] if others < 10 else [20]
    for hole in holes:
        times_s = np.arange(count) + 100 * (np.arange(count) >= hole)
        written(folder := tmp_path / str(hole), times_s, channels=("a", *map(str, range(others))))
        for pixels in (4, 2000):
            assert gaps_end_s(read(SpanReader(), folder, pixels=pixels)) == [hole + 100]


def test_a_channel_with_a_minute_in_a_long_journal_shows_every_sample(tmp_path):
    written(tmp_path, range(0, 10**6, 1000), channels=("b",))
    written(tmp_path, range(10**6, 10**6 + 60))
    span = read(SpanReader(), tmp_path)
    assert (span.count, span.is_whole, span.is_open) == (60, True, True)
    assert read(SpanReader(), tmp_path, channel="unknown").count == 0


def test_each_call_is_short_and_the_calls_end_though_nothing_may_be_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(spans, "WORK_S", 0)
    monkeypatch.setattr(spans, "MAX_KEPT_BYTES", 0)
    written(tmp_path, range(5000))
    reader = SpanReader()
    shares = [ask(reader, tmp_path).done_share for _ in range(40)]
    assert (shares == sorted(shares), shares[0] < 0.1, shares[-1]) == (True, True, 1)


def test_a_journal_that_grows_loses_its_start_or_is_replaced_is_read_as_it_stands(tmp_path):
    reader, folder = SpanReader(), tmp_path / "state"
    written(folder, range(700))
    assert read(reader, folder).count == 700
    written(folder, range(700, 1200))
    assert (read(reader, folder).count, read(reader, folder, (0, START_UNIX_S + 600)).is_open) == (1200, False)
    with closing(sqlite3.connect(folder / schema.FILE_NAME)) as journal, journal:
        journal.execute("DELETE FROM records WHERE id <= 100")
    assert read(reader, folder).count == 1100
    shutil.rmtree(folder)
    columns = written(folder, range(5000, 6300))
    assert read(reader, folder).samples[0, TIME] == columns["time_unix_s"][0]
