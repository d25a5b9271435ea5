import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon import Estimator, InputError, load_cell
from bms_daemon.estimation import FILTERS
from support.made_logs import aged, drive, made_log, replayed
from support.missed import missed

CELL = load_cell("lg-hg2")
each_filter = pytest.mark.parametrize("name", FILTERS)


@pytest.fixture(scope="module")
def log():
    return made_log(aged(CELL, 0.95, 1.1), drive(CELL, 600), 0.8)


def columns(log, rows=slice(None)):
    return log.time_s[rows], log.current_a[rows], log.voltage_v[rows], log.temperature_c[rows]


@each_filter
def test_step_and_run_in_chunks_give_the_same_numbers(name, log):
    stepper, runner = Estimator(CELL, name), Estimator(CELL, name)
    estimates = [stepper.step(*row) for row in zip(*columns(log), strict=True)]
    chunks = [runner.run(*columns(log, rows)) for rows in (slice(7), slice(7, 7), slice(7, None))]
    for key in chunks[0]:
        stepped = np.array([getattr(estimate, key) for estimate in estimates], dtype=float)
        np.testing.assert_array_equal(np.concatenate([chunk[key] for chunk in chunks]), stepped, key)


@each_filter
def test_with_no_hint_the_first_voltage_sets_soc(name):
    estimator = Estimator(CELL, name)
    assert estimator.step(0, 0, None).soc_sigma == pytest.approx(0.3)
    estimate = estimator.step(1, 0, float(CELL.ocv_v(0.7)))
    assert estimate.soc == pytest.approx(0.7, abs=0.01)
    assert 0.005 < estimate.soc_sigma < 0.06


@each_filter
def test_a_repeated_sample_changes_nothing(name, log):
    estimator = Estimator(CELL, name)
    replayed(estimator, log)
    first, saved = estimator.step(601, 1.0, 3.8), estimator.snapshot()
    assert estimator.step(601, 1.0, 3.8) == first
    assert estimator.snapshot() == saved


@pytest.mark.parametrize("missing", [None, math.nan, math.inf, [None]])
def test_a_missing_voltage_means_predict_only(missing):
    estimator = Estimator(CELL, initial_soc=0.5)
    estimator.step(0, 0, missing)
    estimate = estimator.step(36, CELL.capacity_ah, missing)
    assert estimate.soc == pytest.approx(0.49)
    assert (estimate.innovation_v, estimate.innovation_sigma_v, estimate.nis) == (None, None, None)


def test_a_missing_temperature_is_the_last_known():
    held, told = Estimator(CELL), Estimator(CELL)
    assert held.step(0, 1, 3.6, -10) == told.step(0, 1, 3.6, -10)
    assert held.step(1, 1, 3.6) == told.step(1, 1, 3.6, -10)


@pytest.mark.parametrize(("time_s", "current_a"), [(4, 0), (math.nan, 0), (6, math.nan), (6, 9.9e37)])
def test_a_bad_sample_is_refused_and_leaves_no_trace(time_s, current_a):
    estimator = Estimator(CELL)
    estimator.step(5, 0, 3.7)
    saved = estimator.snapshot()
    with pytest.raises(InputError, match="time_s"):
        estimator.step(time_s, current_a, 3.7)
    assert estimator.snapshot() == saved


@pytest.mark.parametrize(
    "options",
    [{"filter": "ukf"}, {"cells": 0}, {"initial_soc": 80}, {"initial_soc_sigma": math.nan}, {"capacity_ah": -1}],
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        Estimator(CELL, **options)


def test_columns_of_the_wrong_shape_are_refused():
    with pytest.raises(InputError, match="current_a"):
        Estimator(CELL).run([0, 1, 2], [0, 1], None)
    with pytest.raises(InputError, match="one voltage, or 3"):
        Estimator(CELL, cells=3).step(0, 0, [3.7, 3.7])


@each_filter
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0.0, 1e-9, 0.01, 1.0, 60.0, 1e7]),
            st.floats(-1e4, 1e4),
            st.floats(2.5, 4.3) | st.floats(),
            st.floats(),
            st.booleans(),
        ),
        max_size=30,
    )
)
def test_no_samples_however_wild_give_nan(name, samples):
    estimator, time_s = Estimator(CELL, name), 0.0
    for dt_s, current_a, voltage_v, temperature_c, gap in samples:
        time_s += dt_s
        if gap:
            estimator.mark_gap()
        estimate = estimator.step(time_s, current_a, voltage_v, temperature_c)
        assert 0 <= estimate.soc <= 1
        assert 0 < estimate.soc_sigma <= 0.5
        json.dumps(estimate, allow_nan=False)
    estimator.restore(estimator.snapshot())


