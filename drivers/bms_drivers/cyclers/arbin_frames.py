"""The frames of Arbin's CTI. All numbers are little-endian."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from bms_drivers.cyclers.link import BadReplyError

MAGIC = struct.pack("<Q", 0x11DDDDDDDDDDDDDD)
HEADER = struct.Struct("<8sII4x")  # magic, length, command
UNCOUNTED_BYTES = 12  # of a request; a reply's length counts all
SUM_BYTES = 2
MAX_REPLY_BYTES = 8 * 2**20  # a login's reply may hold a picture

LOGIN, READ, STOP = 0xEEAB0001, 0xEEAB0003, 0xBB310001
REPLY_TO = {LOGIN: 0xEEBA0001, READ: 0xEEBA0003, STOP: 0xBB130001}
ALL_CHANNELS = -1
WHATEVER_THEIR_STATE = 1
WITH_AUX_VALUES = 0x400
LOGIN_FIELD_BYTES = 32

LOGIN_REPLY = struct.Struct("<I4x16s8616xII")  # result, serial number, may control, channels
STOP_REPLY = struct.Struct("<IB")  # channel, result
COUNT = struct.Struct("<I")
# Channel, status, link failure; test time, step time, volts, amperes; the number of each kind of extra value.
RECORD = struct.Struct("<IhB1654xddff40x14H")
AUX_BYTES = 8  # a value and its rate
SMBUS_HEAD = struct.Struct("<4xI")  # its type: 0 is a number, 1 a text
CAN_HEAD_BYTES, NUMBER_BYTES = 12, 8


class Frame(NamedTuple):
    command: int
    body: bytes


class LoginReply(NamedTuple):
    result: int
    serial_number: str
    may_control: bool
    channels: int


class ChannelRecord(NamedTuple):
    channel_index: int  # from 0
    status: int
    link_failure: int
    test_time_s: float
    step_time_s: float
    voltage_v: float
    current_a: float  # with the cycler's sign
    aux_voltages_v: tuple[float, ...]
    temperatures_c: tuple[float, ...]


def _checksum(data: bytes) -> bytes:
    return (sum(data.translate(None, b"\0")) & 0xFFFF).to_bytes(SUM_BYTES, "little")  # most bytes are 0


def _request(command: int, body: bytes) -> bytes:
    start = HEADER.pack(MAGIC, HEADER.size + len(body) + SUM_BYTES - UNCOUNTED_BYTES, command) + body
    return start + _checksum(start)


def login_request(username: str, password: str) -> bytes:
    return _request(LOGIN, struct.pack("32s32s", username.encode(), password.encode()))


def read_request(index: int) -> bytes:
    return _request(READ, struct.pack("<hhI32x", index, WHATEVER_THEIR_STATE, WITH_AUX_VALUES))


def stop_request(index: int) -> bytes:
    return _request(STOP, struct.pack("<I?101x", index, False))  # True would stop every channel


class CtiFramer:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Frame]:
        buffer = self._buffer
        buffer += data
        while (start := buffer.find(MAGIC)) >= 0:
            del buffer[:start]
            if len(buffer) < HEADER.size:
                return
            _, length, command = HEADER.unpack_from(buffer)
            if not HEADER.size + SUM_BYTES <= length <= MAX_REPLY_BYTES:
                raise BadReplyError(f"claims {length} bytes, where the limit is {MAX_REPLY_BYTES // 2**20} MiB")
            if len(buffer) < length:
                return
            frame = bytes(buffer[:length])
            del buffer[:length]
            if frame[-SUM_BYTES:] != _checksum(frame[:-SUM_BYTES]):
                raise BadReplyError("has a wrong checksum")
            yield Frame(command, frame[HEADER.size : -SUM_BYTES])
        del buffer[: -len(MAGIC)]


def decode_login(body: bytes) -> LoginReply:
    """A refusal may end after its result."""
    result, serial_number, may_control, channels = LOGIN_REPLY.unpack_from(body.ljust(LOGIN_REPLY.size, b"\0"))
    return LoginReply(result, serial_number.partition(b"\0")[0].decode("latin-1"), bool(may_control), channels)


def decode_stop(body: bytes) -> tuple[int, int]:
    """The channel's index, and the result."""
    if len(body) < STOP_REPLY.size:
        raise BadReplyError("to a stop is too short")
    index, result = STOP_REPLY.unpack_from(body)
    return index, result


def decode_channels(body: bytes) -> list[ChannelRecord]:
    records, offset = [], COUNT.size
    try:
        for _ in range(COUNT.unpack_from(body)[0]):
            *fixed, voltages, temperatures = (fields := RECORD.unpack_from(body, offset))[:9]
            *aux_counts, can_count, smbus_count = fields[7:]
            offset += RECORD.size
            aux = struct.unpack_from(f"<{2 * (voltages + temperatures)}f", body, offset)[::2]
            records.append(ChannelRecord._make([*fixed, aux[:voltages], aux[voltages:]]))
            offset = _skip_bus_values(body, offset + AUX_BYTES * sum(aux_counts), can_count, smbus_count)
    except (struct.error, ValueError):
        offset = len(body) + 1
    if offset > len(body):
        raise BadReplyError("ends in the middle of a channel")
    return records


def _skip_bus_values(body: bytes, offset: int, can_count: int, smbus_count: int) -> int:
    """Each ends with its unit, as a text that a NUL ends."""
    for _ in range(can_count):
        offset = body.index(0, offset + CAN_HEAD_BYTES) + 1
    for _ in range(smbus_count):
        (is_text,) = SMBUS_HEAD.unpack_from(body, offset)
        offset += SMBUS_HEAD.size
        offset = body.index(0, offset) + 1 if is_text else offset + NUMBER_BYTES
        offset = body.index(0, offset) + 1
    return offset
