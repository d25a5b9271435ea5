"""A Python object as the device under test, the suite, and a measured log in the plant's place."""

import math
import sys
import threading
import time
import types

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon import load_cell
from bms_drivers import InputError
from bms_simulators import SUITE, Plant, qualify
from bms_simulators.dut.answer import SIGNALS, DutError, checked_answer
from bms_simulators.qualification.device_file import load_device_file
from bms_simulators.qualification.suite import shipped_runs
from support import wait_until

STILL = {"duration_s": 20, "load": {"current_a": 0}, "expect": [{"kind": "soc_error", "max_error": 0.05}]}
LEAD = {"chemistry": "lead-acid", "capacity_ah": 60, "empty_v": 10.5, "full_v": 14.4}


def device(step, **keys):
    return {"cell": "lg-hg2", "cells": 2, "object": type("Bms", (), {"step": staticmethod(step)})} | keys


def after_5_s(misbehave):
    return lambda time_s, *_: 0.8 if time_s < 5 else misbehave()


@pytest.mark.parametrize(
    ("misbehave", "message"),
    [
        (lambda: 1 / 0, "step raised ZeroDivisionError: division by zero (test_objects.py line"),
        (lambda: sys.exit(0), "step raised SystemExit"),
        (lambda: math.nan, "its SOC is NaN"),
        (lambda: 80, "If that is a percentage"),
        (lambda: None, "stopped reporting"),
        (lambda: {"soc": "0.8"}, "not a number"),
        (lambda: {"soc": 0.8, "charge_on": 2}, "charge_on is 2"),
        (lambda: {"soc": 0.8, "balancing": [True]}, "one for each of the 2 cells"),
        (lambda: {"soc": 0.8, "balancing_mask": 4}, "no set of 2 cells"),
        (lambda: {"soc": 0.8, "balancing": [True, False]}, "no balance_ohm"),
    ],
)
def test_a_misbehaving_object_fails_with_the_cause(misbehave, message):
    outcome = qualify(device(after_5_s(misbehave)), STILL)
    assert not outcome
    assert outcome.verdicts[0].found.startswith("at 5.0 s") and message in outcome.verdicts[0].found
    assert "ended early" in outcome.verdicts[1].found


def test_an_object_that_hangs_fails_and_is_stopped():
    def spin():
        for _ in range(3000):
            time.sleep(0.01)

    outcome = qualify(device(lambda time_s, *_: spin() if time_s else 0.8, timeout_s=0.1), STILL)
    assert "it hangs: step did not return within 0.1 s, at test_objects.py" in str(outcome)
    wait_until(lambda: "device under test" not in [thread.name for thread in threading.enumerate()], 10)


@pytest.mark.parametrize("kind", [dict, types.SimpleNamespace])
def test_a_misspelt_signal_is_named_once(caplog, kind):
    name = "charge_enable" if kind is dict else "chargeOn"
    qualify(device(lambda *_: kind(soc=0.8, **{name: True})), STILL)
    assert [name in message for message in caplog.messages] == [True]


def test_a_long_mask_is_exact_or_refused():
    assert np.flatnonzero(checked_answer({"balancing_mask": 2**60 + 2}, 96).balancing).tolist() == [1, 60]
    with pytest.raises(DutError, match="holds only 53 cells"):
        checked_answer({"balancing_mask": float(2**60 + 2)}, 96)


def test_a_plant_takes_datasheet_numbers():
    assert Plant(LEAD).truth().capacity_ah == pytest.approx(60)
    for cell in ({"chemistry": "lfp"}, 5):
        with pytest.raises(InputError, match="cell: "):
            Plant(cell)


def test_an_soc_may_come_a_little_after_the_start_but_not_long():
    assert qualify(device(lambda time_s, *_: 0.8 if time_s > 3 else None), STILL)
    assert "no SOC yet" in str(qualify(device(lambda time_s, *_: 0.8 if time_s > 15 else None), STILL))


def test_our_own_estimator_is_such_an_object_and_equals_the_filter_beside_it(caplog):
    ours = {"cell": "lg-hg2", "object": "bms_daemon:Estimator", "arguments": {"cell": load_cell("lg-hg2")}}
    outcome = qualify(ours, STILL | {"load": {"pattern": "dynamic", "at_s": 2}})
    assert outcome and not caplog.messages
    assert outcome.samples["device_soc"] == pytest.approx(outcome.samples["filter_soc"], abs=1e-9)


@pytest.mark.parametrize("scenario", SUITE)
@pytest.mark.parametrize("is_on", [True, False], ids=["does_nothing", "always_cuts_off"])
def test_a_useless_device_fails_every_scenario(scenario, is_on):
    useless = device(lambda *_: {"soc": 0.85 if scenario != "wrong_start" else 0.3, "contactor_closed": is_on})
    outcome = qualify(useless | {"period_s": 60}, scenario)
    assert not outcome and "sound answer" not in str(outcome)


