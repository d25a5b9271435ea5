"""The verdicts as JUnit XML, for a CI server."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

from bms_daemon.core.output_files import written_whole
from bms_simulators.qualification.outcome import Outcome

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def write_junit(path: Path, name: str, outcomes: Sequence[Outcome], skipped: Mapping[str, str]) -> None:
    """A test case for each scenario. `skipped` gives the reason for each that was left out."""
    totals = {
        "name": _text(name),
        "tests": str(len(outcomes) + len(skipped)),
        "failures": str(sum(not outcome.passed for outcome in outcomes)),
        "errors": "0",
        "time": f"{sum(outcome.real_s for outcome in outcomes):.3f}",
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, skipped=str(len(skipped)))

    def add_case(scenario: str, real_s: float) -> ElementTree.Element:
        return ElementTree.SubElement(
            suite, "testcase", classname=_text(name), name=_text(scenario), time=f"{real_s:.3f}"
        )

    for outcome in outcomes:
        case = add_case(outcome.name, outcome.real_s)
        if failed := [f"{each.expected}: {each.found}" for each in outcome.verdicts if not each.passed]:
            ElementTree.SubElement(case, "failure", message=_text(failed[0])).text = _text("\n".join(failed))
        ElementTree.SubElement(case, "system-out").text = _text(str(outcome))
    for scenario, reason in skipped.items():
        ElementTree.SubElement(add_case(scenario, 0), "skipped", message=reason)
    ElementTree.indent(root)
    with written_whole(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)


def _text(text: str) -> str:
    return _NOT_XML.sub("?", text)
