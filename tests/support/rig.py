"""The real service in this process, on a device whose every reading the test decides."""

import asyncio
import contextlib
import resource
import shutil
from dataclasses import replace

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import Event, Record
from bms_daemon.mqtt.payloads import ChannelInfo
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config import parse_config
from bms_daemon.rig.service import Rig
from bms_drivers import ControlRange, DeviceError, Reading
from bms_drivers.registry import open_device


class WallClock(Clock):
    """Follows virtual time through restarts, until it is stepped."""

    def __init__(self):
        self.ahead_s = 1.7e9

    def unix_s(self):
        return self.ahead_s + self.monotonic_s()


class Puppet:
    """Shows `reading`, after what is in `script`. An exception in either is raised."""

    streams = False

    def __init__(self, current_a=0.0, voltage_v=3.8, **fields):
        self.reading = Reading(current_a, voltage_v, **fields)
        self.script = []
        self.reads = 0
        self.on = True
        self.calls = []
        self.deaf_to_off = 0
        self.reads_at_off = None
        self.range = ControlRange(10, 10)
        self.output = self

    def show(self, **fields):
        self.reading = replace(self.reading, **fields)

    def show_once(self, **fields):
        self.script.append(replace(self.reading, **fields))

    async def read(self):
        self.reads += 1
        reading = self.script.pop(0) if self.script else self.reading
        if isinstance(reading, Exception):
            raise reading
        return await reading() if callable(reading) else reading

    async def arm(self, window):
        self.calls.append(window)
        return self.range

    async def set_current(self, current_a):
        self.calls.append(current_a)
        await asyncio.sleep(0.01)
        self.on = True

    async def switch_off(self):
        self.calls.append("off")
        if self.deaf_to_off:
            self.deaf_to_off -= 1
            raise DeviceError("it still reads on")
        self.on, self.reads_at_off = False, self.reads

    async def close(self):
        pass


class Watched:
    def __init__(self):
        self.rig = None
        self.records, self.events, self.infos = [], [], []

    def __call__(self, _, payload):
        {Record: self.records, Event: self.events, ChannelInfo: self.infos}[type(payload)].append(payload)

    def messages(self, kind):
        return [event.message for event in self.events if event.kind == kind]

    async def send(self, command, **fields):
        return await self.rig.command(next(iter(self.rig.config.channels)), {"command": command, **fields})

    async def obey(self, command, **fields):
        reply = await self.send(command, **fields)
        assert reply.ok, reply.error

    async def refusal(self, command, **fields):
        reply = await self.send(command, **fields)
        assert not reply.ok
        return reply.error


@contextlib.asynccontextmanager
async def running(folder, puppet=None, *, clock=None, top=None, name="a", **channel):
    """A rig with the one channel `a`, a poll after its start. It has a broker only if `top` names one."""
    channel = {"cell": "lg-hg2", "device": {"profile": "puppet"}} | channel
    data = {"rig": "rig", "journal": {"commit_period_s": 60}, "channels": {name: channel}} | (top or {})
    watched = Watched()
    watched.rig = Rig(
        parse_config(data, folder / "rig.toml"),
        clock=clock,
        use_broker="mqtt" in data,
        listener=watched,
        open_device=(lambda *_: puppet) if puppet else open_device,
    )
    async with watched.rig:
        await asyncio.sleep(0.02)
        yield watched


@contextlib.asynccontextmanager
async def killed(folder, instrument, **options):
    """Like `running`, but at the end the host dies: the files and the instrument stay as they are."""
    with contextlib.suppress(RunError):
        async with running(folder, instrument, **options) as rig:
            yield rig
            await asyncio.sleep(0.001)  # for a write that is under way
            shutil.copytree(folder / "state", folder / "left")
            instrument.is_linked = False
    instrument.is_linked = True
    shutil.rmtree(folder / "state")
    (folder / "left").rename(folder / "state")


@contextlib.contextmanager
def full_disk():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
