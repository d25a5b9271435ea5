import re
from typing import get_args

import pytest

from bms_daemon.core.records import EVENT_KINDS
from bms_daemon.rig.safety.interlock import Cause, Veto
from support import ROOT

README = (ROOT / "README.md").read_text()


def example(language):
    (block,) = re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)
    return block


def test_the_python_example_finds_the_soc_of_its_voltage(capsys):
    names = {}
    exec(example("python"), names)
    assert names["load_cell"]("lg-hg2").ocv_v(names["estimate"].soc) == pytest.approx(3.95, abs=0.02)
    assert capsys.readouterr().out.startswith("SOC 0.")


def test_the_architecture_page_names_files_that_exist():
    page = (ROOT / "docs/architecture.md").read_text()
    paths = re.findall(r"`(\w+/[\w/]+\.py)`", page)
    assert len(paths) > 10
    assert [path for path in paths if not (ROOT / "bms_daemon" / path).exists()] == []


def test_every_link_in_the_docs_leads_somewhere_and_every_page_is_linked():
    pages = sorted((ROOT / "docs").glob("*.md"))
    for page in [ROOT / "README.md", *pages]:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name}: {target}"
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], anchor
    assert [page.name for page in pages if f"docs/{page.name}" not in README] == []


def test_every_event_kind_is_documented():
    page = (ROOT / "docs/mqtt.md").read_text()
    assert [kind for kind in EVENT_KINDS if f"`{kind}`" not in page] == []


def test_every_rule_of_the_interlock_is_in_the_safety_page_with_a_test_that_exists():
    rows = dict(re.findall(r"^\| `(\w+)` \|.*\| `(test_\w+)` \|$", (ROOT / "docs/safety.md").read_text(), re.MULTILINE))
    tests = "".join(path.read_text() for path in (ROOT / "tests/rig/safety").glob("*.py"))
    assert rows.keys() == {*get_args(Veto), *get_args(Cause)}
    assert [name for name in rows.values() if f"def {name}(" not in tests] == []
