"""Peacefair PZEM-003 and PZEM-017: a meter that shows no direction."""

from bms_drivers.links.settings import SerialSettings
from bms_simulators.emulators import modbus
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.modbus import ModbusInstrument, RefusedError
from bms_simulators.emulators.sampler import counts

CLEAR_ENERGY = 0x42
HIGH_ALARM, LOW_ALARM, ADDRESS, SHUNT = range(4)
INPUT_COUNT = 8
SMALLEST_CURRENT_A = 0.02
ALARM = 0xFFFF


class Pzem(ModbusInstrument):
    line = SerialSettings(stop_bits=2)
    functions = frozenset({modbus.READ_HOLDING, modbus.READ_INPUT, modbus.WRITE_REGISTER, CLEAR_ENERGY})

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._holding = {HIGH_ALARM: 30000, LOW_ALARM: 700, ADDRESS: self.address, SHUNT: 0}
        self._cleared_wh = 0.0

    def execute(self, function: int, data: bytes) -> bytes:
        if function != CLEAR_ENERGY:
            return super().execute(function, data)
        self._cleared_wh = self.sampler.throughput_wh
        return b""

    def read(self, function: int, start: int, count: int) -> bytes:
        if function == modbus.READ_HOLDING:
            return modbus.read_from(self._holding, start, count)
        if start + count > INPUT_COUNT:
            raise RefusedError(modbus.BAD_ADDRESS)
        sample = self.sampler.read(modbus.overlap(start, count, (0, 1)))
        voltage = counts(sample.voltage_v, 0.01)
        current = counts(abs(sample.current_a), 0.01) if abs(sample.current_a) >= SMALLEST_CURRENT_A else 0
        power, energy_wh = voltage * current // 1000, int(self.sampler.throughput_wh - self._cleared_wh)
        alarms = (ALARM * (voltage > self._holding[HIGH_ALARM]), ALARM * (voltage < self._holding[LOW_ALARM]))
        inputs = (voltage, current, power, power >> 16, energy_wh, energy_wh >> 16, *alarms)
        return modbus.pack_words(inputs[start : start + count])

    def write(self, start: int, words: tuple[int, ...]) -> None:
        if start not in self._holding:
            raise RefusedError(modbus.BAD_ADDRESS)
        if words[0] not in {ADDRESS: range(1, 0xF8), SHUNT: range(4)}.get(start, range(0x10000)):
            raise RefusedError(modbus.BAD_VALUE)
        self._holding[start] = words[0]
        self.address = self._holding[ADDRESS]
