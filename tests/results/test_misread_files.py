"""Public and made files that a release got wrong, each with the command and the right values of their index."""

import json
import shlex

import polars as pl
import pytest
from pytest import approx

from support.journals import invoke


@pytest.fixture
def run(data_dir, tmp_path):
    def results(name):
        (entry,) = (
            e for e in json.loads((data_dir / "misread-2/index.json").read_text()) if e["file"] == f"{name}.csv"
        )
        _, command, file, *options = shlex.split(entry["command"].replace("--out-dir out", ""))
        said = invoke(command, data_dir / "misread-2" / file, *options, "--out-dir", tmp_path).stderr
        steps, cycles = (pl.read_csv(next(tmp_path.glob(f"*.{table}.csv"))) for table in ("steps", "cycles"))
        return entry["right"], steps, cycles, said

    return results


@pytest.mark.parametrize(
    ("name", "digit_ah"),
    [
        ("bitrode_no_headings", 0.01),
        ("chroma_headings", 1e-5),
        ("landt_rounded_current.bdf", 1e-6),
        ("batmo_first_row", 1e-6),
        ("bitrode_excel_quotes", 0.01),
        ("mc3000_cdc", 1e-3),
        ("vrm", 0.2),  # rows a minute apart, at 20 A
        ("ha_history", 0.2),
    ],
)
def test_the_charge_of_each_step(run, name, digit_ah):
    right, steps, _, said = run(name)
    for kind in ("charge", "discharge"):
        if wanted_ah := right.get(f"{kind}_ah"):
            found_ah = steps.filter(kind=kind)[f"{kind}_ah"].to_list()
            assert found_ah == approx(wanted_ah if isinstance(wanted_ah, list) else [wanted_ah], abs=digit_ah)
    assert right.get("warning", "") in said and "swapped" not in said and not steps["gap"].any()


def test_a_top_up_is_not_taken_off_the_discharge_after_it(run):
    right, _, cycles, _ = run("chroma_top_up")
    for name in ("capacity_ah", "retention"):
        assert cycles[name].to_list() == approx(right[name], abs=1e-3)


def test_a_power_maps_steps_have_no_efficiency_and_no_capacity(run):
    right, _, cycles, _ = run("chroma_power_map")
    for number in (4, 5):
        cycle = cycles.row(number - 1, named=True)
        assert {name: cycle[name] for name in right[f"cycle_{number}"]} == approx(right[f"cycle_{number}"], rel=2e-3)
        assert cycle["coulombic_efficiency"] is None and "another state of charge" in cycle["remark"]
    assert cycles["capacity_ah"].count() == 2


def test_a_current_that_was_rounded_to_zero_is_a_warning(run):
    right, _, _, said = run("zero_current_cycling")
    assert right["warning"] in said.lower()


def test_a_ramps_row_is_no_step(run):
    right, steps, _, _ = run("dl24_ramp_row")
    assert steps.filter(kind="discharge")["resistance_10s_ohm"].to_list() == approx(
        [right["resistance_10s_ohm"]], abs=1e-4
    )


def test_a_formation_under_one_number_is_counted_cycle_by_cycle(run):
    right, _, cycles, _ = run("unrolled_formation")
    found = len(cycles), cycles["coulombic_efficiency"][0], cycles["retention"][-1]
    assert found == approx(tuple(right.values()), abs=1e-4)


def test_a_discharge_from_storage_does_not_hide_the_first_cycle(run):
    right, _, cycles, _ = run("dcd_first")
    assert (cycles["capacity_ah"].drop_nulls()[0], cycles["retention"][-1]) == approx(tuple(right.values()), abs=1e-4)


def test_a_daemons_pulse_of_one_row_is_a_discharge(run):
    assert run("own_export_pulse")[1].select("kind", "discharge_ah").row(-1) == ("discharge", approx(0.0133, abs=1e-4))
