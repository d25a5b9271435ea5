"""A step that PyBaMM reads means the same here, or else is one that no rig could run."""

import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bms_daemon.rig.procedures.steps import parse_step

pybamm = pytest.importorskip("pybamm")

CAPACITY_AH = 2.5
GAP = st.sampled_from(["", " ", "  "])
NUMBER = st.one_of(
    st.integers(1, 5000).map(str),
    st.floats(0.001, 99).map("{:.3f}".format),
    st.sampled_from([".5", "3.", "007"]),
)


def joined(*parts):
    return st.tuples(*(st.just(part) if isinstance(part, str) else part for part in parts)).map("".join)


def amount(*units):
    return joined(NUMBER, GAP, st.sampled_from(units))


def maybe(text):
    return st.just("") | text


TIME = amount("second", "seconds", "s", "sec", "minute", "minutes", "m", "min", "hour", "hours", "h", "hr")
CURRENT, C_RATE, VOLTAGE = amount("A", "mA"), amount("C") | joined("C/", NUMBER), amount("V", "mV")
LEVEL = CURRENT | C_RATE | VOLTAGE | amount("W", "mW", "Ohm", "mOhm")
ACTION = st.just("Rest") | joined(st.sampled_from(["Charge at ", "Discharge at "]), LEVEL) | joined("Hold at ", VOLTAGE)
SIDE = joined(st.sampled_from("<>"), GAP)
LIMIT = C_RATE | joined(maybe(SIDE), VOLTAGE | CURRENT) | joined(SIDE, "-", CURRENT)
ENDS = st.one_of(
    joined(" for ", TIME),
    joined(" until ", LIMIT),
    joined(" for ", TIME, st.sampled_from([" or until ", " until "]), LIMIT),
)
STEP = joined(ACTION, ENDS, maybe(joined(GAP, "(", GAP, TIME, " period", GAP, ")")))


def as_pybamm_reads(text):
    """Our fields, or None for a step whose end means nothing on a rig."""
    with warnings.catch_warnings(action="ignore"):
        step = pybamm.step.string(text)
    name = type(step).__name__
    kind = {"Voltage": "hold", "Power": "power", "Resistance": "resistance"}.get(name, "current")
    level = step.value * (CAPACITY_AH if name == "CRate" else 1)
    fields = {"kind": kind, "level": level, "duration_s": None if step.uses_default_duration else step.duration}
    for end in step.termination:
        if isinstance(end, pybamm.step.VoltageTermination):
            on_its_way = "<" if level > 0 else ">" if level < 0 else None
            if kind == "hold" or (on_its_way and end.operator not in (None, on_its_way) and not fields["duration_s"]):
                return None
            sided = {"<": "until_below_v", ">": "until_above_v"}
            fields["until_v" if end.operator in (None, on_its_way) else sided[end.operator]] = end.value
        elif kind == "current":  # which stays as it is
            return None
        else:
            rises = end.operator == (">" if end.value > 0 else "<")
            scale = CAPACITY_AH if isinstance(end, pybamm.step.CRateTermination) else 1
            fields["until_above_a" if rises else "until_a"] = abs(end.value) * scale
    return fields | {"period": step.period}


@settings(max_examples=600)
@given(STEP)
def test_a_step_is_read_as_pybamm_reads_it(text):
    if (wanted := as_pybamm_reads(text)) is None:
        with pytest.raises(ValueError, match=r"end"):
            parse_step(text, CAPACITY_AH)
        return
    step = parse_step(text, CAPACITY_AH)
    found = {
        name: value for name, value in vars(step).items() if name in wanted or (name.startswith("until") and value)
    }
    assert found | {"period": step.period and step.period.time_s} == pytest.approx(wanted)
