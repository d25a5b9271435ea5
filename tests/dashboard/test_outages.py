"""Daemon, broker and dashboard are killed and started again in every order, under two open pages."""

import contextlib
import json
import subprocess
import uuid
from itertools import combinations, count, permutations, product

import pytest
from paho.mqtt import publish
from playwright.sync_api import expect

from support import free_port, started, wait_until
from support.dashboard import dashboard, write_config
from support.service import Subscriber

PARTS = ("daemon", "broker", "dashboard")
# `driven` has its output on, `hot` is tripped, and a record of `slow` would count as fresh for minutes.
CHANNELS = """
[channels.driven]
cell = "lg-hg2"
device.profile = "simulator"
period_s = 0.2
control = true
[channels.hot]
cell = "lg-hg2"
device.profile = "simulator"
period_s = 0.2
limits.max_temperature_c = 20
[channels.slow]
cell = "lg-hg2"
device.profile = "simulator"
control = true
period_s = 0.2
procedure.steps = ["Rest for 9 hours (1 hour period)"]
"""
COMMANDS = {"driven": {"command": "set_current", "current_a": 0.5}, "slow": {"command": "resume"}}
# Judged by what is on the screen, and not by the page's own marks.
LOOKS_LIVE = """() => {
    const parts = ".tiles > div, .card .readings, .trip-note, .notice.trip, .charts .panel, [data-kind=tripped]";
    const isGrey = (part) => getComputedStyle(part).filter === "grayscale(1)" && part.innerText.includes("not live");
    return [...document.querySelectorAll(`${parts}, .badge[data-kind=live]`)]
        .filter((part) => part.checkVisibility() && !isGrey(part))
        .map((part) => part.innerText);
}"""
WATCH = f"""() => {{
    window.seen = new Set();
    window.watcher ??= new MutationObserver(() => ({LOOKS_LIVE})().forEach((text) => window.seen.add(text)));
    window.watcher.observe(document.body, {{ subtree: true, childList: true, attributes: true }});
}}"""


def rounds(is_soak):
    """Orders of killing and of starting. For all three at once, only the long form tries each with each."""
    for size in (1, 2, 3):
        for parts in combinations(PARTS, size):
            orders = list(permutations(parts))
            yield from product(orders, orders) if size < 3 or is_soak else zip(orders, orders[::-1], strict=True)


class Rig:
    def __init__(self, stack, folder, broker):
        self.port, self.processes, self.starts = free_port(), {}, count()
        self.stack, self.broker, self.config = stack, broker, write_config(folder, broker.port, "", CHANNELS)

    def start(self, part):
        if part == "broker":
            self.broker.start()
        elif part == "daemon":
            command = started("bms-daemon", "run", self.config, stderr=subprocess.PIPE)
            self.processes[part] = daemon = self.stack.enter_context(command)
            assert any("broker at" in line for line in daemon.stderr)  # it has found one, or none
        else:
            config = self.config if next(self.starts) % 2 else None
            self.url, self.processes[part] = self.stack.enter_context(dashboard(self.broker, self.port, config))

    def kill(self, part):
        if part == "broker":
            self.broker.kill()
        else:
            self.processes[part].kill()
            self.processes[part].wait()


def see_it_live(rig, pages):
    channel, overview = pages
    expect(channel.locator("#channel")).to_have_attribute("data-status", "live")
    expect(channel.locator("#outage")).to_be_hidden()
    for name, command in COMMANDS.items():
        payload = json.dumps(command | {"id": uuid.uuid4().hex})
        publish.single(f"bms/rig/{name}/command", payload, 1, hostname="127.0.0.1", port=rig.broker.port)
    expect(channel.locator('#progress [data-text="output"]')).to_have_text("On")
    expect(channel.locator("#channel .lapse")).to_have_count(0)
    expect(overview.locator("#attention")).to_have_text("1 tripped")
    assert all(page.evaluate(LOOKS_LIVE) for page in pages)


@pytest.mark.slow
@pytest.mark.soak
@pytest.mark.timeout(1200)
def test_nothing_stale_looks_live_in_any_order_of_kills_and_restarts(tmp_path, mosquitto, new_page, soak):
    with contextlib.ExitStack() as stack:
        rig, pages = Rig(stack, tmp_path, mosquitto), (new_page(), new_page())
        rig.start("daemon")
        rig.start("dashboard")
        for page, address in zip(pages, ("#/rig/driven", "#/"), strict=True):
            page.goto(rig.url + address)
        expect(pages[1].locator('.card[data-key="rig/slow"]')).to_have_attribute("data-status", "live")

        for kills, starts in rounds(soak):
            see_it_live(rig, pages)
            rig.kill(kills[0])
            for page in pages:
                wait_until(lambda page=page: not page.evaluate(LOOKS_LIVE), 5, f"all to be grey after {kills}")
                page.evaluate(WATCH)
            for act, part in [*((rig.kill, part) for part in kills[1:]), *((rig.start, part) for part in starts[:-1])]:
                act(part)
                pages[0].wait_for_timeout(1700 if act == rig.start else 100)  # a reconnection and a poll
            for page in pages:
                assert page.evaluate("[...window.seen]") == page.evaluate(LOOKS_LIVE) == [], (kills, starts)
            rig.start(starts[-1])
        see_it_live(rig, pages)


@pytest.mark.slow
def test_a_dashboard_that_starts_within_a_long_period_shows_the_channel_live(tmp_path, mosquitto, page):
    config = write_config(tmp_path, mosquitto.port, "", CHANNELS)
    with Subscriber(mosquitto.port) as seen, started("bms-daemon", "run", config):
        wait_until(lambda: any("Rest for" in text for text in seen.texts("recent")), 90)
        with dashboard(mosquitto) as (url, _):
            page.goto(url + "#/rig/slow")
            expect(page.locator("#channel")).to_have_attribute("data-status", "live")
            expect(page.locator('#channel [data-of="reading"]').first).to_contain_text(" s ago")
            expect(page.locator('#channel [data-of="reading"][data-live="true"]')).to_have_count(0)
            cards = page.request.get(url + "view").json()["channels"]
    assert [card["age_s"] > 2 for card in cards if card["name"] == "slow"] == [True]
