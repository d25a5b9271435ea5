import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bms_daemon import Cell, InputError, load_cell
from bms_daemon.cell import save_cell

FOUR_NUMBERS = 'chemistry = "nmc"\ncapacity_ah = 5.0\nempty_v = 2.5\nfull_v = 4.2\n'


@pytest.fixture
def path(tmp_path):
    (tmp_path / "sheet.toml").write_text(FOUR_NUMBERS)
    return tmp_path / "sheet.toml"


def test_four_numbers_are_a_cell_and_are_saved_as_such(path):
    cell = load_cell(path)
    assert cell.is_datasheet
    assert not load_cell("lg-hg2").is_datasheet
    assert cell.ocv_v(0.5) == pytest.approx(3.7, abs=0.05)
    assert cell.r0_ohm(0.5, 0) > 1.5 * cell.r0_ohm(0.5, 25) > 0
    save_cell(cell, path)
    assert "model" not in path.read_text()
    assert load_cell(path) == cell


def test_a_changed_datasheet_has_its_model_scaled_and_a_given_model_is_kept(path):
    cell = load_cell(path)
    assert cell.replace(capacity_ah=10.0).r0_ohm(0.5) == pytest.approx(cell.r0_ohm(0.5) / 2)
    assert not cell.replace(model=load_cell("lg-hg2").model).is_datasheet


@pytest.mark.parametrize(
    ("chemistry", "empty_v", "full_v", "middle_v"),
    [
        ("lead-acid", 10.5, 14.4, 12.2),
        ("lead-acid", 10.5, 13.0, 12.2),
        ("lfp", 10, 14.6, 13.2),
        ("nca", 39, 54.6, 48.1),
    ],
)
def test_a_module_is_so_many_cells_in_series(chemistry, empty_v, full_v, middle_v):
    cell = Cell(name="module", chemistry=chemistry, capacity_ah=20.0, empty_v=empty_v, full_v=full_v)
    assert cell.ocv_v(0.5) == pytest.approx(middle_v, rel=0.01)


@given(st.sampled_from(["nmc", "nca", "lfp", "lead-acid"]), st.floats(0.5, 1000), st.floats(0.1, 0.99))
def test_any_range_gives_a_rising_curve_inside_it(chemistry, full_v, share):
    cell = Cell(name="any", chemistry=chemistry, capacity_ah=1.0, empty_v=share * full_v, full_v=full_v)
    ocv_v = cell.ocv_v(np.linspace(0, 1, 21))
    assert (np.diff([cell.empty_v, *ocv_v, 1.000001 * full_v]) > 0).all()


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ('chemistry = "nmc"\n', "", "model.*chemistry: nmc, nca, lfp, lead-acid"),
        ('"nmc"', '"lipo"', "chemistry.*lead-acid"),
        ("capacity_ah = 5.0\n", "", "capacity_ah"),
        ("2.5", "4.3", "empty_v must be below full_v"),
        ("full_v", "ful_v", "full_v"),
    ],
)
def test_a_mistake_is_named(path, old, new, said):
    path.write_text(FOUR_NUMBERS.replace(old, new))
    with pytest.raises(InputError, match=f"(?s)sheet.toml.*{said}"):
        load_cell(path)
