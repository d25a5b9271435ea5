"""How a rehearsal ends, and what it says of that."""

import asyncio
import gc
import re

import pytest

from bms_daemon.rig.config import parse_config
from bms_drivers.toml_file import read_toml
from bms_simulators.rehearsal.rehearsal import Rehearsal
from bms_simulators.rehearsal.summary import failures, summary
from bms_simulators.scenarios.scenario import parse_scenario
from support import ROOT

SHORT = ["Discharge at 1C for 10 minutes", "Rest for 5 minutes"]
WARM = ["Set chamber to 30 degC", "Rest until the cell is within 1 degC of the chamber"]


def channel(procedure, **keys):
    table = {"cell": "lg-hg2", "period_s": 30, "control": True, "device": {"profile": "simulator"}}
    return table | {"procedure": procedure} | keys


def rig(**channels):
    return {"rig": "lab", "chambers": {"oven": {"profile": "watlow-f4", "port": "COM1"}}, "channels": channels}


@pytest.fixture
def rehearse(tmp_path):
    def play(config, prepare=lambda _: None, **scenario):
        told, shares = [], []
        rehearsal = Rehearsal(
            parse_config(config, tmp_path / "rig.toml"),
            parse_scenario(scenario, "the scenario", tmp_path),
            tmp_path / "kept",
            progress=lambda _, share: shares.append(share),
            tell=told.append,
        )
        asyncio.run(rehearsal.run(lambda: prepare(rehearsal)))
        rehearsal.text, rehearsal.shares = "\n".join([*told, *summary(rehearsal)]), shares
        rehearsal.failures = failures(rehearsal)
        return rehearsal

    yield play
    gc.unfreeze()


def test_a_cycle_on_a_load_a_supply_and_a_chamber_takes_what_its_steps_add_up_to(rehearse, tmp_path):
    config = read_toml(ROOT / "config/load-supply-chamber.toml")
    steps = ["Set chamber to 40 degC", "Discharge at 1C for 20 minutes", "Charge at 1C for 10 minutes"]
    config["channels"]["cell1"] |= {"period_s": 10, "procedure": steps, "test": "first"}
    played = rehearse(config, plant={"capacity_loss_per_100_cycles": 0.2})
    truth = played.bench.player.plants["cell1"].truth()
    assert played.courses["cell1"].ended_s == pytest.approx(1800, abs=31)
    assert truth.soc == pytest.approx(0.8 - 1 / 6, abs=0.03)
    assert truth.temperature_c == pytest.approx(40, abs=1.5)
    assert played.journal_bytes == (tmp_path / "kept/journal.sqlite3").stat().st_size > 180 * 200
    assert re.fullmatch(
        r"cell1: step list is done after 30 min \d+ s.\ncell1: its test is called first.\n"
        r"It takes 30 min \d+ s on the real rig.\nIts journal needs 0.\d MB.\nNothing trips.",
        played.text,
    )
    assert played.shares == sorted(played.shares) and played.shares[-1] == 0.67
    assert played.failures == []


def test_a_trip_is_told_with_its_time_its_step_and_its_cause_while_the_others_finish(rehearse):
    fault = {"kind": "voltage_step", "change_v": 1, "at_s": 700, "channel": "a"}
    played = rehearse(rig(a=channel(SHORT), b=channel(SHORT * 2)), faults=[fault])
    assert re.search(r'a: TRIPS after 12 min 30 s, in step 2, "Rest for 5 minutes": .*max_cell_v', played.text)
    assert "b: step list is done after 30 min" in played.text
    assert "It did not finish." in played.text and "Nothing trips" not in played.text
    assert played.failures == ["a trips"]


def test_a_procedure_that_goes_on_by_itself_is_followed_to_its_end(rehearse):
    fault = {"kind": "link_silence", "at_s": 100, "duration_s": 1000}
    played = rehearse(rig(a=channel(SHORT, auto_resume=True)), faults=[fault])
    assert "a: TRIPS after" in played.text and 'in step 1, "Discharge' in played.text
    assert played.courses["a"].is_done and played.courses["a"].ended_s > 1100 + 300


def test_an_instrument_that_cannot_serve_a_step_is_a_refusal(rehearse):
    load = {"profile": "rigol-dl3000", "port": "COM3"}
    played = rehearse(rig(a=channel(["Discharge at 50 A for 1 minute"], device=load, limits={"max_discharge_a": 60})))
    assert re.search("a: step list is REFUSED: step 1.* 40 A at most", played.text)
    assert played.failures == ["a refuses its procedure"] and played.played_s < 200


