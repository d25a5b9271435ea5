"""A scripted instrument behind a real pty or socket, and the faults that can be put between it and a driver."""

import asyncio
import contextlib
import os
import tty
from pathlib import Path

from bms_drivers import DeviceError, SafeWindow
from bms_drivers.registry import open_device
from bms_drivers.settings import DeviceContext, DeviceSettings

TIMEOUT_S = 0.12
WINDOW = SafeWindow(min_voltage_v=2.8, max_voltage_v=4.2, watchdog_s=4.5)


class Wire:
    """`instrument.take(buffer)` cuts off one request, and `instrument.answer(request)` gives its reply."""

    def __init__(self, instrument, link=None):
        self.instrument = instrument
        self.requests = []
        self.connections = 0
        self.echo = False
        self.silent = False
        self.tamper = lambda reply: reply
        self.port = link and str(link)
        self._link = link
        self._buffer = bytearray()
        self._writers = []
        self._server = self._master = None
        self._tcp_port = 0

    async def plug_in(self):
        if self._link:
            self._master, self._slave = os.openpty()
            tty.setraw(self._slave)
            self._link.symlink_to(os.ttyname(self._slave))
            asyncio.get_running_loop().add_reader(self._master, lambda: self._receive(os.read(self._master, 4096)))
        else:
            self._server = await asyncio.start_server(self._serve, "127.0.0.1", self._tcp_port)
            self._tcp_port = self._server.sockets[0].getsockname()[1]
            self.port = f"tcp://127.0.0.1:{self._tcp_port}"

    def unplug(self):
        if self._master is not None:
            asyncio.get_running_loop().remove_reader(self._master)
            os.close(self._master)
            os.close(self._slave)
            self._link.unlink()
        if self._server:
            self._server.close()
        self._server = self._master = None
        self.hang_up()

    def hang_up(self):
        while self._writers:
            self._writers.pop().close()

    def send(self, data):
        """Like a gateway, this writes to whichever connection is the newest."""
        if self._master is not None:
            os.write(self._master, data)
        elif self._writers:
            self._writers[-1].write(data)

    def tamper_once(self, tamper, skip=0):
        """Apply `tamper` to one reply, after `skip` others."""
        queue = [lambda reply: reply] * skip + [tamper]
        self.tamper = lambda reply: queue.pop(0)(reply) if queue else reply

    async def _serve(self, reader, writer):
        self.connections += 1
        self._writers.append(writer)
        self._buffer.clear()
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(4096):
                self._receive(data)
        with contextlib.suppress(ValueError):
            self._writers.remove(writer)

    def _receive(self, data):
        if self.echo:
            self.send(data)
        self._buffer += data
        while request := self.instrument.take(self._buffer):
            self.requests.append(request)
            reply = None if self.silent else self.instrument.answer(request)
            if reply and (reply := self.tamper(reply)):
                self.send(reply)


class Lab:
    """Wires and devices that are closed at the end of a test. The devices share links, as a rig's do."""

    def __init__(self, folder):
        self.folder = folder
        self._shared = {}
        self._wires = []
        self._devices = []

    async def wire(self, instrument, kind="pty"):
        wire = Wire(instrument, self.folder / f"tty{len(self._wires)}" if kind == "pty" else None)
        self._wires.append(wire)
        await wire.plug_in()
        return wire

    def device(self, profile, port=None, cells=None, **keys):
        """`profile` is a name, or the text of a profile."""
        if "\n" in profile:
            path = self.folder / f"profile{len(self._devices)}.toml"
            path.write_text(profile)
            profile = path.name
        context = DeviceContext(
            Path(self.folder, "rig.toml"), ("channels", "a", "device"), "lg-hg2", cells, shared=self._shared
        )
        self._devices.append(open_device(DeviceSettings(profile=profile, port=port, **keys), context))
        return self._devices[-1]

    async def connect(self, profile, instrument, kind="pty", **keys):
        wire = await self.wire(instrument, kind)
        return wire, self.device(profile, wire.port, **{"timeout_s": TIMEOUT_S, "gap_s": 0, **keys})

    async def close(self):
        for device in self._devices:
            await device.close()
        for wire in self._wires:
            wire.unplug()
        await asyncio.sleep(0.002)  # the servers' handlers end


async def next_reading(device, attempts=60):
    for _ in range(attempts):
        with contextlib.suppress(DeviceError):
            return await device.read()
    raise AssertionError(f"no reading in {attempts} polls")


async def until(condition, timeout_s=20):
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.002)
