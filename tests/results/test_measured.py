"""Against the cyclers' own counters, which are read here apart from the product's reader."""

import csv
from itertools import groupby

import numpy as np
import polars as pl
import pytest
from pytest import approx

from bms_daemon.results import analyse
from support.cycling import net_ah

# A file's separator, its column of steps, its counters, their unit in Ah, and whether they start anew at each step.
EXPORTS = {
    "arbin_mits_pro.csv": (",", "Step Index", ["Charge Capacity (Ah)"], 1, False),
    "basytec.txt": ("\t", "Line", ["Ah[Ah]"], 1, False),
    "biologic_btlab.txt": ("\t", "Ns", ["(Q-Qo)/mA.h"], 1e-3, False),
    "bitrode_leaf_module_6s.csv": (",", "Step", ["Amp-Hours"], 1, False),
    "digatron_lg_hg2_25C_C20.csv": (",", "Step", ["Capacity"], 1, False),
    "maccor_beep.052": ("\t", "Step", ["Amp-hr"], 1, False),
    "maccor_pyprobe.csv": (",", "Step", ["Capacity"], 1, True),
    "neware_flat.csv": (",", "Step Index", ["Capacity(Ah)"], 1, True),
    "novonix.csv": (",", "Step Number", ["Capacity (Ah)"], 1, False),
    "sintef_neware_c30.bdf.csv": (",", "step_count", ["charging_capacity_ah", "discharging_capacity_ah"], 1, True),
}


def fields_of(path, separator=","):
    return list(csv.reader(path.read_text("latin-1").replace("\0", "").splitlines(), delimiter=separator))


def counted_ah(path, separator, step, counters, unit_ah, restarts):
    """From the log's first row on: some exports begin in the middle of a step."""
    rows = fields_of(path, separator)
    top = next(at for at, row in enumerate(rows) if step in row and counters[0] in row)
    at_step, at_counters = rows[top].index(step), [rows[top].index(name) for name in counters]
    rows = [row for row in rows[top + 1 :] if len(row) > max(at_counters) and row[at_step].isdigit()]

    def count(row):
        return unit_ah * sum(float(row[at]) for at in at_counters)

    ends = [count(list(group)[-1]) for _, group in groupby(rows, lambda row: row[at_step])]
    return np.abs(ends if restarts else np.diff(ends, prepend=count(rows[0])))


def moved_ah(path):
    return np.abs(net_ah(analyse(path).steps))


@pytest.mark.parametrize("name", sorted(set(EXPORTS) - {"arbin_mits_pro.csv", "maccor_pyprobe.csv"}))
def test_charge_by_step_agrees_with_the_counters(data_dir, name):
    path = data_dir / "exports" / name
    ours, theirs = moved_ah(path), counted_ah(path, *EXPORTS[name])
    assert ours[ours > 0] == approx(theirs[theirs > 0], rel=0.005)


def test_arbins_counters_do_not_start_from_zero(data_dir):
    """Its one step under load lasts 0.5 s. After 1.2 ms both counters already show 0.02 mAh, which would take 60 A."""
    path = data_dir / "exports/arbin_mits_pro.csv"
    assert moved_ah(path)[-1] == approx(0.000400839) == counted_ah(path, *EXPORTS[path.name])[-1]
    assert "0.00038063 Ah against 0.00040084" in analyse(path).warnings[0]


def test_maccors_counter_is_rounded_to_a_milliampere_hour(data_dir):
    """That is 4 % of this export's 3 s at 28.8 A."""
    path = data_dir / "exports/maccor_pyprobe.csv"
    assert moved_ah(path)[-1] == approx(3.06 * 28.8 / 3600, rel=0.005)
    assert moved_ah(path)[-1].round(3) == counted_ah(path, *EXPORTS[path.name])[-1] == 0.024


def test_an_arbin_export_with_no_steps(data_dir):
    table = pl.read_csv(path := data_dir / "exports/arbin_no_units.csv")
    counter_ah = table["Charge_Capacity"].gather([0, 46, 47, -1]).diff().to_list()
    assert moved_ah(path)[[0, 2]] == approx([counter_ah[1], counter_ah[3]], rel=0.005)


def test_newares_nested_export_agrees_with_its_rows_of_steps_and_cycles(data_dir):
    rows = fields_of(path := data_dir / "exports/neware_three_level.csv")[3:]
    results = analyse(path)
    loaded = results.steps.filter(pl.col("kind") != "rest").select(
        ah=pl.col("charge_ah") + pl.col("discharge_ah"), wh=pl.col("charge_wh") + pl.col("discharge_wh")
    )
    steps = [(float(row[5]), float(row[6])) for row in rows if row[3].startswith("CC")]
    assert loaded.to_numpy() == approx(np.array(steps), rel=0.005)
    efficiencies = [float(row[3]) / 100 for row in rows if row[0]]
    assert efficiencies[0] > 14  # the cycler's figure for a cycle that began nearly full
    assert results.cycles["coulombic_efficiency"].to_list() == [
        None,
        *(approx(value, abs=5e-4) for value in efficiencies[1:-1]),
        None,
    ]


def test_newares_binary_file(data_dir):
    fastnda = pytest.importorskip("fastnda")
    table = fastnda.read(path := data_dir / "misread/TestFile.nda")
    counters = table.group_by("step_count", maintain_order=True).agg(pl.col("capacity_mAh").abs().max() / 1000)
    assert moved_ah(path) == approx(counters["capacity_mAh"].to_numpy(), rel=0.005)


def test_the_panasonic_days_have_twelve_discharges(data_dir):
    results = analyse(data_dir / "panasonic/days/25C_1C_cycling.csv.gz")
    assert results.steps["kind"].to_list().count("discharge") == 12
    assert results.cycles["discharge_ah"].to_list() == approx([2.806, *[2.32] * 10, 2.76], abs=0.002)


def test_the_ageing_cells_full_discharges_lie_just_above_the_sources_figure(data_dir):
    """NASA counts to 2.7 V, and the cell was taken on to 2.5 V."""
    source = pl.read_csv(path := data_dir / "ageing/4C_life.csv.gz", infer_schema_length=None)
    results = analyse(path)
    full = results.steps.filter(pl.col("kind") == "discharge", pl.col("end_voltage_v") < 2.7)
    rows = np.searchsorted(source["time_s"], full["start_s"] + full["duration_s"] / 2)
    ratios = full["discharge_ah"].to_numpy() / source["capacity_ah"].to_numpy()[rows]
    assert len(full) == results.cycles["retention"].count() == 69
    assert ratios.min() > 1.01 and ratios.max() < 1.04
