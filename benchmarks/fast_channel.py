"""One Modbus TCP channel at 1 kHz with the journal on, beside a bare loop. An argument sets the seconds."""

import asyncio
import gc
import json
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Harness, cpu_s_and_rss_mb, harness, lines_of, running, verdict
from support.service import eventually, query_journal

PERIOD_S = 0.001
SETTLE_S = 2
SPARE_S = 10  # of recorded samples, for the start and the stop
MAX_MISSED_SHARE = 0.01


class Run(NamedTuple):
    folder: Path
    polls: int  # that the device answered, from start to stop
    records: list[dict]  # that the subscriber got on `state`
    missed_share: float


async def measure(bench: Harness, program: str, duration_s: float) -> Run:
    samples = round((SETTLE_S + duration_s + SPARE_S) / PERIOD_S)
    async with bench.rig("rig", 1, 1, PERIOD_S, samples) as (config, (device,)):
        gc.freeze()  # a full collection in this process would hold up the device
        with bench.subscribed() as received:
            with running(program, config) as process:
                await eventually(lambda: device.polled_s)
                await asyncio.sleep(SETTLE_S)
                start_s, start_unix_s, (start_cpu_s, _) = time.monotonic(), time.time(), cpu_s_and_rss_mb(process.pid)
                await asyncio.sleep(duration_s)
                elapsed_s, (cpu_s, _) = time.monotonic() - start_s, cpu_s_and_rss_mb(process.pid)
                process.terminate()
                await eventually(lambda: process.poll() is not None)  # the device answers meanwhile
            await asyncio.sleep(0.5)
        messages = [line.partition(" ") for line in lines_of(received)]
    records, healths = (
        [json.loads(payload) for topic, _, payload in messages if topic.endswith(leaf)]
        for leaf in ("/state", "/health")
    )
    timely = sum(0 <= record["time_unix_s"] - start_unix_s < elapsed_s for record in records)
    missed_share = max(1 - timely * PERIOD_S / elapsed_s, 0)
    intervals_s = np.diff([moment_s for moment_s in device.polled_s if 0 <= moment_s - start_s < elapsed_s])
    p1, p50, p99 = 1000 * np.percentile(intervals_s, [1, 50, 99])
    print(
        f"{program:6} {timely / elapsed_s:.1f} records/s, {1e6 * (cpu_s - start_cpu_s) / timely:.0f} µs of CPU each; "
        f"between polls p1 {p1:.2f}, p50 {p50:.2f}, p99 {p99:.2f}, longest {1000 * intervals_s.max():.1f} ms"
    )
    if healths:
        (health,) = healths[-1]["channels"].values()
        print(f"       {health['late_polls'] / health['polls']:.2%} of polls were a period late, whether taken or not")
    return Run(config.parent, len(device.polled_s), records, missed_share)


async def main(duration_s: float) -> bool:
    with harness() as bench:
        await measure(bench, "bare", duration_s)
        print("The bare loop makes up for every late poll. The daemon skips those that are 5 ms late.")
        ours = await measure(bench, "daemon", duration_s)
        journalled = [seq for (seq,) in query_journal(ours.folder, "SELECT seq FROM records ORDER BY id")]
    published = [record["seq"] for record in ours.records]
    is_whole = published == journalled == list(range(len(journalled)))
    return all(
        [
            verdict(f"{ours.missed_share:.2%} of polls missed (target 1%)", ours.missed_share < MAX_MISSED_SHARE),
            verdict(
                f"{ours.polls} polls, {len(journalled)} journalled, {len(published)} published (target every seq)",
                is_whole and len(journalled) >= ours.polls - 1,  # the stop may cut a poll short
            ),
        ]
    )


if __name__ == "__main__":
    sys.exit(not asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 60)))
