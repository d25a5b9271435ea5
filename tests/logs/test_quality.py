"""One judgement of a log's rows, which every command shares."""

import json
import re
from base64 import b64decode

import numpy as np
import polars as pl
import pytest
from pytest import approx

from bms_daemon import analyse, read_log
from bms_daemon.history.samples import GAP, TIME
from bms_daemon.identification.reference.soc_reference import reference_soc
from bms_daemon.logs.log import Log, Quality
from bms_daemon.logs.quality import sound_rows, with_quality
from support.cycling import Cycler
from support.histories import past_of, record_at
from support.journals import invoke

TIME_S = pl.col("time_s")


@pytest.fixture
def faulty(tmp_path):
    """Four cycles from 1,000 s. The first has a stray, the second a dead meter, and the third lacks a step's end."""
    table = Cycler(0.1).rest().cycles(4).table().select("time_s", "current_a", "voltage_v")
    is_dead = TIME_S.is_between(8000, 8590)
    table.filter(~TIME_S.is_between(20_000, 21_000)).with_columns(
        TIME_S + 1000,
        pl.when(TIME_S.is_between(5000, 5010))
        .then(3276.7)
        .otherwise(pl.col("current_a") * ~is_dead)
        .alias("current_a"),
        pl.col("voltage_v") * ~is_dead,
    ).write_csv(path := tmp_path / "a.csv")
    return path


def test_each_row_is_kept_and_marked(faulty):
    log = read_log(faulty)
    assert len(log.time_s) == len(pl.read_csv(faulty))
    assert log.time_s[log.marked(Quality.STRAY)].tolist() == [6000, 6010]
    assert log.time_s[log.marked(Quality.DROPOUT)].tolist() == list(range(9000, 9600, 10))
    assert log.time_s[log.marked(Quality.GAP)].tolist() == [9600, 22_010]
    assert np.abs(sound_rows(log).current_a).max() == 1


def test_replay_results_fit_and_the_history_see_the_same_faults(faulty):
    gaps = "2 gap(s) last 1,630 s in all, the first from 7990 s (8990 s on the log's own clock)"
    for command in (("replay", faulty, "--cell", "cell-a"), ("results", faulty)):
        said = invoke(*command).stderr
        assert (said.count(gaps), said.count("2 row(s) have a huge current"), said.count("Left out 60 row")) == (
            1,
            1,
            1,
        )
    results = analyse(faulty)
    assert results.cycles.select("gap", "capacity_ah").rows() == [
        approx((0, 0.8)),
        (1, None),
        (1, None),
        approx((0, 0.8)),
    ]
    (track,) = reference_soc([read_log(faulty)], 1.0, 0.1).tracks
    assert (np.abs(track.current_a).max(), track.time_s[track.gaps].tolist()[-1]) == (1, 22_010)
    samples = past_of([record_at(time_s) for time_s in track.time_s]).samples
    assert (samples[1:, TIME][samples[1:, GAP] > 0] - samples[0, TIME]).tolist() == [8600, 21_010]


def test_the_report_shades_a_gap_and_draws_no_line_across_it(faulty, tmp_path):
    invoke("results", faulty, "--report", path := tmp_path / "r.html")
    figures = map(json.loads, re.findall(r'application/json">(.*?)</script>', path.read_text()))
    (figure,) = (each for each in figures if "shapes" in each["layout"])
    shaded_h = [(shape["x0"], shape["x1"]) for shape in figure["layout"]["shapes"]]
    assert 3600 * np.array(shaded_h) == approx(np.array([[7990, 8600], [19_990, 21_010]]))
    for trace in figure["data"]:
        x, y = (np.frombuffer(b64decode(trace[axis]["bdata"]), trace[axis]["dtype"]) for axis in "xy")
        assert 3600 * x[np.isnan(y)] == approx([8600, 21_010])


@pytest.mark.parametrize("rows", [1, 3])
def test_a_true_pulse_is_no_stray_however_huge(rows):
    current_a = np.full(2000, 0.05)
    current_a[1000 : 1000 + rows] = 20
    log = with_quality(Log("pulse", np.arange(2000.0), current_a, 3.7 - 0.01 * current_a))
    assert not log.quality.any() and not log.notes


def test_a_stray_is_found_in_a_drive_cycle():
    log = Cycler(0.9).rest().drive(2000).log()
    rows = np.arange(100, 2000, 200)
    log.current_a[rows] = 3276.7
    assert np.flatnonzero(with_quality(log).quality).tolist() == rows.tolist()
