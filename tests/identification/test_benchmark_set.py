"""Holds the benchmark set to the figures in docs/accuracy.md, and those to their targets."""

import re

import numpy as np
import pytest

from support import ROOT, benchmark_set, measured
from support.benchmark_set import COLUMNS, ENTRIES, check_logs, held_out_tuning

TARGETS = dict(zip(COLUMNS, (1.55, 0.7, 0.8, 2.0, 1.1, 0.8, 2.0, 1.0, 2.6), strict=True))


def published(heading):
    section = (ROOT / "docs/accuracy.md").read_text(encoding="utf-8").split(f"# {heading}\n")[1].split("\n#")[0]
    rows = re.findall(r"^\| (.+?) \| ([\d. |]+) \|$", section, re.MULTILINE)
    return {name: dict(zip(COLUMNS, map(float, figures.split("|")), strict=True)) for name, figures in rows}


def mean_of(rows):
    return {column: np.mean([row[column] for row in rows]) for column in COLUMNS}


def test_the_published_mean_is_that_of_its_rows_and_is_the_readmes_headline():
    table = published("The benchmark set")
    rows = [table[f"{name}/{group}"] for name, entry in ENTRIES.items() for group in entry.check]
    assert table["mean"] == pytest.approx(mean_of(rows), abs=0.011)
    assert {column for column in COLUMNS if table["mean"][column] > TARGETS[column]} == set()
    assert min(row["coverage"] for row in rows) >= 0.8
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    for name in ("mean", "`ekf`", "`coulomb`"):
        assert f"| {table[name]['mixed']:.2f} |" in readme.replace("*", "")


@pytest.mark.slow
@pytest.mark.parametrize("name", ENTRIES)
def test_each_kind_scores_as_published(data_dir, name):
    cell, table = benchmark_set.fitted_cell(data_dir, name), published("The benchmark set")
    for group in ENTRIES[name].check:
        logs, expected = check_logs(data_dir, name, group), table[f"{name}/{group}"]
        held_out, shipped = benchmark_set.row(cell, logs, tuning=held_out_tuning(name)), benchmark_set.row(cell, logs)
        assert mean_of([held_out]) == pytest.approx(expected, rel=0.05, abs=0.02), group
        assert shipped["mixed"] < 1.1 * expected["mixed"] + 0.05, group
        assert shipped["coverage"] >= 0.8, group
        assert 0.3 < shipped["nis"] < 3, group
    if name == "samsung-30q":
        misses, alerts = measured.through_life(data_dir, cell)
        assert (np.sqrt(np.mean(misses**2)) < 2, np.abs(misses).max() < 10, alerts) == (True, True, [])


@pytest.mark.slow
def test_datasheet_cells_score_as_published_and_never_much_worse_than_counting(data_dir):
    held_out, shipped = [], []
    for name, entry in ENTRIES.items():
        cell = benchmark_set.datasheet_cell(name)
        for group in entry.check:
            logs = check_logs(data_dir, name, group)
            held_out.append(benchmark_set.row(cell, logs, tuning=held_out_tuning(name)))
            shipped.append(benchmark_set.row(cell, logs))
            counted = np.mean([benchmark_set.outcome(cell, log, "known", "coulomb").rmse for log in logs])
            assert shipped[-1]["known"] <= counted + 2, (name, group)
            assert shipped[-1]["coverage"] >= 0.8, (name, group)
    assert mean_of(held_out) == pytest.approx(published("From a datasheet")["mean"], rel=0.03)
    assert (mean_of(shipped)["mixed"] <= 4, mean_of(shipped)["known"] <= 2.8) == (True, True)


def test_an_lfp_pack_that_is_charged_short_of_full_stays_inside_two_sigma(data_dir):
    error, sigma = measured.home_pack(data_dir)
    assert (np.abs(error) <= 2 * sigma).all()
