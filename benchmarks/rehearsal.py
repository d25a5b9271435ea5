"""A life test on an emulated load, supply and chamber: a rehearsal beside `bms_bench`, and at ten times the cycles.

An argument sets the cycles of the shorter test.
"""

import asyncio
import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.harness import verdict
from bms_daemon.rig.config import parse_config
from bms_daemon.rig.procedures.outline import shipped_procedures
from bms_drivers.toml_file import read_toml
from bms_simulators.bench.fixture import BmsBench
from bms_simulators.bench.virtual_time import run_in_virtual_time
from bms_simulators.rehearsal.preparing import temporary_folder
from bms_simulators.rehearsal.rehearsal import Rehearsal
from bms_simulators.rehearsal.summary import failures
from bms_simulators.scenarios.scenario import Scenario
from support import ROOT

CONFIG = ROOT / "config/load-supply-chamber.toml"
SCENARIO = {"plant": {"capacity_loss_per_100_cycles": 0.1, "resistance_rise_per_100_cycles": 0.2}}
PERIOD_S = 10
CYCLES = CYCLES_A_CHECK = 5
LEAST_SPEED_RATIO = 2 / 3
MOST_TIME_RATIO = 12
MOST_GROWTH_MB = 10


def life_test(cycles: int) -> dict[str, Any]:
    """The shipped one, with its checks closer together so that the fixture gets through it."""
    table = shipped_procedures()["life-test"].model_dump(exclude_defaults=True)
    table["steps"][-1]["repeat"], table["repeat"] = CYCLES_A_CHECK, math.ceil(cycles / CYCLES_A_CHECK)
    return {"steps": ["Set chamber to 25 degC", table | {"until": "check below 1 mAh"}]}


class Cost(NamedTuple):
    wall_s: float  # from the first poll on
    polls: float
    peak_mb: float

    def __str__(self) -> str:
        each_ms = 1000 * self.wall_s / self.polls
        return f"{self.wall_s:.1f} s for {self.polls:,.0f} polls, {each_ms:.2f} ms each; {self.peak_mb:.0f} MB"


def config_of(cycles: int) -> dict[str, Any]:
    config = read_toml(CONFIG)
    config["channels"]["cell1"] |= {"period_s": PERIOD_S, "procedure": life_test(cycles)}
    return config


def cost_since(started_s: float, played_s: float) -> Cost:
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return Cost(time.perf_counter() - started_s, played_s / PERIOD_S, peak_mb)


def rehearse(cycles: int, folder: Path) -> Cost:
    config, starts_s = parse_config(config_of(cycles), CONFIG), []
    rehearsal = Rehearsal(config, Scenario.model_validate(SCENARIO), folder, tell=lambda _: None)
    asyncio.run(rehearsal.run(lambda: starts_s.append(time.perf_counter())))
    assert rehearsal.ending == "over" and not failures(rehearsal), failures(rehearsal)
    return cost_since(starts_s[0], rehearsal.played_s)


def in_the_fixture(cycles: int, folder: Path) -> Cost:
    async def play() -> Cost:
        bench = BmsBench(folder)
        await bench.start(config_of(cycles), SCENARIO, emulate=True, history=0)
        started_s = time.perf_counter()
        while not bench.events("procedure_done"):
            assert not bench.events("trip") and not bench.events("procedure_refused")
            await bench.run(600)
        await bench.stop()
        return cost_since(started_s, bench.time_s)

    return run_in_virtual_time(play())


def measure(play: Callable[[int, Path], Cost], cycles: int) -> Cost:
    """In a process of its own, for its peak memory."""
    with temporary_folder() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        cost = pool.submit(play, cycles, Path(folder)).result()
    print(f"{play.__name__.replace('_', ' ')}, {cycles} cycles: {cost}", flush=True)
    return cost


def main() -> int:
    cycles = int(sys.argv[1]) if sys.argv[1:] else CYCLES
    measure(rehearse, 1)  # so that compiling the kernel counts against none of them
    fixture, short, long = measure(in_the_fixture, cycles), measure(rehearse, cycles), measure(rehearse, 10 * cycles)
    speed, growth, more_mb = fixture.wall_s / short.wall_s, long.wall_s / short.wall_s, long.peak_mb - short.peak_mb
    met = [
        verdict(f"{speed:.2f} times as fast as the fixture; at least two thirds", speed >= LEAST_SPEED_RATIO),
        verdict(
            f"ten times the cycles take {growth:.1f} times as long; at most {MOST_TIME_RATIO}",
            growth <= MOST_TIME_RATIO,
        ),
        verdict(f"and {more_mb:.1f} MB more memory; at most {MOST_GROWTH_MB}", more_mb <= MOST_GROWTH_MB),
    ]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
