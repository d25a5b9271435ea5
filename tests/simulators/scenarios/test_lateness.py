"""Every real-time run says how late the plant was, and fails a bound that it missed."""

import asyncio
import re
import time

import pytest

from bms_simulators import qualify
from bms_simulators.scenarios.lateness import LatenessWatch
from support import ROOT, run

BOARD = {
    "cell": "lg-hg2",
    "command": ["sh", "-c", """while echo '{"reported_soc": 0.8}'; do sleep 0.02; done > {port}"""],
    "front_end": {"profile": "lines"},
    "report": {"profile": "lines"},
}
SCENARIO = {"duration_s": 0.1, "expect": [{"kind": "plant_within", "min_cell_v": 3}]}


async def test_a_stall_of_the_loop_misses_the_bound():
    watch = LatenessWatch(max_lateness_s=0.05)
    assert "could not be judged" in watch.verdicts()[0].found
    task = asyncio.create_task(watch.run())
    await asyncio.sleep(0.01)
    time.sleep(0.1)
    await asyncio.sleep(0.01)
    task.cancel()
    assert not watch.verdicts()[0].passed and watch.pacer.lateness.missed >= 3


@pytest.mark.parametrize(("bound_s", "passed"), [(1e-9, False), (60, True)])
def test_a_qualification_in_real_time_is_held_to_the_tighter_bound(bound_s, passed):
    for scenario_s, threshold_s in ((bound_s, 100), (100, bound_s)):
        outcome = qualify(BOARD, SCENARIO | {"max_lateness_s": scenario_s}, thresholds={"max_lateness_s": threshold_s})
        assert [verdict.passed for verdict in outcome.verdicts] == [True, passed]
        assert "the plant's lateness: " in str(outcome)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [("serve", "--cell", "lg-hg2", "--tcp", 0), ("run", ROOT / "config/simulated.toml", "--mqtt-port", 0)],
    ids=["serve", "run"],
)
def test_a_command_reports_lateness_and_exits_1_past_its_bound(command):
    result = run("bms-sim", *command, "--duration", 2, "--max-lateness", 1e-9)
    assert result.returncode == 1, result.stderr
    assert re.search(r"lateness: [1-9]\d* steps at 50 Hz.*\nFAIL  the bench: the plant at most", result.stdout)
