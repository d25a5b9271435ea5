"""`profile = "simulator"`: a plant as a device, with no link in between."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from pydantic import Field

from bms_drivers import ControlRange, DeviceError, InputError, OutputOffError, Reading, SafeWindow
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.toml_file import validate
from bms_simulators.plant import Plant, Setup
from bms_simulators.plant.sensors import SensorFaults
from bms_simulators.plant.settings import PlantSettings, as_cell
from bms_simulators.plant.simulation import MAX_CURRENT_A

TIMEOUT_S = 1.0


class SimulatorSettings(Setup):
    timeout_s: float = Field(default=TIMEOUT_S, gt=0, le=60)


class SimulatedDevice:
    """Its own `Output`: a plain source and load for any current, with no guard to hide a breach from the daemon."""

    streams = False

    def __init__(self, plant: Plant, timeout_s: float = TIMEOUT_S, role: str = "device") -> None:
        self._link = plant.faults.links[role]
        self._sensor_faults = SensorFaults()
        self._plant = plant
        self._timeout_s = timeout_s

    @property
    def output(self) -> Self:
        return self

    async def read(self) -> Reading:
        await self._send_request()
        reading = self._plant.measure(self._sensor_faults)
        await self._await_reply()
        return reading

    async def arm(self, window: SafeWindow) -> ControlRange:
        await self._send_request()
        await self._await_reply()
        return ControlRange(max_discharge_a=MAX_CURRENT_A, max_charge_a=MAX_CURRENT_A)

    async def set_current(self, current_a: float) -> None:
        await self._send_request()
        self._plant.set_current(current_a)
        self._plant.set_output(True)
        await self._await_reply()

    async def adjust_current(self, current_a: float) -> None:
        await self._send_request()
        if is_on := self._plant.output_on:
            self._plant.set_current(current_a)
        await self._await_reply()
        if not is_on:
            raise OutputOffError("the simulator's output is off")

    async def is_on(self) -> bool:
        await self._send_request()
        is_on = self._plant.output_on
        await self._await_reply()
        return is_on

    async def switch_off(self) -> None:
        await self._send_request()
        self._plant.set_output(False)
        await self._await_reply()

    async def close(self) -> None:
        pass

    async def _send_request(self) -> None:
        self._plant.advance()
        if self._link.disconnected:
            raise DeviceError("the simulated link is disconnected")
        if self._link.silent:
            await self._time_out()

    async def _await_reply(self) -> None:
        """As on a real link, a request whose reply is late or damaged has still been obeyed."""
        if self._link.delay_s >= self._timeout_s:
            await self._time_out()
        if self._link.delay_s:
            await asyncio.sleep(self._link.delay_s)
        if self._link.corrupt_share and self._plant.link_chance.random() < self._link.corrupt_share:
            raise DeviceError("the simulator's answer was corrupted")

    async def _time_out(self) -> None:
        await asyncio.sleep(self._timeout_s)
        raise DeviceError(f"no answer from the simulator in {self._timeout_s:g} s")


def read_settings(settings: DeviceSettings, config_path: Path, key: Sequence[str]) -> SimulatorSettings:
    table = settings.model_dump(exclude_none=True, exclude={"profile", "calibration"})
    return validate(SimulatorSettings, table, config_path, key).anchored(config_path.parent)


def open_simulator(settings: DeviceSettings, _profile: object, context: DeviceContext) -> SimulatedDevice:
    """A virtual cell or string under a load, with no port."""
    setup = read_settings(settings, context.config_path, context.key)
    start_s: float | None = None

    def now_s() -> float:
        nonlocal start_s
        start_s = context.monotonic_s() if start_s is None else start_s
        return context.monotonic_s() - start_s

    try:
        channel = Setup(plant=PlantSettings(cells=context.cells))
        plant = Plant(as_cell(setup.plant.cell or context.cell), setup.over(channel), now_s, ".".join(context.key))
    except InputError as error:
        raise InputError(f"{context.config_path}: {'.'.join(context.key)}: {error}") from None
    return SimulatedDevice(plant, setup.timeout_s)


DRIVER = open_simulator
