"""The daemon's whole CPU for a sample, publishing through its own client and through aiomqtt, in turns.

An argument sets the seconds of each turn. The own client is worth keeping only while it saves a fifth.
"""

import asyncio
import contextlib
import math
import statistics
import subprocess
import sys
from collections.abc import AsyncIterator, Callable

import aiomqtt

from benchmarks.harness import Harness, cpu_s_and_rss_mb, harness, verdict
from bms_drivers.broker import BrokerClient, Connector
from support import started
from support.service import eventually

RIGS = {"1 channel at 1 kHz": (1, 1, 0.001), "64 channels of 16 cells at 10 Hz": (64, 16, 0.1)}
ROUNDS = 3
SETTLE_S = 3
LEAST_SAVING = 0.2


class ThroughAiomqtt:
    """As cheap as its interface allows: one task a record, no time-out, no log, and no wait between records."""

    def __init__(self, client: BrokerClient) -> None:
        self.watch = client.watch
        self._client = client
        self._tasks: set[asyncio.Task] = set()

    def post(self, topic: str, payload: bytes, on_acknowledgement: Callable[[], None]) -> None:
        self._tasks.add(asyncio.create_task(self._post(topic, payload, on_acknowledgement)))

    async def _post(self, topic: str, payload: bytes, on_acknowledgement: Callable[[], None]) -> None:
        await self._client.publish(topic, payload, qos=1)
        on_acknowledgement()
        self._tasks.remove(asyncio.current_task())

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        await self._client.publish(topic, payload, qos=1, retain=retain)


@contextlib.asynccontextmanager
async def through_aiomqtt(broker: Connector, identifier: str, will: tuple[str, str]) -> AsyncIterator[ThroughAiomqtt]:
    async with broker.client(aiomqtt.Will(*will, qos=1, retain=True), identifier, timeout_s=math.inf) as client:
        yield ThroughAiomqtt(client)


def run_daemon(client: str, config: str) -> None:
    from bms_daemon.cli.main import main
    from bms_daemon.mqtt import connection

    if client == "aiomqtt":
        connection.connected = through_aiomqtt
    sys.argv[1:] = ["run", config]
    main()


async def cpu_us_a_sample(bench: Harness, client: str, shape: tuple[int, int, float], duration_s: float) -> float:
    samples = round((SETTLE_S + duration_s + 10) / shape[2])
    async with bench.rig("rig", *shape, samples) as (config, devices):
        with started("python", "-m", "benchmarks.own_client", client, config, stderr=subprocess.DEVNULL) as process:
            await eventually(lambda: devices[-1].polled_s)
            readings = []
            for wait_s in (SETTLE_S, duration_s):
                await asyncio.sleep(wait_s)
                readings.append((cpu_s_and_rss_mb(process.pid)[0], sum(len(each.polled_s) for each in devices)))
            process.terminate()
            await eventually(lambda: process.poll() is not None)  # the devices answer meanwhile
    (start_cpu_s, start_polls), (cpu_s, polls) = readings
    return 1e6 * (cpu_s - start_cpu_s) / (polls - start_polls)


async def main(duration_s: float) -> bool:
    savings = []
    with harness() as bench:
        for name, shape in RIGS.items():
            costs_us: dict[str, list[float]] = {"own": [], "aiomqtt": []}
            for client in [*costs_us] * ROUNDS:
                costs_us[client].append(await cpu_us_a_sample(bench, client, shape, duration_s))
            savings.append(statistics.median(1 - own / other for own, other in zip(*costs_us.values(), strict=True)))
            print(f"{name}: {savings[-1]:.0%} saved")
            for client, each_us in costs_us.items():
                print(f"    {client:8}", *(f"{cost_us:.0f}" for cost_us in each_us), "µs a sample", flush=True)
    return verdict(f"the own client saves up to {max(savings):.0%} (target 20%)", max(savings) >= LEAST_SAVING)


if __name__ == "__main__":
    if sys.argv[2:]:
        run_daemon(*sys.argv[1:])
    else:
        sys.exit(not asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 20)))
