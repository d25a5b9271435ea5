"""How soon Chromium shows each step of a zoom to a 15 s pulse, and what a large journal costs the live page."""

import json
import sys
import threading
import time
import urllib.request
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from playwright.sync_api import Page

from benchmarks.harness import harness, running, verdict
from support import free_port, wait_until
from support.dashboard import chromium, dashboard, drag, place_of, write_config
from support.histories import DAY_S, add_test, cycling, with_pulse
from support.service import Subscriber

MAX_STEP_S = 1.0
MAX_VIEW_S = 0.1
PULSE_ROW = 1800
LARGE_CHANNELS, LARGE_ROWS = 40, 10_000_000


def add_pulse_test(folder: Path, duration_s: int, channels: list[str]) -> float:
    """Gives the time of the pulse's lowest sample."""
    end_unix_s = time.time() - 3 * 3600
    columns = with_pulse(cycling(np.arange(end_unix_s - duration_s, end_unix_s)), PULSE_ROW)
    add_test(folder / "state", "pulse", columns, channels)
    return columns["time_unix_s"][PULSE_ROW + 14]


def timed(page: Page, act: Callable[[], object], selector: str, text: str) -> float:
    """Until the text is there and painted."""
    started_s = time.monotonic()
    act()
    wait_until(lambda: text in "".join(page.locator(selector).all_text_contents()), 120, text)
    page.evaluate("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    return time.monotonic() - started_s


def zoom_in(page: Page, lowest_unix_s: float) -> list[float]:
    steps_s = [
        timed(page, partial(drag, page, "voltage", lowest_unix_s - before_s, lowest_unix_s + after_s), "#detail", text)
        for before_s, after_s, text in ((1500, 4000, "Every sample"), (300, 300, "Every"), (20, 10, "Every"))
    ]
    point = partial(page.mouse.move, *place_of(page, "voltage", lowest_unix_s, 2.8765))
    return [*steps_s, timed(page, point, ".tip", "2.8765 V"), timed(page, page.reload, "#detail", "Every")]


def report(what: str, opened_s: float, steps_s: list[float]) -> bool:
    zooms = ", ".join(f"{each:.2f}" for each in steps_s[:-2])
    text = f"{what}: drawn in {opened_s:.2f} s, zooms {zooms} s, value {steps_s[-2]:.2f} s, reload {steps_s[-1]:.2f} s"
    return verdict(text, max(opened_s, *steps_s) <= MAX_STEP_S)


def three_days(page: Page, folder: Path, broker_port: int) -> list[bool]:
    lowest_unix_s, config = add_pulse_test(folder, 3 * DAY_S, ["a"]), write_config(folder, broker_port, "a")
    verdicts = []
    with Subscriber(broker_port) as seen, running("daemon", config):
        wait_until(lambda: seen.texts("history") and seen.texts("state"), 120)
        for what, address in (("the channel's page", "#/rig/a"), ("the test's page", "#/rig/a?test=pulse")):
            with dashboard(None, config=config) as (url, _):  # which has read nothing yet
                get(url + "journal/tests")
                page.goto("about:blank")
                opened_s = timed(page, partial(page.goto, url + address), ".extremes", "min 2.8765")
                print(f"every row is read {timed(page, lambda: None, '#detail', 'each pixel'):.2f} s later")
                verdicts.append(report(what, opened_s, zoom_in(page, lowest_unix_s)))
    return verdicts


def get(url: str) -> dict:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as response:
        return json.load(response)


def large_journal(page: Page, folder: Path) -> list[bool]:
    folder.mkdir()
    channels = [f"c{number}" for number in range(LARGE_CHANNELS)]
    lowest_unix_s = add_pulse_test(folder, LARGE_ROWS // LARGE_CHANNELS, channels)
    views_s, is_read = [], threading.Event()
    with dashboard(None, config=write_config(folder, free_port(), channels)) as (url, _):

        def poll() -> None:
            while not is_read.wait(0.05):
                started_s = time.monotonic()
                get(url + "view")
                views_s.append(time.monotonic() - started_s)

        threading.Thread(target=poll, daemon=True).start()
        read_s = timed(page, partial(page.goto, url + "#/rig/c7?test=pulse"), "#detail", "each pixel")
        steps_s = zoom_in(page, lowest_unix_s)
        is_read.set()
    print(f"one of {LARGE_CHANNELS} channels in {LARGE_ROWS:,} rows is read in {read_s:.1f} s")
    view_s = np.quantile(views_s, 0.99)
    return [report("then", 0, steps_s), verdict(f"the live view meanwhile: p99 {view_s:.3f} s", view_s <= MAX_VIEW_S)]


def main() -> bool:
    with harness() as bench, chromium() as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 900})
        return all([*three_days(page, bench.folder, bench.broker_port), *large_journal(page, bench.folder / "large")])


if __name__ == "__main__":
    sys.exit(not main())
