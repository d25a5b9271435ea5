"""Temperature chambers on Modbus. The profile says where the controller keeps its temperature and set point."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

from pydantic import Field, model_validator

from bms_drivers.device import PLAUSIBLE_TEMPERATURES_C, Reading
from bms_drivers.errors import DeviceError, SetPointError
from bms_drivers.modbus.device import open_client
from bms_drivers.modbus.profile import RAW_RANGES, ModbusLink, Register
from bms_drivers.polled import PolledDevice
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.toml_file import Table

READ_BACKS = 4
READ_BACK_PAUSE_S = 0.25
MOST_DECIMALS = 3
SAME_C = 0.06  # two set points this close differ only by rounding


@dataclass(frozen=True)
class ChamberState:
    temperature_c: float
    set_point_c: float
    step_c: float  # the set point's resolution

    def is_set_to(self, temperature_c: float) -> bool:
        return abs(self.set_point_c - temperature_c) <= max(SAME_C, 0.501 * self.step_c)


@runtime_checkable
class Chamber(Protocol):
    @property
    def range_c(self) -> tuple[float, float]: ...

    async def read_state(self) -> ChamberState: ...

    async def set_temperature(self, temperature_c: float) -> ChamberState:
        """Raises unless the set point reads back."""

    async def close(self) -> None: ...


class Unit(Table):
    """The register that tells in which unit the others are."""

    address: int = Field(ge=0, le=0xFFFF)
    tcp_address: int | None = Field(default=None, ge=0, le=0xFFFF)  # where Modbus TCP has a setting of its own
    celsius: int
    fahrenheit: int


class ChamberOptions(ModbusLink):
    temperature: Register
    set_point: tuple[Register, ...] = Field(min_length=1, max_length=8)  # each is written
    set_point_in_force: Register | None = None  # by default the first of those is read back
    decimals: Register | None = None  # how many decimal places the others imply
    scale: float = Field(default=1.0, ge=1e-6, le=1e3)
    unit: Unit | None = None
    min_c: float = -40.0
    max_c: float = 85.0

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min_c >= self.max_c:
            raise ValueError("min_c must be below max_c.")
        return self


class ModbusChamber(PolledDevice):
    """A Modbus temperature chamber, from a profile file."""

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        self._options = options = context.options(ChamberOptions, settings, profile)
        self._client = open_client(settings.port, options, context, anchor=options.temperature)
        super().__init__(self._client.session, output=None)
        self.range_c = options.min_c, options.max_c

    async def read(self) -> Reading:
        """As a `temperature_device`, it gives the air's temperature."""
        return Reading(temperature_c=(await self.read_state()).temperature_c)

    async def read_state(self) -> ChamberState:
        async with self._session:
            return await self._read_state(*await self._read_scale())

    async def set_temperature(self, temperature_c: float) -> ChamberState:
        if not self.range_c[0] <= temperature_c <= self.range_c[1]:
            raise SetPointError(f"{self._session.name}: {temperature_c:g} degC is outside min_c to max_c.")
        async with self._session.control_turn():
            degree_c, zero_c = await self._read_scale()
            raw = (temperature_c - zero_c) / degree_c
            if not all(RAW_RANGES[each.type][0] <= raw <= RAW_RANGES[each.type][1] for each in self._options.set_point):
                raise SetPointError(
                    f"{self._session.name}: {temperature_c:g} degC does not fit the set point's register."
                )
            for register in self._options.set_point:
                await self._client.write(register, raw if register.type == "f32" else round(raw))
        for _ in range(READ_BACKS):
            if (state := await self.read_state()).is_set_to(temperature_c):
                return state
            await asyncio.sleep(READ_BACK_PAUSE_S)
        raise DeviceError(
            f"{self._session.name}: its set point stays at {state.set_point_c:g} degC. Is it in a program, or locked?"
        )

    async def _read_scale(self) -> tuple[float, float]:
        """Degrees Celsius for one count, and at a count of 0. Read each time, as the panel can change both."""
        options, degree = self._options, self._options.scale
        if options.decimals:
            decimals = await self._client.read_value(options.decimals)
            if not 0 <= decimals <= MOST_DECIMALS:
                raise DeviceError(f"{self._session.name}: it claims {decimals:g} decimal places. Is the profile right?")
            degree /= 10**decimals
        if (unit := options.unit) is None:
            return degree, 0.0
        address = unit.address if self._client.is_rtu or unit.tcp_address is None else unit.tcp_address
        code = await self._client.read_value(Register(address=address))
        if code not in (unit.celsius, unit.fahrenheit):
            raise DeviceError(
                f"{self._session.name}: its unit's code is {code:g}, which is not known. Is the profile right?"
            )
        return (degree, 0.0) if code == unit.celsius else (degree / 1.8, -32 / 1.8)

    async def _read_state(self, degree_c: float, zero_c: float) -> ChamberState:
        shown = self._options.set_point_in_force or self._options.set_point[0]
        temperature_c = round(await self._client.read_value(self._options.temperature) * degree_c + zero_c, 3)
        set_point_c = round(await self._client.read_value(shown) * degree_c + zero_c, 3)
        if not PLAUSIBLE_TEMPERATURES_C[0] <= temperature_c <= PLAUSIBLE_TEMPERATURES_C[1]:
            raise DeviceError(
                f"{self._session.name}: it reads {temperature_c:g} degC. Check its sensor and the profile."
            )
        return ChamberState(temperature_c, set_point_c, 0.0 if shown.type == "f32" else degree_c)


DRIVER = ModbusChamber
