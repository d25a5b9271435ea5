import re
import shlex
import subprocess

import pytest

from bms_daemon.logs import read_log
from bms_daemon.mqtt.payloads import EVENT_KINDS
from support import ROOT, free_port, is_listening, run, started, wait_until
from support.service import Subscriber

README = (ROOT / "README.md").read_text()


def example(language):
    (block,) = re.findall(rf"```{language}\n(.*?)```", README, re.DOTALL)
    return block


def test_the_python_example_finds_the_soc_of_its_voltage(capsys):
    names = {}
    exec(example("python"), names)
    assert names["load_cell"]("lg-hg2").ocv_v(names["estimate"].soc) == pytest.approx(3.95, abs=0.02)
    assert capsys.readouterr().out.startswith("SOC 0.")


def test_the_walk_through_discharges_an_emulated_load(tmp_path):
    """As written, but on a pty and a port of this test's own."""
    port = free_port()

    def localised(text):
        return text.replace("/tmp/load", str(tmp_path / "load"))

    def command(start):
        return shlex.split(localised(re.search(rf"{start}[^&\n]*", README)[0]), comments=True)

    (tmp_path / "rig.toml").write_text(localised(example("toml")) + f"[mqtt]\nembedded = true\nport = {port}\n")
    with started(*command("bms-sim serve"), stdout=subprocess.PIPE) as emulator:
        emulator.stdout.readline()
        assert "voltage_v = " in run(*command("bms-daemon check"), cwd=tmp_path, check=True).stdout
        with started(*command("bms-daemon run"), cwd=tmp_path):
            wait_until(lambda: is_listening(port))
            with Subscriber(port) as seen:
                wait_until(lambda: seen.texts("state"), 90)
                run(*command("bms-daemon send"), cwd=tmp_path, check=True)
                wait_until(lambda: sum(bool(record["step"]) for record in seen.payloads("state")) > 1)
    run(*command("bms-daemon export"), cwd=tmp_path, check=True)
    assert read_log(tmp_path / "discharge.csv").current_a[-1] == pytest.approx(2.78, abs=0.02)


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