@pytest.mark.parametrize(
    ("changes", "expectation"),
    [
        ({"faults": [{"kind": "voltage_step", "change_v": -1.5, "at_s": 11.2, "duration_s": 0.3}]}, "plant_within"),
        ({"load": {"steps": [{"duration_s": 12, "c_rate": 0}, {"duration_s": 2, "c_rate": 20}]}}, "plant_within"),
        ({"load": {"steps": [{"duration_s": 12, "c_rate": 1}, {"duration_s": 2, "c_rate": -1}]}}, "no_cut_off"),
    ],
    ids=["fault", "pulse", "blocked_pulse"],
)
def test_the_truth_is_judged_between_samples(changes, expectation):
    expect = {"kind": expectation} | ({"min_cell_v": 3.5} if expectation == "plant_within" else {})
    keys = device(lambda *_: {"soc": 0.8, "charge_on": False}, period_s=10)
    assert qualify(keys, STILL | {"load": {"c_rate": 0.1}, "expect": [expect]})
    assert not qualify(keys, STILL | changes | {"expect": [expect]})


def test_a_fault_after_the_end_is_warned_of_and_the_scenario_runs(caplog):
    outcome = qualify(device(lambda *_: 0.8), STILL | {"faults": [{"kind": "open_sense_lead", "at_s": 200}]})
    assert outcome and "WARN  scenario: the scenario: faults.0.at_s: 200 s is not before" in str(outcome)
    assert caplog.messages == outcome.warnings


def test_thresholds_reach_the_scenarios():
    settings = load_device_file(device(None, thresholds={"cut_off_s": 9, "max_cell_v": 4.3}), {"cut_off_s": 1})
    cut_offs = [run.expect[-1] for run in shipped_runs("over_voltage", settings).values()]
    assert [(each.within_s, each.above_cell_v) for each in cut_offs] == [(1, 4.3)] * 3


@pytest.mark.parametrize(
    ("changes", "scenario", "message"),
    [
        ({"object": "nowhere.py:Bms"}, STILL, "object: nowhere.py:Bms is not found"),
        ({"object": "no_such_module:Bms"}, STILL, "is not found"),
        ({"object": None}, STILL, "say what the device is"),
        ({"command": ["x"]}, STILL, "Remove command"),
        ({"cell": "nope"}, STILL, "cell: nope: no such preset"),
        ({"version": 2}, STILL, "version: 2 is newer"),
        ({"thresholds": {"max_soc_error": 5}}, STILL, "thresholds.max_soc_error"),
        ({"thresholds": {"max_spread": 0.1}}, STILL, "does nothing would pass"),
        ({"thresholds": {"min_cell_v": 3.5}}, "cold", "Keep min_cell_v"),
        ({"thresholds": {"under_margin_v": 0.784}}, "aged_cell", "Narrow over_margin_v"),
        ({"thresholds": {"max_cell_v": 42.5}}, "over_voltage", "thresholds.max_cell_v: 42.5 is far .* 2.8 to 5.04"),
        ({"thresholds": {"min_cell_v": 0.275}}, "under_voltage", "thresholds.min_cell_v: .* volts for one cell"),
        ({"thresholds": {"over_margin_v": 100}}, STILL, "thresholds.over_margin_v: 100 is far"),
        ({"thresholds": {"max_temperature_c": 140}}, "overheating", "max_temperature_c: .* 30 to 100, in degC"),
        ({"thresholds": {"max_temperature_c": 0}}, "overheating", "max_temperature_c: 0 is far"),
        ({"thresholds": {"cold_c": 273}}, "cold", "thresholds.cold_c: 273 is far"),
        ({}, "wrongstart", "no such scenario"),
        ({}, {"duration_s": 5}, "expects nothing"),
        ({}, STILL | {"duration_s": 1e9}, "the limit is"),
        ({}, STILL | {"plant": {"cells": 3}}, "the device has 2"),
        ({}, STILL | {"faults": [{"kind": "link_silence"}]}, "needs a front-end in real time"),
        ({}, None, "give a log or a scenario"),
    ],
)
def test_bad_input_is_refused_with_its_cure(changes, scenario, message):
    with pytest.raises(InputError, match=message):
        qualify(device(lambda *_: 0.8) | changes, scenario)


VALUES = st.recursive(st.none() | st.booleans() | st.floats() | st.integers() | st.just("1"), st.lists, max_leaves=4)


