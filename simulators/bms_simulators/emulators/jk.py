"""JK BMS (JK-PB) on RS-485, whose Modbus addresses count bytes, not registers."""

import struct
from random import Random

from pydantic import Field

from bms_drivers.links.settings import SerialSettings
from bms_simulators.emulators import modbus
from bms_simulators.emulators.board import Board
from bms_simulators.emulators.instrument import Options, Session, Setup
from bms_simulators.emulators.modbus import ModbusInstrument, RefusedError
from bms_simulators.emulators.sampler import Sample, counts

SETTINGS, LIVE, BLOCK_BYTES = 0x1000, 0x1200, 0x110
CHARGE_ENABLE, DISCHARGE_ENABLE = 0x1070, 0x1074
MAX_CELLS, MAX_REGISTERS = 32, 123
_MEASURED = (*range(LIVE, LIVE + 2 * MAX_CELLS, 2), 0x1290, 0x1298, 0x129C, 0x12F8)
_INT16, _INT32, _UINT32 = (-(2**15), 2**15 - 1), (-(2**31), 2**31 - 1), (0, 2**32 - 1)


class _Options(Options):
    ignored_share: float = Field(0.0, ge=0, le=1)  # of plain reads, which some boards leave unanswered
    probe_offsets_c: tuple[float, float, float, float, float] = (0, 0, 0, 0, 0)  # from the battery's temperature
    fet_offset_c: float = 0.0


class _Inattentive(modbus.RtuSession):
    def __init__(self, instrument: ModbusInstrument, ignored_share: float, random: Random) -> None:
        super().__init__(instrument)
        self._ignored_share = ignored_share
        self._random = random

    def answer(self, request: bytes) -> bytes | None:
        is_ignored = request[1] == modbus.READ_HOLDING and self._random.random() < self._ignored_share
        return None if is_ignored else super().answer(request)


class Jk(ModbusInstrument):
    line = SerialSettings(baud=115200)
    functions = frozenset({modbus.READ_HOLDING, modbus.WRITE_REGISTERS})
    bad_crc_code = modbus.FAILED

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._board = Board(self, MAX_CELLS)
        self._settings = bytearray(BLOCK_BYTES)
        struct.pack_into(">II", self._settings, CHARGE_ENABLE - SETTINGS, 1, 1)
        self._options = setup.options(_Options)
        self._random = Random(self.address)

    def serial_session(self) -> Session:
        return _Inattentive(self, self._options.ignored_share, self._random)

    def read(self, function: int, start: int, count: int) -> bytes:
        if start < LIVE:
            return bytes(self._settings[_span(SETTINGS, start, count)])
        span = _span(LIVE, start, count)
        return self._live_block(self.sampler.read(modbus.overlap(start, 2 * count, _MEASURED)))[span]

    def write(self, start: int, words: tuple[int, ...]) -> None:
        settings = self._settings.copy()
        settings[_span(SETTINGS, start, len(words))] = modbus.pack_words(words)
        charge, discharge = struct.unpack_from(">II", settings, CHARGE_ENABLE - SETTINGS)
        if charge > 1 or discharge > 1:
            raise RefusedError(modbus.BAD_VALUE)
        self._settings = settings
        self._board.switch(charge=bool(charge), discharge=bool(discharge))

    def _live_block(self, sample: Sample) -> bytes:
        board, block = self._board, bytearray(BLOCK_BYTES)

        def put(address: int, layout: str, *values: int) -> None:
            struct.pack_into(">" + layout, block, address - LIVE, *values)

        cells = len(sample.cell_voltage_v)
        put(0x1200, f"{cells}H", *(counts(cell_v, 0.001) for cell_v in sample.cell_voltage_v))
        put(0x1240, "I", 2**cells - 1)
        put(0x128A, "h", counts(sample.probe_c + self._options.fet_offset_c, 0.1, *_INT16))
        put(0x1290, "II", counts(sample.voltage_v, 0.001, *_UINT32), counts(sample.power_w, 0.001, *_UINT32))
        probes = [counts(sample.probe_c + offset_c, 0.1, *_INT16) for offset_c in self._options.probe_offsets_c]
        put(0x1298, "ihh", counts(-sample.current_a, 0.001, *_INT32), *probes[:2])
        put(0x12F8, "hhh", *probes[2:])
        put(0x12A6, "xB", round(board.soc_percent))
        put(
            0x12A8, "iII", *(counts(ah, 0.001, *_INT32) for ah in (board.remaining_ah, board.capacity_ah)), board.cycles
        )
        put(0x12C0, "BB", board.charge_fet, board.discharge_fet)
        return bytes(block)


def _span(block: int, start: int, count: int) -> slice:
    offset = start - block
    if offset % 2 or count > MAX_REGISTERS or not 0 <= offset <= BLOCK_BYTES - 2 * count:
        raise RefusedError(modbus.BAD_ADDRESS)
    return slice(offset, offset + 2 * count)
