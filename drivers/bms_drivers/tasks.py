"""Ending background tasks."""

import asyncio
from collections.abc import Collection

REPEAT_S = 1.0


async def cancel_tasks(tasks: Collection[asyncio.Task[None]]) -> None:
    """Cancel until all have ended, because on Python 3.11 aiomqtt's time-outs can swallow a cancellation."""
    while pending := [task for task in tasks if task.cancel()]:
        await asyncio.wait(pending, timeout=REPEAT_S)
