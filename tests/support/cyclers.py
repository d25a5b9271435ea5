"""Emulated cyclers with hand-set values, behind a socket that a test can tamper with."""

import contextlib
from pathlib import Path

from bms_drivers import NoNewSampleError
from bms_drivers.registry import open_device
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_simulators.emulators.catalogue import make_instrument
from bms_simulators.emulators.cyclers import join_channels
from bms_simulators.emulators.instrument import Setup
from support.emulators import Battery
from support.wires import Wire

MAKES = ["neware", "arbin", "maccor"]


def keys_of(make, number):
    """What a device table needs beside its port."""
    if make == "neware":
        return {"channel": f"21-1-{number}"}
    return {"channel": number} | ({"username": "lab"} if make == "arbin" else {})


class HandCycler:
    """An instrument for a `Wire`. Its clock moves only with `tick`, which also has Neware log a row."""

    def __init__(self, make, channels=1, **settings):
        self.make = make
        self.now_s = 100.0
        self.batteries = [Battery(demand_a=1.0, time_s=self.now_s) for _ in range(channels)]
        setups = [
            Setup(make, battery, keys_of(make, number) | {"refresh_s": 0} | settings, lambda: self.now_s)
            for number, battery in enumerate(self.batteries, 1)
        ]
        self.emulator = join_channels([make_instrument(setup) for setup in setups])
        self._session = self.emulator.connect(True)

    def tick(self, seconds=1.0, **values):
        self.now_s += seconds
        for battery in self.batteries:
            vars(battery).update(values, time_s=self.now_s)
        self.emulator.keep_time(None)

    def take(self, buffer):
        request = bytes(buffer)
        buffer.clear()
        return request

    def answer(self, request):
        return b"".join(self._session.feed(request))


class CyclerLab:
    """Wires and devices that are closed at the end of a test. The devices belong to one rig until `restart`."""

    def __init__(self, folder):
        self.folder = folder
        self._shared = {}
        self._wires, self._devices = [], []

    async def wire(self, instrument):
        self._wires.append(Wire(instrument))
        await self._wires[-1].plug_in()
        return self._wires[-1]

    def device(self, make, port, number=1, cells=None, period_s=0.001, **keys):
        where = (Path(self.folder, "rig.toml"), ("channels", "a", "device"))
        context = DeviceContext(*where, "lg-hg2", cells, period_s, shared=self._shared)
        settings = DeviceSettings(profile=make, port=port, **keys_of(make, number) | keys)
        self._devices.append(open_device(settings, context))
        return self._devices[-1]

    async def connect(self, make, emulated=None, **keys):
        """The cycler, its wire, and a device for its one channel."""
        wire = await self.wire(cycler := HandCycler(make, **emulated or {}))
        return cycler, wire, self.device(make, wire.port, **keys)

    async def restart(self):
        for device in self._devices:
            await device.close()
        self._shared = {}

    async def close(self):
        await self.restart()
        for wire in self._wires:
            wire.unplug()


async def all_new(device):
    """The readings until there is no new one."""
    readings = []
    with contextlib.suppress(NoNewSampleError):
        while len(readings) < 5000:
            readings.append(await device.read())
    return readings
