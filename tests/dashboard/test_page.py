"""The page in headless Chromium, fed through a real mosquitto and the real command."""

import contextlib
import json
import math
import re
import signal
import threading
import time

import numpy as np
import paho.mqtt.client as paho
import pytest
from playwright.sync_api import expect

from support import free_port, started, wait_until
from support.dashboard import dashboard, info, plotted, record
from support.histories import DAY_S, START_UNIX_S, add_to_journal, check_at, cycling, event_at, past_of, record_at

MARKUP = "<img src=x onerror=\"document.title='ran'\"><b>bold</b>"
AMBER = "rgb(143, 84, 0)"
DRAWN_CURRENT = '[data-key="current"] path.line'


class Publisher:
    """Sends ten records a second for each channel in `running`, as a daemon would."""

    def __init__(self, port):
        self.running = {}
        self._stop = threading.Event()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.reconnect_delay_set(1, 1)
        self._client.connect("127.0.0.1", port)
        self._client.loop_start()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def send(self, topic, payload, retain=False):
        self._client.publish(f"bms/{topic}", payload, qos=1, retain=retain).wait_for_publish(30)

    def _run(self):
        for seq in range(3000):
            for channel, changes in list(self.running.items()):
                self._client.publish(f"bms/{channel}/state", record(seq, **{"current_a": math.sin(seq / 5)} | changes))
            if self._stop.wait(0.1):
                return

    def close(self):
        self._stop.set()
        self._thread.join()
        self._client.disconnect()
        self._client.loop_stop()


@pytest.fixture
def publisher(mosquitto):
    with contextlib.closing(Publisher(mosquitto.port)) as publisher:
        yield publisher


def card(page, channel):
    return page.locator(f'.card[data-key="{channel}"]')


def see_the_charts_move(page):
    line = page.locator(DRAWN_CURRENT).last
    expect(line).not_to_have_attribute("d", line.get_attribute("d"))


@pytest.mark.slow
def test_the_page_follows_a_rig_through_a_trip_silence_rubbish_and_a_broker_restart(mosquitto, publisher, page):
    publisher.send("rig/old/state", record(0, time_to_cutoff_s=900, current_a=1.0), retain=True)
    publisher.send("rig/pack/info", info(cells=3, simulated=True).to_json(), retain=True)
    publisher.running["rig/pack"] = {"cell_soc": [0.8, 0.75, 0.85], "cell_voltage_v": [3.7, 3.6, None]}
    times = {"time_to_empty_s": 1800, "time_to_cutoff_s": 900, "current_a": 1.0}
    publisher.running["rig/plain"], publisher.running["rig/regen"] = times, times | {"current_a": -1.0}
    with dashboard(mosquitto) as (url, _):
        page.goto(url + "#/")
        expect(card(page, "rig/plain")).to_contain_text("Live")
        expect(card(page, "rig/plain").locator(".soc")).to_contain_text("80.0 %± 2.0")
        expect(card(page, "rig/plain").locator(".left")).to_contain_text("15 min")
        expect(card(page, "rig/regen").locator(".left")).to_contain_text("15 min")
        expect(card(page, "rig/old").locator(".readings")).to_contain_text(re.compile("15 min.*not live", re.DOTALL))
        expect(card(page, "rig/old")).to_contain_text("retained")
        expect(card(page, "rig/pack")).to_contain_text("Simulated")

        card(page, "rig/pack").click()
        see_the_charts_move(page)
        assert plotted(page, "soc", "Estimate")[-1] == pytest.approx(80)
        assert plotted(page, "voltage", "Predicted")[-1] == pytest.approx(3.699)
        expect(page.locator('[data-key="cell-soc"] .legend')).to_contain_text("Lowest: cell 2, 75.0 %")

        publisher.send("rig/pack/info", info(cells=3, cell=MARKUP, trip=MARKUP).to_json(), retain=True)
        publisher.send("rig/pack/event", json.dumps({"kind": "trip", "message": MARKUP}))
        expect(page.locator(".notice.trip")).to_contain_text(f": {MARKUP}")
        expect(page.locator("#channel-events span")).to_have_text(MARKUP)
        expect(page).to_have_title("(1 tripped) bms-daemon")

        for leaf in ("state", "info", "event", "truth", "availability"):
            for rubbish in (b"\xff{", b'{"soc": NaN, "kind": []}'):
                publisher.send(f"rig/pack/{leaf}", rubbish)
        publisher.send(f"rig/{MARKUP[:14]}/state", record(0))
        expect(page.locator("#ignored")).to_contain_text("Messages ignored: 11.")
        see_the_charts_move(page)

        del publisher.running["rig/plain"]
        page.go_back()
        expect(card(page, "rig/plain")).to_contain_text("Stale")
        expect(card(page, "rig/plain").locator(".readings")).to_have_css("filter", "grayscale(1)")
        expect(card(page, "rig/pack")).to_contain_text("Tripped")
        page.get_by_role("button", name="Tripped 1").click()
        expect(page.locator(".card")).to_have_count(1)
        assert page.locator("main img, footer img").count() == 0

        card(page, "rig/pack").click()
        mosquitto.kill()
        expect(page.locator("#outage")).to_contain_text("No connection to the broker")
        expect(page.locator("#channel")).to_have_attribute("data-status", "unknown")
        mosquitto.start()
        expect(page.locator("#channel")).to_have_attribute("data-status", "live")
        expect(page.locator("#outage")).to_be_hidden()
        see_the_charts_move(page)

        assert page.complaints == []
        assert all(requested.startswith(url) for requested in page.requested)


