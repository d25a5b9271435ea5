"""The simulator's own Modbus map."""

import math
import struct

from bms_simulators.emulators import modbus
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.modbus import ModbusInstrument, RefusedError
from bms_simulators.emulators.sampler import counts


class SimModbus(ModbusInstrument):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._set_point = b"\0\0\0\0"

    def read(self, function: int, start: int, count: int) -> bytes:
        cells = self.terminals.cells if self.terminals.cells > 1 else 0
        if start + count > 20 + cells:
            raise RefusedError(modbus.BAD_ADDRESS)
        sample = self.sampler.read(modbus.overlap(start, count, (0, 2, 4, 5, *range(20, 20 + cells))))
        current = counts(sample.current_a, -1e-4, -(2**31), 2**31 - 1)
        block = struct.pack(
            f">IHhhI18xH4sH{cells}H",
            counts(sample.voltage_v, 1e-4, 0, 2**32 - 1),
            current & 0xFFFF,
            current >> 16,
            0x7FFF if math.isnan(sample.temperature_c) else counts(sample.temperature_c, 0.01, -0x8000, 0x7FFE),
            round(sample.time_s * 1000) % 2**32,
            self.terminals.output_on,
            self._set_point,
            cells,
            *(counts(cell_v, 1e-4) for cell_v in sample.cell_voltage_v[:cells]),
        )
        return block[2 * start : 2 * (start + count)]

    def write(self, start: int, words: tuple[int, ...]) -> None:
        if (start, len(words)) == (16, 1):
            self.set_output(bool(words[0]))
        elif (start, len(words)) == (17, 2):
            self._set_point = modbus.pack_words(words)
            self.set_current(int.from_bytes(self._set_point, signed=True) * -1e-4)
        else:
            raise RefusedError(modbus.BAD_ADDRESS)
