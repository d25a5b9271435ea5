"""The server side of Modbus RTU and TCP.

pymodbus is not used here: the driver is built on it, and its server cannot show quirks such as byte addresses.
"""

import struct
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from random import Random

from pydantic import Field

from bms_simulators.emulators.instrument import FramedSession, Instrument, Options, Session, Setup, flip_bit

READ_COILS, READ_HOLDING, READ_INPUT, WRITE_COIL, WRITE_REGISTER, WRITE_REGISTERS = 1, 3, 4, 5, 6, 16
BAD_FUNCTION, BAD_ADDRESS, BAD_VALUE, FAILED = 1, 2, 3, 4
COIL_ON = 0xFF00
MAX_REGISTERS = 125
MAX_RTU_BYTES = 256
TCP_HEADER = struct.Struct(">HHHB")  # transaction, protocol, length, unit


class RefusedError(Exception):
    """Becomes a Modbus exception reply."""

    def __init__(self, code: int) -> None:
        self.code = code


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


_CRC_TABLE = [_crc_of_byte(byte) for byte in range(256)]


def crc16(data: bytes | bytearray) -> int:
    """CRC-16/MODBUS. It is 0 over a frame that ends in its own CRC."""
    crc = 0xFFFF
    for byte in data:
        crc = crc >> 8 ^ _CRC_TABLE[(crc ^ byte) & 0xFF]
    return crc


def pack_words(words: Iterable[int]) -> bytes:
    return b"".join((word & 0xFFFF).to_bytes(2) for word in words)


def read_from(registers: Mapping[int, int], start: int, count: int) -> bytes:
    try:
        return pack_words([registers[address] for address in range(start, start + count)])
    except KeyError:
        raise RefusedError(BAD_ADDRESS) from None


def overlap(start: int, count: int, addresses: Iterable[int]) -> list[int]:
    return [address for address in addresses if start <= address < start + count]


class _BusOptions(Options):
    address: int | None = Field(None, ge=0, le=255)


class ModbusInstrument(Instrument):
    address: int = 1
    functions = frozenset({READ_HOLDING, WRITE_REGISTER, WRITE_REGISTERS})
    bad_crc_code: int | None = None  # a standard device keeps silent

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if (address := setup.options(_BusOptions).address) is not None:
            self.address = address

    def connect(self, over_tcp: bool) -> Session:
        return _EitherFraming(self) if over_tcp else self.serial_session()

    def serial_session(self) -> Session:
        return RtuSession(self)

    def hears(self, address: int) -> bool:
        return address == self.address

    def answer(self, address: int, pdu: bytes) -> bytes:
        """The reply to a function code and its data."""
        try:
            if pdu[0] not in self.functions:
                raise RefusedError(BAD_FUNCTION)
            return pdu[:1] + self.execute(pdu[0], pdu[1:])
        except RefusedError as refusal:
            return bytes([pdu[0] | 0x80, refusal.code])

    def execute(self, function: int, data: bytes) -> bytes:
        if len(data) < 4 or (len(data) > 4) != (function == WRITE_REGISTERS):
            raise RefusedError(BAD_VALUE)
        start, number = struct.unpack_from(">HH", data)
        if function == WRITE_REGISTER:
            self.write(start, (number,))
        elif function == WRITE_COIL:
            if number not in (0, COIL_ON):
                raise RefusedError(BAD_VALUE)
            self.write_coil(start, number == COIL_ON)
        elif not 1 <= number <= MAX_REGISTERS:
            raise RefusedError(BAD_VALUE)
        elif function == WRITE_REGISTERS:
            if not data[4] == len(data) - 5 == 2 * number:
                raise RefusedError(BAD_VALUE)
            self.write(start, struct.unpack_from(f">{number}H", data, 5))
        else:
            values = self.read(function, start, number)
            return bytes([len(values)]) + values
        return data[:4]

    @abstractmethod
    def read(self, function: int, start: int, count: int) -> bytes: ...

    def write(self, start: int, words: tuple[int, ...]) -> None:
        raise RefusedError(BAD_ADDRESS)

    def write_coil(self, address: int, on: bool) -> None:
        raise RefusedError(BAD_ADDRESS)


