"""A Pylontech battery, as it talks to its inverter."""

import math
import struct
from collections.abc import Iterator

from pydantic import Field

from bms_simulators.emulators.board import Board
from bms_simulators.emulators.can.adapter import CanNode, Frame
from bms_simulators.emulators.instrument import Options, Setup
from bms_simulators.emulators.sampler import Sample, counts

LIMITS, STATE, MEASUREMENTS, ALARMS, REQUESTS, MAKER = 0x351, 0x355, 0x356, 0x359, 0x35C, 0x35E
CHARGE_AND_DISCHARGE_ALLOWED = 0xC0
NOT_AVAILABLE = -0x8000
MAX_CELLS = 72  # 0.01 V steps end at 327 V


class _Options(Options):
    charge_v: float = Field(53.2, ge=0, le=6000)
    discharge_v: float = Field(46.0, ge=0, le=6000)
    limit_a: float = Field(370.0, ge=0, le=3000)
    voltage_step_v: float = Field(0.01, ge=0.001)  # some imitators count in 0.1 V


class Pylontech(CanNode):
    address = LIMITS

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, period_s=1.0, bitrate=500_000, positive_current="charge")
        self._board = Board(self, MAX_CELLS)
        self._options = setup.options(_Options)

    def frames(self, sample: Sample) -> Iterator[Frame]:
        given = self._options
        limits = (counts(value, 0.1) for value in (given.charge_v, given.limit_a, given.limit_a, given.discharge_v))
        measured = ((sample.voltage_v, given.voltage_step_v), (sample.current_a, 0.1), (sample.temperature_c, 0.1))
        values = (NOT_AVAILABLE if math.isnan(v) else counts(v, step, -0x7FFF, 0x7FFF) for v, step in measured)
        yield Frame(LIMITS, struct.pack("<4H", *limits))
        yield Frame(STATE, struct.pack("<2H", round(self._board.soc_percent), 100))
        yield Frame(MEASUREMENTS, struct.pack("<3h", *values))
        yield Frame(ALARMS, b"\0\0\0\0\x01PN")
        yield Frame(REQUESTS, bytes([CHARGE_AND_DISCHARGE_ALLOWED, 0]))
        yield Frame(MAKER, b"PYLON   ")
