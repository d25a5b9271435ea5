"""One known test, written in many forms. Each gives its charge by cycle, or is refused with a cure that works."""

import re
import shlex

import polars as pl
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pytest import approx, mark, param

from bms_daemon import InputError
from support.cycling import Cycler
from support.journals import invoke
from support.missed import missed

CAPACITIES_AH = (1.0, 0.95, 0.9)
UNITS = {"time": {"s": 1, "min": 1 / 60, "h": 1 / 3600}, "current": {"A": 1, "mA": 1e3}, "voltage": {"V": 1, "mV": 1e3}}
FORMS = st.fixed_dictionaries(
    {
        "headings": st.sampled_from(["{name} ({unit})", "{name}/{unit}", "unit row", "title above", "unknown", "none"]),
        "separator": st.sampled_from([",", ";", "\t", "|", " "]),
        "has_decimal_comma": st.booleans(),
        "order": st.permutations(list(UNITS)),
        "units": st.fixed_dictionaries({name: st.sampled_from(list(units)) for name, units in UNITS.items()}),
        "sign": st.sampled_from(["discharge-positive", "charge-positive", "unsigned"]),
        "period_s": st.sampled_from([2, 10, 30, 120]),
        "rest_period_s": st.sampled_from([None, 60, 300]),
        "both_sides": st.booleans(),
        "start": st.sampled_from(["at rest", "under load"]),
        "has_steps": st.booleans(),
    }
)


def write(path, form):
    cycler = Cycler(0.1, form["period_s"], form["both_sides"])
    if form["start"] == "at rest":
        cycler.rest(600, form["rest_period_s"])
    for cycler.capacity_ah in CAPACITIES_AH:
        cycler.to(0.9, 0.5).rest(900, form["rest_period_s"]).to(0.1, 0.9).rest(900, form["rest_period_s"])
    table = cycler.table().slice(form["start"] == "a period into the load")
    current_a = {"discharge-positive": table["current_a"], "charge-positive": -table["current_a"]}
    values = {"time": table["time_s"], "current": current_a.get(form["sign"], table["current_a"].abs())}
    values["voltage"] = table["voltage_v"]
    columns = [(name, form["units"][name], values[name] * UNITS[name][form["units"][name]]) for name in form["order"]]
    columns += [("step", "", table["step_index"])] * form["has_steps"]
    style, separator = form["headings"], form["separator"]
    bracketed = [f"{name.title()}({unit})" if unit else name for name, unit, _ in columns]
    above = {
        "none": [],
        "unknown": [[f"F{at}" for at in range(len(columns))]],
        "unit row": [[name for name, _, _ in columns], [unit or "-" for _, unit, _ in columns]],
        "title above": [["Bench 3"], [], bracketed],
        "{name} ({unit})": [bracketed],
        "{name}/{unit}": [[f"{name}/{unit}" if unit else name for name, unit, _ in columns]],
    }[style]
    body = pl.DataFrame({name: column for name, _, column in columns}).write_csv(
        separator=separator, include_header=False, float_precision=7
    )
    body = body.replace(".", ",") if form["has_decimal_comma"] and separator != "," else body
    path.write_text("".join(f"{separator.join(row)}\n" for row in above) + body)


def cure(message, form):
    """What a user who knows the file types on reading the message. It has to name the option."""
    if re.search(r"--column (time|current|voltage)=", message):
        words = [f"--column {name}={form['order'].index(name) + 1}" for name in UNITS]
        return " ".join(words + [f"--unit {name}={unit}" for name, unit in form["units"].items()])
    if quantity := re.search(r"--unit (\w+)=", message):
        return f"--unit {quantity[1]}={form['units'][quantity[1]]}"
    if "--decimal" in message:
        return f"--decimal {'comma' if form['has_decimal_comma'] and form['separator'] != ',' else 'point'}"
    assert "--current-sign" in message and form["sign"] != "unsigned", message
    return f"--current-sign {form['sign']}"


LATE = {"start": "a period into the load", "period_s": 120}


@mark.parametrize(
    ("examples", "fixed"),
    [
        (25, {}),
        param(200, {}, marks=mark.slow),
        missed((1, LATE), "with no counter, the period before the first row is not counted"),
    ],
)
def test_the_charge_by_cycle_does_not_depend_on_the_form(tmp_path, examples, fixed):
    @settings(
        max_examples=examples,
        derandomize=True,
        phases=[Phase.generate],
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(FORMS.map(lambda form: form | fixed))
    def check(form):
        write(path := tmp_path / "test.csv", form)
        options = ""
        for _ in range(3):
            try:
                invoke("results", path, "--out-dir", tmp_path, *shlex.split(options))
                break
            except InputError as error:
                options += f" {cure(str(error), form)}"
        else:
            raise AssertionError(f"{options} did not cure it")
        cycles, wanted_ah = pl.read_csv(tmp_path / "test.cycles.csv"), [0.8 * each for each in CAPACITIES_AH]
        for name in ("charge_ah", "discharge_ah", "capacity_ah"):
            assert cycles[name].to_list() == approx(wanted_ah, rel=0.002), name

    check()
