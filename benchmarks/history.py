"""What the retained history costs the daemon, and how soon Chromium shows a three-day test after a restart."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import harness, running, verdict
from bms_daemon.history.cache import Cached
from bms_daemon.history.rebuild import rebuild
from bms_daemon.history.track import HISTORY_PERIOD_S, Track
from bms_daemon.rig.links.history import LONGEST_ROUND_S, SHORTEST_ROUND_S
from support import started, wait_until
from support.dashboard import chromium
from support.histories import DAY_S, add_to_journal, cycling, record_at
from support.service import Subscriber

MAX_SAMPLE_US = 10.0  # 2 % of what a sample costs the daemon
MAX_PAGE_S = 2.0


def cost_of_a_sample(folder: Path, rebuilt: Cached, end_unix_s: float, period_s: float, round_s: float) -> bool:
    """Over one renewal of `history`, with all the `recent` before it."""
    track, sent_bytes, cpu_s = Track("a", folder, "boot"), 0, 0.0
    track.rebuilt = rebuilt
    track.digest(track.take(None))
    times_unix_s = end_unix_s + np.arange(0, HISTORY_PERIOD_S + round_s, period_s)
    for times in np.array_split(times_unix_s, int(HISTORY_PERIOD_S / round_s) + 1):
        columns = {name: values.tolist() for name, values in cycling(times).items()}
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        records = [record_at(**row, test="three days", step_index=0) for row in rows]
        started_s = time.process_time()
        for record in records:
            track.add_record(record)
        sent_bytes += sum(map(len, track.digest(track.take(1)).values()))
        cpu_s += time.process_time() - started_s
    sample_us = 1e6 * cpu_s / len(times_unix_s)
    text = f"{1 / period_s:g} Hz with a turn every {round_s:g} s: {sent_bytes / HISTORY_PERIOD_S:.0f} B/s a channel"
    return verdict(f"{text}, and {sample_us:.1f} us a sample", sample_us <= MAX_SAMPLE_US)


def time_to_show(config: Path, broker_port: int) -> bool:
    arguments = ("dashboard", "--broker", f"127.0.0.1:{broker_port}", "--port", 0)
    with chromium() as browser, Subscriber(broker_port) as seen, running("daemon", config):
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        wait_until(lambda: seen.texts("history") and seen.texts("state"))
        with started("bms-daemon", *arguments, stdout=subprocess.PIPE) as dashboard:
            url, started_s = dashboard.stdout.readline().strip(), time.monotonic()
            page.goto(url)
            page.wait_for_selector('[data-key="temperature"] path.line', state="attached")
            page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
            page_s = time.monotonic() - started_s
            from_s, to_s = page.locator(".plot").first.evaluate("(plot) => plot.chart.xAxis.range")
    days = (to_s - from_s) / DAY_S
    return verdict(f"{days:.2f} days drawn in {page_s:.2f} s", page_s <= MAX_PAGE_S and days > 2.99)


def main() -> bool:
    with harness() as bench:
        state_dir, end_unix_s = bench.folder / "state", time.time() - 3600
        rows = add_to_journal(state_dir, cycling(np.arange(end_unix_s - 3 * DAY_S, end_unix_s)), test="three days")
        started_s = time.process_time()
        (rebuilt,) = rebuild(state_dir, rows, ["a"])
        row_us = 1e6 * (time.process_time() - started_s) / rows
        print(f"rebuilt {rows} rows at {row_us:.1f} us a row into {len(rebuilt.history.to_json()) / 1e3:.0f} kB")
        config = bench.folder / "rig.toml"
        channel = '[channels.a]\ncell = "lg-hg2"\ndevice.profile = "simulator"\n'
        config.write_text(f'rig = "rig"\nmqtt.port = {bench.broker_port}\n{channel}')
        verdicts = [
            cost_of_a_sample(bench.folder, rebuilt, end_unix_s, 0.1, LONGEST_ROUND_S),
            cost_of_a_sample(bench.folder, rebuilt, end_unix_s, 0.001, SHORTEST_ROUND_S),
            time_to_show(config, bench.broker_port),
        ]
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main())
