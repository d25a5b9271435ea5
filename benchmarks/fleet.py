"""Four daemons of 16 channels, each of 16 cells at 10 Hz, on one broker under one dashboard with a page open."""

import asyncio
import subprocess
import sys
import time
from contextlib import AsyncExitStack

import aiohttp

from benchmarks.harness import cpu_s_and_rss_mb, harness, running, verdict
from support import started
from support.service import eventually

RIGS, CHANNELS, CELLS, PERIOD_S = 4, 16, 16, 0.1
DURATION_S = 30
PAGE_PERIOD_S = 0.5


async def watch(url: str) -> list[dict]:
    """Every channel's card, each time that a page would ask."""
    cards = []
    async with aiohttp.ClientSession() as session:
        for _ in range(round(DURATION_S / PAGE_PERIOD_S)):
            async with session.get(f"{url}view?channel=rig0/c0&span_s=600") as response:
                cards += (await response.json())["channels"]
            await asyncio.sleep(PAGE_PERIOD_S)
    return cards


async def main() -> bool:
    async with AsyncExitStack() as stack:
        bench, processes = stack.enter_context(harness()), {}
        options = ["--broker", f"127.0.0.1:{bench.broker_port}", "--port", 0]
        processes["dashboard"] = stack.enter_context(
            started("bms-daemon", "dashboard", *options, stdout=subprocess.PIPE)
        )
        url = processes["dashboard"].stdout.readline().strip()
        for name in (f"rig{number}" for number in range(RIGS)):
            config, devices = await stack.enter_async_context(bench.rig(name, CHANNELS, CELLS, PERIOD_S))
            processes[name] = stack.enter_context(running("daemon", config))
            await eventually(lambda device=devices[-1]: len(device.polled_s) > 10)
        start_s, before = time.monotonic(), {name: cpu_s_and_rss_mb(each.pid)[0] for name, each in processes.items()}
        cards = await watch(url)
        for name, process in processes.items():
            cpu_s, rss_mb = cpu_s_and_rss_mb(process.pid)
            print(f"{name:9} {(cpu_s - before[name]) / (time.monotonic() - start_s):.3f} cores, {rss_mb:.0f} MB")
    shown, live = {card["id"] for card in cards}, sum(card["status"] == "live" for card in cards) / len(cards)
    behind_s = max(card["behind_s"] for card in cards)
    text = f"{len(shown)} channels shown, {live:.1%} of views live, at most {behind_s:.2f} s behind"
    return verdict(text, len(shown) == RIGS * CHANNELS and live == 1)


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
