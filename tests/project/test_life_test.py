import csv
import re
import shlex
from itertools import pairwise

import pytest

from support import ROOT, run

PAGE = (ROOT / "docs/life-test.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_the_guide_leads_from_a_datasheet_to_a_cell_at_80_percent(tmp_path, monkeypatch):
    for name, text in zip(("rig.toml", "fading.toml"), blocks("toml"), strict=True):
        (tmp_path / name).write_text(text)
    rehearse, results, _ = map(shlex.split, blocks("sh"))
    said = run(*rehearse, cwd=tmp_path, check=True, timeout_s=1400).stdout
    assert "warm-life is done after" in said
    assert "Nothing trips." in said
    plant_ah = [float(each) for each in re.findall(r"check, pass .* The plant has ([\d.]+) Ah", said)]

    assert "Warning" not in run(*results, cwd=tmp_path, check=True).stderr
    with (tmp_path / "results/cell1.blocks.csv").open() as file:
        rows = list(csv.DictReader(file))
    retention = [float(row["retention"]) for row in rows if row["block"] == "check"]
    print(f"\nretention {retention}, the plant's {[each / plant_ah[0] for each in plant_ah]}")
    assert retention == pytest.approx([each / plant_ah[0] for each in plant_ah], abs=0.005)
    assert retention[-1] < 0.8 <= retention[-2] < 1
    assert [row["block"] for row in rows] == ["check", "pulses", "cycling"] * (len(retention) - 1) + ["check"]

    monkeypatch.chdir(tmp_path)
    exec(*blocks("python"), names := {})
    assert names["checks"]["retention"].to_list() == pytest.approx(retention)
    records = names["journal"].records(test=names["test"]).filter(block="cycling")
    last_cycles = records.group_by("block_path", maintain_order=True).last()["cycle"]
    assert [later - earlier for earlier, later in pairwise([0, *last_cycles])] == [50] * (len(retention) - 1)
    assert records["voltage_v"].min() > 2.5
