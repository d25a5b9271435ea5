"""A cap on the rate of reconnection."""

import asyncio
import math

from bms_drivers.errors import DeviceError

FIRST_DELAY_S = 0.1
MAX_DELAY_S = 2.0


class Backoff:
    def __init__(self) -> None:
        self.cause = "not connected"
        self._delay_s = 0.0
        self._attempt_s = -math.inf

    async def admit(self, urgent: bool = False) -> None:
        """Return if an attempt is due. If not, raise the last cause, after a pause so that no caller can spin."""
        loop = asyncio.get_running_loop()
        delay_s = min(self._delay_s, FIRST_DELAY_S) if urgent else self._delay_s
        wait_s = self._attempt_s + delay_s - loop.time()
        if wait_s > 0:
            await asyncio.sleep(min(wait_s, FIRST_DELAY_S))
        if wait_s > FIRST_DELAY_S:
            raise DeviceError(self.cause)
        self._attempt_s = loop.time()
        self._delay_s = min(max(2 * self._delay_s, FIRST_DELAY_S), MAX_DELAY_S)

    def reset(self) -> None:
        """Call on valid data, not on connecting: a server may accept each connection only to close it."""
        self._delay_s = 0.0
