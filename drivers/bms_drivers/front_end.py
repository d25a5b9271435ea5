"""What the drivers of BMS boards share: FETs as a bare switch, and their temperature probes."""

from abc import abstractmethod
from collections.abc import Iterable
from functools import partial

from bms_drivers.links.session import Session
from bms_drivers.polled import GuardedOutput

PROBE_RANGE_C = (-39.9, 150.0)  # an unplugged probe reads -40 or far less


def hottest_and_coldest_c(temperatures_c: Iterable[float]) -> tuple[float | None, float | None]:
    """As a `Reading` holds them."""
    known_c = sorted({value for value in temperatures_c if PROBE_RANGE_C[0] <= value <= PROBE_RANGE_C[1]})
    return known_c[-1] if known_c else None, known_c[0] if len(known_c) > 1 else None


class Fets(GuardedOutput):
    """The charge and the discharge FET, switched together. They count as on while either is."""

    def __init__(self, session: Session) -> None:
        super().__init__(session, shows_state=True)

    @abstractmethod
    async def _write_fets(self, on: bool) -> None: ...

    async def _switch_on(self) -> None:
        await self._twice(partial(self._write_fets, on=True))
        await self._confirm(wanted=True)  # the board may hold one open, as when it is full

    async def _switch_off(self) -> None:
        await self._twice(partial(self._write_fets, on=False))
        await self._confirm(wanted=False)
