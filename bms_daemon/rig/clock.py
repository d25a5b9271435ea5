"""The service's only source of time."""

import asyncio
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

from pydantic import BaseModel


class Moment(BaseModel):
    """One instant on both clocks, kept so that a later start can tell how long ago it was."""

    unix_s: float
    monotonic_s: float
    monotonic_origin: str | None


class Clock:
    """Follows the running event loop, so a loop in virtual time carries the service with it."""

    def monotonic_s(self) -> float:
        """The time that intervals, deadlines and limits use."""
        return asyncio.get_running_loop().time()

    def for_any_thread(self) -> Callable[[], float]:
        """`monotonic_s` for a device, which may be made off the loop."""
        return asyncio.get_running_loop().time

    def unix_s(self) -> float:
        """The wall clock. It may step, so it only labels."""
        return time.time()

    async def sleep(self, duration_s: float) -> None:
        await asyncio.sleep(duration_s)

    def monotonic_of(self, unix_s: float) -> float:
        """Of a moment that has passed."""
        return self.monotonic_s() - max(self.unix_s() - unix_s, 0.0)

    def moment(self) -> Moment:
        return Moment(unix_s=self.unix_s(), monotonic_s=self.monotonic_s(), monotonic_origin=self.monotonic_origin())

    def since_s(self, moment: Moment) -> float:
        """Across a boot of the machine only the wall clock can tell, and it may have gone back."""
        if moment.monotonic_origin is not None and moment.monotonic_origin == self.monotonic_origin():
            return self.monotonic_s() - moment.monotonic_s
        return self.unix_s() - moment.unix_s

    def monotonic_origin(self) -> str | None:
        """Equal in two processes whose `monotonic_s` can be compared: on Linux, within one boot of the machine."""
        return _machine_boot() if abs(self.monotonic_s() - time.monotonic()) < 1 else None


@cache
def _machine_boot() -> str | None:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None
