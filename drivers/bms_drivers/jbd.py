"""JBD (Xiaoxiang) BMS boards on UART or RS-485."""

import struct
from collections.abc import Mapping
from typing import Any, Literal

from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.front_end import Board, Fets, hottest_and_coldest_c
from bms_drivers.links.framing import DAMAGED, REFUSAL, Framing, Owed, Reply, Request
from bms_drivers.links.session import Session
from bms_drivers.links.settings import LinkSettings, endpoint_of
from bms_drivers.settings import DeviceContext, DeviceSettings

START, END, READ, WRITE = 0xDD, 0x77, 0xA5, 0x5A
BASIC, CELLS, SET_FETS = 0x03, 0x04, 0xE1
ERROR_BIT = 0x80
BOTH_FETS = 0b11
COARSE_CURRENT_FLAG = 0x80  # in the FET byte, by one account; others put it elsewhere
OVERHEAD_BYTES = 7
ZERO_C_IN_DECIKELVIN = 2731
BASIC_LAYOUT = struct.Struct(">Hh15xBBBB")  # string voltage, current, SOC, FETs, cell count, probe count


class JbdOptions(LinkSettings):
    current_unit_ma: Literal[10, 100] | None = None


def _checksum(data: bytes) -> bytes:
    return (-sum(data) & 0xFFFF).to_bytes(2)


def request(command: int, data: bytes = b"") -> Request:
    body = bytes([command, len(data)]) + data
    return Request(bytes([START, WRITE if data else READ]) + body + _checksum(body) + bytes([END]), command)


def take_frame(buffer: bytearray, owed: Owed) -> Reply | None:
    """Frames go by their length, as both markers occur in data. The payload is the status and the data."""
    for start in range(len(buffer) - 3):
        first, command, status, length = buffer[start : start + 4]
        if first != START or command not in (BASIC, CELLS, SET_FETS, READ) or 0 < status < ERROR_BIT:
            continue
        frame = bytes(buffer[start : start + OVERHEAD_BYTES + length])
        if len(frame) < OVERHEAD_BYTES + length:
            return None
        if frame[-3:] == _checksum(frame[2:-3]) + bytes([END]):
            del buffer[: start + len(frame)]
            if command == READ:  # old boards do not repeat the command, and only their basic data is odd in length
                command = BASIC if length % 2 else CELLS if length else SET_FETS
            return Reply(0, REFUSAL if status else command, frame[2:3] + frame[4:-3])
        if start + len(frame) == len(buffer):
            buffer.clear()
            return Reply(0, DAMAGED)
    return None


JBD = Framing("JBD", take_frame)


async def _ask(session: Session, command: int, data: bytes = b"") -> bytes:
    marker = None if data else request(CELLS if command == BASIC else BASIC)
    payload = await session.ask(request(command, data), marker)
    if payload[0]:
        raise DeviceError(f"{session.name}: the board refused command {command:#04x}. Is it locked by a password?")
    if command == BASIC and (len(payload) <= BASIC_LAYOUT.size or len(payload) <= BASIC_LAYOUT.size + 2 * payload[23]):
        raise DeviceError(f"{session.name}: the board's basic data is too short. Is it a JBD board?")
    return payload[1:]


class JbdFets(Fets):
    async def _write_fets(self, on: bool) -> None:
        await _ask(self._session, SET_FETS, bytes([0, 0 if on else BOTH_FETS]))  # a set bit switches off

    async def _is_on(self) -> bool:
        _, _, _, fets, _, _ = BASIC_LAYOUT.unpack_from(await _ask(self._session, BASIC))
        return bool(fets & BOTH_FETS)


class JbdDevice(Board):
    """JBD and Xiaoxiang BMS boards, with cell voltages; switches the FETs."""

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        link = context.options(JbdOptions, settings, profile)
        session = Session(endpoint_of(settings.port, link, context), JBD, link, context)
        super().__init__(session, JbdFets(session))
        self._current_unit_ma = link.current_unit_ma

    async def _poll(self) -> Reading:
        basic = await _ask(self._session, BASIC)
        cells = await _ask(self._session, CELLS)
        centivolts, raw_current, soc_percent, fets, cell_count, probe_count = BASIC_LAYOUT.unpack_from(basic)
        if fets & COARSE_CURRENT_FLAG and self._current_unit_ma is None:
            raise DeviceError(
                f"{self._session.name}: the board flags that its current may count 100 mA, not 10 mA. "
                "Set current_unit_ma to 100 or 10, and compare `check --probe` with a known load."
            )
        if len(cells) != 2 * cell_count:
            raise DeviceError(f"{self._session.name}: the board has {cell_count} cells, but sent {len(cells) / 2:g}.")
        probes = struct.unpack_from(f">{probe_count}H", basic, BASIC_LAYOUT.size)
        hottest_c, coldest_c = hottest_and_coldest_c((raw - ZERO_C_IN_DECIKELVIN) / 10 for raw in probes)
        return Reading(
            current_a=-raw_current * (self._current_unit_ma or 10) / 1000,
            voltage_v=centivolts / 100,
            temperature_c=hottest_c,
            coldest_c=coldest_c,
            cell_voltage_v=tuple(millivolts / 1000 for millivolts in struct.unpack(f">{cell_count}H", cells)),
            reported_soc=soc_percent / 100,
        )


DRIVER = JbdDevice
