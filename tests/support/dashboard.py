"""Payloads for the dashboard's tests, and a browser to see them in."""

import contextlib
import json
import time

from playwright.sync_api import sync_playwright

from bms_daemon.mqtt.payloads import ChannelInfo
from support import program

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
