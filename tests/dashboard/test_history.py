import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.dashboard.history import INTERVALS, PACKED, SAMPLES_PER_INTERVAL, SPANS_S, History, Sample

MOST_SAMPLES = (INTERVALS + 1) * SAMPLES_PER_INTERVAL + 1
PLAIN = Sample._make([1.0] * len(Sample._fields))


def shown(history, span_s):
    return [Sample._make(row) for row in PACKED.iter_unpack(history.window(span_s).packed_samples)]


def test_spikes_of_one_sample_survive_twelve_minutes_at_100_hz():
    spikes = {20_001: {"current_a": 30}, 20_002: {"voltage_v": 0.5}, 20_003: {"innovation_v": -7}}
    history = History()
    for index in range(72_000):
        history.add(PLAIN._replace(time_s=index / 100, **spikes.get(index, {})))
    for span_s, first_s in zip(SPANS_S, (660, 120, 0, 0), strict=True):
        samples = shown(history, span_s)
        assert len(samples) <= MOST_SAMPLES
        assert samples[0].time_s == pytest.approx(first_s, abs=span_s / INTERVALS)
        assert samples[-1].time_s == 719.99
        assert first_s > 200 or {200.01, 200.02, 200.03} <= {sample.time_s for sample in samples}


def test_days_of_samples_leave_the_last_twelve_hours():
    history = History()
    for index in range(10_000):
        history.add(PLAIN._replace(time_s=30.0 * index, current_a=math.sin(index), voltage_v=math.cos(3 * index)))
    samples = shown(history, SPANS_S[-1])
    assert len(samples) <= MOST_SAMPLES
    assert samples[-1].time_s - samples[0].time_s == pytest.approx(43_200, abs=180)


def test_a_short_history_keeps_its_detail_in_a_long_span():
    history = History()
    for index in range(1000):
        history.add(PLAIN._replace(time_s=index / 10))
    times_s = [sample.time_s for sample in shown(history, SPANS_S[-1])]
    assert times_s[-600:] == [index / 10 for index in range(400, 1000)]
    assert {time_s // 2.5 for time_s in times_s[:-600]} == set(range(16))


def test_repeats_crowd_no_sample_out():
    history = History()
    for index in [*range(30)] * 3:
        history.add(PLAIN._replace(time_s=index / 10))
    assert len(shown(history, SPANS_S[0])) == 30


VALUES = st.tuples(st.integers(-9, 9), st.integers(0, 9) | st.just(math.nan))
TIMES_S = st.floats(0, 1) | st.floats(0, 3000)


@given(st.dictionaries(TIMES_S, VALUES, min_size=1, max_size=150), st.randoms())
def test_any_order_and_repeats_give_real_samples_in_order_with_the_extremes(values, random):
    added = [PLAIN._replace(time_s=time_s, current_a=a, voltage_v=v) for time_s, (a, v) in values.items()] * 2
    random.shuffle(added)
    history = History()
    for sample in added:
        history.add(sample)
    samples = shown(history, 3600)
    times_s = [sample.time_s for sample in samples]
    assert times_s == sorted(set(times_s))
    assert times_s[-1] == max(values)
    assert all(sample.current_a == values[sample.time_s][0] for sample in samples)
    for name in ("current_a", "voltage_v"):
        kept, given_ = (
            [getattr(s, name) for s in each if not math.isnan(getattr(s, name))] for each in (samples, added)
        )
        assert (min(kept, default=None), max(kept, default=None)) == (
            min(given_, default=None),
            max(given_, default=None),
        )
