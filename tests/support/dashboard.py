"""Payloads for the dashboard's tests, and a browser to see them in."""

import contextlib
import json
import subprocess
import time

from playwright.sync_api import sync_playwright

from bms_daemon.mqtt.payloads import ChannelInfo
from support import program, started

CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


def record(seq, **changes):
    """A record with only the fields that every publisher must send."""
    fields = {
        "schema": 1,
        "boot": "a",
        "seq": seq,
        "time_unix_s": time.time(),
        "time_s": seq * 0.1,
        "current_a": 1.5,
        "voltage_v": 3.7,
        "temperature_c": 25.0,
        "soc": 0.8,
        "soc_sigma": 0.01,
        "innovation_v": 0.001,
        "innovation_sigma_v": 0.002,
        "nis": 0.25,
    }
    return json.dumps(fields | changes).encode()


def info(**changes):
    fields = {
        "cell": "lg-hg2",
        "filter": "joint",
        "cells": 1,
        "period_s": 0.1,
        "stale_after_s": 2.0,
        "control": False,
        "simulated": False,
        "min_cell_v": 2.8,
        "max_cell_v": 4.25,
        "trip": None,
        "procedure": None,
        "activity": "idle",
    }
    return ChannelInfo(**fields | changes)


@contextlib.contextmanager
def chromium():
    path = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=CHROMIUM_FLAGS)


@contextlib.contextmanager
def dashboard(broker, port=0, config=None, **options):
    """The real command. With a config, that names the broker."""
    source = ("--config", config) if config else ("--broker", f"127.0.0.1:{broker.port}")
    with started("bms-daemon", "dashboard", *source, "--port", port, stdout=subprocess.PIPE, **options) as process:
        yield process.stdout.readline().strip(), process


def write_config(folder, broker_port, channels="ab", more=""):
    tables = "".join(f'[channels.{name}]\ncell = "lg-hg2"\ndevice.profile = "simulator"\n' for name in channels)
    (folder / "rig.toml").write_text(f'rig = "rig"\nmqtt.port = {broker_port}\n{tables}{more}')
    return folder / "rig.toml"


def plotted(page, chart, trace):
    script = "(plot, name) => plot.chart.series.find((trace) => trace.name === name).y"
    return page.locator(f'[data-key="{chart}"] .plot').evaluate(script, trace)


def place_of(page, chart, x, y=None):
    """Where on the screen a chart draws these values; with no `y`, at half its height."""
    script = """(plot, [x, y]) => {
        const { e, f } = plot.querySelector("g").getScreenCTM();
        return [e + plot.frame.x(x), f + (y === null ? plot.frame.height / 2 : plot.frame.y(y))];
    }"""
    return page.locator(f'[data-key="{chart}"] .plot').evaluate(script, [x, y])


def drag(page, chart, from_unix_s, to_unix_s):
    start, end = (place_of(page, chart, each) for each in (from_unix_s, to_unix_s))
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=2)
    page.mouse.up()
