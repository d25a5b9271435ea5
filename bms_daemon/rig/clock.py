"""The service's only source of time."""

import asyncio
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path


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

    def monotonic_origin(self) -> str | None:
        """Equal in two processes whose `monotonic_s` can be compared: on Linux, within one boot of the machine."""
        return _machine_boot() if abs(self.monotonic_s() - time.monotonic()) < 1 else None


@cache
def _machine_boot() -> str | None:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return None
