import copy
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon import Estimator, load_cell
from bms_daemon.estimation import simulate
from bms_daemon.identification import variants

CELL = load_cell("lg-hg2")
REFITTED = variants.miscalibrated(CELL, ocv_shift_v=0.002, r0=1.1)


@pytest.fixture(scope="module")
def learnt():
    """A filter after two cycles of a cell that has lost a tenth, on a meter that is 60 mA out."""
    time_s = np.arange(0, 30_000, 2.0)
    current_a = np.where(time_s % 12_000 < 6000, 1.1, -1.1) + np.where(time_s % 40 < 20, 0.5, -0.5)
    _, voltage_v = simulate(CELL.replace(capacity_ah=0.9 * CELL.capacity_ah), time_s, current_a, initial_soc=0.95)
    estimator = Estimator(CELL)
    estimator.run(time_s, current_a + 0.06, voltage_v)
    return estimator.step(30_000, 0.06, None), json.loads(json.dumps(estimator.snapshot(), allow_nan=False))


def restored(snapshot, *arguments, **options):
    estimator = Estimator(*arguments, **options)
    return estimator.restore(snapshot, across_filters=True), estimator.step(30_001, 0.06, None)


@pytest.mark.parametrize("cell", [REFITTED, CELL.replace(capacity_ah=3.0)], ids=["model", "capacity"])
def test_a_revised_cell_file_keeps_soc_sigma_capacity_and_offset(learnt, cell):
    before, snapshot = learnt
    assert (before.soh, before.current_offset_a) == pytest.approx((0.9, 0.06), abs=0.02)
    is_whole, after = restored(snapshot, cell)
    assert not is_whole
    for name in ("soc", "soc_sigma", "capacity_ah", "current_offset_a"):
        assert getattr(after, name) == pytest.approx(getattr(before, name), rel=0.01), name


@pytest.mark.parametrize("temperature_c", [25.0, 0.0])
def test_a_cell_file_that_is_revised_just_after_a_load_gives_an_honest_sigma(temperature_c):
    time_s = np.arange(3000.0)
    current_a = np.where((time_s >= 10) & (time_s < 1200), 2.78, 0.0)
    soc, voltage_v = simulate(CELL, time_s, current_a, temperature_c, initial_soc=0.95)
    before, after = Estimator(CELL), Estimator(REFITTED)
    before.run(time_s[:1200], current_a[:1200], voltage_v[:1200], temperature_c)
    after.restore(before.snapshot())
    after.mark_gap()
    run = after.run(time_s[1205:], current_a[1205:], voltage_v[1205:], temperature_c)
    assert np.mean(np.abs(run["soc"] - soc[1205:]) <= 2 * run["soc_sigma"]) > 0.95


def test_a_snapshot_without_its_memory_is_not_whole(learnt):
    assert [restored(learnt[1] | {key: {}}, CELL)[0] for key in ("cell_memory", "channel_memory")] == [False] * 2


def test_a_capacity_that_was_never_identified_is_the_new_files():
    estimator = Estimator(CELL)
    estimator.step(0, 0, 3.8)
    assert restored(estimator.snapshot(), CELL, capacity_ah=3.0)[1].capacity_ah == pytest.approx(3.0, rel=0.005)


def test_another_filter_keeps_soc_and_sigma_when_asked_to(learnt):
    before, snapshot = learnt
    _, after = restored(snapshot, CELL, "coulomb")
    assert (after.soc, after.soc_sigma) == pytest.approx((before.soc, before.soc_sigma), rel=0.01)


def test_states_that_came_or_went_leave_the_others_as_they_were(learnt):
    before, snapshot = learnt
    renamed = json.loads(json.dumps(snapshot).replace("hysteresis_v", "plating_v").replace("misfit_s", "other_s"))
    is_whole, after = restored(renamed, CELL)
    assert not is_whole
    assert restored(snapshot, CELL) == (True, after)
    assert after.soc == pytest.approx(before.soc, abs=1e-4)


def test_a_snapshot_that_does_not_fit_is_refused_whole():
    estimator = Estimator(CELL, initial_soc=0.3)
    own = estimator.snapshot()
    others = [
        Estimator(load_cell("cell-a")),
        Estimator(CELL, "ekf"),
        Estimator(CELL, cells=2),
        Estimator(CELL, capacity_ah=2),
        Estimator(CELL.replace(full_v=3.8)),
    ]
    damaged = [
        *(own | {"version": version} for version in (1, 4, None)),
        *(own | {"states": own["states"] | {"soc": soc}} for soc in ([], [float("nan")], ["0.5"], 0.5, [50.0])),
        own | {"covariance": own["covariance"] | {"rc1_v": {"soc": [0.0], "rc1_v": [-1.0]}}},
        own | {"covariance": own["covariance"] | {"rc1_v": {"soc": [5.0], "rc1_v": [1e-4]}}},
        own | {"covariance": {}},
        own | {"bank": own["bank"] | {"worn": own["bank"]["worn"] | {"covariance": {}}}},
        {},
        [],
    ]
    for snapshot in [*(other.snapshot() for other in others), *damaged]:
        with pytest.raises(ValueError, match="saved filter state"):
            estimator.restore(snapshot)
        assert estimator.snapshot() == own


@given(st.data())
def test_a_snapshot_with_any_entry_spoilt_is_refused_or_gives_numbers(learnt, data):
    snapshot = table = copy.deepcopy(learnt[1])
    key = data.draw(st.sampled_from(sorted(table)))
    while isinstance(table[key], dict):
        table = table[key]
        key = data.draw(st.sampled_from(sorted(table)))
    table[key] = data.draw(st.sampled_from([None, [None], [], "x", {}, [[]]]))
    try:
        _, estimate = restored(snapshot, CELL)
    except ValueError as error:
        assert "saved filter state" in str(error)
    else:
        assert estimate.soc == pytest.approx(learnt[0].soc, abs=0.05)
