"""A load and a supply on one cell, as one instrument that works both ways. They are never on together."""

import asyncio
import dataclasses
import logging
from collections.abc import Awaitable
from typing import TypeVar

from bms_drivers.device import ControlRange, Device, Output, Reading, SafeWindow, WatchedOutput, has_thermometer
from bms_drivers.errors import DeviceError, OutputOffError

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class LoadAndSupply:
    """`device` gives the voltage and has the load's output. With `adds_current`, it sees only the load's current."""

    def __init__(self, device: Device, supply: Device, adds_current: bool) -> None:
        self.streams = device.streams
        self.output = _Changeover(device.output, supply.output) if device.output and supply.output else None
        self.has_thermometer = False if has_thermometer(device) is has_thermometer(supply) is False else None
        self._device = device
        self._supply = supply
        self._adds_current = adds_current

    async def read(self) -> Reading:
        if self.streams:  # its sample sets the moment
            reading, supplied = await self._device.read(), await self._read_supply()
        else:
            reading, supplied = await _both(self._device.read(), self._read_supply())
        if self._adds_current:
            is_known = reading.current_a is not None and supplied.current_a is not None
            current_a = (reading.current_a or 0.0) + (supplied.current_a or 0.0) if is_known else None
            reading = dataclasses.replace(reading, current_a=current_a)
        if reading.temperature_c is None:
            reading = dataclasses.replace(reading, temperature_c=supplied.temperature_c, coldest_c=supplied.coldest_c)
        return reading

    async def close(self) -> None:
        await self._supply.close()
        await self._device.close()

    async def _read_supply(self) -> Reading:
        try:
            return await self._supply.read()
        except DeviceError as error:
            raise DeviceError(f"charge_device: {error}") from None


class _Changeover:
    def __init__(self, load: Output, supply: Output) -> None:
        self._load, self._supply = load, supply
        # Found once, as a check against a protocol costs more than a request.
        self._watched = {id(each): each for each in (load, supply) if isinstance(each, WatchedOutput)}
        self._active: Output | None = None  # the one that was last switched on
        self._turn = asyncio.Lock()
        self._offs = 0
        self._is_between = False  # a changeover failed half-way, so an "off" may be our own

    async def arm(self, window: SafeWindow) -> ControlRange:
        async with self._turn:
            load, supply = await _both(self._load.arm(window), self._supply.arm(window))
        return ControlRange(load.max_discharge_a, supply.max_charge_a)

    async def set_current(self, current_a: float) -> None:
        offs = self._offs
        async with self._turn:
            await self._change_to(self._side_for(current_a), current_a, offs)

    async def adjust_current(self, current_a: float) -> None:
        offs = self._offs
        async with self._turn:
            wanted, active = self._side_for(current_a), self._active
            if active is wanted and (watched := self._watched.get(id(active))) and not self._is_between:
                await watched.adjust_current(current_a)
            elif self._is_between:
                await self._change_to(wanted, current_a, offs)
            elif active is None or await self._state_of(active) is False:
                raise OutputOffError("the output is off.")
            elif active is wanted:
                await active.set_current(current_a)
            else:
                await self._change_to(wanted, current_a, offs)

    async def is_on(self) -> bool | None:
        async with self._turn:
            if self._is_between:
                return None
            active = self._active
            load, supply = await _both(self._state_of(self._load), self._state_of(self._supply))
            own, other = (supply, load) if active is self._supply else (load, supply)
            if active is None:
                return load or supply or (None if None in (load, supply) else False)
            if other:
                log.warning("the load and the supply were both found on, so both are switched off")
                await self.switch_off()
                return False
            return own

    async def switch_off(self) -> None:
        self._offs += 1
        await _both(self._load.switch_off(), self._supply.switch_off())
        self._active, self._is_between = None, False

    def _side_for(self, current_a: float) -> Output:
        """A rest stays with the instrument that is on."""
        return self._load if current_a > 0 else self._supply if current_a < 0 else self._active or self._load

    async def _change_to(self, wanted: Output, current_a: float, offs: int) -> None:
        self._is_between = True
        await (self._supply if wanted is self._load else self._load).switch_off()
        if offs != self._offs:
            raise DeviceError("the output was switched off meanwhile, and stays off.")
        await wanted.set_current(current_a)
        self._active, self._is_between = wanted, False

    async def _state_of(self, output: Output) -> bool | None:
        return await watched.is_on() if (watched := self._watched.get(id(output))) else None


async def _both(of_load: Awaitable[Result], of_supply: Awaitable[Result]) -> tuple[Result, Result]:
    """Side by side, as either may be slow. If one fails, the other still runs to its end."""
    first, second = await asyncio.gather(of_load, of_supply, return_exceptions=True)
    if isinstance(first, BaseException):
        raise first
    if isinstance(second, BaseException):
        raise second
    return first, second
