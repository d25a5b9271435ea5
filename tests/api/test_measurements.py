"""A journal's log, its exports, and the choice of a cell from it."""

import csv
import shutil
import sqlite3
from asyncio import sleep
from contextlib import closing

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bms_daemon import InputError, analyse, open_journal, read_log
from bms_daemon.journal import reading
from support import ROOT
from support.journals import CONFIG, in_virtual_time, invoke, simulated, until_done
from support.rig import Puppet, WallClock, running

CYCLE = ["Discharge at 2 A for 60 s", "Rest for 20 s", "Charge at 1 A for 2 min (30 second period)"]
FORMATS = ["csv", "bdf.csv", "parquet"]


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    """Two tests of two cells. The second has a period, a hold, a block, a pause and a restart."""
    folder = tmp_path_factory.mktemp("rig")

    async def work():
        clock = WallClock()
        async with simulated(folder, clock=clock) as rig:
            await sleep(20)
            await rig.obey("start_procedure", steps=CYCLE, repeat=2, test="first", cell_id="A")
            await until_done(rig)
            steps = ["Hold at 4.05 V for 40 s (20 second period)", {"name": "life", "repeat": 3, "steps": CYCLE}]
            await rig.obey("start_procedure", steps=steps, test="second", cell_id="B")
            await sleep(70)
            await rig.obey("pause")
            await sleep(15)
            await rig.obey("resume")
            await sleep(200)
        await sleep(100)
        async with simulated(folder, clock=clock) as rig:
            await sleep(5)
            await rig.obey("resume")
            await until_done(rig)

    in_virtual_time(work())
    return open_journal(folder / "rig.toml")


def assert_same_log(log, exported, starts_at_zero=False):
    np.testing.assert_allclose(log.time_s - starts_at_zero * log.time_s[0], exported.time_s, rtol=0, atol=1e-9)
    for name in ("current_a", "voltage_v", "temperature_c", "cell_voltage_v", "polls", "is_unpaired", "quality"):
        np.testing.assert_array_equal(getattr(log, name), getattr(exported, name), name)
    assert (log.gap_rows, log.is_instantaneous) == (exported.gap_rows, exported.is_instantaneous)
    assert_frame_equal(log.labels, exported.labels)
    changes = log.labels.select(pl.any_horizontal(pl.exclude("step_end").ne_missing(pl.exclude("step_end").shift())))
    is_first = changes.to_series().to_numpy()
    is_given = is_first | np.roll(is_first, -1) | (False if log.polls is None else log.polls > 0)
    for own, read in ((log.step_ah, exported.step_ah), (log.step_wh, exported.step_wh)):
        assert (own is None) == (read is None)
        if own is not None:
            np.testing.assert_array_equal(own[is_given | ~np.isnan(own)], read[is_given | ~np.isnan(own)])


@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.parametrize("test", [None, "second"])
def test_the_log_and_results_of_a_journal_are_those_of_its_export(journal, tmp_path, monkeypatch, kind, test):
    monkeypatch.setattr(reading, "IDS_PER_READ", 37)
    journal.export(tmp_path / f"a.{kind}", test)
    log, exported = journal.log(test), read_log(tmp_path / f"a.{kind}", labels=True)
    assert len(log.gap_rows) == 1
    assert log.is_unpaired.any()
    assert_same_log(log, exported, starts_at_zero=kind == "bdf.csv")
    own, read = analyse(log), analyse(exported)
    for table in ("steps", "cycles", "blocks"):
        assert_frame_equal(*(getattr(each, table).drop("start_s", "end_s", strict=False) for each in (own, read)))


async def test_a_string_keeps_its_cells_and_a_missing_value_is_nan(tmp_path, virtual_time):
    device = Puppet(0.5, 11.4, cell_voltage_v=(3.7, 3.8, 3.9))
    async with running(tmp_path, device, cells=3):
        await sleep(5)
        device.show(cell_voltage_v=(3.7, None, 3.9), temperature_c=21.5)
        await sleep(2)
    journal = open_journal(tmp_path / "state")
    journal.export(tmp_path / "a.csv")
    log = journal.log()
    np.testing.assert_array_equal(log.cell_voltage_v[[0, -1]], [[3.7, 3.8, 3.9], [3.7, np.nan, 3.9]])
    np.testing.assert_array_equal(log.temperature_c[[0, -1]], [np.nan, 21.5])
    assert_same_log(log, read_log(tmp_path / "a.csv", labels=True))