def test_a_step_that_never_ends_is_given_up(rehearse):
    played = rehearse(rig(a=channel(["Rest until above 50 degC"], period_s=300)))
    assert 'a: step list is STUCK in step 1, "Rest until above 50 degC"' in played.text
    assert played.failures == ["a would never finish"] and played.played_s < 7 * 3600


@pytest.mark.parametrize(
    "step", ["Rest for 8 hours", "Rest until above 50 degC or 8 hours", "Discharge at 3 mA until 24 mAh"]
)
def test_a_long_and_quiet_step_is_not_taken_for_stuck(rehearse, step):
    played = rehearse(rig(a=channel([step], period_s=300)), sensors={"current_noise_a": 0})
    assert played.courses["a"].is_done
    assert played.courses["a"].ended_s == pytest.approx(8 * 3600, abs=601)


def test_a_channel_waits_for_its_neighbour_in_a_chamber_for_as_long_as_that_takes(rehearse):
    slow = channel(["Rest for 7 hours", *WARM], chamber="oven", period_s=300)
    played = rehearse(rig(a=channel(WARM, chamber="oven", period_s=300), b=slow))
    assert all(each.is_done and each.ended_s > 7 * 3600 for each in played.courses.values())


def test_a_chamber_that_waits_for_a_neighbour_in_vain_is_named(rehearse):
    played = rehearse(rig(a=channel(WARM, chamber="oven", period_s=300), b=channel(None, chamber="oven", period_s=300)))
    assert re.search("a: step list is STUCK in step 1.*once these ask for that too: b", played.text)


@pytest.mark.parametrize(
    ("commands", "outcome", "failed"),
    [
        ({"pause": 100}, 'stays paused in step 1, "Discharge', ["a would never finish"]),
        ({"pause": 100, "resume": 3700}, "is done after 1 h 1", []),
        ({"stop": 100}, "is stopped after 1 min 40 s", []),
    ],
)
def test_a_scenarios_commands_are_waited_for(rehearse, commands, outcome, failed):
    timed = [{"command": command, "at_s": at_s} for command, at_s in commands.items()]
    played = rehearse(
        rig(a=channel(SHORT), watched={"cell": "lg-hg2", "period_s": 30, "device": {"profile": "simulator"}}),
        commands=timed,
    )
    assert f"a: step list {outcome}" in played.text and "watched: no procedure ran." in played.text
    assert played.failures == failed


@pytest.mark.slow
def test_a_device_that_never_answers_ends_it_too(rehearse):
    played = rehearse(rig(a=channel(SHORT, period_s=300)), faults=[{"kind": "link_disconnect"}])
    assert "before its first step" in played.text and "disconnected" in played.text
    assert len(played.failures) == 1


def test_the_duration_is_a_cap_and_no_failure(rehearse):
    played = rehearse(rig(a=channel(SHORT)), duration_s=700)
    assert 'a: step list had not finished, in step 2, "Rest for 5 minutes".' in played.text
    assert "It did not finish: its duration was up after 11 min 40 s." in played.text
    assert played.failures == []


@pytest.mark.parametrize("cap", [{}, {"duration_s": 1e6}])
def test_expectations_hold_until_the_procedure_ends(rehearse, cap):
    expect = [{"kind": "no_event", "event": "trip"}, {"kind": "event", "event": "procedure_done"}]
    played = rehearse(rig(a=channel(SHORT)), expect=expect, **cap)
    assert [each.passed for each in played.verdicts] == [True, True]
    assert played.played_s < 1000


def test_a_journal_is_measured_whole_and_held_against_its_cap(rehearse):
    played = rehearse(rig(a=channel(["Rest for 2000 seconds"], period_s=1)) | {"journal": {"max_size_mb": 0.25}})
    assert played.journal_bytes > 2000 * 200
    assert "above journal.max_size_mb = 0.25" in played.text


def test_it_stands_in_for_the_operator_tells_of_each_block_and_plays_the_queue(rehearse):
    check = {"name": "check", "steps": ["Discharge at 1C until 3.7 V"]}
    steps = ["Wait for operator", check, "Wait for operator: weigh it"]
    queued = {"at_s": 100, "command": "queue_procedure", "steps": "Rest for 1 hour"}
    played = rehearse(rig(a=channel(steps)), commands=[queued])
    true_ah = played.bench.player.plants["a"].truth().capacity_ah
    assert f"100.0 % of its first. The plant has {true_ah:.4g} Ah.\n" in played.text
    assert "a: it waits for the operator 2 times." in played.text
    assert "It takes 1 h " in played.text
    assert played.courses["a"].is_done and played.failures == []
