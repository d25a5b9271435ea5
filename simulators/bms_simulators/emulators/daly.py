"""Daly BMS on its UART and RS-485 protocol."""

import struct
from collections.abc import Iterator

from pydantic import Field

from bms_simulators.emulators.board import Board, Sleep
from bms_simulators.emulators.instrument import Instrument, ScanningSession, Session, Setup, SignOptions
from bms_simulators.emulators.sampler import Sample, counts

START, DATA_BYTES, FRAME_BYTES = 0xA5, 8, 13
HOSTS, APP = range(0x40, 0x50), 0x80  # a host names the board that it wants by its own address
PACK, CELL_RANGE, TEMPERATURE_RANGE, STATE, SIZES, CELLS, TEMPERATURES, BALANCING, FAULTS = range(0x90, 0x99)
DISCHARGE_FET, CHARGE_FET = 0xD9, 0xDA
CELL_FRAMES, CELLS_PER_FRAME = 16, 3  # all sixteen come, however few cells there are
ZERO_CURRENT = 30000
_MEASURED = {PACK, CELL_RANGE, TEMPERATURE_RANGE, CELLS, TEMPERATURES}


class _Options(SignOptions):
    address: int = Field(1, ge=1, le=len(HOSTS))  # the board number


class Daly(Instrument):
    address: int

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._board = Board(self, CELL_FRAMES * CELLS_PER_FRAME)
        options = setup.options(_Options)
        self.address = options.address
        self._sign = options.sign  # units differ
        self._sleep = Sleep(self)
        self._data = bytearray(DATA_BYTES)  # never cleared, so spare bytes hold what an earlier reply left
        self._life = 0

    def connect(self, over_tcp: bool) -> Session:
        return ScanningSession(_request_length, self._answer)

    def _answer(self, request: bytes) -> bytes:
        if request[1] not in (HOSTS[self.address - 1], APP) or self._sleep.loses_frame():
            return b""
        command, reply = request[2], b""
        for data in self._execute(command, request[4]):
            self._data[: len(data)] = data
            frame = bytes([START, self.address, command, DATA_BYTES]) + self._data
            reply += frame + bytes([sum(frame) & 0xFF])
        return reply

    def _execute(self, command: int, argument: int) -> Iterator[bytes]:
        if command == CHARGE_FET:
            self._board.switch(charge=bool(argument))
            yield bytes([self._board.charge_fet])
        elif command == DISCHARGE_FET:
            self._board.switch(discharge=bool(argument))
            yield bytes([self._board.discharge_fet])
        elif command in (BALANCING, FAULTS):
            yield bytes(DATA_BYTES)
        elif PACK <= command <= TEMPERATURES:
            yield from self._report(command, self.sampler.read({command} & _MEASURED))

    def _report(self, command: int, sample: Sample) -> Iterator[bytes]:
        board, current = self._board, counts(sample.current_a, 0.1, -ZERO_CURRENT, ZERO_CURRENT)
        cells_mv = [counts(cell_v, 0.001) for cell_v in sample.cell_voltage_v]
        temperature = counts(sample.probe_c + 40, 1, 0, 0xFF)
        if command == PACK:
            soc = round(board.soc_percent * 10)
            yield struct.pack(">4H", counts(sample.voltage_v, 0.1), 0, ZERO_CURRENT + self._sign * current, soc)
        elif command == CELL_RANGE:
            highest, lowest = max(cells_mv), min(cells_mv)
            yield struct.pack(">HBHB", highest, cells_mv.index(highest) + 1, lowest, cells_mv.index(lowest) + 1)
        elif command == TEMPERATURE_RANGE:
            yield bytes([temperature, 1, temperature, 1])
        elif command == STATE:
            self._life = (self._life + 1) & 0xFF
            # A reversed unit's own app is reversed too, so this byte does not give the sign away.
            state = 0 if current == 0 else 2 if self._sign * current > 0 else 1
            remaining_mah = counts(board.remaining_ah, 0.001, 0, 2**32 - 1)
            yield struct.pack(">4BI", state, board.charge_fet, board.discharge_fet, self._life, remaining_mah)
        elif command == SIZES:
            yield struct.pack(">BB3xH", len(cells_mv), 1, board.cycles)
        elif command == CELLS:
            slots = cells_mv + [0] * CELL_FRAMES * CELLS_PER_FRAME
            for index in range(CELL_FRAMES):
                yield struct.pack(">B3H", index + 1, *slots[index * CELLS_PER_FRAME : (index + 1) * CELLS_PER_FRAME])
        else:
            yield struct.pack("BB6x", 1, temperature)
            yield struct.pack("B7x", 2)


def _request_length(buffer: bytearray) -> int | None:
    if len(buffer) < FRAME_BYTES:
        return None
    header_fits = buffer[0] == START and buffer[1] in (*HOSTS, APP) and buffer[3] == DATA_BYTES
    return FRAME_BYTES if header_fits and sum(buffer[: FRAME_BYTES - 1]) & 0xFF == buffer[FRAME_BYTES - 1] else 0