@pytest.mark.parametrize("release", ["fc8f555", "86acc4f"])
def test_so_is_that_of_a_release(tmp_path, release):
    journal = open_journal(shutil.copytree(ROOT / "tests/released" / release / "state", tmp_path / "state"))
    journal.export(tmp_path / "a.parquet")
    assert_same_log(journal.log(), read_log(tmp_path / "a.parquet", labels=True))


def test_a_test_that_the_first_release_began_keeps_its_cycles_whole(journal, tmp_path):
    with closing(sqlite3.connect(journal.path)) as source, closing(sqlite3.connect(tmp_path / "j.sqlite3")) as copy:
        source.backup(copy)
        with copy:  # its records up to the restart, as that release wrote them
            copy.execute("UPDATE tests SET cell_file = NULL")
            copy.execute(
                "UPDATE records SET test = NULL, cycle = NULL, step_ah = NULL, step_wh = NULL"
                " WHERE boot = (SELECT boot FROM records ORDER BY id LIMIT 1)"
            )
    upgraded = open_journal(tmp_path / "j.sqlite3")
    upgraded.export(tmp_path / "a.csv", "second")
    whole = upgraded.results().cycles.filter(test="second")
    for cycles in (upgraded.results("second").cycles, whole, analyse(tmp_path / "a.csv").cycles):
        assert [each for each in cycles["discharge_ah"] if each > 0.001] == pytest.approx([2 / 60] * 3, rel=0.02)


def test_options_for_columns_apply_and_those_for_files_are_refused(journal):
    log, turned = journal.log("first"), journal.log("first", current_sign="charge-positive", columns={"cycle": "none"})
    assert (turned.current_a.tolist(), turned.step_ah[-1]) == ((-log.current_a).tolist(), -log.step_ah[-1])
    assert "cycle" not in turned.labels
    for name, value in {"sheet": "a", "decimal": "comma", "encoding": "utf-8", "date_order": "dmy"}.items():
        with pytest.raises(InputError, match=f"`{name}=`: this is for reading a file"):
            journal.log("first", **{name: value})


def test_an_id_chooses_a_cell_or_else_a_test(journal):
    assert journal.results(id="B").cycles["test"].drop_nulls().unique().to_list() == ["second"]
    assert journal.log(id="A").labels["cell_id"].unique().to_list() == ["A"]
    assert (
        len(journal.log(id="first").time_s) == len(journal.log("first", id="A").time_s) == len(journal.records("first"))
    )
    for choice, cure in (({"id": "C"}, 'Give id="[AB]" or "[AB]"'), ({"id": "A", "test": "second"}, 'Give id="B"')):
        with pytest.raises(InputError, match=cure):
            journal.log(**choice)


async def test_a_cell_is_found_on_whichever_channels_held_it(tmp_path, virtual_time):
    config = tmp_path / "rig.toml"
    config.write_text(CONFIG + "\n" + CONFIG.splitlines()[1].replace("channels.a", "channels.b"))
    for channel, cell_id, span_s in (("a", "X", 10), ("a", "Y", 20), ("b", "X", 30)):
        async with running(tmp_path, Puppet(1.0), name=channel, cell_id=cell_id):
            await sleep(span_s)
    assert invoke("results", config, "--id", "Y").stdout.startswith("the cell Y on a: 1 step")
    both = invoke("results", config, "--id", "X").stdout
    assert ("the cell X on a" in both, "the cell X on b" in both) == (True, True)
    assert np.ptp(open_journal(config).log(id="X", channel="a").time_s) == pytest.approx(10)
    with pytest.raises(InputError, match=r"'X' was on a, b\. Choose one with"):
        invoke("fit", config, "--id", "X", "--out", tmp_path / "cell.toml")


