"""Runs each benchmark in a process of its own, or those named. The exit status is 1 if a target was missed."""

import subprocess
import sys

NAMES = (
    "filter_speed",
    "start_up",
    "latency",
    "fast_channel",
    "many_channels",
    "cycler",
    "fleet",
    "history",
    "alerts",
    "reload",
    "replay_scale",
    "results_scale",
    "virtual_time",
    "plant_rate",
    "accuracy",
)

missed = []
for name in sys.argv[1:] or NAMES:
    print(f"\n== {name}", flush=True)
    if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
        missed.append(name)
sys.exit(f"\nmissed or failed: {', '.join(missed)}" if missed else 0)
