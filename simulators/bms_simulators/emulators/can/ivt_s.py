"""An Isabellenhuette IVT-S shunt, with the ids and the byte order that it is shipped with."""

import math
import struct
from collections.abc import Iterator

from bms_simulators.emulators.can.adapter import CanNode, Frame
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.sampler import ROOM_TEMPERATURE_C, Sample, counts

FIRST_ID = 0x521
CURRENT, U1, U2, U3, TEMPERATURE, CHARGE = 0, 1, 2, 3, 4, 6
RESULT_FAULT = 0x20


class IvtS(CanNode):
    address = FIRST_ID

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, period_s=0.06, bitrate=500_000)
        self._counter = 0

    def frames(self, sample: Sample) -> Iterator[Frame]:
        self._counter = (self._counter + 1) % 16
        results = {
            CURRENT: 1000 * sample.current_a,
            U1: 1000 * sample.voltage_v,
            U2: 0.0,  # not connected
            U3: 0.0,
            TEMPERATURE: 10 * ROOM_TEMPERATURE_C,  # of the shunt, not of the battery
            CHARGE: 3600 * self.node.sign * self.sampler.discharged_ah,
        }
        for index, value in results.items():
            state = self._counter | (RESULT_FAULT if math.isnan(value) else 0)
            yield Frame(FIRST_ID + index, struct.pack(">BBi", index, state, counts(value, 1, -(2**31), 2**31 - 1)))
