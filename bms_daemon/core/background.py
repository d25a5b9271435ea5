"""A coroutine for blocking code, which may have an event loop of its own running, as a notebook has."""

import asyncio
import threading
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")


class Background(Generic[Result]):
    """Starts `work` on a thread and a loop of its own."""

    def __init__(self, work: Coroutine[Any, Any, Result]) -> None:
        self._loop = asyncio.new_event_loop()
        self._task = self._loop.create_task(work)
        self._thread = threading.Thread(target=self._run, name="bms-daemon client", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(asyncio.wait([self._task]))

    def result(self) -> Result:
        """Work that the caller stops waiting for, as by Ctrl-C, does not go on."""
        try:
            self._thread.join()
        finally:
            self.cancel()
        return self._task.result()

    def cancel(self) -> None:
        with suppress(RuntimeError):  # it has ended, and its loop is closed
            self._loop.call_soon_threadsafe(self._task.cancel)
