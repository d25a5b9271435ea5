"""Journals that the real service wrote of a simulated cell, in virtual time, and the ways to read them."""

import asyncio

from typer.testing import CliRunner

from bms_daemon import open_journal
from bms_daemon.cli.main import app
from bms_daemon.logs import ReadOptions
from bms_simulators.bench.virtual_time import use_virtual_time
from support.rig import running

CONFIG = 'rig = "rig"\nchannels.a = { cell = "lg-hg2", device.profile = "simulator" }'


def simulated(folder, *, period_s=1, faults=(), clock=None, limits=None, **plant):
    """A running rig. The cell holds a tenth of its rating unless told otherwise, so that its tests are short."""
    folder.mkdir(exist_ok=True)
    (folder / "rig.toml").write_text(CONFIG)
    device = {"profile": "simulator", "plant": {"capacity_factor": 0.1} | plant, "faults": list(faults)}
    return running(folder, control=True, device=device, period_s=period_s, clock=clock, limits=limits or {})


async def until(condition, most_s=30_000, poll_s=1):
    async with asyncio.timeout(most_s):
        while not condition():
            await asyncio.sleep(poll_s)


async def until_done(rig, tests=1):
    await until(lambda: len(rig.messages("procedure_done")) == tests, poll_s=30)
    await asyncio.sleep(10)


def in_virtual_time(work):
    """For a fixture that several tests share."""

    async def run():
        use_virtual_time(asyncio.get_running_loop())
        return await work

    return asyncio.run(run())


def journal_log(folder, labels=True):
    return open_journal(folder / "state").select_one(None, "a", None, None).log(ReadOptions(), labels)


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
