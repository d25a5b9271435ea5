"""From a device's reply to a subscriber: one channel at 100 Hz with the journal on, beside a bare loop."""

import asyncio
import json
import sys
import time

import numpy as np

from benchmarks.harness import Harness, harness, running, verdict
from support.service import Subscriber, eventually

PERIOD_S = 0.01
ROUNDS = 6  # the two take turns, so that both meet the same machine
SAMPLES = 1500
WARM_UP_SAMPLES = 100


async def one_round(bench: Harness, program: str) -> tuple[list[float], int]:
    """The latencies, and the number of samples lost."""
    arrivals = []
    async with bench.rig("rig", channels=1, cells=1, period_s=PERIOD_S) as (config, (device,)):
        with Subscriber(bench.broker_port) as subscriber:
            subscriber.client.on_message = lambda _, __, message: arrivals.append((time.monotonic(), message))
            with running(program, config):
                await eventually(lambda: device.polled_s)
                await asyncio.sleep((WARM_UP_SAMPLES + SAMPLES) * PERIOD_S)
                polls = len(device.polled_s)
                await asyncio.sleep(0.5)
    states = [(at_s, json.loads(message.payload)) for at_s, message in arrivals if message.topic.endswith("/state")]
    arrived_s = {round(record["time_s"] / PERIOD_S) - 1: at_s for at_s, record in states}
    latencies_s = [arrived_s[n] - device.polled_s[n] for n in range(WARM_UP_SAMPLES, polls) if n in arrived_s]
    return latencies_s, len(set(range(polls)) - arrived_s.keys())


async def main() -> bool:
    latencies_s, lost = {"bare": [], "daemon": []}, {"bare": 0, "daemon": 0}
    with harness() as bench:
        for program in [*latencies_s] * ROUNDS:
            measured_s, missing = await one_round(bench, program)
            latencies_s[program] += measured_s
            lost[program] += missing
    quantiles_ms = {program: 1000 * np.percentile(values, [50, 99]) for program, values in latencies_s.items()}
    for program, (p50, p99) in quantiles_ms.items():
        print(
            f"{program:6} p50 {p50:.2f} ms, p99 {p99:.2f} ms, {len(latencies_s[program])} samples, {lost[program]} lost"
        )
    p50, p99 = quantiles_ms["daemon"] / quantiles_ms["bare"]
    return verdict(
        f"p50 {p50:.2f} and p99 {p99:.2f} times (target 1.5, none lost)", max(p50, p99) <= 1.5 and not lost["daemon"]
    )


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
