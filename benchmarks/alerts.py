"""How late polls come while a channel trips: with no webhook, one that answers and one that hangs."""

import asyncio
import sys
from dataclasses import replace

import numpy as np

from benchmarks.harness import Harness, harness, running, verdict
from benchmarks.lateness import describe, lateness_ms
from support.service import eventually
from support.webhook import webhook

PERIOD_S = 0.02
ROUNDS = 3  # the three take turns, so that all meet the same machine
ROUND_S = 5.0
MARGIN_MS = 2.0


async def one_round(bench: Harness, hook: str) -> np.ndarray:
    async with bench.rig("rig", channels=2, cells=1, period_s=PERIOD_S) as (config, (watched, tripping)):
        with webhook(hangs=hook == "hangs") as server:
            if hook != "none":
                config.with_name("alerts.txt").write_text(server.url)
                config.write_text('alerts.urls_file = "alerts.txt"\n' + config.read_text())
            with running("daemon", config) as daemon:
                await eventually(lambda: len(watched.polled_s) > 50)
                first, sound = len(watched.polled_s), tripping.measure
                tripping.measure = lambda: replace(sound(), temperature_c=90.0)
                await asyncio.sleep(ROUND_S)
                late_ms = lateness_ms(watched.polled_s[first:], PERIOD_S)
                daemon.kill()  # it only reads, and would wait for the webhook
            assert any("c1: trip" in post["message"] for post in server.posts) == (hook != "none")
    return late_ms


async def main() -> bool:
    rounds = {"none": [], "answers": [], "hangs": []}
    with harness() as bench:
        for hook in [*rounds] * ROUNDS:
            rounds[hook].append(await one_round(bench, hook))
    late_ms = {hook: np.concatenate(each) for hook, each in rounds.items()}
    for hook, each in late_ms.items():
        print(f"webhook {hook:8} {describe(each, PERIOD_S)}")
    added_ms = np.percentile(late_ms["hangs"], 99) - np.percentile(late_ms["none"], 99)
    return verdict(f"a webhook that hangs adds {added_ms:.1f} ms to p99 (target {MARGIN_MS:g})", added_ms <= MARGIN_MS)


if __name__ == "__main__":
    sys.exit(not asyncio.run(main()))