@pytest.mark.slow
def test_nothing_looks_live_while_the_server_hangs_or_is_gone(mosquitto, publisher, page):
    publisher.running["rig/only"] = {}
    port = free_port()
    channel = page.locator("#channel")
    with dashboard(mosquitto, port) as (url, server):
        page.goto(url)
        expect(channel).to_have_attribute("data-status", "live")
        server.send_signal(signal.SIGSTOP)
        try:
            expect(page.locator("#outage")).to_contain_text("dashboard's server")
            expect(channel).to_have_attribute("data-status", "unknown")
        finally:
            server.send_signal(signal.SIGCONT)
        expect(channel).to_have_attribute("data-status", "live")
    expect(channel).to_have_attribute("data-status", "unknown")
    with dashboard(mosquitto, port):
        expect(channel).to_have_attribute("data-status", "live")
        see_the_charts_move(page)


@pytest.mark.slow
def test_64_channels_and_96_cells_fit_a_phone_with_their_history(mosquitto, publisher, page):
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    is_too_wide = "document.documentElement.scrollWidth > innerWidth"
    long_name = "n" * 64
    with dashboard(mosquitto) as (url, _):
        wait_until(lambda: page.request.get(url + "view").json()["broker"]["problem"] is None)
        for number in range(63):
            publisher.send(f"rig{number % 4}/cell{number}/state", record(0, step="Rest " * 100))
        cells = {"cell_soc": [0.8] * 96, "cell_voltage_v": [3.7] * 96}
        for seq in (*range(20), *range(200, 220)):
            publisher.send(f"rig0/{long_name}/truth", '{"soc": 0.79}')
            publisher.send(f"rig0/{long_name}/state", record(seq, **cells))
        page.goto(url)
        expect(page.locator(".card")).to_have_count(64)
        assert page.locator(".card h3").all_inner_texts()[:4] == ["cell0", "cell4", "cell8", "cell12"]
        assert not page.evaluate(is_too_wide)

        card(page, f"rig0/{long_name}").click()
        expect(page.locator('[data-key="cell-voltage"] .bar')).to_have_count(96)
        expect(page.locator(DRAWN_CURRENT)).to_have_count(2)  # no line is drawn across the gap
        assert sum(not math.isnan(soc) for soc in plotted(page, "soc", "Estimate")) == 40
        assert plotted(page, "soc", "Truth")[-1] == pytest.approx(79)
        assert not page.evaluate(is_too_wide)

        expect(page.locator("html")).to_have_css("color-scheme", "dark")
        page.locator("#theme").click()
        expect(page.locator("html")).to_have_css("color-scheme", "light")
        assert page.complaints == []


def text_of(page, key):
    return page.locator(f'#channel [data-text="{key}"]')


