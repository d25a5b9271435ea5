"""How soon `--help` answers, how long the first compile takes, and how soon a daemon then takes its first sample."""

import asyncio
import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.harness import harness, running, verdict
from bms_daemon.estimation import warm_up
from support import run
from support.service import eventually

RUNS = 5


def help_s(program: str) -> float:
    start_s = time.monotonic()
    run(program, "--help", check=True)
    return time.monotonic() - start_s


def compile_s() -> float:
    code = "import time, bms_daemon.estimation.estimator as e; s = time.time(); e.warm_up(); print(time.time() - s)"
    with tempfile.TemporaryDirectory() as empty:
        return float(subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": empty}))


async def first_sample_s() -> float:
    with harness() as bench:
        async with bench.rig("rig", channels=1, cells=1, period_s=0.1) as (config, (device,)):
            start_s = time.monotonic()
            with running("daemon", config):
                await eventually(lambda: device.polled_s)
    return device.polled_s[0] - start_s


if __name__ == "__main__":
    warm_up()
    print(f"the first compile takes {compile_s():.1f} s")
    results = []
    for name in ("bms-daemon", "bms-sim"):
        median_s = statistics.median(help_s(name) for _ in range(RUNS))
        results.append(verdict(f"{name} --help in {median_s:.2f} s (target 0.5)", median_s < 0.5))
    median_s = statistics.median(asyncio.run(first_sample_s()) for _ in range(RUNS))
    results.append(verdict(f"first sample after {median_s:.2f} s (target 3)", median_s < 3))
    sys.exit(not all(results))
