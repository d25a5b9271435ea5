"""Each option that a refusal or a note advises is given as it is written, and the log must then be right."""

import json
import re

import numpy as np
import pytest

from bms_drivers import InputError
from support.log_files import CURRENT_A, TIME_S, VOLTAGE_V, read_text, said, table, with_row

FOREIGN = "Time (s),Current (A),Voltage (V)"
ADVICE = re.compile(r'(\w+)=(\{[^}]*\}|"[^"]*"|True)((?:(?:, | or )"[^"]*")*)')
BARE = table("", "{s},{in},{v}").lstrip()
TWO_CELLS = table(f"{FOREIGN},Channel", "{s},{in},{v},A\n{s},0,3.1,B")
LATE = with_row(table(FOREIGN, "{s},{in},{v}"), 20, "225.0,-1.5,{}\n{}".format(VOLTAGE_V[18], "{}"))

# What the message says, the file, and what a user would put for each word in capitals.
CASES = {
    "has no row of headings": (BARE, {"time": 1, "current": 2, "voltage": 3}),
    "no column for time or current or voltage": ("a1,b1,c1\n" + BARE, {"time": "a1", "current": "b1", "voltage": "c1"}),
    "no column for voltage": (table("Time (s),Current (A),Klemme", "{s},{in},{v}"), {"voltage": "Klemme"}),
    "could each be the voltage, and they differ": (table(f"{FOREIGN},Voltage (V)", "{s},{in},{v},9"), {}),
    "could each be the voltage. ": (table("t(s),I(A),A Voltage,B Voltage", "{s},{in},{v},9"), {"voltage": "A Voltage"}),
    "look like a second cell's": (table(f"{FOREIGN},Current 2 (A),Voltage 2 (V)", "{s},1,3.1,{in},{v}"), {}),
    "is no unit of current": (table("t(s),I(x),U(V)", "{s},{in_ma},{v}"), {"current": "mA"}),
    "below it disagree": (table(f"{FOREIGN}\ns,mA,V", "{s},{in_ma},{v}"), {"current": "mA"}),
    "has no unit and reaches": (table("t(s),I,U(V)", "{s},{in_ma},{v}"), {}),
    "is typically": (table(FOREIGN, "{s},{in},{mv}"), {}),
    "taken as seconds": (table("Time,I(A),U(V)", "{min},{in},{v}"), {"time": "min"}),
    "'Step Time' has no unit": (table("Step Time,I(A),U(V)", "{min},{in},{v}"), {"step_time": "min"}),
    "'Timestamp' has no unit": (table("Timestamp,I(A),U(V)", "{ms},{in},{v}"), {"clock": "ms"}),
    "is not a current": (LATE.format("226,oops,3.8"), {}),
    "more or fewer fields": (LATE.format("226,1,5,3,8"), {}),
    "goes back by 125 s": (LATE.format("100,1.5,3.8"), {}),
    "for the time in each step": (table("Test Time (s),I(A),U(V)", "{step_s},{in},{v}"), {}),
    "time stands still": (table("Time (s),x,I(A),U(V)", "0,{s},{in},{v}"), {"time": "x"}),
    "dates but no time of day": (table("Date,x,I(A),U(V)", "2024-03-01,{s},{in},{v}"), {"time": "x"}),
    "No row has one": (table("Time (s),x,I(A),U(V)", "soon,{s},{in},{v}"), {"time": "x"}),
    "has no voltage in any row": (table("t(s),I(A),U(V),x", "{s},{in},,{v}"), {"voltage": "x"}),
    "the voltage rises with it": (table("time_s,current_a,voltage_v", "{s},{in},{v}"), {}),
    "the wrong way round": (table(f"{FOREIGN},State", "{s},{in},{v},{state}", "RCD"), {}),
    "tells apart 2 cells": (TWO_CELLS, {"id": "A"}),
    "zigzags": (TWO_CELLS.replace("Channel", "x (n)"), {"columns id": "x (n)", "id": "A"}),
}


def advised(message, blanks):
    """Each option in the message with its blanks filled, and each that is joined to the one before by 'and'."""
    choices = []
    for match in ADVICE.finditer(message):
        name = match[1]
        for value in [json.loads(match[2].replace("True", "true")), *re.findall(r'"([^"]*)"', match[3])]:
            if isinstance(value, dict):
                value = {
                    key: blanks.get(f"{name} {key}", blanks.get(key, text)) if str(text).isupper() else text
                    for key, text in value.items()
                }
            option = {name: blanks.get(name, value) if str(value).isupper() else value}
            choices.append(choices.pop() | option if message[: match.start()].endswith(" and ") else option)
    return choices


def gives_the_test(folder, text, options):
    try:
        log = read_text(folder, text, **options)
    except InputError:
        return False
    found = log.time_s, log.current_a, log.voltage_v
    return len(log.time_s) == len(TIME_S) and np.allclose(found, (TIME_S, CURRENT_A, VOLTAGE_V))


@pytest.mark.parametrize("words", CASES)
def test_following_the_advice_gives_the_right_log(tmp_path, words):
    text, blanks = CASES[words]
    try:
        message = next(note for note in read_text(tmp_path, text).notes if words in note)
    except InputError as error:
        message = str(error)
    assert words in message
    assert not gives_the_test(tmp_path, text, {})
    assert any(gives_the_test(tmp_path, text, options) for options in advised(message, blanks)), message


@pytest.mark.parametrize(
    "text",
    [
        table("Step Time Current Voltage", "{s} {in} {v}"),
        table(FOREIGN, "{s},{in},{v}").replace(".", ","),
        f"{FOREIGN}\n0,x,3.7\nx,1,3.7\n",
        table(FOREIGN, "{step_s},{in},{v}").replace("Time", "Test Time"),
    ],
    ids=["spaces", "commas", "no row is whole", "time keeps falling"],
)
def test_skipping_is_not_advised_where_it_would_not_help(tmp_path, text):
    with pytest.raises(InputError) as refusal:
        read_text(tmp_path, text, skip_bad_rows=True)
    assert "skip_bad_rows" not in str(refusal.value)


def test_one_sign_is_not_advised_for_a_current_that_has_none(tmp_path):
    log = read_text(tmp_path, table(f"{FOREIGN},State", "{s},{size},{v},{state}", "RCD"))
    assert "swap them" in said(log) and "current_sign" not in said(log)