@given(st.dictionaries(st.sampled_from(SIGNALS), VALUES))
def test_any_answer_is_sound_or_refused(values):
    try:
        answer = checked_answer(values, 2)
    except DutError:
        return
    assert answer.soc is None or -0.25 <= answer.soc <= 1.25
    assert answer.balancing is None or len(answer.balancing) == 2


class Counter:
    def __init__(self, capacity_ah):
        self.capacity_ah, self.soc, self.last_s = capacity_ah, 1.0, 0.0

    def step(self, time_s, current_a, *_):
        self.soc -= current_a * (time_s - self.last_s) / 3600 / self.capacity_ah
        self.last_s = time_s
        return self.soc


@pytest.mark.parametrize("has_reference", [True, False])
def test_a_log_takes_the_plants_place(tmp_path, has_reference):
    plant, rows = Plant("lg-hg2", initial_soc=1.0), ["time_s,current_a,voltage_v" + ",soc_ref" * has_reference]
    for row in range(2400):
        reading = plant.step(0.5, current_a=0 if row < 40 else 2 + row // 3 % 3)
        values = [1000 + reading.time_s, reading.current_a, reading.voltage_v, *[plant.truth().soc] * has_reference]
        rows.append(",".join(map(str, values)))
    (tmp_path / "log.csv").write_text("\n".join(rows))
    keys = {"cell": "lg-hg2", "cells": 2, "period_s": 2, "object": Counter}
    right = qualify(keys | {"arguments": {"capacity_ah": 2.78}}, log=tmp_path / "log.csv")
    assert right and right.rms_error("device_soc") < 0.002 and right.rms_error("filter_soc") < 0.02
    assert np.diff(right.samples["time_s"]) == pytest.approx(2)
    assert not qualify(keys | {"arguments": {"capacity_ah": 3.5}}, log=tmp_path / "log.csv")
    with pytest.raises(InputError, match="Check cell and cells"):
        qualify(keys | {"cell": LEAD}, log=tmp_path / "log.csv")


@pytest.mark.parametrize("rest_rows", [0, 20])
def test_a_log_that_shows_no_full_cell_needs_its_start(tmp_path, rest_rows):
    plant, rows = Plant("lg-hg2", initial_soc=0.9), ["time_s,current_a,voltage_v"]
    for row in range(120):
        reading = plant.step(1, current_a=0 if row < rest_rows else 1)
        rows.append(f"{reading.time_s},{reading.current_a},{reading.voltage_v}")
    (log := tmp_path / "log.csv").write_text("\n".join(rows))
    with pytest.raises(InputError, match=r"shows no full cell.*--initial-soc"):
        qualify(device(lambda *_: 1.0), log=log)
    assert not qualify(device(lambda *_: 1.0), log=log, initial_soc=0.9)
    outcome = qualify(device(lambda *_: 0.9), log=log, initial_soc=0.9, capacity_ah=2)
    assert outcome and "counted in 2 Ah, and starts at 0.900" in str(outcome)
    for wrong in ({"initial_soc": 90}, {"initial_soc": math.nan}, {"capacity_ah": 0}, {"capacity_ah": 0.01}):
        with pytest.raises(InputError, match="--capacity-ah"):
            qualify(device(lambda *_: 0.9), log=log, **{"initial_soc": 0.9} | wrong)


@pytest.mark.parametrize(
    ("has_reference", "message"),
    [(lambda row: row < 5, "blank from 5 to 599 s"), (lambda row: row > 400, "blank from 0 to 400 s")],
)
def test_a_log_needs_its_reference_wherever_charge_moves(tmp_path, has_reference, message):
    def write(has_reference, count=600):
        rows = [f"{n},3,{3.9 - n / 3000},{0.8 - n / 3336 if has_reference(n) else ''}" for n in range(count)]
        (log := tmp_path / "log.csv").write_text("\n".join(["time_s,current_a,voltage_v,soc_ref", *rows]))
        return log

    with pytest.raises(InputError, match=message):
        qualify(device(lambda *_: 0.8), log=write(has_reference))
    assert qualify(device(lambda time_s, *_: 0.8 - time_s / 3336), log=write(lambda row: row % 10 == 0))
    with pytest.raises(InputError, match="lasts only 4 s"):
        qualify(device(lambda *_: 0.8), log=write(bool, 5))


def test_a_count_of_charge_is_scored_on_a_real_cell(data_dir):
    keys = {"cell": "lg-hg2", "period_s": 5, "object": Counter, "arguments": {"capacity_ah": 2.78}}
    outcome = qualify(keys, log=data_dir / "lg-hg2/check/25C_US06.csv.gz")
    assert outcome and outcome.samples["true_soc"][-1] < 0.2
    assert outcome.rms_error("filter_soc") < 0.01
