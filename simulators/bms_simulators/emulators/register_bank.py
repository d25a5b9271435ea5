"""The memory of a Modbus device that a profile describes."""

import math
import struct
from collections.abc import Iterable, Sequence

from bms_drivers.modbus.profile import RAW_RANGES, Flag, Register
from bms_simulators.emulators import modbus
from bms_simulators.emulators.modbus import RefusedError

_CODES = {"u16": "H", "i16": "h", "u32": "I", "i32": "i", "f32": "f"}


class RegisterBank:
    """Each table answers from its first register to its last, with 0 in the gaps. A coil is kept as one word."""

    def __init__(self, registers: Iterable[tuple[Register, int]], bytes_an_address: int) -> None:
        self._strides = {"holding": bytes_an_address, "input": bytes_an_address, "coil": 2}
        self._extents: dict[str, range] = {}
        for register, count in registers:
            span = self.span(register, count)
            extent = self._extents.get(register.table, span)
            self._extents[register.table] = range(min(span.start, extent.start), max(span.stop, extent.stop))
        self._memory = {table: bytearray(extent.stop) for table, extent in self._extents.items()}

    def span(self, register: Register, count: int = 1) -> range:
        """The bytes that `count` such values take in their table."""
        start = register.address * self._strides[register.table]
        return range(start, start + 2 * register.words * count)

    def requested(self, table: str, start: int, words: int) -> range:
        first, extent = start * self._strides[table], self._extents.get(table, range(0))
        if not extent.start <= first <= extent.stop - 2 * words:
            raise RefusedError(modbus.BAD_ADDRESS)
        return range(first, first + 2 * words)

    def read(self, table: str, span: range) -> bytes:
        return bytes(self._memory[table][span.start : span.stop])

    def write(self, table: str, span: range, data: bytes) -> None:
        self._memory[table][span.start : span.stop] = data

    def get(self, register: Register) -> float:
        data = _in_word_order(register, self.read(register.table, self.span(register)))
        raw: float = struct.unpack(">" + _CODES[register.type], data)[0]
        return raw

    def put(self, register: Register, raws: Sequence[float]) -> None:
        """Values that do not fit saturate."""
        low, high = RAW_RANGES[register.type]
        if register.type == "f32":
            fitting = [raw if math.isnan(raw) else min(max(raw, low), high) for raw in raws]
        else:
            fitting = [round(raw) if low < raw < high else high if raw > low else low for raw in raws]
        data = struct.pack(f">{len(raws)}{_CODES[register.type]}", *fitting)
        self.write(register.table, self.span(register, len(raws)), _in_word_order(register, data))

    def put_flag(self, flag: Flag, value: float) -> None:
        if flag.bit is not None:
            value = wrapped(flag, int(self.get(flag)) & ~(1 << flag.bit) | bool(value) << flag.bit)
        self.put(flag, [value])


def wrapped(register: Register, raw: float) -> float:
    """The value that has the same low bits, as when a counter overflows or a manual gives a bit pattern."""
    low, high = RAW_RANGES[register.type]
    return raw if register.type == "f32" else (round(raw) - low) % (high - low + 1) + low


def _in_word_order(register: Register, data: bytes) -> bytes:
    if register.words == 1 or register.word_order == "high_first":
        return data
    return b"".join(data[at + 2 : at + 4] + data[at : at + 2] for at in range(0, len(data), 4))
