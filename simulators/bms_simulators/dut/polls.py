"""Whether a device in real time keeps reading a front-end that waits to be asked."""

import asyncio
import math

from bms_simulators.dut.front_end import FrontEnd

LOOK_S = 0.01


class Polls:
    """The time for which a link fault hides the front-end is not held against the device."""

    def __init__(self, front_end: FrontEnd) -> None:
        self._front_end = front_end
        self._now_s = asyncio.get_running_loop().time
        self._excused_s = -math.inf

    @property
    def has_come(self) -> bool:
        return self._front_end.read_s > -math.inf

    def silence_s(self) -> float:
        """Ask at each step, so that it sees each link fault."""
        if self._front_end.is_out_of_reach:
            self._excused_s = self._now_s()
        return self._now_s() - max(self._front_end.read_s, self._excused_s)

    async def wait(self, for_another: bool) -> None:
        last_s = self._front_end.read_s if for_another else -math.inf
        while self._front_end.read_s == last_s and not self._front_end.is_out_of_reach:
            await asyncio.sleep(LOOK_S)