@each_filter
def test_a_restored_filter_carries_on_as_the_first_would(name, log):
    first, second = Estimator(CELL, name), Estimator(CELL, name, initial_soc=0.1)
    first.run(*columns(log, slice(303)))
    second.restore(json.loads(json.dumps(first.snapshot(), allow_nan=False)))
    expected, got = (each.run(*columns(log, slice(303, None))) for each in (first, second))
    for key in expected:
        np.testing.assert_allclose(got[key], expected[key], rtol=1e-9, atol=1e-12)


@each_filter
def test_a_short_gap_leaves_no_step_in_soc(name, log):
    estimator = Estimator(CELL, name)
    before = estimator.run(*columns(log, slice(400)))["soc"][-1] - log.soc_ref[399]
    estimator.mark_gap()
    after = estimator.run(*columns(log, slice(412, 430)))["soc"] - log.soc_ref[412:430]
    assert np.abs(after - before).max() < 0.005


@each_filter
def test_a_long_gap_is_not_counted_and_widens_sigma(name):
    estimator = Estimator(CELL, name, initial_soc=0.8, initial_soc_sigma=0.01)
    estimator.step(0, 0, None)
    estimator.mark_gap()
    estimate = estimator.step(3600, 2.0, None)
    assert estimate.soc == 0.8
    assert estimate.soc_sigma > 0.25
    if name != "coulomb":
        assert estimator.step(3601, 0, float(CELL.ocv_v(0.4))).soc == pytest.approx(0.4, abs=0.02)


def test_set_soc_keeps_what_was_identified(log):
    estimator = Estimator(CELL)
    capacity_ah = replayed(estimator, log)["capacity_ah"][-1]
    estimator.set_soc(0.25, 0.002)
    estimate = estimator.step(600, 0, None)
    assert (estimate.soc, estimate.soc_sigma, estimate.capacity_ah) == pytest.approx((0.25, 0.002, capacity_ah))


def test_a_multiple_of_the_capacity_is_cells_in_parallel(log):
    one = replayed(Estimator(CELL), log)
    three = Estimator(CELL, capacity_ah=3 * CELL.capacity_ah).run(log.time_s, 3 * log.current_a, log.voltage_v)
    for key, factor in {"soc": 1, "soh": 1, "r0_ohm": 1 / 3, "capacity_ah": 3}.items():
        np.testing.assert_allclose(three[key], factor * one[key], rtol=1e-6)


@pytest.fixture(scope="module")
def string():
    plants = [(1.0, 0.9), (0.9, 0.8), (1.0, 0.97)]
    logs = [made_log(aged(CELL, size), drive(CELL, 4000), soc, seed=n) for n, (size, soc) in enumerate(plants)]
    return logs[0], np.column_stack([log.voltage_v for log in logs]), np.column_stack([log.soc_ref for log in logs])


def test_a_strings_soc_is_its_usable_share(string):
    log, voltage_v, soc = string
    run = Estimator(CELL, cells=3).run(log.time_s, log.current_a, voltage_v)
    held, room = 0.9 * soc[-1, 1], 1 - soc[-1, 2]
    assert run["cell_soc"][-1] == pytest.approx(soc[-1], abs=0.01)
    assert run["soc"][-1] == pytest.approx(held / (held + room), abs=0.015)
    assert run["r0_ohm"][-1] == pytest.approx(CELL.r0_ohm(soc[-1]).sum(), rel=0.05)


@pytest.mark.parametrize("most", [0.045, missed(0.04, "it is 0.044")])
def test_a_cell_whose_voltage_is_lost_borrows_the_offset_that_the_others_see(string, most):
    log, voltage_v, soc = string
    voltage_v = voltage_v.copy()
    voltage_v[100:, 0] = np.nan
    run = Estimator(CELL, cells=3).run(log.time_s, log.current_a + 0.2, voltage_v)
    assert abs(run["cell_soc"][-1, 0] - soc[-1, 0]) < most  # counting alone would be 8 points out


def test_one_voltage_for_a_string_is_shared_among_its_cells(log):
    one = replayed(Estimator(CELL), log)
    four = Estimator(CELL, cells=4).run(log.time_s, log.current_a, 4 * log.voltage_v)
    for key, factor in {"soc": 1, "soc_sigma": 1, "nis": 1, "innovation_v": 4}.items():
        np.testing.assert_allclose(four[key], factor * one[key], atol=1e-9)


@pytest.mark.slow
def test_the_kernel_is_cached_and_does_without_a_damaged_cache(tmp_path):
    code = "from bms_daemon.identification.fit.design import _lag_columns; _lag_columns()"

    def start():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
        return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=True)

    assert "data saved" in start().stdout
    assert "data loaded" in start().stdout
    next(tmp_path.rglob("*.nbc")).write_bytes(b"cut short")
    assert "NUMBA_CACHE_DIR" in start().stderr
