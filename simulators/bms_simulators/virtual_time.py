"""Virtual time for asyncio: whenever the loop would sleep, its clock jumps to the next timer instead."""

import asyncio
import select
import selectors
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

Result = TypeVar("Result")
Ready = list[tuple[selectors.SelectorKey, int]]

IO_WAIT_S = 0.0005  # real time that bytes on a loopback socket or a pty get to arrive, before each jump
RESOLUTION_S = 1e-7  # asyncio's own 1 ns is lost in rounding after some months, and timers then never fire


def run_in_virtual_time(coroutine: Coroutine[Any, Any, Result]) -> Result:
    """Like `asyncio.run`, with the loop's clock starting at 0."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        use_virtual_time(runner.get_loop())
        return runner.run(coroutine)


def use_virtual_time(loop: asyncio.AbstractEventLoop) -> None:
    """Put a selector loop in virtual time for the rest of its life.

    The clock stands still while a `run_in_executor` job is outstanding. Other processes and threads are not waited for.
    The loop is changed in place, because a pytest plugin cannot choose the loop of one test without choosing for all.
    """
    if not isinstance(loop, asyncio.selector_events.BaseSelectorEventLoop):
        raise TypeError(f"virtual time needs asyncio's SelectorEventLoop, not {type(loop).__name__}")
    if "time" not in vars(loop):
        _VirtualTime(loop)


class _VirtualTime:
    def __init__(self, loop: Any) -> None:
        self._now_s: float = loop.time() if loop._scheduled else 0.0
        self._jobs = 0
        selector: selectors.BaseSelector = loop._selector
        self._files = selector.get_map()
        self._real_select: Callable[[float | None], Ready] = selector.select
        self._run_in_executor: Callable[..., asyncio.Future[Any]] = loop.run_in_executor
        self._shutdown_executor: Callable[..., Awaitable[None]] = loop.shutdown_default_executor
        loop._selector.select = self.select
        loop._clock_resolution = RESOLUTION_S
        loop.time = self.time
        loop.run_in_executor = self.run_in_executor
        loop.shutdown_default_executor = self.shutdown_default_executor

    def time(self) -> float:
        return self._now_s

    def select(self, timeout: float | None = None) -> Ready:
        if timeout == 0:
            return self._real_select(0)
        if timeout is None or self._jobs:
            return self._real_select(None)
        if len(self._files) > 1:  # more than the loop's own wake-up socket
            # Unlike epoll, select makes the kernel hand over what is on its way through a pty.
            select.select(
                [key.fd for key in self._files.values() if key.events & selectors.EVENT_READ], [], [], IO_WAIT_S
            )
        ready = self._real_select(0)
        if not ready:
            self._now_s += timeout
        return ready

    def run_in_executor(self, *arguments: Any) -> asyncio.Future[Any]:
        job = self._run_in_executor(*arguments)
        self._jobs += 1
        job.add_done_callback(self._count_done)
        return job

    async def shutdown_default_executor(self, *arguments: Any) -> None:
        self._jobs += 1
        try:
            await self._shutdown_executor(*arguments)
        finally:
            self._jobs -= 1

    def _count_done(self, _: object) -> None:
        self._jobs -= 1
