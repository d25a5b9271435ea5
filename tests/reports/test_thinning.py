import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon.reports.thinning import rows_to_draw


@given(rows=st.integers(1, 5000), most=st.integers(10, 400), seed=st.integers(0, 999), lost=st.floats(0, 0.9))
def test_thinning_keeps_the_ends_and_extremes_within_its_budget(rows, most, seed, lost):
    random = np.random.default_rng(seed)
    x = np.cumsum(random.choice([0, 0.1, 60], rows))
    y = random.standard_cauchy(rows)
    y[1:][random.random(rows - 1) < lost] = np.nan

    kept = rows_to_draw(x, y, most)

    assert len(kept) <= most
    assert np.all(np.diff(kept) > 0)
    assert {0, rows - 1, np.nanargmin(y), np.nanargmax(y)} <= set(kept)


def test_every_lone_spike_survives_in_dense_and_in_sparse_parts():
    x = np.concatenate([np.arange(200_000) * 0.01, 2000 + np.arange(300) * 600.0])
    y = np.zeros(len(x))
    spikes = [5, 70_001, 150_003, 200_050, 200_100, 200_200]
    y[spikes] = [1, -1, 2, 0.5, 0.6, 0.7]

    assert set(spikes) <= set(rows_to_draw(x, y, 400))


def test_a_long_stretch_without_values_still_breaks_the_line():
    y = np.ones(10_000)
    y[4000:6000] = np.nan

    assert np.isnan(y[rows_to_draw(np.arange(10_000.0), y, 100)]).any()
