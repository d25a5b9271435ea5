"""256 channels of one emulated cycler at 1 Hz, with the journal and a broker. Arguments set the seconds and makes."""

import asyncio
import sys
import tempfile
import time
from pathlib import Path

import tomli_w

from benchmarks.harness import Harness, Playback, cpu_s_and_rss_mb, harness, running, verdict
from bms_drivers import Reading
from bms_simulators.emulators import EmulatedDevice, serve_bus
from support.cyclers import MAKES, keys_of
from support.service import eventually, query_journal

CHANNELS, PERIOD_S = 256, 1.0
SETTLE_S = 10
MAX_CORES, MAX_MB = 0.25, 300
MIN_RECORD_SHARE = 0.95  # Neware's rows come four at a time, and the last may fall outside


class Cell(Playback):
    """With a probe. It follows the clock, however many requests a poll takes."""

    def __init__(self) -> None:
        super().__init__(1, PERIOD_S)
        self._started_s = time.monotonic()

    def measure(self) -> Reading:
        time_s = time.monotonic() - self._started_s
        recorded = self._readings[min(int(time_s / PERIOD_S), len(self._readings) - 1)]
        return Reading(recorded.current_a, recorded.voltage_v, recorded.temperature_c, time_s)


def count_records(folder: Path, from_unix_s: float, to_unix_s: float) -> int:
    statement = "SELECT count(*) FROM records WHERE time_unix_s BETWEEN ? AND ?"
    return query_journal(folder, statement, from_unix_s, to_unix_s)[0][0]


async def measure(bench: Harness, make: str, duration_s: float) -> bool:
    devices = [EmulatedDevice(make, Cell(), keys_of(make, number + 1)) for number in range(CHANNELS)]
    folder = Path(tempfile.mkdtemp(dir=bench.folder))
    async with serve_bus(devices, tcp_port=0) as served:
        device = {"profile": make, "port": served.port} | keys_of(make, f"1..{CHANNELS}")
        channels = {"c": {"cell": "lg-hg2", "period_s": PERIOD_S, "control": True, "device": device}}
        config = {"rig": make, "mqtt": {"port": bench.broker_port}, "channels": channels}
        (folder / "rig.toml").write_text(tomli_w.dumps(config))
        with running("daemon", folder / "rig.toml") as process:
            await eventually((folder / "state/control.sock").exists)
            await eventually(lambda: count_records(folder, 0, time.time()))
            await asyncio.sleep(SETTLE_S)
            start_s, (start_cpu_s, _), rss_mb = time.time(), cpu_s_and_rss_mb(process.pid), []
            for _ in range(10):
                await asyncio.sleep(duration_s / 10)
                cpu_s, now_mb = cpu_s_and_rss_mb(process.pid)
                rss_mb.append(now_mb)
            end_s = time.time()
    cores, per_s = (cpu_s - start_cpu_s) / (end_s - start_s), count_records(folder, start_s, end_s) / (end_s - start_s)
    return verdict(
        f"{make}: {per_s:.1f} records/s, {cores:.3f} cores, {rss_mb[0]:.0f} to {max(rss_mb):.0f} MB "
        f"(target {CHANNELS}/s, {MAX_CORES} cores, {MAX_MB} MB)",
        per_s > MIN_RECORD_SHARE * CHANNELS / PERIOD_S and cores < MAX_CORES and max(rss_mb) < MAX_MB,
    )


async def main(duration_s: float, makes: list[str]) -> bool:
    with harness() as bench:
        return all([await measure(bench, make, duration_s) for make in makes])


if __name__ == "__main__":
    sys.exit(not asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 120, sys.argv[2:] or MAKES)))
