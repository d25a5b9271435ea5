"""Daly BMS boards that speak the 13-byte UART and RS-485 protocol."""

import math
import struct
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

from pydantic import Field

from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.front_end import Board, Fets, hottest_and_coldest_c
from bms_drivers.links.framing import DAMAGED, Framing, Owed, Reply, Request
from bms_drivers.links.session import NoReplyError, Session
from bms_drivers.links.settings import LinkSettings, endpoint_of
from bms_drivers.profile import PositiveCurrent, required_sign
from bms_drivers.settings import DeviceContext, DeviceSettings

START = 0xA5
FIRST_HOST, FIRST_BOARD = 0x40, 0x01  # board 1 is asked as 0x40 and answers as 1; the others count on from there
MAX_BOARDS = 16
TOTALS, TEMPERATURES, STATE, COUNTS, CELLS = 0x90, 0x92, 0x93, 0x94, 0x95
SET_DISCHARGE_FET, SET_CHARGE_FET = 0xD9, 0xDA
DATA_BYTES, FRAME_BYTES = 8, 13
CELLS_A_FRAME, MAX_CELLS = 3, 48
ZERO_CURRENT, ZERO_C = 30000, 40


class DalyOptions(LinkSettings):
    gap_s: float = Field(default=0.025, ge=0, le=5)  # also lets surplus cell frames drain
    address: int = Field(default=FIRST_BOARD, ge=FIRST_BOARD, le=MAX_BOARDS)  # the board number
    positive_current: PositiveCurrent | None = None


def request(station: int, command: int, argument: int = 0, shape: Hashable = None) -> Request:
    """`station` is the board's place on the bus, from 0."""
    body = bytes([START, FIRST_HOST + station, command, DATA_BYTES, argument]).ljust(FRAME_BYTES - 1, b"\0")
    return Request(body + bytes([sum(body) & 0xFF]), shape or command)


def take_frame(buffer: bytearray, owed: Owed) -> Reply | None:
    """Cell voltages come as numbered frames, and make one reply once those wanted have come in a row."""
    run: list[bytes] = []
    run_station = damaged_station = None
    start = 0
    while 0 <= (start := buffer.find(START, start)) < len(buffer) - 1:
        station = buffer[start + 1] - FIRST_BOARD
        if station not in owed:
            start += 1
            continue
        frame = bytes(buffer[start : start + FRAME_BYTES])
        if len(frame) < FRAME_BYTES:
            return None
        if frame[3] != DATA_BYTES or sum(frame[:-1]) & 0xFF != frame[-1]:
            damaged_station = station if frame[3] == DATA_BYTES and owed[station] else damaged_station
            start += 1
            continue
        command, data, start = frame[2], frame[4:-1], start + FRAME_BYTES
        if command != CELLS:
            del buffer[:start]
            return Reply(station, command, data)
        # Boards count from 1, and the vendor's document from 0.
        follows = run and station == run_station and data[0] == run[-1][0] + 1
        run, run_station = [*run, data] if follows else [data] if data[0] <= 1 else [], station
        if (CELLS, len(run)) in owed[station]:
            del buffer[:start]
            return Reply(station, (CELLS, len(run)), b"".join(data[1:-1] for data in run))
    if damaged_station is None:
        return None
    buffer.clear()
    return Reply(damaged_station, DAMAGED)


DALY = Framing("Daly", take_frame)


async def _ask(session: Session, station: int, command: int, shape: Hashable = None) -> bytes:
    marker = request(station, STATE if command == COUNTS else COUNTS)
    return await session.ask(request(station, command, shape=shape), marker)


class DalyFets(Fets):
    def __init__(self, session: Session, station: int) -> None:
        super().__init__(session)
        self._station = station

    async def _write_fets(self, on: bool) -> None:
        failures = []
        for command in (SET_DISCHARGE_FET, SET_CHARGE_FET):  # the second is tried whatever became of the first
            try:
                await self._session.ask(request(self._station, command, int(on)))
            except NoReplyError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    async def _is_on(self) -> bool:
        return any((await _ask(self._session, self._station, STATE))[1:3])


class DalyDevice(Board):
    """Daly BMS boards, with cell voltages; switches the FETs; needs positive_current."""

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        options = context.options(DalyOptions, settings, profile)
        self._sign = required_sign(options.positive_current, "Daly boards differ in the current's sign.", context)
        endpoint = endpoint_of(settings.port, options, context)
        self._station = options.address - FIRST_BOARD
        session = Session(endpoint, DALY, options, context, self._station)
        session.name = f"{endpoint}, board {options.address}"
        super().__init__(session, DalyFets(session, self._station))
        self._counts = (0, 0)
        self._counted_at_fault: int | None = None

    async def _poll(self) -> Reading:
        ask = partial(_ask, self._session, self._station)
        cell_count, probe_count = await self._read_counts()
        decivolts, raw_current, soc_permille = struct.unpack(">H2xHH", await ask(TOTALS))
        extremes = (await ask(TEMPERATURES))[0:3:2] if probe_count else b""
        cells = await ask(CELLS, shape=(CELLS, math.ceil(cell_count / CELLS_A_FRAME)))
        hottest_c, coldest_c = hottest_and_coldest_c(float(raw - ZERO_C) for raw in extremes)
        return Reading(
            current_a=self._sign * (raw_current - ZERO_CURRENT) / 10 + 0.0,
            voltage_v=decivolts / 10,
            temperature_c=hottest_c,
            coldest_c=coldest_c,
            cell_voltage_v=tuple(millivolts / 1000 for millivolts in struct.unpack_from(f">{cell_count}H", cells)),
            reported_soc=soc_permille / 1000,
        )

    async def _read_counts(self) -> tuple[int, int]:
        faults = self._session.faults
        if self._counted_at_fault != faults:
            cell_count, probe_count = (await _ask(self._session, self._station, COUNTS))[:2]
            if not 1 <= cell_count <= MAX_CELLS:
                raise DeviceError(f"{self._session.name}: the board claims {cell_count} cells. Is it set up?")
            self._counts, self._counted_at_fault = (cell_count, probe_count), faults
        return self._counts


DRIVER = DalyDevice
