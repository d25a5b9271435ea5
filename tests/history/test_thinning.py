import base64
import json
import math
import re
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.history import packing
from bms_daemon.history.checks import MAX_CHECKS
from bms_daemon.history.events import LATEST_EVENTS, MAX_EVENTS, thin_events
from bms_daemon.history.intake import LatestTest
from bms_daemon.history.past import MAX_PAYLOAD_BYTES, History, Past
from bms_daemon.history.samples import COLUMNS, CURRENT, GAP, INNOVATION, TEMPERATURE, TIME, VOLTAGE, between
from bms_daemon.history.track import Track
from bms_drivers.device import MAX_CELLS
from support import ROOT
from support.histories import DAY_S, START_UNIX_S, check_at, cycling, event_at, past_of, record_at


def gaps_s(past):
    times_s = (past.samples[:, TIME] - START_UNIX_S).round(2)
    return [(times_s[row - 1], times_s[row]) for row in np.flatnonzero(past.samples[:, GAP])[1:]]


def samples_at(times_s):
    columns = cycling(START_UNIX_S + times_s) | {"gap_s": 0 * times_s}
    return np.column_stack([columns.get(name, math.nan * times_s) for name in COLUMNS])


def published(past):
    return Past.of(History.model_validate_json(past.to_history().to_json()))


def test_spikes_of_one_sample_and_a_short_test_keep_their_detail_for_ten_weeks():
    samples = samples_at(np.arange(0, 70 * DAY_S, 10.0))
    spikes = {CURRENT: 30, VOLTAGE: 0.5, TEMPERATURE: 80, INNOVATION: -7}
    for row, (column, value) in enumerate(spikes.items(), 5000):
        samples[row, column] = value
    test = LatestTest(name="t", start_unix_s=START_UNIX_S + 7200, end_unix_s=START_UNIX_S + 14_400, step_index=0)
    past = Past()
    for day in np.split(samples, 70):
        past = past.followed_by(Past(day, test, record=record_at(day[-1, TIME] - START_UNIX_S)))
    kept = published(past).samples
    assert len(kept) < 6000
    assert kept[[0, -1], TIME] == pytest.approx(samples[[0, -1], TIME], abs=1e-3)
    assert all(value in kept[:, column] for column, value in spikes.items())
    assert len(between(kept, test.start_unix_s, test.end_unix_s)) >= 719
    assert len(between(kept, kept[-1, TIME] - 3599, math.inf)) == 360
    assert np.diff(kept[:, TIME]).max() < DAY_S


@pytest.mark.parametrize("batch", [7, 1000])
def test_a_gap_far_shorter_than_an_interval_stays_open_to_the_sample(batch):
    past = past_of([record_at(time_s) for time_s in (*range(500), *range(520, 1000))], batch=batch)
    later = Past(samples_at(np.arange(1000.0, 30 * DAY_S, 600)), record=record_at(30 * DAY_S))
    assert gaps_s(published(past.followed_by(later))) == [(499, 520)]


def test_a_cycler_that_logs_pulses_faster_than_rests_has_no_gaps():
    times_s = np.cumsum(([60] * 5 + [0.1] * 20) * 3)
    assert gaps_s(past_of([record_at(time_s) for time_s in times_s])) == []


def test_a_clock_that_once_stood_in_1970_costs_no_detail():
    times_s = (-START_UNIX_S, *range(0, 30 * DAY_S, 1800))
    assert np.diff(past_of([record_at(time_s) for time_s in times_s]).samples[1:, TIME]).max() < DAY_S / 4


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([("a", 0), ("a", 1), ("a", None), ("a", 1), (None, None)], ("a", 0, 3)),
        ([("a", 0), ("b", None), ("b", None)], ("b", 1, 2)),
        ([(None, 0), (None, 1), (None, 0), (None, None), (None, 1), (None, None)], (None, 2, 4)),
    ],
)
@pytest.mark.parametrize("batch", [1, 10])
def test_the_latest_test_is_found_with_or_without_a_name(labels, expected, batch):
    records = [record_at(time_s, test=name, step_index=step) for time_s, (name, step) in enumerate(labels)]
    test = past_of(records, batch=batch).test
    assert (test.name, test.start_unix_s - START_UNIX_S, test.end_unix_s - START_UNIX_S) == expected


VALUES = st.tuples(st.integers(-9, 9), st.integers(0, 9) | st.none())
TIMES_S = st.integers(0, 1000).map(lambda ms: ms / 1000) | st.integers(0, 10**7)


@given(st.dictionaries(TIMES_S, VALUES, min_size=1, max_size=100), st.randoms(), st.integers(20, 99), st.integers(1, 9))
def test_any_order_and_repeats_give_real_samples_in_order_with_the_extremes(values, random, batch, intervals):
    records = [record_at(time_s, current_a=a, voltage_v=v) for time_s, (a, v) in values.items()] * 2
    random.shuffle(records)
    samples = Past.of(past_of(records, batch=batch).to_history(intervals)).samples
    times_s = (samples[:, TIME] - START_UNIX_S).round(3).tolist()
    assert times_s == sorted(set(times_s))
    assert (times_s[0], times_s[-1], len(times_s) <= 8 * intervals + 2) == (min(values), max(values), True)
    kept = [(a, None if math.isnan(v) else v) for a, v in samples[:, [CURRENT, VOLTAGE]]]
    assert kept == [values[time_s] for time_s in times_s]
    for ours, all_of_them in zip(zip(*kept, strict=True), zip(*values.values(), strict=True), strict=True):
        for extreme in (min, max):
            assert extreme(set(ours) - {None}, default=None) == extreme(set(all_of_them) - {None}, default=None)


