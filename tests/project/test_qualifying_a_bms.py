"""Follows docs/qualifying-a-bms.md in a copy of the example."""

import re
import shlex
import shutil
from xml.etree import ElementTree

import pytest

from bms_simulators import SUITE
from support import ROOT, run

EXAMPLE = ROOT / "examples/bms"
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/qualifying-a-bms.md").read_text(), re.DOTALL)


def test_the_guide_quotes_the_example_and_its_test_is_short():
    files = [path.read_text() for path in EXAMPLE.glob("*.*")]
    quotes = [text for language, text in BLOCKS if language in ("toml", "python")]
    assert len(quotes) == 3
    assert [quote for quote in quotes if not any(quote in text for text in files)] == []
    assert len((EXAMPLE / "test_bms.py").read_text().splitlines()) < 30


def verdicts_in(junit):
    """Each expectation and its verdict, without the figures, which a frame's resolution may change."""
    cases = ElementTree.parse(junit).findall(".//testcase")
    assert [case.get("name") for case in cases] == list(SUITE)
    return [line.rpartition(": ")[0] for case in cases for line in case.find("system-out").text.splitlines()]


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_example_passes_in_each_form_and_fails_where_it_is_broken(tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "my-bms")
    sound, statuses = (folder / "bms.py").read_text(), []
    for language, text in BLOCKS:
        if language == "diff":
            old, new = ("".join(line[1:] for line in text.splitlines(True) if line[0] == sign) for sign in "-+")
            assert sound.count(old) == 1
            (folder / "bms.py").write_text(sound.replace(old, new))
        elif language == "sh":
            result = run(*shlex.split(text), cwd=folder, timeout_s=600)
            statuses.append(result.returncode)
        elif language == "text":
            assert all(line in result.stdout for line in text.splitlines()), result.stdout + result.stderr
    assert statuses == [0, 0, 0, 1, 1, 1]
    assert verdicts_in(folder / "verdict.xml") == verdicts_in(folder / "verdict-can.xml")
    assert "PASS: qualification of object" in (folder / "report.html").read_text()


def test_the_plant_example_of_the_bench_page_runs():
    page, names = (ROOT / "docs/bench.md").read_text(), {}
    exec(re.search(r"## The plant from Python\s+```python\n(.*?)```", page, re.DOTALL)[1], names)
    drop = 60 / 3600 / (0.9 * 2.7809)
    assert names["plant"].truth().cell_soc == pytest.approx((0.5 - 2 * drop, 0.6 - 2.1 * drop, 0.5 - 2 * drop))
