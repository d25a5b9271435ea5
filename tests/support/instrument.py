"""A supply with a front panel, on a cell that is a voltage behind a resistance."""

import asyncio
import random
from dataclasses import replace

import bms_drivers
from bms_drivers import ControlRange, DeviceError, Reading

OHM = 0.03
VOLT_PER_AS = 1.2 / 10_000


class Instrument:
    streams = False

    def __init__(self, rest_v=3.8, temperature_c=25.0, tells_state=True, noise_a=0.0, noise_v=0.0):
        self.on = False
        self.set_a = self.stray_a = 0.0
        self.rest_v, self.temperature_c, self.tells_state = rest_v, temperature_c, tells_state
        self.is_linked = self.is_readable = True
        self.latency_s = 0.0
        self.shown = {}  # fields that a reading has in place of the true ones
        self.spikes = []  # likewise, for one reading each
        self.switched_on_s = []
        self.on_for_s = self.charge_as = 0.0
        self.lowest_v = self.highest_v = rest_v
        self.range = ControlRange(100, 100)
        self.output = self
        self._noise_a, self._noise_v, self._random = noise_a, noise_v, random.Random(1)
        self._time_s = None

    @property
    def current_a(self):
        return self.set_a + self.stray_a if self.on else 0.0

    @property
    def voltage_v(self):
        return self.rest_v - OHM * self.current_a

    def press(self, on):
        self._advance()
        self.on = on

    def _advance(self):
        now_s = asyncio.get_running_loop().time()
        passed_s, self._time_s = 0.0 if self._time_s is None else now_s - self._time_s, now_s
        self.on_for_s += passed_s * self.on
        self.charge_as += self.current_a * passed_s
        self.rest_v -= VOLT_PER_AS * self.current_a * passed_s
        self.lowest_v, self.highest_v = min(self.lowest_v, self.voltage_v), max(self.highest_v, self.voltage_v)

    async def _request(self):
        if self.latency_s:
            await asyncio.sleep(self.latency_s)
        if not self.is_linked:
            raise DeviceError("no reply")
        self._advance()

    async def read(self):
        if not (self.is_linked and self.is_readable):
            raise DeviceError("no reply")
        self._advance()
        current_a = self.current_a + self._random.gauss(0, self._noise_a)
        reading = Reading(current_a, self.voltage_v + self._random.gauss(0, self._noise_v), self.temperature_c)
        return replace(reading, **self.shown | (self.spikes.pop(0) if self.spikes else {}))

    async def arm(self, window):
        await self._request()
        return self.range

    async def set_current(self, current_a):
        await self._request()
        if not self.on:
            self.switched_on_s.append(self._time_s)
        self.set_a, self.on = current_a, True

    async def adjust_current(self, current_a):
        if await self.is_on() is False:
            raise bms_drivers.OutputOffError("it is off")
        self.set_a = current_a

    async def is_on(self):
        await self._request()
        return self.on if self.tells_state else None

    async def switch_off(self):
        await self._request()
        self.on = False

    async def close(self):
        pass
