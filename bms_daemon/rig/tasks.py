"""Background tasks whose failure is not lost."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from bms_drivers.tasks import cancel_tasks


class Tasks:
    def __init__(self, fail: Callable[[BaseException], None]) -> None:
        self.fail = fail
        self._running: set[asyncio.Task[None]] = set()

    def spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(job)
        self._running.add(task)
        task.add_done_callback(self._note_end)
        return task

    async def cancel(self) -> None:
        await cancel_tasks(self._running)

    async def join(self) -> None:
        if self._running:
            await asyncio.wait(self._running)

    def _note_end(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            self.fail(error)
