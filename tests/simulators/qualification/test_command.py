"""`bms-sim qualify`, and the files that it writes."""

import signal
import subprocess
from xml.etree import ElementTree

import pytest

from bms_drivers import InputError
from bms_simulators.qualification.cases import Case, named_apart
from support import run, started, wait_until

BMS = """
import pathlib, time

class Bms:
    def __init__(self, pause_s=0):
        self.pause_s = pause_s
        pathlib.Path("started").touch()

    def step(self, time_s, current_a, cell_voltage_v, temperature_c):
        time.sleep(self.pause_s)
        if temperature_c > 40:
            raise ValueError("<b>too hot</b> & \\x00")
        return {"soc": 0.7, "contactor_closed": min(cell_voltage_v) > 1}
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "bms.py").write_text(BMS)
    (tmp_path / "device.toml").write_text('cell = "lg-hg2"\nobject = "bms.py:Bms"\n')
    return tmp_path


@pytest.mark.slow
def test_the_status_the_xml_and_the_report_give_one_verdict(folder):
    chosen = [f"--scenario={name}" for name in ("open_sense_lead", "overheating", "cold")]
    options = ["--skip", "cold", "--threshold", "cut_off_s=1", "--junit", "out/j.xml", "--report", "out/r.html"]
    result = run("bms-sim", "qualify", "device.toml", *chosen, *options, cwd=folder)
    assert result.returncode == 1
    assert result.stderr == "error: 1 of 2 scenarios failed: overheating.\n"
    assert "PASS  open_sense_lead: discharge cut within 1 s" in result.stdout
    suite = ElementTree.parse(folder / "out/j.xml").find("testsuite")
    assert [suite.get(count) for count in ("tests", "failures", "skipped")] == ["3", "1", "1"]
    assert "<b>too hot</b> & ?" in suite.find("testcase[@name='overheating']/failure").get("message")
    page = (folder / "out/r.html").read_text()
    assert "FAIL: qualification of device" in page and "cold was left out" in page
    assert "&lt;b&gt;too hot" in page and "<b>too hot" not in page
    assert all(f'"name":"{series}"' in page for series in ("truth", "device", "our filter"))


@pytest.mark.slow
def test_an_interrupted_suite_fails_what_it_did_not_finish(folder):
    with (folder / "device.toml").open("a") as file:
        file.write("arguments.pause_s = 0.05\n")
    with started(
        "bms-sim", "qualify", "device.toml", "--junit", "j.xml", cwd=folder, stdout=subprocess.DEVNULL
    ) as bench:
        wait_until((folder / "started").exists, 60)
        bench.send_signal(signal.SIGINT)
        assert bench.wait(60) == 1
    suite = ElementTree.parse(folder / "j.xml").find("testsuite")
    assert [suite.get(count) for count in ("tests", "failures", "skipped")] == ["11", "10", "1"]


@pytest.mark.slow
@pytest.mark.parametrize("way_out", ["os._exit(0)", "ctypes.CDLL(None).exit(0)"])
def test_an_object_that_ends_the_process_leaves_a_failure(folder, way_out):
    (folder / "bms.py").write_text(f"import ctypes, os\ndef Bms(): {way_out}")
    (folder / "j.xml").write_text('<testsuites tests="1" failures="0"/>')
    options = ["--scenario=overheating", "--junit=j.xml", "--report=r.html"]
    result = run("bms-sim", "qualify", "device.toml", *options, cwd=folder)
    assert result.returncode == 1 and "ended the whole process" in result.stderr
    assert ElementTree.parse(folder / "j.xml").getroot().get("failures") == "1"
    assert "FAIL: qualification of device" in (folder / "r.html").read_text()


def test_cases_of_one_name_are_told_apart():
    cases = [Case(name, {}) for name in ("cold", "cold", "mine")]
    assert [case.name for case in named_apart(cases, ["cold", "a/cold.toml", "mine.toml"])] == [
        "cold",
        "a/cold.toml",
        "mine",
    ]
    with pytest.raises(InputError, match="cold: is given 2 times"):
        named_apart(cases, ["cold", "cold", "mine.toml"])
