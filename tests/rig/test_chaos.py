import asyncio
import random
from collections import Counter
from contextlib import ExitStack
from itertools import pairwise

import pytest

from support import started
from support.service import Subscriber, emulated_rig, eventually, query_journal

PERIOD_S = 0.02

# The real command, with a wall clock that the test can step.
DAEMON = """
import sys, time, pathlib
from bms_daemon.cli.main import main
offset, real_time = pathlib.Path(sys.argv.pop(1)), time.time
time.time = lambda: real_time() + float(offset.readlink().name)
main()
"""


class Chaos:
    def __init__(self, folder, rig, broker, processes, freezes_s):
        self.random = random.Random(7)
        self.lost_s = []
        self._freezes_s = freezes_s
        self._folder, self._rig, self._broker, self._processes = folder, rig, broker, processes

    async def start_daemon(self):
        self._polls_before = self._rig.plant.polls
        command = started("python", "-c", DAEMON, self._folder / "offset", "run", self._rig.config)
        self.daemon = self._processes.enter_context(command)
        await eventually(lambda: self._rig.plant.polls > self._polls_before + 10)

    async def kill_daemon(self):
        self.daemon.kill()
        self.daemon.wait()
        newest = "SELECT count(*) FROM records WHERE boot = (SELECT boot FROM records ORDER BY id DESC LIMIT 1)"
        ((journalled,),) = query_journal(self._folder, newest)
        self.lost_s.append((self._rig.plant.polls - self._polls_before - journalled) * PERIOD_S)
        await asyncio.sleep(0.1)  # for a request that was still on its way
        await self.start_daemon()

    async def kill_broker(self):
        self._broker.kill()
        await asyncio.sleep(self.random.uniform(0.1, 2))
        await asyncio.to_thread(self._broker.start)

    async def freeze_broker(self):
        self._broker.freeze()
        await asyncio.sleep(self.random.choice(self._freezes_s))
        self._broker.thaw()

    async def unplug_device(self):
        self._rig.plant.faults.link.disconnected = True
        await asyncio.sleep(self.random.uniform(0.1, 3))
        self._rig.plant.faults.link.disconnected = False
        polls = self._rig.plant.polls
        await eventually(lambda: self._rig.plant.polls > polls)

    async def step_wall_clock(self):
        (self._folder / "next").symlink_to(str(self.random.choice([-86_400, -3600, 3600, 86_400])))
        (self._folder / "next").replace(self._folder / "offset")


@pytest.mark.soak
@pytest.mark.slow
async def test_every_journalled_record_is_delivered_through_chaos(tmp_path, mosquitto, soak):
    setup = {"load": {"c_rate": 1}, "plant": {"initial_soc": 0.9}}
    channel = {"period_s": PERIOD_S, "initial_soc": 0.9, "initial_soc_sigma": 0.005}
    async with emulated_rig(tmp_path, {"port": mosquitto.port, "backfill_delay_s": 1.5}, setup, **channel) as rig:
        with Subscriber(mosquitto.port) as seen, ExitStack() as processes:
            chaos = Chaos(tmp_path, rig, mosquitto, processes, freezes_s=[0.5, 3, 13] if soak else [2.5])
            await chaos.step_wall_clock()
            await chaos.start_daemon()
            kinds = [
                chaos.kill_daemon,
                chaos.kill_broker,
                chaos.freeze_broker,
                chaos.unplug_device,
                chaos.step_wall_clock,
            ]
            faults = kinds * 12 if soak else [*kinds, chaos.kill_daemon, chaos.kill_broker]
            chaos.random.shuffle(faults)
            for fault in faults:
                await fault()
                await asyncio.sleep(chaos.random.uniform(0, 1))

            await eventually(lambda: query_journal(tmp_path, "SELECT count(*) FROM undelivered")[0][0] < 3)
            await asyncio.sleep(0.3)
            chaos.daemon.terminate()
            await eventually(lambda: chaos.daemon.poll() is not None)
            rows = query_journal(tmp_path, "SELECT boot, seq, soc, time_s FROM records ORDER BY id")
            journalled = {row[:2] for row in rows}
            await eventually(lambda: seen.texts("status")[-1] == "offline")

    delivered = Counter((record["boot"], record["seq"]) for record in seen.payloads("state", "backfill"))
    soc_step = max(abs(after[2] - before[2]) for before, after in pairwise(rows))
    print(
        f"\n{len(faults)} faults, {len(rows)} records, {len(journalled - delivered.keys())} undelivered, "
        f"{delivered.total() - len(delivered)} repeats, worst loss at a kill {max(chaos.lost_s):.2f} s, "
        f"worst SOC step {100 * soc_step:.3f} points"
    )
    assert journalled <= delivered.keys()
    assert max(chaos.lost_s) <= 0.2
    assert soc_step <= 0.005
    assert all(before[3] <= after[3] for before, after in pairwise(rows))
    assert all(after[1] == (before[1] + 1 if after[0] == before[0] else 0) for before, after in pairwise(rows))
