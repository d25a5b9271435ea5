"""One channel made of several instruments."""

import asyncio
import dataclasses
import logging

from bms_drivers.device import Device, Reading, has_thermometer
from bms_drivers.errors import DeviceError

TEMPERATURE_GRACE_S = 0.05
STREAM_RETRY_S = 0.1

log = logging.getLogger(__name__)


def combine(
    device: Device, *, current: Device | None = None, temperature: Device | None = None, control: Device | None = None
) -> Device:
    """`device` sets the pace, and gives whatever the others do not."""
    if current is None and temperature is None and control is None:
        return device
    return _CombinedDevice(device, current, temperature, control)


class _Side:
    """A device that is read in a task of its own, beside the main one. Only its latest outcome is kept."""

    def __init__(self, device: Device, role: str) -> None:
        self.device = device
        self.latest: Reading | DeviceError | None = None
        self.is_new = asyncio.Event()
        self._role = role
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        if self._task and self._task.done():
            task, self._task = self._task, None
            task.result()  # a bug in a driver must not pass unseen
        if self._task is None:
            self.is_new.clear()
            self._task = asyncio.create_task(self._read(), name=f"read {self._role}")

    async def next(self) -> Reading | DeviceError | None:
        await self.is_new.wait()
        self.is_new.clear()
        return self.latest

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.gather(self._task, return_exceptions=True)
            self._task = None
        await self.device.close()

    async def _read(self) -> None:
        await self._read_once()
        while self.device.streams:
            if isinstance(self.latest, DeviceError):
                await asyncio.sleep(STREAM_RETRY_S)
            await self._read_once()

    async def _read_once(self) -> None:
        try:
            self.latest = await self.device.read()
        except DeviceError as error:
            if not isinstance(self.latest, DeviceError):
                log.warning("%s: %s", self._role, error)
            self.latest = error
        except Exception:
            self.latest = None
            raise
        finally:
            self.is_new.set()


class _CombinedDevice:
    def __init__(
        self, device: Device, current: Device | None, temperature: Device | None, control: Device | None
    ) -> None:
        self.streams = device.streams
        self.output = (control or device).output
        self.has_thermometer = has_thermometer(temperature or device)
        self.resume = None if current else getattr(device, "resume", None)  # an old row has no current of now
        self._device = device
        self._current = current and _Side(current, "current_device")
        self._temperature = temperature and _Side(temperature, "temperature_device")
        # Its readings are not used, but they keep the instrument's watchdog fed.
        keep_alive = control and _Side(control, "control_device")
        self._sides = [side for side in (self._current, self._temperature, keep_alive) if side]

    async def read(self) -> Reading:
        if self.streams:  # its sample sets the moment for the others
            reading = await self._device.read()
            self._start_sides()
        else:
            self._start_sides()
            reading = await self._device.read()
        if self._current:
            reading = dataclasses.replace(reading, current_a=await self._current_a(self._current))
        if self._temperature:
            probes = await self._probes(self._temperature)
            reading = dataclasses.replace(reading, temperature_c=probes.temperature_c, coldest_c=probes.coldest_c)
        if reading.reported_soc is None:
            for side in self._sides:  # a shunt's, or that of a BMS which serves as a thermometer or a switch
                if isinstance(side.latest, Reading) and side.latest.reported_soc is not None:
                    return dataclasses.replace(reading, reported_soc=side.latest.reported_soc)
        return reading

    async def close(self) -> None:
        for side in self._sides:
            await side.close()
        await self._device.close()

    def _start_sides(self) -> None:
        for side in self._sides:
            side.start()

    async def _current_a(self, side: _Side) -> float | None:
        # Of two streams, the main one may be the faster: waiting for each current would let it pile up.
        hold = self.streams and side.device.streams and side.latest is not None
        outcome = side.latest if hold else await side.next()
        if isinstance(outcome, DeviceError):
            raise DeviceError(f"current_device: {outcome}")
        return outcome.current_a if outcome else None

    async def _probes(self, side: _Side) -> Reading:
        """A slow or silent thermometer delays no sample, and costs only the temperature."""
        if side.latest is None:
            await side.next()
        elif isinstance(side.latest, Reading) and not side.device.streams:
            try:
                await asyncio.wait_for(side.next(), TEMPERATURE_GRACE_S)
            except TimeoutError:
                log.debug("temperature_device is slow, so its previous reading stands")
        return side.latest if isinstance(side.latest, Reading) else Reading()
