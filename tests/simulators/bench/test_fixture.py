"""The pytest plugin, as a user of the installed package meets it."""

import re
import subprocess
import sys

import pytest

from bms_drivers import InputError
from support import ROOT


def run_pytest(folder, *options):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *options]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=200)


@pytest.mark.slow
def test_the_manuals_ten_line_test_passes_outside_the_checkout(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/bench.md").read_text(), re.DOTALL)[1]
    assert len(example.splitlines()) <= 10
    assert "cells=12" in example and "open_sense_lead" in example
    (tmp_path / "test_mine.py").write_text(example)
    result = run_pytest(tmp_path)
    assert "1 passed" in result.stdout, result.stdout


UNRELATED = """
import sys

def test_light():
    assert not {"numpy", "numba", "pydantic", "aiomqtt", "bms_daemon"} & set(sys.modules)
    assert "bms_simulators.bench.pytest_plugin" in sys.modules

def test_needs_the_bench(bms_bench):
    pass
"""


def test_the_plugin_is_light_and_harmless_without_pytest_asyncio(tmp_path, monkeypatch):
    (tmp_path / "test_unrelated.py").write_text(UNRELATED)
    (tmp_path / "hide.py").write_text("import sys\nsys.modules['pytest_asyncio'] = None\n")
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    result = run_pytest(tmp_path, "-p", "hide", "-p", "bms_simulators.bench.pytest_plugin")
    assert "1 passed, 1 error" in result.stdout, result.stdout
    assert "bms_bench needs pytest-asyncio" in result.stdout


async def test_the_plant_carries_on_while_the_daemon_restarts(bms_bench):
    await bms_bench.start(scenario={"load": {"c_rate": 1}})
    await bms_bench.run(120)
    before = bms_bench.record()
    await bms_bench.restart(down_s=36)
    after = bms_bench.record()
    assert (after.seq, after.boot == before.boot) == (0, False)
    assert after.time_s - before.time_s == pytest.approx(36, abs=0.1)
    assert bms_bench.truths()[-2].soc - bms_bench.truth().soc == pytest.approx(0.01, abs=0.001)


async def test_history_is_bounded(bms_bench):
    await bms_bench.start(history=5)
    await bms_bench.run(30)
    assert [record.seq for record in bms_bench.records()] == [26, 27, 28, 29, 30]
    assert [truth.time_s for truth in bms_bench.truths()] == pytest.approx([26, 27, 28, 29, 30])


async def test_with_no_history_the_latest_record_is_still_there(bms_bench):
    await bms_bench.start(history=0)
    await bms_bench.run(30)
    assert (bms_bench.records(), bms_bench.record().seq, bms_bench.record().simulated) == ([], 30, True)


async def test_a_fault_is_injected_into_one_channel_and_cleared(bms_bench):
    channel = {"cell": "cell-a", "device": {"profile": "simulator"}}
    await bms_bench.start({"rig": "two", "channels": {"a": channel, "b": channel}})
    bms_bench.inject("link_disconnect", channel="b")
    await bms_bench.run(10)
    assert (len(bms_bench.records("a")), len(bms_bench.records("b"))) == (11, 1)
    bms_bench.inject("clear", channel="b", of="link_disconnect")
    await bms_bench.run(5)
    assert bms_bench.events("device_back", channel="b")
    assert bms_bench.records("a")[0].voltage_v != bms_bench.records("b")[0].voltage_v
    with pytest.raises(InputError, match="give one of a, b"):
        bms_bench.truth()
    with pytest.raises(InputError, match="already at 15"):
        bms_bench.inject("overheating", channel="a", at_s=3)