def _rtu_length(buffer: bytearray) -> int | None:
    """How long the request is at least, by what has come of it. None if its function code does not tell."""
    if len(buffer) < 2 or 1 <= buffer[1] <= 6:
        return 8
    if buffer[1] in (15, 16):
        return 9 + buffer[6] if len(buffer) > 6 else 9
    return None


class RtuSession(FramedSession):
    def __init__(self, instrument: ModbusInstrument) -> None:
        super().__init__()
        self._instrument = instrument
        self._in_step = True  # the buffer starts where a frame should, not somewhere in noise

    def line_went_quiet(self) -> None:
        super().line_went_quiet()
        self._in_step = True

    def take_request(self) -> bytes | None:
        while self.buffer:
            length = _rtu_length(self.buffer)
            if length is None:
                if self._in_step and 4 <= len(self.buffer) <= MAX_RTU_BYTES and not crc16(self.buffer):
                    return self.take(len(self.buffer))
            elif len(self.buffer) < length:
                return None
            elif not crc16(self.buffer[:length]) or (self._in_step and len(self.buffer) == length):
                self._in_step = True
                return self.take(length)
            del self.buffer[0]
            self._in_step = False
        return None

    def answer(self, request: bytes) -> bytes | None:
        instrument = self._instrument
        if not instrument.hears(request[0]):
            return None
        if not crc16(request):
            pdu = instrument.answer(request[0], request[1:-2])
        elif instrument.bad_crc_code is not None:
            pdu = bytes([request[1] | 0x80, instrument.bad_crc_code])
        else:
            return None
        frame = request[:1] + pdu
        return frame + crc16(frame).to_bytes(2, "little")


def _tcp_length(buffer: bytearray) -> int | None:
    """The length of the Modbus TCP frame whose first six bytes these are, or None if they start none."""
    return 6 + buffer[5] if not (buffer[2] or buffer[3] or buffer[4]) and buffer[5] >= 2 else None


class _TcpSession(FramedSession):
    def __init__(self, instrument: ModbusInstrument) -> None:
        super().__init__()
        self._instrument = instrument

    def line_went_quiet(self) -> None:
        """TCP may pause anywhere."""

    def take_request(self) -> bytes | None:
        if len(self.buffer) < 6:
            return None
        if (length := _tcp_length(self.buffer)) is None:
            self.buffer.clear()
            return None
        return self.take(length) if len(self.buffer) >= length else None

    def answer(self, request: bytes) -> bytes | None:
        transaction, _, _, unit = TCP_HEADER.unpack_from(request)
        if not self._instrument.hears(unit):
            return None
        pdu = self._instrument.answer(unit, request[TCP_HEADER.size :])
        return TCP_HEADER.pack(transaction, 0, len(pdu) + 1, unit) + pdu

    def garble(self, reply: bytes, random: Random) -> bytes:
        # Modbus TCP has no checksum of its own, so damage to the data is nothing that a client could answer for.
        return flip_bit(reply, random.randrange(TCP_HEADER.size + 1), random.randrange(8))


class _EitherFraming:
    """A TCP client's first request shows whether it speaks Modbus TCP or, as through a gateway, the serial protocol."""

    def __init__(self, instrument: ModbusInstrument) -> None:
        self._instrument = instrument
        self._opening = bytearray()
        self._chosen: Session | None = None

    def feed(self, data: bytes) -> list[bytes]:
        if self._chosen is None:
            self._opening += data
            self._chosen = self._choose(self._opening)
            if self._chosen is None:
                return []
            data = bytes(self._opening)
        return self._chosen.feed(data)

    def _choose(self, buffer: bytearray) -> Session | None:
        if len(buffer) >= 4 and (buffer[2] or buffer[3]):
            return self._instrument.serial_session()
        if len(buffer) < 8:
            return None
        tcp_length, rtu_length = _tcp_length(buffer), _rtu_length(buffer)
        whole_rtu = rtu_length is not None and len(buffer) >= rtu_length and not crc16(buffer[:rtu_length])
        if tcp_length is None or (whole_rtu and len(buffer) != tcp_length):
            return self._instrument.serial_session()
        return _TcpSession(self._instrument) if len(buffer) >= tcp_length else None

    def line_went_quiet(self) -> None:
        if self._chosen is not None:
            self._chosen.line_went_quiet()

    def garble(self, reply: bytes, random: Random) -> bytes:
        return reply if self._chosen is None else self._chosen.garble(reply, random)
