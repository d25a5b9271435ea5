"""What the drivers of BMS boards share: waking them, FETs as a bare switch, and their temperature probes."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import partial

from bms_drivers.device import Reading
from bms_drivers.links.session import Session
from bms_drivers.polled import GuardedOutput, PolledDevice

PROBE_RANGE_C = (-39.9, 150.0)  # an unplugged probe reads -40 or far less
MAY_SLEEP_AFTER_S = 1.0


def hottest_and_coldest_c(temperatures_c: Iterable[float]) -> tuple[float | None, float | None]:
    """As a `Reading` holds them."""
    known_c = sorted({value for value in temperatures_c if PROBE_RANGE_C[0] <= value <= PROBE_RANGE_C[1]})
    return known_c[-1] if known_c else None, known_c[0] if len(known_c) > 1 else None


class Board(PolledDevice, ABC):
    """A board that has been left alone may be asleep, and loses the frame that wakes it."""

    _answered_s = -math.inf

    @abstractmethod
    async def _poll(self) -> Reading: ...

    async def read(self) -> Reading:
        now_s = asyncio.get_running_loop().time
        async with self._session:
            may_sleep = now_s() - self._answered_s > MAY_SLEEP_AFTER_S
            reading = await (self._session.twice(self._poll) if may_sleep else self._poll())
        self._answered_s = now_s()
        return reading


class Fets(GuardedOutput):
    """The charge and the discharge FET, switched together. They count as on while either is."""

    def __init__(self, session: Session) -> None:
        super().__init__(session, shows_state=True)

    @abstractmethod
    async def _write_fets(self, on: bool) -> None: ...

    async def _switch_on(self) -> None:
        await self._session.twice(partial(self._write_fets, on=True))
        await self._confirm(wanted=True)  # the board may hold one open, as when it is full

    async def _switch_off(self) -> None:
        await self._session.twice(partial(self._write_fets, on=False))
        await self._confirm(wanted=False)
