"""64 Modbus TCP channels of 16 cells at 10 Hz with the journal on, beside a bare loop. An argument sets the seconds."""

import asyncio
import json
import sys
import time
from itertools import pairwise
from typing import NamedTuple

from benchmarks.harness import Harness, cpu_s_and_rss_mb, harness, lines_of, running, verdict
from support.service import eventually, query_journal

CHANNELS, CELLS, PERIOD_S = 64, 16, 0.1
SETTLE_S = 10
PEER_S = 60
FLAT_MB = 5
MAX_TIMES = 1.35


class Costs(NamedTuple):
    cores: float
    rss_mb: list[float]
    polls_per_s: float


async def measure(bench: Harness, program: str, duration_s: float) -> Costs:
    async with bench.rig("rig", CHANNELS, CELLS, PERIOD_S) as (config, devices):
        with running(program, config) as process:
            await eventually(lambda: devices[-1].polled_s)
            await asyncio.sleep(SETTLE_S)
            start_s, (start_cpu_s, _) = time.monotonic(), cpu_s_and_rss_mb(process.pid)
            cpus_s, rss_mb = [start_cpu_s], []
            for _ in range(10):
                await asyncio.sleep(duration_s / 10)
                cpu_s, now_mb = cpu_s_and_rss_mb(process.pid)
                cpus_s.append(cpu_s)
                rss_mb.append(now_mb)
            elapsed_s = time.monotonic() - start_s
            polls = sum(moment_s > start_s for device in devices for moment_s in device.polled_s)
    if program == "daemon":
        ((records,),) = query_journal(config.parent, "SELECT count(*) FROM records")
        journal_bytes = (config.parent / "state/journal.sqlite3").stat().st_size
        print(f"journal: {records} records, {journal_bytes / records:.0f} bytes each")
    costs = Costs((cpu_s - start_cpu_s) / elapsed_s, rss_mb, polls / elapsed_s)
    print(f"{program:6} {costs.cores:.3f} cores, {costs.polls_per_s:.1f} polls/s. In each tenth of the run:")
    print("       cores", *(f"{10 * (end - start) / elapsed_s:.3f}" for start, end in pairwise(cpus_s)))
    print("       MB   ", *(f"{each:5.1f}" for each in rss_mb))
    return costs


async def main(duration_s: float) -> bool:
    with harness() as bench:
        with bench.subscribed() as received:
            before = await measure(bench, "bare", min(PEER_S, duration_s))
            ours = await measure(bench, "daemon", duration_s)
            after = await measure(bench, "bare", min(PEER_S, duration_s))
        records = record_bytes = 0
        for line in lines_of(received):
            if line.startswith("bms/rig/health"):
                channels = json.loads(line.partition(" ")[2])["channels"].values()
            elif line.partition(" ")[0].endswith("/state") and '"soc"' in line:
                records, record_bytes = records + 1, record_bytes + len(line)
    late = sum(channel["late_polls"] for channel in channels) / sum(channel["polls"] for channel in channels)
    print(f"subscriber: {records} records, {record_bytes / records:.0f} bytes each with their topic")
    times = ours.cores / min(before.cores, after.cores)
    # In the first minutes each channel's `recent` history fills up to its bound.
    filling_mb, growth_mb = ours.rss_mb[4] - ours.rss_mb[0], ours.rss_mb[-1] - ours.rss_mb[4]
    return all(
        [
            verdict(
                f"CPU {times:.2f} times the faster bare run's (target {MAX_TIMES}, and under one core)",
                times <= MAX_TIMES and ours.cores < 1,
            ),
            verdict(f"{late:.3%} of polls a period late (target 0.1%)", late < 0.001),
            verdict(
                f"{max(ours.rss_mb):.0f} MB; {filling_mb:+.1f} MB, then {growth_mb:+.1f} MB in the second half"
                " (target 300, then flat)",
                max(ours.rss_mb) < 300 and growth_mb < FLAT_MB,
            ),
        ]
    )


if __name__ == "__main__":
    sys.exit(not asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 600)))
