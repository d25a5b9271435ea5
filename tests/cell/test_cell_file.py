import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon import Estimator
from bms_daemon.cell import Cell, load_cell, preset_names, save_cell
from bms_drivers import InputError

SMALL = """
capacity_ah = 2
empty_v = 3.0
full_v = 4.2

[model]
ocv_v = { soc = [0.1, 0.5, 0.9], values = [3.2, 3.6, 4.1] }
r0_ohm = [{ temperature_c = 20, value = 0.02 }, { temperature_c = 0, polynomial = [0.08, -0.04] }]

[[model.rc]]
r_ohm = { soc = [0.8, 0.2], values = [0.01, 0.03] }
c_f = 1000
"""


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "mine.toml").write_text(text)
        return tmp_path / "mine.toml"

    return write


def test_each_form_of_parameter_is_interpolated_and_held_at_its_edges(write):
    cell = load_cell(write(SMALL))
    assert cell.name == "mine"
    assert cell.r0_ohm(0.5, [-30, 0, 5, 20, 60]) == pytest.approx([0.06, 0.06, 0.05, 0.02, 0.02])
    circuit = cell.tables.at([-0.2, 0.2, 0.5, 1.2])
    assert circuit.rc_ohm[:, 0] == pytest.approx([0.03, 0.03, 0.02, 0.01])
    assert circuit.tau_s[:, 0] == pytest.approx([30, 30, 20, 10])


def test_ocv_continues_along_its_end_slopes(write):
    assert load_cell(write(SMALL)).ocv_v([-0.1, 0.0, 0.3, 1.0, 1.1]) == pytest.approx([3.0, 3.1, 3.4, 4.225, 4.35])


def test_voltage_limits_default_to_just_outside_the_range(write):
    limits = load_cell(write(SMALL + "[limits]\nmax_cell_v = 4.3")).limits
    assert (limits.min_cell_v, limits.max_cell_v, limits.max_charge_a) == (2.95, 4.3, None)


@pytest.mark.parametrize("name", preset_names())
def test_a_preset_carries_its_credit_and_survives_saving(name, tmp_path):
    cell = load_cell(name)
    save_cell(cell, tmp_path / "copy.toml")
    assert cell.credit
    assert load_cell(tmp_path / "copy.toml") == cell
    assert [path.name for path in tmp_path.iterdir()] == ["copy.toml"]


@given(st.text(min_size=1, max_size=60), st.lists(st.floats(0, 1e3), min_size=2, max_size=40))
def test_any_text_and_table_survive_saving(tmp_path_factory, text, values):
    model = {"ocv_v": 3.5, "r0_ohm": {"soc": np.linspace(0, 1, len(values)).tolist(), "values": values}}
    cell = Cell.model_validate({"name": text, "capacity_ah": 1, "empty_v": 3, "full_v": 4, "model": model})
    path = tmp_path_factory.getbasetemp() / "any.toml"
    save_cell(cell, path)
    assert load_cell(path) == cell


def test_the_fingerprint_follows_the_model_alone():
    cell = load_cell("cell-b")
    assert cell.replace(name="other", filters={"ekf": {"soc_noise": 1.0}}).fingerprint() == cell.fingerprint()
    assert cell.replace(capacity_ah=36.0).fingerprint() != cell.fingerprint()
    assert cell.replace(model=dict(cell.model) | {"r0_ohm": 0.014}).fingerprint() != cell.fingerprint()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("capacity_ah = 2", "version = 99\nnovelty = 1", "version: 99 is newer"),
        ("capacity_ah = 2", "capacity_ah = 0", "capacity_ah"),
        ("capacity_ah = 2", "capacity_ah = nan", "capacity_ah"),
        ("capacity_ah = 2", "capacity_ah = true", "capacity_ah"),
        ("capacity_ah = 2", "capacity = 2", "capacity: unknown key"),
        ("empty_v = 3.0", "empty_v = 4.5", "empty_v must be below"),
        ("[0.1, 0.5, 0.9]", "[10, 50, 90]", "model.ocv_v.*percentages"),
        ("[0.1, 0.5, 0.9]", "[0.1, 0.9]", "2 entries"),
        ("[0.1, 0.5, 0.9]", "[0.1, 0.9, 0.5]", "Sort it"),
        ("[3.2, 3.6, 4.1]", "[4.1, 3.6, 3.2]", "model.ocv_v: must rise"),
        ("[3.2, 3.6, 4.1]", "[3200, 3600, 4100]", "in volts"),
        ("[0.08, -0.04]", "[0.08, -0.1]", "model.r0_ohm: must not be negative.*SOC 1"),
        ("temperature_c = 20, ", "", "give each its temperature_c"),
        ("temperature_c = 20", "temperature_c = 0", "two curves"),
        ("temperature_c = 20", "temperature_c = 293", "temperature_c"),
        ("c_f = 1000", "c_f = [1, 2]", "model.rc.0.c_f: write a number"),
        ("c_f = 1000", "c_f = 1000\ntau_s = 3", "either c_f or tau_s"),
        ("c_f = 1000", "c_f = 1" + "\n[[model.rc]]\nr_ohm = 1\nc_f = 1" * 4, "at most 4"),
        ("c_f = 1000", "c_f = 1\n[limits]\nmin_cell_v = 5", "min_cell_v must be below"),
        ("c_f = 1000", "c_f = 1\n[filters.ekf]\nsoc_noise = -1", "filters.ekf.soc_noise"),
    ],
)
def test_a_bad_file_is_refused_by_its_key(write, old, new, message):
    with pytest.raises(InputError, match=f"mine.toml: .*{message}"):
        load_cell(write(SMALL.replace(old, new)))


def test_an_unknown_name_lists_the_presets():
    with pytest.raises(InputError, match="cell-a, cell-b, lg-hg2"):
        load_cell("lg_hg2")


def test_loading_a_cell_does_not_import_numba():
    code = "import sys, bms_daemon.estimation.names; bms_daemon.load_cell('lg-hg2'); print('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_a_retired_setting_is_accepted_with_a_note_and_kept_but_changes_nothing(tmp_path, caplog):
    for name, extra in (("old", "[filters.joint]\nfast_error = 9\ndrop_sigma = 0.07\n"), ("new", "")):
        (tmp_path / f"{name}.toml").write_text(SMALL + extra)
    old, new = load_cell(tmp_path / "old.toml"), load_cell(tmp_path / "new.toml")
    (note,) = caplog.messages
    assert "old.toml: [filters.joint] no longer uses fast_error, drop_sigma" in note
    runs = [Estimator(cell).run(np.arange(100.0), 1.0, 3.5)["soc"] for cell in (old, new)]
    np.testing.assert_array_equal(*runs)
    save_cell(old, tmp_path / "again.toml")
    text = (tmp_path / "again.toml").read_text()
    assert ("fast_error = 9" in text, "drop_sigma" in text) == (True, False)
