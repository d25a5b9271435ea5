"""What the dashboard's server costs under a steady load, with one page open: `python -m benchmarks.dashboard`."""

import asyncio
import math
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import aiohttp
import aiomqtt

from bms_daemon.mqtt.embedded import HOST, embedded_broker
from bms_daemon.mqtt.payloads import Record
from bms_daemon.mqtt.topics import channel_topic

RIGS = 4
CELLS = 16
PERIOD_S = 0.1
DURATION_S = 30
PAGE_PERIOD_S = 0.5


def _record(seq: int) -> bytes:
    wave = math.sin(seq)
    return Record(
        boot="benchmark",
        seq=seq,
        time_unix_s=time.time(),
        time_s=seq * PERIOD_S,
        current_a=3 * wave,
        voltage_v=CELLS * (3.7 - 0.1 * wave),
        temperature_c=25 + wave,
        soc=0.5 + wave / 100,
        soc_sigma=0.01,
        innovation_v=math.cos(7 * seq) / 100,
        innovation_sigma_v=0.01,
        nis=abs(wave),
        cell_voltage_v=[3.7 + wave / (cell + 9) for cell in range(CELLS)],
        cell_soc=[0.5 + wave / (cell + 9) for cell in range(CELLS)],
    ).to_json()


async def _publish(port: int, channels: int) -> None:
    topics = [channel_topic(f"rig{number % RIGS}", f"pack{number}", "state") for number in range(channels)]
    async with aiomqtt.Client(HOST, port) as client:
        start_s = time.monotonic()
        for seq in range(round(DURATION_S / PERIOD_S)):
            await asyncio.sleep(start_s + seq * PERIOD_S - time.monotonic())
            payload = _record(seq)
            for topic in topics:
                await client.publish(topic, payload)


async def _watch(url: str, publishing: asyncio.Task[None]) -> float:
    """Poll as a page does, and return the longest that a record on show had taken to arrive."""
    delays_s = []
    async with aiohttp.ClientSession() as session:
        while not publishing.done():
            async with session.get(f"{url}view?channel=rig0/pack0&span_s=600") as response:
                delays_s += [channel["behind_s"] for channel in (await response.json())["channels"]]
            await asyncio.sleep(PAGE_PERIOD_S)
    await publishing
    return float(max(delays_s))


def _cpu_s_and_rss_mb(pid: int) -> tuple[float, float]:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE") / 1e6


async def measure(channels: int) -> str:
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    command = [Path(sys.executable).with_name("bms-daemon"), "dashboard", "--broker", f"{HOST}:{port}", "--port", "0"]
    async with embedded_broker(port):
        server = await asyncio.create_subprocess_exec(*map(str, command), stdout=subprocess.PIPE)
        try:
            assert server.stdout
            url = (await server.stdout.readline()).decode().strip()
            start_s, (start_cpu_s, _) = time.monotonic(), _cpu_s_and_rss_mb(server.pid)
            delay_s = await _watch(url, asyncio.create_task(_publish(port, channels)))
            cpu_s, rss_mb = _cpu_s_and_rss_mb(server.pid)
            elapsed_s = time.monotonic() - start_s
        finally:
            server.terminate()
            await server.wait()
    # On a busy machine the publisher falls behind, so the rate is the one reached.
    rate = channels * DURATION_S / PERIOD_S / elapsed_s
    return (
        f"{channels} channels, {rate:.0f} records a second: {(cpu_s - start_cpu_s) / elapsed_s:.0%} of a core, "
        f"{rss_mb:.0f} MB, longest delay {delay_s:.2f} s"
    )


if __name__ == "__main__":
    for count in (64, 256):
        print(asyncio.run(measure(count)), flush=True)