@pytest.mark.slow
def test_a_tests_progress_and_its_trip_by_an_implausible_reading(mosquitto, publisher, page):
    running = {
        "activity": "running",
        "procedure": "ageing",
        "steps": 40,
        "cycles": 8,
        "test": MARKUP,
        "cell_id": MARKUP,
    }
    publisher.send("rig/a/info", info(**running, output="on").to_json(), retain=True)
    progress = {"step": MARKUP, "step_index": 11, "cycle": 3, "set_point_a": 1.5, "step_ah": 0.25, "step_wh": 0.9}
    publisher.running["rig/a"] = progress | {"current_a": 1.5, "time_to_cutoff_s": 900, "reported_soc": 0.65}
    with dashboard(mosquitto) as (url, _):
        page.goto(url)
        shown = {"test": MARKUP, "cellId": MARKUP, "stepNote": MARKUP, "step": "12 of 40", "cycle": "3 of 8"}
        shown |= {"output": "On", "outputNote": "set point 1.500 A", "moved": "0.250 Ah", "movedNote": "0.900 Wh out"}
        shown |= {"direction": "discharging", "timeToCutoff": "15 min", "reportedSoc": "device says 65.0 %"}
        for key, text in shown.items():
            expect(text_of(page, key)).to_have_text(text)
        assert plotted(page, "soc", "Device")[-1] == pytest.approx(65)

        page.locator('[data-key="soc"] .plot').hover()
        expect(page.locator('[data-key="soc"] .tip')).to_contain_text(re.compile(r"65.00.% at \d+ \w+, \d\d:\d\d"))

        publisher.send("rig/status", "offline")
        output = page.locator("#progress div", has=page.locator('[data-text="output"]'))
        expect(output).to_contain_text("not live")
        expect(output).to_have_css("filter", "grayscale(1)")
        publisher.send("rig/status", "online")

        del publisher.running["rig/a"]
        trip = {
            "trip": "no good reading",
            "trip_unix_s": START_UNIX_S,
            "trip_reading": {"voltage_v": 0, "current_a": 1.5},
        }
        problem = {"problem": "the voltage is 0 V", "problem_kind": "implausible"}
        publisher.send("rig/a/info", info(**trip, **problem, output="off").to_json(), retain=True)
        publisher.send("rig/a/availability", "offline", retain=True)
        expect(page.locator("#channel .badges")).to_have_text("TrippedImplausible")
        expect(text_of(page, "trip")).to_have_text("Tripped on 15 Nov, 03:43:20: no good reading")
        expect(text_of(page, "tripReading")).to_contain_text("0.000 V · 1.500 A")
        expect(text_of(page, "output")).to_have_text("Off")
        for address, view in ((url, "#channel"), (f"{url}#/", ".card")):
            page.evaluate("(address) => { location.hash = new URL(address).hash }", address)
            expect(page.locator(view)).to_be_visible()
            text = page.locator(view).inner_text().lower()
            assert [word for word in ("discharging", "offline", "15 min") if word in text] == []
        publisher.send("rig/a/info", info(**trip, **problem, output="unknown").to_json(), retain=True)
        expect(page.locator(".card")).to_contain_text("Output not confirmed off")
        publisher.send("rig/health", '{"backlog": 0, "journal_ok": true}')
        expect(page.locator(".card .warning")).to_have_css("color", AMBER)
        page.locator("#attention").click()
        expect(text_of(page, "unconfirmed")).to_have_text("Not confirmed off")
        expect(text_of(page, "unconfirmed")).to_have_css("color", AMBER)
        assert (page.locator("main img").count(), page.complaints) == (0, [])


