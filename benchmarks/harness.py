"""What the benchmarks of the live service share: mosquitto, Modbus TCP devices, and a process's costs."""

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import tomli_w

from bms_daemon import load_cell
from bms_drivers import Reading
from bms_simulators.emulators import serve_emulator
from bms_simulators.plant import Plant, Setup
from support import started
from support.mosquitto import Mosquitto

PROGRAMS = {"daemon": ("bms-daemon", "run"), "bare": ("python", "-m", "benchmarks.bare_loop")}
RECORDED_SAMPLES = 7000


@cache
def _recording(cells: int, period_s: float, samples: int) -> list[Reading]:
    """Simulated beforehand, so that the devices take little of the machine."""
    now_s = 0.0
    setup = Setup.model_validate({"plant": {"cells": cells, "soc_spread": 0.02}})
    plant, readings = Plant(load_cell("lg-hg2"), setup, lambda: now_s), []
    for _ in range(samples):
        now_s += period_s
        readings.append(plant.measure())
    return readings


class Playback:
    """Terminals that give the next sample at each poll, and note when."""

    output_on = True

    def __init__(self, cells: int, period_s: float, samples: int = RECORDED_SAMPLES) -> None:
        self.cells = cells
        self.polled_s: list[float] = []
        self._readings = _recording(cells, period_s, samples)

    def measure(self) -> Reading:
        self.polled_s.append(time.monotonic())
        return self._readings[min(len(self.polled_s), len(self._readings)) - 1]


@dataclass
class Harness:
    folder: Path
    broker_port: int

    @contextlib.asynccontextmanager
    async def rig(
        self, name: str, channels: int, cells: int, period_s: float, samples: int = RECORDED_SAMPLES
    ) -> AsyncIterator[tuple[Path, list[Playback]]]:
        """Devices on loopback, and the config that polls them."""
        devices, tables = [Playback(cells, period_s, samples) for _ in range(channels)], {}
        async with contextlib.AsyncExitStack() as servers:
            for number, device in enumerate(devices):
                served = await servers.enter_async_context(serve_emulator("sim-modbus", device, tcp_port=0))
                link = {"profile": "sim-modbus", "port": served.port}
                tables[f"c{number}"] = {"cell": "lg-hg2", "cells": cells, "period_s": period_s, "device": link}
            config = Path(tempfile.mkdtemp(dir=self.folder), "rig.toml")
            config.write_text(tomli_w.dumps({"rig": name, "mqtt": {"port": self.broker_port}, "channels": tables}))
            yield config, devices

    @contextlib.contextmanager
    def subscribed(self) -> Iterator[Path]:
        """A file with a line for each message: its topic, a space and its payload. It is whole after the block."""
        path = Path(tempfile.mkdtemp(dir=self.folder), "received")
        options = "-p", self.broker_port, "-q", 1, "-t", "bms/#", "-v"
        with path.open("w") as file, started("mosquitto_sub", *options, stdout=file, stderr=subprocess.DEVNULL):
            yield path


@contextlib.contextmanager
def harness() -> Iterator[Harness]:
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder, "broker")) as broker:
        yield Harness(Path(folder), broker.port)


def running(program: str, config: Path) -> contextlib.AbstractContextManager[subprocess.Popen]:
    return started(*PROGRAMS[program], config, stderr=subprocess.DEVNULL)


def lines_of(path: Path) -> Iterator[str]:
    with path.open() as file:
        yield from file


def cpu_s_and_rss_mb(pid: int) -> tuple[float, float]:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def verdict(text: str, is_met: bool) -> bool:
    print(f"{text}: {'met' if is_met else 'MISSED'}", flush=True)
    return is_met
