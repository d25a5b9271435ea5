"""Reads from a device that ignores many requests, but answers the others promptly."""

import asyncio
import contextlib

from bms_drivers.links.framing import Request
from bms_drivers.links.session import NoReplyError, Session

PATIENCE_TIMEOUTS = 4  # then the device counts as silent, and is asked only once until it answers


class Resender:
    def __init__(self, session: Session, resend_after_s: float, timeout_s: float) -> None:
        self._session = session
        self._resend_after_s = resend_after_s
        self._patience_s = PATIENCE_TIMEOUTS * timeout_s
        self._latency_s = timeout_s / 4
        self._is_silent = False

    async def ask(self, request: Request, marker: Request | None) -> bytes:
        """Others may use the bus between two tries."""
        reply = None if self._is_silent else await self._insist(request, marker)
        if reply is None:
            self._is_silent = not self._session.is_in_the_way
            reply = await self._session.ask(request, marker)
        self._is_silent = False
        return reply

    async def _insist(self, request: Request, marker: Request | None) -> bytes | None:
        session, now_s = self._session, asyncio.get_running_loop().time
        started_s, is_in_step, is_first = now_s(), False, True
        while now_s() < started_s + self._patience_s and not session.is_in_the_way:
            wait_s = max(self._resend_after_s, 2 * self._latency_s)
            with contextlib.suppress(TimeoutError, NoReplyError):
                if not is_in_step:  # once is enough: a late reply to an earlier try answers the same question
                    async with asyncio.timeout(wait_s):
                        await session.get_in_step(request.shape, marker)
                    is_in_step = True
                async with asyncio.timeout(wait_s):
                    reply = await session.ask(request)
                if is_first:
                    self._latency_s = session.latency_s
                return reply
            is_first = False
            requests = session.requests
            await session.make_way()
            is_in_step &= requests == session.requests
        return None
