"""The service's only source of time."""

import asyncio
import time


class Clock:
    """Follows the running event loop, so a loop in virtual time carries the service with it."""

    def monotonic_s(self) -> float:
        """The time that intervals, deadlines and limits use."""
        return asyncio.get_running_loop().time()

    def unix_s(self) -> float:
        """The wall clock. It may step, so it only labels."""
        return time.time()

    async def sleep(self, duration_s: float) -> None:
        await asyncio.sleep(duration_s)
