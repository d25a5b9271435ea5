"""Reads and writes of one Modbus device. pymodbus builds the frames, and a `Session` carries them."""

import contextlib
import functools
import struct
from collections.abc import Callable
from typing import NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest, WriteSingleCoilRequest
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersRequest,
    ReadInputRegistersRequest,
    WriteMultipleRegistersRequest,
    WriteSingleRegisterRequest,
)

from bms_drivers.errors import DeviceError
from bms_drivers.links.framing import Request
from bms_drivers.links.session import NoReplyError, Session
from bms_drivers.modbus.framing import ERROR_BIT, GATEWAY_CODES, READ_COILS, rtu_shape
from bms_drivers.modbus.profile import Register
from bms_drivers.modbus.registers import pack, unpacker
from bms_drivers.modbus.resending import Resender

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
CAUSES = {
    ILLEGAL_FUNCTION: "the device lacks this function. Is the table holding or input?",
    ILLEGAL_ADDRESS: "no such register. Check the profile and the device's address; register 40001 is address 0.",
    ILLEGAL_VALUE: "the value or the count is out of range.",
    4: "the device failed to do it, or the request was damaged.",
    5: "the device is still working, or the request was damaged.",
    6: "the device is busy.",
    7: "access denied. Another interface may hold remote control.",
    0x0A: "the gateway has no path to this address.",
    0x0B: "the device behind the gateway is silent. Check its power, wiring and address.",
    0x17: "the instrument's panel is set to Local. Allow remote control there.",
}
READ_REQUESTS: dict[str, Callable[..., ModbusPDU]] = {
    "holding": ReadHoldingRegistersRequest,
    "input": ReadInputRegistersRequest,
    "coil": ReadCoilsRequest,
}

_codec = DecodePDU(is_server=False)
_frame_rtu, _frame_tcp = FramerRTU(_codec).encode, FramerSocket(_codec).encode


class RefusedError(DeviceError):
    """The device answered with a Modbus exception."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.code = code


class Block(NamedTuple):
    table: str
    address: int
    size: int  # in registers

    def __str__(self) -> str:
        return f"{self.table} {self.address}" + (f" x{self.size}" if self.size > 1 else "")


class Client:
    """`anchor` is a register that can always be read."""

    def __init__(
        self, session: Session, unit: int, is_rtu: bool, anchor: Register, resender: Resender | None = None
    ) -> None:
        self.session = session
        self.is_rtu = is_rtu
        self._unit = unit
        self._resender = resender
        self._markers = [self._rtu_request(_read_pdu(Block(anchor.table, anchor.address, size))) for size in (1, 2)]
        self._has_single_write = True

    async def read(self, block: Block) -> bytes:
        request = _read_pdu(block)
        framed, marker = self._framed(request)
        if self._resender:
            reply = await self._resender.ask(framed, marker)
        else:
            reply = await self.session.ask(framed, marker)
        size_fits = len(reply) in (3, 4) if request[0] == READ_COILS else len(reply) == 2 + 2 * block.size
        if reply[0] != request[0] or not size_fits or reply[1] != len(reply) - 2:
            raise self._error(f"reading {block}", reply)
        return reply[2:]

    async def read_value(self, register: Register) -> float:
        data = await self.read(Block(register.table, register.address, register.words))
        return data[0] & 1 if register.table == "coil" else unpacker(register)(data, 0)[0]

    async def write(self, register: Register, raw: float) -> None:
        if register.table == "coil":
            await self._write(WriteSingleCoilRequest(address=register.address, bits=[bool(raw)]))
            return
        words = struct.unpack(f">{register.words}H", pack(register, raw))
        if register.words == 1 and self._has_single_write:
            try:
                await self._write(WriteSingleRegisterRequest(address=register.address, registers=words))
                return
            except RefusedError as error:
                if error.code != ILLEGAL_FUNCTION:
                    raise
        await self._write(WriteMultipleRegistersRequest(address=register.address, registers=words))
        self._has_single_write &= register.words > 1

    async def _write(self, message: ModbusPDU) -> None:
        request = _encode(message)
        if self.is_rtu:
            mirrored = not isinstance(message, WriteMultipleRegistersRequest)
            if mirrored and not self.session.echo_is_known:
                with contextlib.suppress(NoReplyError):  # a read shows whether the adapter echoes, answered or not
                    await self.session.ask(self._markers[0])
            reply = await self.session.ask(self._rtu_request(request, mirrored))
        else:
            reply = await self.session.ask(*self._framed(request))
        if reply != request[:5]:
            raise self._error(f"writing to {message.address}", reply)

    def _framed(self, pdu: bytes) -> tuple[Request, Request | None]:
        """The request, and a marker whose reply looks different."""
        if self.is_rtu:
            request = self._rtu_request(pdu)
            first, second = self._markers
            return request, second if request.shape == first.shape else first
        number = self.session.requests % 0xFFFF + 1
        return Request(_frame_tcp(pdu, self._unit, number), number), None

    def _rtu_request(self, pdu: bytes, mirrored: bool = False) -> Request:
        return Request(_frame_rtu(pdu, self._unit, 0), rtu_shape(pdu), mirrored)

    def _error(self, doing: str, reply: bytes) -> DeviceError:
        if not reply[0] & ERROR_BIT:
            return NoReplyError(f"{self.session.name}: {doing}: the reply does not fit the request.")
        code = reply[1]
        cause = f"{doing}: Modbus exception {code}: {CAUSES.get(code, 'see the manual of the device.')}"
        if code in GATEWAY_CODES:
            return self.session.fell_silent(cause)
        return RefusedError(f"{self.session.name}: {cause}", code)


@functools.lru_cache(maxsize=4096)
def _read_pdu(block: Block) -> bytes:
    return _encode(READ_REQUESTS[block.table](address=block.address, count=block.size))


def _encode(message: ModbusPDU) -> bytes:
    return bytes([message.function_code]) + _codec.encode(message)
