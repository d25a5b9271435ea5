"""A device with no report must show in some other way that it is alive."""

import pytest

from bms_simulators import qualify

POLLER = """
import os, sys, time
port = os.open(sys.argv[1], os.O_RDWR)
for _ in range(int(sys.argv[2])):
    os.write(port, bytes.fromhex("dda50400fffc77"))  # asks a JBD board for its cells
    time.sleep(0.03)
time.sleep(60)
"""
BOARD = {"cell": "lg-hg2", "cells": 4, "period_s": 0.05, "reports_soc": False, "timeout_s": 0.5}
LOADED = {"duration_s": 1, "load": {"c_rate": 0.3}, "expect": [{"kind": "no_cut_off"}]}


def polling(polls):
    return BOARD | {"command": ["{python}", "-S", "-c", POLLER, "{port}", str(polls)], "front_end": {"profile": "jbd"}}


def test_a_polled_front_end_must_be_read_at_the_start():
    outcome = qualify(BOARD | {"front_end": {"profile": "jbd", "tcp": 0}, "start_timeout_s": 0.1}, LOADED)
    assert not outcome and "did not read the front-end within 0.1 s" in str(outcome)


@pytest.mark.parametrize(
    ("duration_s", "message"), [(9, "did not read the front-end for 0.5 s"), (0.2, "no last read")]
)
def test_a_device_that_polls_once_and_hangs_fails(duration_s, message):
    outcome = qualify(polling(1), LOADED | {"duration_s": duration_s})
    assert not outcome and message in outcome.verdicts[0].found


def test_a_device_that_keeps_polling_passes_and_a_link_fault_is_not_held_against_it():
    outcome = qualify(polling(1000), LOADED | {"faults": [{"kind": "link_silence", "at_s": 0.1, "duration_s": 0.7}]})
    assert outcome, outcome


def test_a_link_fault_does_not_hide_a_dead_device():
    outcome = qualify(polling(0), LOADED | {"duration_s": 0.1, "faults": [{"kind": "link_silence"}]})
    assert not outcome and "never read the front-end" in str(outcome)


@pytest.mark.parametrize("profile", ["lines", "ivt-s", "victron-vedirect"])
def test_nothing_is_judged_where_nothing_could_show_life(profile):
    expect = [*LOADED["expect"], {"kind": "plant_within", "min_cell_v": 3}, {"kind": "soc_spread", "max_spread": 0.1}]
    outcome = qualify(BOARD | {"front_end": {"profile": profile, "tcp": 0}}, LOADED | {"expect": expect})
    assert ["could not be judged: nothing shows" in verdict.found for verdict in outcome.verdicts] == [True] * 3
