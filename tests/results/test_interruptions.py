"""Discharges that were broken off, or that followed a charge that was, are no measure of capacity."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from pytest import approx

from bms_daemon.logs import read_log
from bms_daemon.results import analyse
from support.cycling import Cycler

CHARGE, DISCHARGE, REST = "Charge at 1 A until 4.18 V", "Discharge at 1 A until 3.02 V", "Rest for 10 minutes"
TRIPPED = None  # in place of a step's text


def judged(log):
    return analyse(log).cycles.select("capacity_ah", "remark").rows()


def capacities(log):
    return analyse(log).cycles["capacity_ah"].to_list()


def own_log(folder, cycler, *texts, last_end="voltage"):
    """As the journal gives it, with a text for each of the cycler's steps, and why the last one ended."""
    rows = cycler.table().drop("step_time_s", "cycle").to_dict(as_series=False)
    rows["step"] = [texts[index] for index in rows["step_index"]]
    rows["step_index"] = [index if texts[index] else None for index in rows["step_index"]]
    rows["step_end"] = [*[None] * (len(rows["step"]) - 1), last_end]
    rows |= {"tripped": [text is TRIPPED for text in rows["step"]], "boot": ["b"] * len(rows["step"])}
    pl.DataFrame(rows).write_parquet(folder / "own.parquet")
    return read_log(folder / "own.parquet", labels=True)


def test_a_tripped_discharge_has_no_capacity_and_spoils_no_other(tmp_path):
    cycler = Cycler(0.8)
    cycler.test, cycler.cell_id = "first", "A"
    cycler.to(0.9).rest().to(0.6).rest()
    cycler.test = "again"
    log = own_log(tmp_path, cycler.cycles(1), CHARGE, REST, DISCHARGE, TRIPPED, CHARGE, REST, DISCHARGE, REST)
    results = analyse(log)
    assert results.cycles.select("discharge_ah", "capacity_ah", "retention").rows() == [
        (approx(0.3), None, None),
        approx((0.8, 0.8, 1)),
    ]
    assert "discharge was ended by a trip" in results.cycles["remark"][0]
    assert results.warnings == ("The channel tripped at 2050 s.",)


def test_a_trip_that_was_resumed_leaves_the_discharge_whole(tmp_path):
    log = own_log(tmp_path, Cycler(0.9).rest().to(0.5).rest().to(0.1), REST, DISCHARGE, TRIPPED, DISCHARGE)
    assert capacities(log) == approx([0.8])


@pytest.mark.parametrize(
    ("last_end", "why"),
    [(None, "runs to the end of the log"), ("stop", "is unfinished"), ("time", "stops before the cell is empty")],
)
def test_a_discharge_in_the_last_row_is_whole_only_if_it_ended_on_its_voltage(tmp_path, last_end, why):
    cycler = Cycler(0.9).rest().to(0.1)
    assert capacities(own_log(tmp_path, cycler, REST, "any text")) == approx([0.8])
    [(capacity_ah, remark)] = judged(own_log(tmp_path, cycler, REST, DISCHARGE, last_end=last_end))
    assert capacity_ah is None and f"discharge {why}" in remark


def test_a_string_ends_on_its_lowest_cell(tmp_path):
    log = own_log(tmp_path, Cycler(0.9).rest().to(0.1), REST, DISCHARGE)
    cells_v = log.voltage_v[:, None] + [0.1, 0]
    assert capacities(replace(log, voltage_v=cells_v.sum(axis=1), cell_voltage_v=cells_v)) == approx([0.8])


@pytest.mark.parametrize("rests_after", [False, True])
@pytest.mark.parametrize(("stored", "stopped"), [(0.8, 0.6), (0.5, 0.4)])
def test_a_partial_discharge_that_exceeds_its_top_up_has_no_capacity(rests_after, stored, stopped):
    cycler = Cycler(stored).rest().to(0.9).rest().to(stopped)
    assert capacities((cycler.rest() if rests_after else cycler).log()) == [None]


def test_a_partial_discharge_is_no_reference_for_the_full_one_after_it():
    assert capacities(Cycler(0.8).rest().cycles(1, bottom=0.6).cycles(1).log()) == [None, approx(0.8)]


def test_a_flat_cell_is_empty_at_its_knee():
    log = Cycler(0.9).rest().to(0.1).rest().log()
    flat_v = np.interp(log.voltage_v, [3.02, 3.06, 4.1], [2.9, 3.2, 3.3])
    assert capacities(replace(log, voltage_v=flat_v)) == approx([0.8])
    assert capacities(replace(log, voltage_v=np.maximum(flat_v, 3.2))) == [None]


@pytest.mark.parametrize("top", [0.5, 0.85])
@pytest.mark.parametrize("before", [0, 1, 2])
def test_a_discharge_after_an_interrupted_charge_is_no_fade(before, top):
    cycles = analyse(Cycler(0.1).rest().cycles(before).cycles(1, top).cycles(2 - before).log()).cycles
    assert cycles["retention"].to_list() == [None if at == before else approx(1) for at in range(3)]
    assert cycles["discharge_ah"][before] == approx(top - 0.1)
    assert "discharge follows a partial charge" in cycles["remark"][before]


def test_nor_is_one_after_an_interrupted_hold():
    cycler = Cycler(0.1).rest()
    for end_a in (0.05, 0.8, 0.05):
        cycler.cccv(end_a).rest().to(0.1).rest()
    assert analyse(cycler.log()).cycles.select(pl.col("retention")).to_series().to_list() == [1, None, approx(1)]


@pytest.mark.parametrize("formed", [2, 3])
def test_ageing_with_shorter_holds_than_formation_has_its_retention(formed):
    cycler = Cycler(0.1).rest()
    for end_a, bottom in [(0.02, 0.1)] * formed + [(0.05, 0.13)] * 2:
        cycler.cccv(end_a).rest().to(bottom).rest()
    assert capacities(cycler.log())[-2:] == approx([0.866] * 2, abs=0.001)


@pytest.mark.parametrize(
    ("start_s", "end_s", "is_gap"),
    [(11500, 11510, False), (11500, 12100, True), (10800, 11700, True), (13500, 14200, True), (10700, 14200, True)],
    ids=["for a moment", "in a discharge", "over its start", "over its end", "over all of it"],
)
def test_rows_of_zeros_from_a_dead_meter_are_no_rest(tmp_path, start_s, end_s, is_gap):
    table = Cycler(0.1).rest().cycles(3).table().select("time_s", "current_a", "voltage_v")
    is_dead = pl.col("time_s").is_between(start_s, end_s)
    table.with_columns(pl.col("current_a", "voltage_v") * ~is_dead).write_csv(tmp_path / "log.csv")
    results = analyse(tmp_path / "log.csv")
    assert results.cycles["gap"].any() == is_gap
    capacities_ah = results.cycles["capacity_ah"].drop_nulls().to_list()
    assert capacities_ah == approx([0.8] * (2 if is_gap else 3))
    assert "both current and voltage drop out" in " ".join(results.notes)
