import asyncio
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_drivers import InputError
from bms_simulators.plant import pacing
from bms_simulators.plant.pacing import Pacer


class Time:
    """Each sleep is too long by the next of these."""

    def __init__(self, oversleeps_s=()):
        self.now_s, self._oversleeps_s = 100.0, iter(oversleeps_s)

    def monotonic(self):
        return self.now_s

    def sleep(self, wait_s):
        self.now_s += wait_s + next(self._oversleeps_s, 0)


@given(st.lists(st.floats(1e-6, 0.009), min_size=1, max_size=300))
def test_lateness_does_not_add_up_and_its_percentiles_are_right(oversleeps_s):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pacing, "time", Time(oversleeps_s))
        pacer = Pacer(0.01)
        times_s = list(pacer.blocking_ticks(0.01 * len(oversleeps_s)))
    assert times_s == pytest.approx(0.01 * np.arange(len(oversleeps_s) + 1))
    late = pacer.lateness
    true_s = np.quantile([0, *oversleeps_s], [0.5, 0.99, 1], method="inverted_cdf")
    assert (late.p50_s, late.p99_s, late.max_s) == pytest.approx(true_s, rel=0.0101, abs=2e-7)
    assert (late.steps, late.missed) == (len(times_s), 0)


@pytest.mark.parametrize("stall_s", [1, 1e6])
def test_a_stall_is_skipped_and_each_deadline_that_it_missed_counts(monkeypatch, stall_s):
    monkeypatch.setattr(pacing, "time", Time([stall_s + 0.0005]))
    pacer = Pacer(0.001)
    times_s = list(pacer.blocking_ticks(stall_s + 0.002))
    assert times_s == pytest.approx([0, stall_s + 0.001, stall_s + 0.002], abs=1e-5)
    assert pacer.lateness.missed == 1000 * stall_s
    assert (pacer.lateness.p50_s, pacer.lateness.p99_s) == pytest.approx((0.5 * stall_s, 0.99 * stall_s), rel=0.015)


async def test_a_step_that_overruns_is_seen_on_the_event_loop(virtual_time):
    pacer, times_s = Pacer(0.02), []
    async for time_s in pacer.ticks(0.1):
        times_s.append(time_s)
        await asyncio.sleep(0.05 if len(times_s) == 2 else 0.005)
    assert times_s == pytest.approx([0, 0.02, 0.06, 0.08, 0.1])
    assert str(pacer.lateness).startswith("5 steps at 50 Hz, 1 missed")
    assert pacer.lateness.max_s == pytest.approx(0.03)


def test_in_real_time_it_is_never_early():
    start_s = time.monotonic()
    assert all(time.monotonic() - start_s >= time_s for time_s in Pacer(0.001).blocking_ticks(0.03))


@pytest.mark.parametrize("period_s", [0, -1, float("nan"), float("inf")])
def test_a_bad_period_is_refused(period_s):
    with pytest.raises(InputError, match="no period"):
        Pacer(period_s)
