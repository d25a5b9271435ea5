"""PACE BMS, Modbus map V1.3. It gives no control of its FETs."""

from bms_simulators.emulators import modbus
from bms_simulators.emulators.board import Board
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.modbus import ModbusInstrument
from bms_simulators.emulators.sampler import counts

MAX_CELLS = 16
CURRENT, VOLTAGE, STATUS, FIRST_CELL, FIRST_PROBE, FET_TEMPERATURE, REGISTER_COUNT = 0, 1, 11, 15, 31, 35, 37
BOTH_FETS_ON = 1 << 10 | 1 << 11
_MEASURED = (CURRENT, VOLTAGE, *range(FIRST_CELL, FET_TEMPERATURE))


class Pace(ModbusInstrument):
    functions = frozenset({modbus.READ_HOLDING, modbus.WRITE_REGISTERS})

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._board = Board(self, MAX_CELLS)

    def read(self, function: int, start: int, count: int) -> bytes:
        if start + count > REGISTER_COUNT:
            raise modbus.RefusedError(modbus.BAD_ADDRESS)
        sample, board = self.sampler.read(modbus.overlap(start, count, _MEASURED)), self._board
        capacity = counts(board.capacity_ah, 0.01)
        registers = [0] * REGISTER_COUNT
        registers[CURRENT] = counts(-sample.current_a, 0.01, -0x8000, 0x7FFF)
        registers[VOLTAGE] = counts(sample.voltage_v, 0.01)
        registers[2:8] = (
            round(board.soc_percent),
            100,
            counts(board.remaining_ah, 0.01),
            capacity,
            capacity,
            board.cycles,
        )
        registers[STATUS] = BOTH_FETS_ON
        for address, cell_v in enumerate(sample.cell_voltage_v, FIRST_CELL):
            registers[address] = counts(cell_v, 0.001)
        registers[FIRST_PROBE:] = [counts(sample.probe_c, 0.1, -0x8000, 0x7FFF)] * (REGISTER_COUNT - FIRST_PROBE)
        return modbus.pack_words(registers[start : start + count])