@pytest.mark.slow
def test_a_three_day_test_shows_whole_after_daemon_broker_and_dashboard_have_restarted(tmp_path, mosquitto, page):
    end_unix_s = time.time() - 8 * 3600
    times_unix_s = np.delete(np.arange(end_unix_s - 3 * DAY_S, end_unix_s, 2.0), slice(50_000, 50_100))
    columns = cycling(times_unix_s)
    columns["current_a"][77_777] = 9
    add_to_journal(tmp_path / "state", columns, events=[event_at(0, "test_ended", MARKUP)], test="three days")
    config = tmp_path / "rig.toml"
    config.write_text(
        f'rig = "rig"\nmqtt.port = {mosquitto.port}\n[channels.a]\ncell = "lg-hg2"\ndevice.profile = "simulator"\n'
    )
    for _ in range(2):  # from the journal, and then from the cache
        mosquitto.kill()
        mosquitto.start()
        with started("bms-daemon", "run", config), dashboard(mosquitto) as (url, _):
            page.goto(url)
            expect(page.get_by_role("button", name="Whole test")).to_have_attribute("aria-pressed", "true")
            expect(page.locator(DRAWN_CURRENT)).to_have_count(2)
            plot = page.locator('[data-key="current"] .plot')
            assert plot.evaluate("(plot) => plot.chart.xAxis.range") == pytest.approx(times_unix_s[[0, -1]], abs=0.01)
            assert np.nanmax(plotted(page, "current", "Current")) == 9
            assert {"0", "8"} <= set(plot.locator(".y-tick").all_text_contents())  # the axis makes room for the spike
            assert {text[:5] for text in plot.locator(".x-tick").all_text_contents()} == {"00:00", "12:00"}
            expect(page.locator("#channel-events")).to_contain_text(MARKUP)


@pytest.mark.slow
def test_filter_search_and_span_outlast_a_reload_and_the_tripped_badge_leads_to_the_trips(mosquitto, publisher, page):
    for name in ("a1", "a2", "b1"):
        publisher.running[f"rig/{name}"] = {}
        publisher.send(f"rig/{name}/info", info(trip=None if name == "a2" else "too hot").to_json(), retain=True)
    with dashboard(mosquitto) as (url, _):
        page.goto(url + "#/rig/a2")
        page.get_by_role("button", name="10 min").click()
        page.reload()
        expect(page.get_by_role("button", name="10 min")).to_have_attribute("aria-pressed", "true")
        expect(page.get_by_role("link", name="Tests")).to_be_hidden()

        page.get_by_role("link", name="2 tripped").click()
        expect(page.locator(".card h3")).to_have_text(["a1", "b1"])
        page.locator("#search").press_sequentially("rig/A")
        page.reload()
        expect(page.locator("#search")).to_have_value("rig/A")
        expect(page.locator(".card h3")).to_have_text(["a1"])
        card(page, "rig/a1").click()
        page.locator("#back").click()
        expect(page.locator(".card h3")).to_have_text(["a1"])

        for rubbish in ("from=x&to=1e999", "from=9&to=3", "span=7&filter=__proto__", "from=0&to=1", "%"):
            page.goto(f"{url}#/rig/a2?{rubbish}")
            page.reload()
            expect(page.locator("#channel")).to_have_attribute("data-status", "live")
        assert page.complaints == []


@pytest.mark.slow
def test_commands_read_as_words_and_a_life_test_shows_its_retention_from_the_broker_alone(mosquitto, publisher, page):
    commands = {
        '{"id":"x","command":"set_current","current_a":1.5}': "Set current: 1.5 A",
        '{"id":7,"command":"start_procedure","test":"t","steps":["Rest","Charge"],"repeat":1}': (
            "Start procedure: test t, steps Rest; Charge"
        ),
        '{"id":8,"command":"queue_procedure","steps":["Rest for 1 ho': "Queue procedure: steps:Rest for 1 ho…",
        '{"command":"stop"}': "Stop",
    }
    events = [check_at(number, 3.1 - 0.1 * number) for number in range(1, 4)]
    events += [event_at(10 + number, "command", text) for number, text in enumerate(commands)]
    history = past_of([record_at(0, test="life")], events).to_history()
    publisher.send("rig/a/history", history.to_json(), retain=True)
    publisher.send("rig/a/info", info(retention={"check": 2.8 / 3}).to_json(), retain=True)
    with dashboard(mosquitto) as (url, _):
        page.goto(url)
        expect(text_of(page, "retention")).to_have_text("93.3 %")
        assert plotted(page, "retention", "check") == pytest.approx([100, 96.7, 93.3])
        expect(page.locator('#channel-events [data-kind="command"] span')).to_have_text([*commands.values()][::-1])
        page.goto(url + "#/")
        expect(card(page, "rig/a")).to_contain_text("Retention 93.3 %")
