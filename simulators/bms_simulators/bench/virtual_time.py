"""Virtual time for asyncio: whenever the loop would sleep, its clock jumps to the next timer instead."""

import asyncio
import contextlib
import math
import select
import selectors
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from typing import Any, TypeVar

from bms_daemon.rig.clock import Clock

Result = TypeVar("Result")
Ready = list[tuple[selectors.SelectorKey, int]]

IO_WAIT_S = 0.0002  # real time that bytes on a loopback socket or a pty get to arrive, before each jump
RESOLUTION_S = 1e-7  # asyncio's own 1 ns is lost in rounding after some months, and timers then never fire
MAX_CATCH_UP_S = 0.25
SIGNAL_PERIOD_S = 0.01  # real time between looks, where nothing but a signal can arrive


def run_in_virtual_time(coroutine: Coroutine[Any, Any, Result]) -> Result:
    """Like `asyncio.run`, with the loop's clock starting at 0."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        use_virtual_time(runner.get_loop())
        return runner.run(coroutine)


def use_virtual_time(loop: asyncio.AbstractEventLoop) -> "VirtualTime":
    """Put a selector loop in virtual time for the rest of its life.

    It is changed in place, because a pytest plugin cannot choose the loop of one test without choosing for all.
    """
    if not isinstance(loop, asyncio.selector_events.BaseSelectorEventLoop):
        raise TypeError(f"virtual time needs asyncio's SelectorEventLoop, not {type(loop).__name__}")
    present = getattr(loop.time, "__self__", None)
    return present if isinstance(present, VirtualTime) else VirtualTime(loop)


class VirtualClock(Clock):
    """Its wall clock starts at the real one, and from then on follows the loop."""

    def __init__(self) -> None:
        self._unix_offset_s: float | None = None

    def unix_s(self) -> float:
        if self._unix_offset_s is None:
            self._unix_offset_s = time.time() - self.monotonic_s()
        return self._unix_offset_s + self.monotonic_s()


class VirtualTime:
    """A loop's clock. It stands still while the loop works and while a `run_in_executor` job is outstanding.

    Other processes and threads are not waited for, except inside `at_real_speed`.
    """

    def __init__(self, loop: Any) -> None:
        self.speed = math.inf  # the most virtual seconds to a real one
        self._now_s: float = loop.time() if loop._scheduled else 0.0
        self._jumped_at_real_s = time.monotonic()
        self._awaited_s = self._now_s
        self._look_due_real_s = 0.0
        self._jobs = 0
        self._slowdowns = 0
        self._files: dict[Any, selectors.SelectorKey] = loop._selector.get_map()
        self._real_select: Callable[[float | None], Ready] = loop._selector.select
        self._real_run_in_executor: Callable[..., asyncio.Future[Any]] = loop.run_in_executor
        self._real_shutdown: Callable[..., Awaitable[None]] = loop.shutdown_default_executor
        loop._selector.select = self._select
        loop._clock_resolution = RESOLUTION_S
        loop.time = self._time
        loop.run_in_executor = self._run_in_executor
        loop.shutdown_default_executor = self._shutdown_default_executor

    @contextlib.contextmanager
    def at_real_speed(self) -> Iterator[None]:
        """Give another process the real time that its time-outs assume."""
        self._slowdowns += 1
        try:
            yield
        finally:
            self._slowdowns -= 1

    def _time(self) -> float:
        return self._now_s

    def _select(self, timeout: float | None = None) -> Ready:
        if timeout == 0:
            return self._look()
        if timeout is None or self._jobs:
            return self._real_select(None)
        if self._now_s + timeout != self._awaited_s:
            self._awaited_s = self._now_s + timeout
            self._jumped_at_real_s = max(self._jumped_at_real_s, time.monotonic() - MAX_CATCH_UP_S)
        speed = min(self.speed, 1.0) if self._slowdowns else self.speed
        due_real_s = self._jumped_at_real_s + timeout / speed
        wait_s = due_real_s - time.monotonic()
        if len(self._files) > 1:  # more than the loop's own wake-up socket
            # Unlike epoll, select makes the kernel hand over what is on its way through a pty.
            readers = [key.fd for key in self._files.values() if key.events & selectors.EVENT_READ]
            with contextlib.suppress(OSError, ValueError):  # a file already closed, or numbered past select's reach
                select.select(readers, [], [], IO_WAIT_S)
        ready = self._real_select(wait_s - IO_WAIT_S) if wait_s > IO_WAIT_S else self._look()
        if not ready:
            self._now_s, self._jumped_at_real_s = self._awaited_s, due_real_s
        return ready

    def _look(self) -> Ready:
        """What is ready now. With no file but the loop's own, asking the kernel at each turn would be waste."""
        if len(self._files) == 1:
            if (real_s := time.monotonic()) < self._look_due_real_s:
                return []
            self._look_due_real_s = real_s + SIGNAL_PERIOD_S
        return self._real_select(0)

    def _run_in_executor(self, *arguments: Any) -> asyncio.Future[Any]:
        job = self._real_run_in_executor(*arguments)
        self._jobs += 1
        job.add_done_callback(self._count_done)
        return job

    async def _shutdown_default_executor(self, *arguments: Any) -> None:
        self._jobs += 1
        try:
            await self._real_shutdown(*arguments)
        finally:
            self._jobs -= 1

    def _count_done(self, _: object) -> None:
        self._jobs -= 1
