"""Temperature chambers: Watlow's F4 and F4T controllers, and Binder's MK series."""

import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

from pydantic import Field

from bms_simulators.emulators import modbus
from bms_simulators.emulators.instrument import Instrument, Options, Session, Setup
from bms_simulators.emulators.modbus import ModbusInstrument, RefusedError
from bms_simulators.wiring import Enclosure

RAMP_C_PER_S = 2 / 60
TICK_S = 20.0
RANGE_C = (-42.0, 130.0)


class ChamberOptions(Options):
    temperature_c: float = Field(default=25.0, ge=RANGE_C[0], le=RANGE_C[1])
    offset_c: float = Field(default=0.0, ge=-10, le=10)  # by which it settles beside its set point
    display_unit: Literal["C", "F"] = "C"
    decimal_places: int = Field(default=1, ge=0, le=1)


@dataclass(frozen=True)
class Controller:
    actual: int
    writable: tuple[int, ...]
    in_force: int
    is_float: bool = True
    tells_unit: bool = False


WATLOW_F4 = Controller(100, (300,), 300, is_float=False, tells_unit=True)
WATLOW_F4T = Controller(2820, (2782,), 2810, tells_unit=True)
BINDER_MK53 = Controller(0x11A9, (0x1581, 0x156F), 0x1077)
BINDER_MK56 = Controller(0x1004, (0x114C,), 0x10B2)


class Chamber(ModbusInstrument):
    """Its air ramps to the set point, and is the ambient of whatever it is given to hold."""

    def __init__(self, controller: Controller, setup: Setup) -> None:
        super().__init__(setup)
        self._controller = controller
        self._options = setup.options(ChamberOptions)
        self._is_fahrenheit = controller.tells_unit and self._options.display_unit == "F"
        self._air_c = self._set_point_c = self._options.temperature_c
        self._time_s = setup.now_s()
        self._over_tcp = False
        self._enclosure = setup.terminals if isinstance(setup.terminals, Enclosure) else None

    def connect(self, over_tcp: bool) -> Session:
        self._over_tcp = over_tcp
        return super().connect(over_tcp)

    def keep_time(self, broadcast: Callable[[bytes], None] | None) -> float:
        self._ramp()
        return self._time_s + TICK_S / self.setup.speed

    def read(self, function: int, start: int, count: int) -> bytes:
        self._ramp()
        controller = self._controller
        values = {controller.actual: self._air_c} | dict.fromkeys(
            (*controller.writable, controller.in_force), self._set_point_c
        )
        registers = {at + n: word for at, value in values.items() for n, word in enumerate(self._words(value))}
        if controller is WATLOW_F4:
            registers |= {606: self._options.decimal_places, 901: int(not self._is_fahrenheit)}
        elif controller is WATLOW_F4T:  # each interface has its own unit, and the other's is left at Fahrenheit
            registers |= {6730: 30, 14080: 30, 6730 if self._over_tcp else 14080: 30 if self._is_fahrenheit else 15}
        return modbus.read_from(registers, start, count)

    def write(self, start: int, words: tuple[int, ...]) -> None:
        if start not in self._controller.writable or len(words) != 1 + self._controller.is_float:
            raise RefusedError(modbus.BAD_ADDRESS)
        if self._controller.is_float:
            shown = struct.unpack(">f", modbus.pack_words(reversed(words)))[0]
        else:
            shown = struct.unpack(">h", modbus.pack_words(words))[0] / 10**self._options.decimal_places
        set_point_c = (shown - 32) / 1.8 if self._is_fahrenheit else shown
        if not RANGE_C[0] <= set_point_c <= RANGE_C[1]:
            raise RefusedError(modbus.BAD_VALUE)
        self._ramp()
        self._set_point_c = set_point_c

    def _words(self, temperature_c: float) -> tuple[int, ...]:
        shown = 1.8 * temperature_c + 32 if self._is_fahrenheit else temperature_c
        if self._controller.is_float:
            return struct.unpack(">2H", struct.pack(">f", shown))[::-1]
        return (round(shown * 10**self._options.decimal_places) & 0xFFFF,)

    def _ramp(self) -> None:
        now_s, to_go_c = self.setup.now_s(), self._set_point_c + self._options.offset_c - self._air_c
        self._air_c += math.copysign(
            min(RAMP_C_PER_S * (now_s - self._time_s) * self.setup.speed, abs(to_go_c)), to_go_c
        )
        self._time_s = now_s
        if self._enclosure:
            self._enclosure.set_ambient_c(self._air_c)


CHAMBERS: dict[str, Callable[[Setup], Instrument]] = {
    "binder-mk53": partial(Chamber, BINDER_MK53),
    "binder-mk56": partial(Chamber, BINDER_MK56),
    "watlow-f4": partial(Chamber, WATLOW_F4),
    "watlow-f4t": partial(Chamber, WATLOW_F4T),
}
