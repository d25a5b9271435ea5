"""A first-come, first-served lock, with a lane for switching off."""

import asyncio
from collections import deque


class Turns:
    def __init__(self) -> None:
        self.urgent: deque[asyncio.Future[None]] = deque()
        self.ordinary: deque[asyncio.Future[None]] = deque()
        self._taken = False

    async def take(self, urgent: bool) -> None:
        if not self._taken:
            self._taken = True
            return
        queue = self.urgent if urgent else self.ordinary
        turn = asyncio.get_running_loop().create_future()
        queue.append(turn)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.pass_on()
            elif turn in queue:
                queue.remove(turn)
            raise

    def pass_on(self) -> None:
        while queue := self.urgent or self.ordinary:
            turn = queue.popleft()
            if not turn.done():
                turn.set_result(None)
                return
        self._taken = False
