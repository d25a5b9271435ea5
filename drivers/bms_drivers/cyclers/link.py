"""The one connection to a cycler's PC, on which one request at a time is answered.

No make numbers its replies reliably. So a request that ends without its reply ends the connection too, and the next
one opens with a greeting, whose reply looks like no other.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from bms_drivers.errors import DeviceError
from bms_drivers.links.causes import why_silent
from bms_drivers.links.port import Port
from bms_drivers.links.settings import TcpAddress
from bms_drivers.links.turns import Turns

MAX_CONNECT_S = 5.0
GIVE_WAY_S = 2.0  # how long a stop waits behind a request that hangs
MAX_HEARD_BYTES = 16  # too few to reach a password, should the other end echo

Message = TypeVar("Message")
Cut = TypeVar("Cut", covariant=True)


class BadReplyError(ValueError):
    """A reply that is damaged or beyond a bound. The message completes "a reply ..."."""


class Framer(Protocol[Cut]):
    def feed(self, data: bytes) -> Iterator[Cut]:
        """The replies that `data` completes, however it is split. Skips noise, and raises only `BadReplyError`."""


@dataclass(frozen=True)
class Make(Generic[Message]):
    name: str
    usual_port: int
    framer: Callable[[], Framer[Message]]
    set_up: str  # what its PC needs, for a connection that fails


@dataclass
class _Pending(Generic[Message]):
    framer: Framer[Message]
    fits: Callable[[Message], bool]
    outcome: asyncio.Future[Message | DeviceError]
    heard: bytes = b""


class CyclerLink(Port, Generic[Message]):
    def __init__(self, address: TcpAddress, make: Make[Message], greet: Callable[[], Awaitable[None]]) -> None:
        super().__init__(address, make.name)
        self.timeout_s = 0.0
        self._make = make
        self._greet = greet
        self._turns = Turns()
        self._pending: _Pending[Message] | None = None
        self._failure: DeviceError | None = None
        self._is_stopping = False

    @contextlib.asynccontextmanager
    async def turn(self, urgent: bool = False, interrupts: bool = False) -> AsyncIterator[None]:
        """Have the connection, open and greeted. Those who queue behind a failure share it, and do not each wait."""
        failure = self._failure
        timer = asyncio.get_running_loop().call_later(GIVE_WAY_S, self._give_way) if interrupts else None
        try:
            await self._turns.take(urgent)
        finally:
            if timer:
                timer.cancel()
        self._is_stopping = urgent
        try:
            if not self.is_open:
                if self._failure is not failure and not urgent:
                    raise DeviceError(str(self._failure))
                await self._connect(urgent)
            yield
        finally:
            self._turns.pass_on()

    async def ask(self, request: bytes, fits: Callable[[Message], bool]) -> Message:
        """Called during a turn. Replies that do not fit are skipped."""
        if not self.is_open:
            raise DeviceError(self.backoff.cause)
        self.write(request)
        pending = self._pending = _Pending(self._make.framer(), fits, self._loop.create_future())
        timer = self._loop.call_later(self.timeout_s, self._time_out, pending)
        try:
            outcome = await pending.outcome
        except asyncio.CancelledError:
            self.drop(f"{self.endpoint}: a request was abandoned.")
            raise
        finally:
            timer.cancel()
            self._pending = None
        if isinstance(outcome, DeviceError):
            raise outcome
        return outcome

    async def request(self, request: bytes, fits: Callable[[Message], bool]) -> Message:
        """`ask` in a turn of its own, so that a stop can come between the requests of a poll."""
        async with self.turn():
            return await self.ask(request, fits)

    def refuse(self, problem: object) -> DeviceError:
        return self.drop(f"{self.endpoint}: a reply {problem}. Is this the port of {self._make.name}?")

    def opened(self) -> None:
        """Nothing is kept from one request to the next."""

    def received(self, data: bytes) -> None:
        pending = self._pending
        if pending is None or pending.outcome.done():
            return
        pending.heard = pending.heard or data[:MAX_HEARD_BYTES]
        try:
            for message in pending.framer.feed(data):
                if pending.fits(message):
                    pending.outcome.set_result(message)
                    return
        except BadReplyError as error:
            self.refuse(error)

    def lost(self, error: DeviceError) -> None:
        if self._pending and not self._pending.outcome.done():
            self._failure = error
            self._pending.outcome.set_result(error)

    async def _connect(self, urgent: bool) -> None:
        try:
            await self.open(min(self.timeout_s, MAX_CONNECT_S), urgent)
        except DeviceError as error:
            cause, is_refused, _ = str(error).partition("connection refused")
            self._failure = DeviceError(f"{cause}{is_refused}. {self._make.set_up}") if is_refused else error
            raise self._failure from None
        try:
            await self._greet()
        except DeviceError as error:
            self._failure = self.drop(str(error))
            raise
        self.backoff.reset()

    def _time_out(self, pending: _Pending[Message]) -> None:
        if not pending.outcome.done():
            cause = why_silent(self.endpoint, pending.heard)
            self.drop(f"{self.endpoint}: no reply within {self.timeout_s:g} s. {cause}")

    def _give_way(self) -> None:
        if not self._is_stopping:
            self.drop(f"{self.endpoint}: a slow request was given up, so that a channel could be stopped.")