def test_the_battery_data_format_has_one_sign_and_counts_from_the_start_of_the_test(journal, tmp_path):
    journal.export(tmp_path / "a.bdf.csv", "second")
    table, records = pl.read_csv(tmp_path / "a.bdf.csv", infer_schema_length=None), journal.records("second")
    assert table["Test Time / s"].to_list() == (records["time_s"] - records["time_s"][0]).to_list()
    for name in ("set_point_a", "step_ah", "step_wh", "current_offset_a"):
        assert table[name].to_list() == (-records[name]).to_list()
    assert table["Surface Temperature T1 / degC"].to_list() == records["temperature_c"].to_list()
    assert table["Cycle Count / 1"].to_list() == records["cycle"].forward_fill().fill_null(0).to_list()
    assert table["Step Count / 1"].to_list() == (records["step_index"].forward_fill().fill_null(0) + 1).to_list()
    assert table.select(pl.col("Step Index / 1") == pl.row_index().over("Step Count / 1") + 1).to_series().all()
    steps = records.drop_nulls("step_index").group_by("step_index").last()
    for amount, name in (("Capacity / Ah", "step_ah"), ("Energy / Wh", "step_wh")):
        into, out = -steps[name].clip(upper_bound=0).sum(), steps[name].clip(0).sum()
        totals = table.select(f"{way} {amount}" for way in ("Charging", "Discharging", "Cumulative", "Net"))
        assert totals.row(0) == (0, 0, 0, 0)
        assert totals.row(-1) == pytest.approx((into, out, into + out, into - out), abs=0.002 * into)
        assert all(column.is_sorted() for column in totals.drop(f"Net {amount}"))


def test_its_counts_run_on_through_the_tests_of_a_channel(journal, tmp_path):
    journal.export(tmp_path / "a.bdf.csv")
    table = pl.read_csv(tmp_path / "a.bdf.csv", infer_schema_length=None)
    assert table["Cycle Count / 1"].rle().struct.field("value").to_list() == list(range(2 + 3 + 1))
    assert table["Step Count / 1"].rle().struct.field("value").to_list() == list(range(1, 6 + 10 + 3 + 1))


def test_the_battery_data_format_of_a_release_is_read_with_its_two_signs(tmp_path):
    plain = ROOT / "tests/released/86acc4f/export.csv"
    headings = {"time_s": "Test Time / s", "voltage_v": "Voltage / V", "current_a": "Current / A"}
    with plain.open() as file:
        table = pl.DataFrame(list(csv.DictReader(file)))
    table.with_columns(-pl.col("current_a").cast(float)).rename(headings).write_csv(tmp_path / "old.bdf.csv")
    log = read_log(tmp_path / "old.bdf.csv", labels=True)
    assert np.nanmax(log.step_ah) > 0
    for name in ("current_a", "step_ah", "step_wh"):
        np.testing.assert_array_equal(getattr(log, name), getattr(read_log(plain), name))


@pytest.mark.usefixtures("virtual_time")
async def test_a_discharge_that_loses_its_link_has_one_charge_everywhere(tmp_path):
    silence = {"kind": "link_silence", "at_s": 100, "duration_s": 200}
    async with simulated(tmp_path, faults=[silence], capacity_factor=1) as rig:
        await rig.obey("start_procedure", steps=["Discharge at 2 A for 500 s"], test="t")
        await sleep(350)
        for command in ("reset", "resume", None, "pause", "resume"):
            await (rig.obey(command) if command else sleep(50))
            await sleep(5)
        await until_done(rig)
    journal, moved_ah = open_journal(tmp_path / "rig.toml"), pytest.approx(2 * 500 / 3600, rel=0.003)
    results = journal.results("t")
    assert results.steps["kind"].to_list() == ["discharge", "rest", "discharge", "rest", "discharge"]
    assert results.steps["step_end"].to_list() == ["trip", None, "pause", None, "time"]
    assert results.steps["mean_current_a"][::2].to_list() == pytest.approx([2] * 3, rel=0.02)
    assert results.cycles.select("discharge_ah", "gap").rows() == [(moved_ah, True)]
    assert "The channel tripped at 9" in results.warnings[-1]  # some 99 s in, and not when the link came back
    journal.export(tmp_path / "a.bdf.csv", "t")
    assert pl.read_csv(tmp_path / "a.bdf.csv", infer_schema_length=None)["Discharging Capacity / Ah"][-1] == moved_ah
