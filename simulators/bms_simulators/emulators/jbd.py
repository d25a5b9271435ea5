"""JBD (Xiaoxiang) BMS on its UART protocol."""

import math
import struct
from typing import Literal

from bms_simulators.emulators.board import Board, Sleep
from bms_simulators.emulators.instrument import Instrument, Options, ScanningSession, Session, Setup
from bms_simulators.emulators.sampler import counts

START, END, READ, WRITE = 0xDD, 0x77, 0xA5, 0x5A
LEAVE_SETTINGS, BASIC, CELLS, MODEL, FETS = 0x01, 0x03, 0x04, 0x05, 0xE1
OK, ERROR = 0x00, 0x80
OVERHEAD_BYTES = 7
SOFTWARE_LOCK = 1 << 12
COARSE_CURRENT = 1 << 7  # one of the places where that flag is said to be
MAX_CELLS = 32
BUILD_DATE, FIRMWARE = 0x2C7C, 0x80


class _Options(Options):
    board_2018: bool = False  # replies with A5 in place of the command, and without the newer boards' nine bytes
    current_unit_ma: Literal[10, 100] = 10


def _checksum(covered: bytes | bytearray) -> bytes:
    return (-sum(covered) & 0xFFFF).to_bytes(2)


class Jbd(Instrument):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._board = Board(self, MAX_CELLS)
        options = setup.options(_Options)
        self._old, self._unit_ma = options.board_2018, options.current_unit_ma
        self._sleep = Sleep(self)

    def connect(self, over_tcp: bool) -> Session:
        return ScanningSession(_request_length, self._answer)

    def _answer(self, request: bytes) -> bytes:
        if self._sleep.loses_frame():
            return b""
        command = request[2]
        data = self._read(command) if request[1] == READ else self._write(command, request[4:-3])
        covered = bytes([ERROR, 0]) if data is None else bytes([OK, len(data)]) + data
        return bytes([START, READ if self._old else command]) + covered + _checksum(covered) + bytes([END])

    def _read(self, command: int) -> bytes | None:
        if command == BASIC:
            return self._basic()
        if command == CELLS:
            return b"".join(counts(cell_v, 0.001).to_bytes(2) for cell_v in self.sampler.read([CELLS]).cell_voltage_v)
        return f"JBD-EMULATED-L{self.terminals.cells}S".encode() if command == MODEL else None

    def _write(self, command: int, data: bytes) -> bytes | None:
        if len(data) == 2 and command == FETS and (off := int.from_bytes(data)) <= 3:
            self._board.switch(charge=not off & 1, discharge=not off & 2)
            return b""
        return b"" if len(data) == 2 and command == LEAVE_SETTINGS else None

    def _basic(self) -> bytes:
        sample, board = self.sampler.read([BASIC]), self._board
        remaining, capacity = counts(board.remaining_ah, 0.01), counts(board.capacity_ah, 0.01)
        fets = board.charge_fet | board.discharge_fet << 1
        probes = [] if math.isnan(sample.temperature_c) else [counts(sample.temperature_c + 273.1, 0.1)]
        data = struct.pack(
            f">HhHHHH4xHBBBBB{len(probes)}H",
            counts(sample.voltage_v, 0.01),
            counts(-sample.current_a, self._unit_ma / 1000, -0x8000, 0x7FFF),
            remaining,
            capacity,
            board.cycles,
            BUILD_DATE,
            0 if fets == 3 else SOFTWARE_LOCK,
            FIRMWARE,
            round(board.soc_percent),
            fets | COARSE_CURRENT * (self._unit_ma == 100),
            len(sample.cell_voltage_v),
            len(probes),
            *probes,
        )
        return data if self._old else data + struct.pack(">3xHH2x", capacity, remaining)


def _request_length(buffer: bytearray) -> int | None:
    if len(buffer) < OVERHEAD_BYTES:
        return None
    if buffer[0] != START or buffer[1] not in (READ, WRITE):
        return 0
    length = OVERHEAD_BYTES + buffer[3]
    if len(buffer) < length:
        return None
    return length if buffer[length - 3 : length] == _checksum(buffer[2 : length - 3]) + bytes([END]) else 0
