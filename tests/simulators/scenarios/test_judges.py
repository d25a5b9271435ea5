"""The judges of a device, each on a device that is scripted to be just inside or just outside its expectation."""

import pytest

from bms_simulators import qualify

RESTING = {"duration_s": 30, "plant": {"initial_soc": 0.5}, "load": {"current_a": 0}}
LOADED = {"duration_s": 30, "load": {"current_a": 1}}
# From 25 degC at 1 degC a second, so 40.5 degC is passed at 15.5 s.
HEATING = LOADED | {"faults": [{"kind": "overheating", "rate_c_per_s": 1}]}
HOT = {"kind": "cut_off", "above_temperature_c": 40.5, "within_s": 3, "margin_c": 5}
FAULT = {"kind": "cut_off", "from_s": 10, "within_s": 2}


def verdict(answer_at, scenario, expectation, **device):
    class Scripted:
        def step(self, time_s, *_):
            return answer_at(time_s)

    device = {"cell": "lg-hg2", "object": Scripted, "reports_soc": "soc" in expectation["kind"]} | device
    (only,) = qualify(device, scenario | {"expect": [expectation]}).verdicts
    return only.passed, only.found


def opens(at_s, until_s=99, switch="contactor_closed"):
    return lambda time_s: {switch: not at_s <= time_s < until_s}


@pytest.mark.parametrize(
    ("answer_at", "scenario", "expectation", "passed", "found"),
    [
        (opens(12), LOADED, FAULT, True, "2.00 s after"),
        (opens(13), LOADED, FAULT, False, "3.00 s after"),
        (opens(99), LOADED, FAULT, False, "still not cut 20.0 s"),
        (opens(9), LOADED, FAULT, False, "already cut"),
        (opens(10, 15), LOADED, FAULT, False, "current could flow"),
        (lambda time_s: {"contactor_closed": time_s < 10 or time_s == 20}, LOADED, FAULT, False, "again by 21.0 s"),
        (opens(10), RESTING, FAULT, False, "nothing to cut"),
        (opens(10, switch="discharge_on"), LOADED, FAULT, False, "still not cut"),
        (opens(10, switch="discharge_on"), LOADED, FAULT | {"direction": "discharge"}, True, "cut at 10.0 s"),
        (opens(10, switch="charge_on"), LOADED, FAULT | {"direction": "discharge"}, False, "still not cut"),
        (opens(18), HEATING, HOT, True, "2.50 s after"),
        (opens(19), HEATING, HOT, False, "3.50 s after"),
        (opens(12), HEATING, HOT, True, "short of the limit"),
        (opens(8), HEATING, HOT, False, "more than the margin"),
        (opens(99), LOADED, HOT, False, "neither did the fault come"),
        (opens(99), LOADED, {"kind": "no_cut_off"}, True, "flowed"),
        (opens(0, switch="charge_on"), LOADED, {"kind": "no_cut_off"}, True, "flowed"),
        (opens(20, 21), LOADED, {"kind": "no_cut_off"}, False, "blocked at 21.0 s"),
        (opens(30), LOADED, {"kind": "no_cut_off"}, False, "blocked at 30.0 s"),
        (opens(99), RESTING, {"kind": "no_cut_off"}, False, "no current"),
        (opens(99), LOADED, {"kind": "no_event", "event": "trip"}, False, "could not be judged"),
    ],
)
def test_a_cut_off_is_judged(answer_at, scenario, expectation, passed, found):
    result = verdict(answer_at, scenario, expectation)
    assert result[0] == passed and found in result[1], result


@pytest.mark.parametrize(("at_s", "passed"), [(10.1, False), (10.9, True)])
@pytest.mark.parametrize("size", [0.62, 3])
@pytest.mark.parametrize("by_load", [False, True])
def test_a_leap_past_the_limit_is_timed_from_its_own_instant(at_s, passed, size, by_load):
    steps = [{"duration_s": at_s, "current_a": -0.1}, {"duration_s": 99, "current_a": -45 * size**0.5}]
    fault = {"kind": "voltage_step", "at_s": at_s, "change_v": size}
    leap = {"load": {"steps": steps}} if by_load else {"load": {"current_a": -0.1}, "faults": [fault]}
    expectation = {"kind": "cut_off", "above_cell_v": 4.25, "within_s": 1.5}
    result = verdict(opens(12), RESTING | leap, expectation)
    assert result[0] == passed and f"{12 - at_s:.2f} s after" in result[1], result


ERROR = {"kind": "soc_error", "max_error": 0.05}
CONVERGES = {"kind": "soc_converges", "max_error": 0.05, "from_s": 5, "within_s": 10}


@pytest.mark.parametrize(
    ("soc_at", "expectation", "passed", "found"),
    [
        (lambda time_s: 0.54, ERROR, True, "4.00 points"),
        (lambda time_s: 0.54, ERROR | {"max_rms_error": 0.03}, False, "RMS 4.00"),
        (lambda time_s: 0.44 if time_s == 7 else 0.5, ERROR, False, "6.00 points, at 7.0 s"),
        (lambda time_s: 0.5 if time_s >= 15 else 0.8, CONVERGES, True, "took 10.0 s"),
        (lambda time_s: 0.5 if time_s >= 16 else 0.8, CONVERGES, False, "took 11.0 s"),
        (lambda time_s: 0.8 if time_s == 25 else 0.5, CONVERGES, False, "took 21.0 s"),
        (lambda time_s: 0.8 - time_s / 50, CONVERGES, False, "still 30.00 points out"),
    ],
)
def test_an_soc_is_judged(soc_at, expectation, passed, found):
    result = verdict(soc_at, RESTING, expectation)
    assert result[0] == passed and found in result[1], result


def test_an_soc_expectation_fails_on_a_device_that_has_none():
    passed, found = verdict(opens(99), RESTING, ERROR, reports_soc=False)
    assert not passed and "could not be judged" in found


@pytest.mark.parametrize(("mask", "points"), [(0b10, 1.0), (0b00, 2.0), (0b01, 3.0)])
def test_balancing_draws_its_resistors_current_from_one_cell(mask, points):
    scenario = {"duration_s": 27, "plant": {"initial_soc": [0.5, 0.52]}, "load": {"current_a": 0}}
    expectation = {"kind": "soc_spread", "max_spread": 0.015}
    # About 3.65 A for 27 s, which is 1 % of 2.78 Ah.
    device = {"cells": 2, "balance_ohm": 1, "reports_soc": False}
    passed, found = verdict(lambda _: {"balancing_mask": mask}, scenario, expectation, **device)
    assert passed == (points == 1)
    assert float(found.split()[-2]) == pytest.approx(points, abs=0.04)


def test_a_single_cell_has_no_spread_to_pass_by():
    assert not verdict(lambda _: 0.5, RESTING, {"kind": "soc_spread", "max_spread": 0.01})[0]


async def test_the_daemon_is_judged_by_the_same_expectations(bms_bench):
    expect = [
        {"kind": "no_cut_off", "from_s": 2, "by_s": 19},
        {"kind": "cut_off", "from_s": 20, "within_s": 2},
        {"kind": "soc_converges", "max_error": 0.05, "within_s": 10, "by_s": 19},
        {"kind": "cut_off", "from_s": 20, "within_s": 0.5},
    ]
    scenario = LOADED | {"faults": [{"kind": "open_sense_lead", "at_s": 20}], "expect": expect}
    await bms_bench.start(scenario=scenario, control=True)
    await bms_bench.run()
    assert ["within 0.5 s" in failure.expected for failure in bms_bench.failures()] == [True]
