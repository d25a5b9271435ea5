"""Zooming, and past tests, in Chromium with a mouse and with fingers."""

import re
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from support import free_port, started, wait_until
from support.dashboard import dashboard, drag, place_of, plotted, write_config
from support.histories import DAY_S, add_test, cycling, with_pulse

pytestmark = pytest.mark.slow

MARKUP = "<img src=x> & #1?"
PULSE_ROW = 1800
PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}


def add_pulse_test(folder, duration_s):
    """It ended three hours ago, and has a gap in its middle. Gives the times of its samples."""
    end_unix_s = time.time() - 3 * 3600
    times_unix_s = np.arange(end_unix_s - duration_s, end_unix_s)
    columns = cycling(np.delete(times_unix_s, slice(duration_s // 2, duration_s // 2 + 100)))
    add_test(folder / "state", MARKUP, with_pulse(columns, PULSE_ROW), cell_id="B-17")
    return columns["time_unix_s"]


def shown(page):
    """The times that all the charts show."""
    script = "(plots) => plots.map((plot) => plot.chart.xAxis).filter((axis) => axis.isTime).map((axis) => axis.range)"
    (times,) = {tuple(each) for each in page.locator(".plot").evaluate_all(script)}
    return times


def see(page, from_unix_s, to_unix_s, within_s):
    wanted = pytest.approx((from_unix_s, to_unix_s), abs=within_s, rel=0)
    wait_until(lambda: page.locator(".plot").count() and shown(page) == wanted, what="the charts to show those times")


def test_a_pulse_in_three_days_is_reached_by_zooming_and_its_lowest_sample_read(tmp_path, mosquitto, page):
    times = add_pulse_test(tmp_path, 3 * DAY_S)
    config, lowest_unix_s = write_config(tmp_path, mosquitto.port, "a"), times[PULSE_ROW + 14]
    with started("bms-daemon", "run", config), dashboard(mosquitto, config=config) as (url, _):
        page.goto(url)
        expect(page.get_by_role("button", name="Whole test")).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#detail")).to_contain_text("lowest and highest of each pixel")
        lines = page.locator('[data-key="current"] path.line')
        assert lines.evaluate_all("(lines) => lines.filter((line) => line.getBBox().width > 0).length") == 2
        views = [shown(page)]
        for before_s, after_s in ((1500, 9000), (300, 300), (20, 10)):
            assert np.nanmin(plotted(page, "voltage", "Measured")) == 2.8765
            drag(page, "voltage", lowest_unix_s - before_s, lowest_unix_s + after_s)
            see(page, lowest_unix_s - before_s, lowest_unix_s + after_s, np.ptp(views[-1]) / 300)
            expect(page.locator("#detail")).to_contain_text("sample")
            views.append(shown(page))
        for _ in range(2):
            inside = (times >= views[-1][0]) & (times <= views[-1][1])
            expect(page.locator("#detail")).to_have_text(f"Every sample is shown: {inside.sum()}.")
            assert plotted(page, "current", "Current").count(9) == 15
            page.mouse.move(*place_of(page, "voltage", lowest_unix_s, 2.8765))
            expect(page.locator('[data-key="voltage"] .tip')).to_contain_text("Measured: 2.8765 V")
            expect(page.locator('[data-key="current"] .tip')).to_contain_text("9.0000 A")
            expect(page.locator('[data-key="voltage"] .extremes')).to_contain_text("min 2.8765")
            page.reload()
            see(page, *views[-1], 0)

        page.go_back()
        see(page, *views[-2], 0)
        from_unix_s, to_unix_s = views[-2]
        page.keyboard.down("Shift")
        drag(page, "soc", from_unix_s + 100, from_unix_s + 300)
        page.keyboard.up("Shift")
        see(page, from_unix_s - 200, to_unix_s - 200, 3)
        page.get_by_role("button", name="Later").click()
        see(page, from_unix_s + 100, to_unix_s + 100, 30)
        page.mouse.move(*place_of(page, "soc", shown(page)[0] + 1))
        page.keyboard.down("Control")
        page.mouse.wheel(0, -300)
        page.keyboard.up("Control")
        see(page, from_unix_s + 100, from_unix_s + 100 + 600 / np.e, 30)
        page.locator('[data-key="soc"] .plot').dblclick()
        see(page, *views[0], 60)
        assert ("from=" in page.url, page.complaints) == (False, [])

    with started("bms-daemon", "run", config), dashboard(mosquitto) as (url, _):  # the broker alone has the extremes
        page.goto(f"{url}#/rig/a?from={lowest_unix_s - 600}&to={lowest_unix_s + 600}")
        expect(page.locator('[data-key="voltage"] .extremes')).to_contain_text("min 2.8765")


def touch(page, *strokes):
    """Each stroke is a finger's first and last place."""
    session = page.context.new_cdp_session(page)
    for kind, share in [("touchStart", 0), *(("touchMove", step / 8) for step in range(1, 9))]:
        places = [np.add(start, share * np.subtract(end, start)).tolist() for start, end in strokes]
        points = [{"x": x, "y": y, "id": finger} for finger, (x, y) in enumerate(places)]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    page.wait_for_timeout(150)  # or it would be a fling
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def test_on_a_phone_with_no_daemon_or_broker_a_past_test_is_found_zoomed_and_fetched(tmp_path, new_page):
    add_test(tmp_path / "state", "another", cycling(np.arange(1e9, 1e9 + 9)))
    times, page = add_pulse_test(tmp_path, 5 * 3600), new_page(**PHONE)
    lowest_unix_s = times[PULSE_ROW + 14]
    with dashboard(None, config=write_config(tmp_path, free_port())) as (url, _):
        page.goto(url)
        page.get_by_role("link", name="Tests").tap()
        expect(page.locator("#test-list .name")).to_have_text([MARKUP, "another"])
        page.locator("#test-search").fill("b-17")
        page.reload()
        expect(page.locator("#test-list .name")).to_have_text([MARKUP])
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        page.locator("#test-list .name").tap()
        see(page, times[0], times[-1], 0)
        expect(page.locator('[data-key="current"] path.line')).to_have_count(2)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

        def at(time_unix_s):
            return place_of(page, "voltage", time_unix_s)

        page.locator('[data-key="voltage"] .plot').scroll_into_view_if_needed()
        (x, y), scrolled = at(times[9000]), page.evaluate("scrollY")
        touch(page, ((x, y), (x + 5, y - 100)))
        wait_until(lambda: page.evaluate("scrollY") > scrolled + 50, what="the page to scroll")
        assert "from=" not in page.url

        page.touchscreen.tap(*np.add(place_of(page, "voltage", lowest_unix_s, 2.8765), (6, 3)).tolist())
        page.wait_for_timeout(1100)  # two polls
        expect(page.locator('[data-key="voltage"] .tip')).to_contain_text("2.8765 V")
        touch(page, (at(times[600]), at(times[3600])))
        see(page, times[600], times[3600], 100)
        expect(page.locator('[data-key="voltage"] .tip')).to_be_visible()
        touch(page, (at(times[1600]), at(times[1100])), (at(times[2600]), at(times[3100])))
        see(page, times[1350], times[2850], 150)
        page.get_by_role("button", name="Reset zoom").tap()
        see(page, times[0], times[-1], 0)

        with page.expect_download() as download:
            page.get_by_role("link", name="CSV").tap()
        assert len(download.value.path().read_text().splitlines()) == len(times) + 1
        with page.context.expect_page() as opened:
            page.get_by_role("link", name="Report").tap()
        opened.value.wait_for_selector("body[data-drawn]", timeout=120_000)
        expect(opened.value.locator("h1")).to_contain_text(MARKUP)
        expect(opened.value.locator("th").first).to_have_css("position", "sticky")
        assert (page.locator("main img").count(), page.complaints) == (0, [])

        page.goto(f"{url}#/rig/a?span=all")
        see(page, 1e9, times[-1], 0.01)
        page.goto(f"{url}#/rig/a?test=gone")
        expect(page.locator("#test .notice")).to_have_text(re.compile("no test 'gone'"))
        expect(page.locator("#charts")).to_be_hidden()
