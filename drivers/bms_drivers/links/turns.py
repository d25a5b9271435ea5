"""A first-come, first-served lock, with a lane for switching off."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple


class _Waiter(NamedTuple):
    turn: asyncio.Future[None]
    patience_s: float
    is_silent: Callable[[], bool]


class Turns:
    def __init__(self) -> None:
        self.urgent: deque[_Waiter] = deque()
        self.ordinary: deque[_Waiter] = deque()
        self._taken = False

    @property
    def patience_s(self) -> float:
        """How long one turn may keep those waiting whose devices answer."""
        return min((each.patience_s for each in self.ordinary if not each.is_silent()), default=math.inf)

    async def take(
        self, urgent: bool, patience_s: float = math.inf, is_silent: Callable[[], bool] = lambda: False
    ) -> None:
        if not self._taken:
            self._taken = True
            return
        waiter = _Waiter(asyncio.get_running_loop().create_future(), patience_s, is_silent)
        (self.urgent if urgent else self.ordinary).append(waiter)
        try:
            await waiter.turn
        except asyncio.CancelledError:
            if not waiter.turn.cancelled():
                self.pass_on()
            for queue in (self.urgent, self.ordinary):
                if waiter in queue:
                    queue.remove(waiter)
            raise

    def put_silent_last(self) -> None:
        """After each turn that went unanswered, so that a device that answers never waits for two of those."""
        silent = [each for each in (*self.urgent, *self.ordinary) if each.is_silent()]
        self.urgent = deque(each for each in self.urgent if not each.is_silent())
        self.ordinary = deque([*(each for each in self.ordinary if not each.is_silent()), *silent])

    def pass_on(self) -> None:
        while queue := self.urgent or self.ordinary:
            turn = queue.popleft().turn
            if not turn.done():
                turn.set_result(None)
                return
        self._taken = False
