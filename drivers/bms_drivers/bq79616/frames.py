"""The BQ7961x's requests and replies."""

import struct

from pymodbus.framer import FramerRTU

from bms_drivers.links.framing import DAMAGED, Framing, Owed, Reply, Request

STACK, ALL = -1, -2  # in place of a device's address; the stack is all but the one on the UART
READ, WRITE = 0x80, 0x90
HEADER_BYTES, CRC_BYTES = 4, 2

_SCOPE_BITS = {STACK: 0x20, ALL: 0x40}


def read(device: int, register: int, count: int) -> Request:
    """Its shape is the header of the reply from one device."""
    frame = _frame(READ, device, register, bytes([count - 1]))
    return Request(frame, struct.pack(">BBH", count - 1, max(device, 0), register))


def write(device: int, register: int, *data: int) -> bytes:
    return _frame(WRITE + len(data) - 1, device, register, bytes(data))


def _frame(command: int, device: int, register: int, data: bytes) -> bytes:
    head = [command | _SCOPE_BITS[device]] if device in _SCOPE_BITS else [command, device]
    body = bytes(head) + register.to_bytes(2) + data
    return body + _crc(body)


def _crc(body: bytes) -> bytes:
    return FramerRTU.compute_CRC(body).to_bytes(CRC_BYTES)


def take_frame(buffer: bytearray, owed: Owed) -> Reply | None:
    """A reply has no start mark, so it is found by the header that its request must draw."""
    headers = {shape for shape in owed.get(0, ()) if isinstance(shape, bytes)}
    found = sorted((start, header) for header in headers for start in _places(buffer, header))
    is_arriving = False
    for start, header in found:
        end = start + HEADER_BYTES + header[0] + 1 + CRC_BYTES
        frame = bytes(buffer[start:end])
        is_arriving |= end > len(buffer)
        if end <= len(buffer) and _crc(frame[:-CRC_BYTES]) == frame[-CRC_BYTES:]:
            del buffer[:end]
            return Reply(0, header, frame[HEADER_BYTES:-CRC_BYTES])
    if is_arriving or not found:
        return None
    del buffer[: found[-1][0] + 1]  # the start of a sound reply may follow
    return Reply(0, DAMAGED)


def _places(buffer: bytearray, header: bytes) -> list[int]:
    places = [buffer.find(header)]
    while places[-1] >= 0:
        places.append(buffer.find(header, places[-1] + 1))
    return places[:-1]


BQ79616 = Framing("BQ79616", take_frame, may_echo=False)  # an echo is skipped like any noise
