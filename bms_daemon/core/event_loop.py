"""An event loop whose timers are good to a fraction of a millisecond."""

import asyncio
import select
import selectors
from collections.abc import Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")


class PreciseSelector(selectors.DefaultSelector):
    """epoll rounds a time-out up to a whole millisecond. `select` does not, and can wait on epoll's own file."""

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout and not select.select([self.fileno()], [], [], timeout)[0]:
            return []
        return super().select(None if timeout is None else 0)


def run_precisely(work: Coroutine[Any, Any, Result]) -> Result:
    """Like `asyncio.run`. Call it early in a process, as `select` takes only the first 1,024 files."""
    with asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(PreciseSelector())) as runner:
        return runner.run(work)
