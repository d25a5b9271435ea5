"""Qualifies the BMS, which runs in a process of its own: `pytest examples/bms`."""

from pathlib import Path

import pytest

from bms_simulators import SUITE, qualify

DEVICE = Path(__file__).with_name("serial.toml")


@pytest.mark.parametrize("scenario", SUITE)
def test_the_bms_qualifies(scenario):
    outcome = qualify(DEVICE, scenario)
    if outcome.skipped:
        pytest.skip(outcome.skipped)
    assert outcome.passed, str(outcome)
