import re

import pytest

from bms_daemon.cell import JointSettings, load_cell
from bms_daemon.cell.filter_settings import RETIRED_SETTINGS
from support import ROOT


def block(page, language):
    return re.search(f"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)[1]


def test_the_example_cell_file_loads(tmp_path):
    (tmp_path / "example.toml").write_text(block("cells.md", "toml"))
    assert load_cell(tmp_path / "example.toml").r0_ohm(0.5, 12.5) == pytest.approx(0.05)


def test_the_python_example_runs(capsys):
    exec(block("filters.md", "python"), {})
    assert float(capsys.readouterr().out.split()[0]) == pytest.approx(0.69, abs=0.05)


def test_the_documented_defaults_of_joint_are_its_own():
    table = (ROOT / "docs/filters.md").read_text(encoding="utf-8").split("`[filters.joint]`")[1]
    documented = {}
    for keys, values in re.findall(r"^\| (`.*?`) \| (.*?) \|", table, re.MULTILINE):
        documented |= dict(zip(re.findall(r"`(\w+)`", keys), map(float, values.split(",")), strict=True))
    assert documented == JointSettings().model_dump(exclude=set(RETIRED_SETTINGS))
    assert all(f"`{key}`" in table for key in RETIRED_SETTINGS)
