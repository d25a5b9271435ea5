"""Runs each benchmark in a process of its own, or those named. The exit status is 1 if a target was missed."""

import subprocess
import sys
from pathlib import Path

NAMES = (
    "filter_speed",
    "start_up",
    "latency",
    "fast_channel",
    "many_channels",
    "own_client",
    "cycler",
    "fleet",
    "history",
    "zoom",
    "alerts",
    "reload",
    "replay_scale",
    "results_scale",
    "virtual_time",
    "rehearsal",
    "plant_rate",
    "accuracy",
    "parts",
)

MOST_STOLEN_SHARE = 0.02


def busy_and_stolen_ticks() -> tuple[int, int]:
    user, nice, system, _, _, _, _, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return user + nice + system, stolen


missed = []
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    before = busy_and_stolen_ticks()
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
        missed.append(name)
    busy, stolen = (now - then for now, then in zip(busy_and_stolen_ticks(), before, strict=True))
    if stolen > MOST_STOLEN_SHARE * (busy + stolen):
        print(f"The host of this virtual machine withheld {stolen / (busy + stolen):.0%} of the CPU that was wanted.")
sys.exit(f"\nmissed or failed: {', '.join(missed)}" if missed else 0)
