"""How long the service takes over an hour of one channel at 1 Hz, through `bms_bench`, with the journal on."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import verdict
from bms_daemon.estimation import warm_up
from bms_simulators.bench.fixture import BmsBench
from bms_simulators.bench.virtual_time import run_in_virtual_time

HOUR_S = 3600
RUNS = 5
TARGET_S = 2.0


async def time_an_hour(state_dir: Path, cells: int) -> tuple[float, float]:
    """Wall and CPU seconds, start and stop included."""
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    bench = BmsBench(state_dir)
    await bench.start(cells=cells, period_s=1.0)
    await bench.run(HOUR_S)
    await bench.stop()
    assert len(bench.records()) == HOUR_S + 1
    return time.perf_counter() - wall_s, time.process_time() - cpu_s


def main() -> int:
    warm_up()
    medians_s = {}
    for cells in (1, 12):
        with tempfile.TemporaryDirectory() as folder:
            runs = [run_in_virtual_time(time_an_hour(Path(folder, str(run)), cells)) for run in range(RUNS)]
        medians_s[cells], cpu_s = map(statistics.median, zip(*runs, strict=True))
        print(f"an hour at 1 Hz, {cells:2} cell(s): {medians_s[cells]:.2f} s, of which CPU {cpu_s:.2f} s")
    return 0 if verdict(f"under {TARGET_S:g} s", max(medians_s.values()) < TARGET_S) else 1


if __name__ == "__main__":
    sys.exit(main())
