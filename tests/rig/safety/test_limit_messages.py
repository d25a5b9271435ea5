"""A message about a limit shows a value that is beyond it."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.rig.safety.limits import Limits
from bms_drivers import Reading
from bms_drivers.figures import told_apart


def limits(**given):
    usual = {"min_cell_v": 2.5, "max_cell_v": 4.2, "max_reading_age_s": 5, "max_stray_a": 0.1, "breach_polls": 2}
    return Limits(**usual | given, require_temperature=None, commanded_only=frozenset())


@pytest.mark.parametrize(
    ("limit", "reading", "message"),
    [
        ({"max_temperature_c": 25.02}, {"temperature_c": 25.031}, "25.03 degC is above max_temperature_c = 25.02"),
        ({"max_temperature_c": 60}, {"temperature_c": 75.04}, "75.0 degC is above max_temperature_c = 60"),
        ({"min_temperature_c": 0}, {"temperature_c": -0.04}, "-0.04 degC is below min_temperature_c = 0"),
        ({}, {"voltage_v": 4.20002}, "cell 1 at 4.20002 V is above max_cell_v = 4.2"),
        ({}, {"voltage_v": 2.49999}, "cell 1 at 2.49999 V is below min_cell_v = 2.5"),
        ({"max_discharge_a": 20}, {"current_a": 20.003}, "a discharge of 20.003 A is above max_discharge_a = 20"),
        ({"max_charge_a": 3}, {"current_a": -3.0002}, "a charge of 3.0002 A is above max_charge_a = 3"),
    ],
)
def test_a_value_has_the_digits_that_show_its_breach(limit, reading, message):
    assert limits(**limit).breach(Reading(**reading), [reading.get("voltage_v")]) == message


@settings(derandomize=True)
@given(st.floats(-1e3, 1e3), st.integers(-9, 2), st.sampled_from([-1, 1]), st.sampled_from("fg"))
def test_rounding_never_changes_which_is_the_larger(limit, exponent, side, kind):
    texts = told_apart(limit + side * 10.0**exponent, limit, 1, kind)
    assert all(re.fullmatch(r"[-+.e\d]+", text) for text in texts)
    assert side * (float(texts[0]) - float(texts[1])) > 0