@pytest.mark.parametrize("scale", [1e-6, 1, 1000])
def test_packing_keeps_a_coin_cell_as_well_as_a_pack(scale):
    samples = samples_at(np.arange(1000.0))
    samples[:, [CURRENT, VOLTAGE]] *= scale
    unpacked = packing.unpack(packing.pack(samples), packing.PACKED_COLUMNS)
    assert unpacked[:, TIME] == pytest.approx(samples[:, TIME], abs=1e-4, rel=0)
    assert unpacked[:, VOLTAGE] == pytest.approx(samples[:, VOLTAGE], abs=0, rel=1e-5)
    assert unpacked[:, CURRENT] == pytest.approx(samples[:, CURRENT], abs=0, rel=1e-4)


@pytest.mark.parametrize("raw", [bytes(13), bytes(12 * (packing.MAX_SAMPLES + 1)), b"\xff" * 24], ids=len)
def test_samples_that_are_cut_short_too_many_or_out_of_order_are_refused(raw):
    with pytest.raises(ValueError, match=r"reshape|too many|order"):
        packing.unpack(base64.b64encode(zlib.compress(raw)).decode(), ["soc"])


def test_the_manuals_example_unpacks_a_history():
    (example,) = re.findall(r"```python\n(planes.*?)```", (ROOT / "docs/mqtt.md").read_text(), re.DOTALL)
    history = json.loads(past_of([record_at(0), record_at(0.5, current_a=-2)]).to_history().to_json())
    names = {"np": np, "zlib": zlib, "base64": base64, "history": history}
    exec(example, names)
    assert ((names["time_unix_s"] - START_UNIX_S).tolist(), names["columns"]["current_a"].tolist()) == (
        [0, 0.5],
        [1.5, -2],
    )


def test_the_worst_history_still_fits_a_payload():
    samples = np.random.default_rng(0).uniform(0, 1e6, (9000, len(COLUMNS)))
    samples[:, TIME].sort()
    cells = [-1.2345678901234567e-5] * MAX_CELLS
    events = [event_at(time_s, "command", "温" * 5000) for time_s in range(MAX_EVENTS)]
    history = Past(samples, None, events, record_at(0, cell_soc=cells, cell_voltage_v=cells)).to_history()
    assert len(history.to_json()) <= MAX_PAYLOAD_BYTES
    assert len(Past.of(history).samples) > 100


def test_a_thousand_steps_do_not_push_out_a_trip():
    events = [event_at(0, "test_started"), event_at(1, "trip"), *(event_at(n, "step_done") for n in range(2, 1000))]
    kept = thin_events(events)
    assert (len(kept), kept[:2], kept[-LATEST_EVENTS:]) == (MAX_EVENTS, events[:2], events[-LATEST_EVENTS:])


@pytest.mark.parametrize(("period_s", "noise_a"), [(50, 0.005), (10, 0.005), (10, 0)])
def test_pulses_stay_square_and_apart_in_what_the_daemon_retains(tmp_path, period_s, noise_a):
    times_s = np.arange(0, 850, 0.5)
    is_on = (times_s % period_s >= 2) & (times_s % period_s < 7)
    currents_a = 3 * is_on + np.random.default_rng(0).normal(0, noise_a, len(times_s))
    track = Track("a", tmp_path, "a")
    for rows in np.array_split(np.arange(len(times_s)), 170):
        for row in rows:
            track.add_record(record_at(times_s[row], current_a=currents_a[row]))
        recent = track.digest(track.take(None))["recent"]
    samples = Past.of(History.model_validate_json(recent)).samples
    assert np.interp(START_UNIX_S + times_s, samples[:, TIME], samples[:, CURRENT]) == pytest.approx(
        3 * is_on, abs=0.05
    )
    assert len(samples) < len(times_s) / 2


def test_a_life_tests_checks_outlast_their_events():
    past = past_of([record_at(0, test="life")])
    for number in range(1, 1000):
        events = [check_at(number, 3 - (number - 1) / 1000), event_at(number, "block_done", "pulses, pass 1, is over.")]
        past = past.followed_by(Past(events=events))
    checks = published(past).checks
    assert MAX_CHECKS / 2 < len(checks) <= MAX_CHECKS
    assert [(each.block, each.number, each.capacity_ah) for each in (checks[0], checks[-1])] == [
        ("check", 1, 3),
        ("check", 999, 2.002),
    ]
    assert checks[-1].retention == pytest.approx(0.667)
    assert np.diff([each.number for each in checks]).max() <= 8
