"""Finds Modbus replies in a stream that may also hold noise, echoes and late replies.

pymodbus's own hunt gives up on all that it holds at the first wrong CRC, and takes a reply of any length.
"""

from collections.abc import Hashable

from pymodbus.framer import FramerRTU

from bms_drivers.links.framing import DAMAGED, REFUSAL, Framing, Owed, Reply

READ_COILS, READ_HOLDING, READ_INPUT = 1, 3, 4
ERROR_BIT = 0x80
GATEWAY_CODES = (0x0A, 0x0B)
ERROR_FRAME_BYTES = 5
WRITE_FRAME_BYTES = 8
MBAP_BYTES = 7
MAX_PDU_BYTES = 253


def rtu_shape(request_pdu: bytes) -> Hashable:
    """All that an RTU reply shows of its request: for a read only the length, and not the address."""
    function = request_pdu[0]
    if function == READ_COILS:
        return (function,)  # some instruments send a coil as two bytes
    if function in (READ_HOLDING, READ_INPUT):
        return function, 2 * request_pdu[4]
    return function, request_pdu[1], request_pdu[2]


def _reply(address: int, shape: Hashable, pdu: bytes) -> Reply:
    return Reply(address, shape, pdu, pdu[0] >= ERROR_BIT and pdu[1] in GATEWAY_CODES)


def _rtu_candidate(head: bytearray) -> tuple[Hashable, int]:
    """The shape and size of the frame that would begin with these four bytes."""
    _, function, third, fourth = head
    if function & ERROR_BIT:
        return REFUSAL, ERROR_FRAME_BYTES
    if function == READ_COILS:
        return (function,) if third in (1, 2) else None, 5 + third
    if function in (READ_HOLDING, READ_INPUT):
        return (function, third), 5 + third
    return (function, third, fourth), WRITE_FRAME_BYTES


def take_rtu(buffer: bytearray, owed: Owed) -> Reply | None:
    damaged_from = None
    for start in range(len(buffer) - 3):
        address = buffer[start]
        shapes = owed.get(address)
        if not shapes:
            continue
        shape, size = _rtu_candidate(buffer[start : start + 4])
        if shape != REFUSAL and shape not in shapes:
            continue
        frame = bytes(buffer[start : start + size])
        if len(frame) < size:
            return None
        if FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
            del buffer[: start + size]
            return _reply(address, shape, frame[1:-2])
        if shape != REFUSAL and start + size == len(buffer):
            damaged_from = address
            break
    if damaged_from is None:
        return None
    buffer.clear()
    return Reply(damaged_from, DAMAGED)


def take_mbap(buffer: bytearray, owed: Owed) -> Reply | None:
    """The shape of a Modbus TCP reply is its transaction number."""
    for start in range(len(buffer) - MBAP_BYTES):
        number_high, number_low, protocol_high, protocol_low, length_high, length, unit = buffer[start : start + 7]
        number = number_high << 8 | number_low
        if protocol_high or protocol_low or length_high or not 2 < length <= MAX_PDU_BYTES + 1:
            continue
        if number not in owed.get(unit, ()):
            continue
        end = start + MBAP_BYTES + length - 1
        if end > len(buffer):
            return None
        pdu = bytes(buffer[start + MBAP_BYTES : end])
        del buffer[:end]
        return _reply(unit, number, pdu)
    return None


RTU = Framing("Modbus RTU", take_rtu)
MBAP = Framing("Modbus TCP", take_mbap, may_echo=False)
