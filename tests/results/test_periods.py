"""A run with a period is read as the same run with none, by everything that reads records."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from bms_daemon.cell import load_cell
from bms_daemon.dashboard.channel import Channel
from bms_daemon.dashboard.messages import SeenRecord
from bms_daemon.estimation import Estimator
from bms_daemon.history.past import Past
from bms_daemon.history.rebuild import rebuild
from bms_daemon.history.samples import GAP
from bms_daemon.logs import read_log
from bms_daemon.logs.log import Quality
from bms_daemon.logs.replay import Summary, replay_in_stretches
from bms_daemon.results import analyse
from support.histories import past_of
from support.journals import in_virtual_time, invoke, journal_log, simulated, until_done

STEPS = [
    "Discharge at 0.1 A for 12 minutes",  # the voltage hardly moves, so an hour's period leaves one long interval
    "Rest for 5 minutes",
    "Charge at 3 A until 4.1 V",
    "Hold at 4.1 V for 3 minutes",
    "Discharge at 8 W for 3 minutes",
    "Follow drive.csv 3 times",
    "Discharge at 9 A for 8 seconds",
    "Discharge at 2 Ohm until < 3.7 V or for 2 minutes",
]
PERIODS = ["1 minute", "1 hour"]


async def run(folder, period, steps=STEPS, **options):
    currents_a = np.random.default_rng(1).normal(1, 3, 21).clip(-3.5, 9)
    pl.DataFrame({"time_s": range(0, 105, 5), "current_a": currents_a}).write_csv(folder / "drive.csv")
    async with simulated(folder, capacity_factor=1, **options) as rig:
        await rig.obey("start_procedure", steps=steps, period=period)
        await until_done(rig)
    return rig.records


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folders = {period: tmp_path_factory.mktemp("run") for period in [None, *PERIODS]}
    return {period: (folder, in_virtual_time(run(folder, period))) for period, folder in folders.items()}


def replayed(log, name="coulomb"):
    summary = Summary()
    for _ in replay_in_stretches(log, Estimator(load_cell("lg-hg2"), name), summary):
        pass
    return summary


def history_gaps_s(folder, records):
    """In the daemon's own, in that rebuilt from its journal, and in the dashboard's."""
    (rebuilt,) = rebuild(folder / "state", 10**5, ["a"])
    seen = Channel()
    for record in records:
        seen.take_live(SeenRecord.model_validate_json(record.to_json()), record.time_s, record.time_unix_s)
    every = (
        past_of(records, batch=7).samples,
        Past.of(rebuilt.history).samples,
        seen.history.window("all", True).samples,
    )
    return [[gap_s for gap_s in samples[1:, GAP].tolist() if gap_s] for samples in every]


@pytest.mark.parametrize("period", PERIODS)
def test_each_steps_charge_and_energy_are_those_of_the_run_without(runs, period):
    whole, thinned = (analyse(journal_log(runs[each][0])) for each in (None, period))
    assert len(runs[period][1]) < len(runs[None][1]) / 10
    assert thinned.steps.select("kind", "step_name", "gap").equals(whole.steps.select("kind", "step_name", "gap"))
    steady = pl.col("kind") != "dynamic"
    for unit in ("ah", "wh"):
        flows = pl.col(f"charge_{unit}"), pl.col(f"discharge_{unit}")
        for figure in (flows[1] - flows[0], *(flow.filter(steady) for flow in flows)):
            found, wanted = (each.steps.select(figure).to_series().to_list() for each in (thinned, whole))
            assert found == approx(wanted, rel=1e-4)
    assert [note[:20] for note in thinned.notes] == [note[:20] for note in whole.notes]


@pytest.mark.parametrize("period", PERIODS)
def test_what_a_thinned_profile_moved_each_way_is_said_to_be_unknown(runs, period):
    whole, thinned = (analyse(journal_log(runs[each][0])) for each in (None, period))
    (warning,) = thinned.warnings
    assert "What flowed each way is not known" in warning and not whole.warnings
    cycle = thinned.cycles.row(-1, named=True)
    assert "profile recorded with a period" in cycle["remark"] and cycle["energy_efficiency"] is None


@pytest.mark.parametrize("period", PERIODS)
def test_no_reader_takes_a_period_for_a_gap(runs, period, tmp_path):
    folder, records = runs[period]
    invoke("export", folder / "rig.toml", "--out", tmp_path / "a.csv")
    log, whole = read_log(tmp_path / "a.csv"), journal_log(runs[None][0], labels=False)
    assert log.notes == whole.notes and not log.marked(Quality.GAP).any()
    assert (replayed(log).gaps, replayed(log).last["soc"]) == (0, approx(replayed(whole).last["soc"], abs=1e-4))
    assert history_gaps_s(folder, records) == [[]] * 3


@pytest.mark.parametrize("period", PERIODS)
def test_a_silence_that_is_shorter_than_the_period_still_shows(tmp_path, period):
    silence = {"kind": "link_silence", "at_s": 200, "duration_s": 40}
    steps = ["Discharge at 2 A for 8 minutes"]
    records = in_virtual_time(run(tmp_path, period, steps, faults=[silence], limits={"max_reading_age_s": 100}))
    log = journal_log(tmp_path)
    assert log.time_s[log.marked(Quality.GAP)].tolist() == approx([241], abs=2)
    assert analyse(log).steps.filter("gap")["gap_s"].to_list() == approx([41], abs=2)
    assert history_gaps_s(tmp_path, records) == [approx([41], abs=2)] * 3


def test_a_profiles_mean_current_is_not_set_against_its_last_voltage(tmp_path):
    records = in_virtual_time(run(tmp_path, "1 minute", ["Rest for 1 minute", "Follow drive.csv 12 times"]))
    log = journal_log(tmp_path, labels=False)
    summary = replayed(log, "joint")
    assert (log.notes, summary.alerts, summary.last["soc"]) == ((), [], approx(records[-1].soc, abs=0.005))


def test_records_that_were_lost_show_as_a_gap(runs, tmp_path):
    invoke("export", runs["1 minute"][0] / "rig.toml", "--out", path := tmp_path / "a.parquet")
    pl.read_parquet(path).filter(~pl.col("time_s").is_between(50, 650)).write_parquet(path)
    assert analyse(path).steps.filter("gap")["gap_s"].to_list() == approx([660], abs=1)
