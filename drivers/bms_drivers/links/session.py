"""One device's use of a bus: turns, time-outs, and getting back in step after a lost reply."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from typing import NamedTuple, TypeVar

from bms_drivers.errors import DeviceError
from bms_drivers.links.backoff import FIRST_DELAY_S
from bms_drivers.links.bus import Bus
from bms_drivers.links.causes import why_silent
from bms_drivers.links.framing import DAMAGED, Framing, Reply, Request
from bms_drivers.links.port import shared_link
from bms_drivers.links.settings import Endpoint, LinkSettings, TcpAddress
from bms_drivers.settings import DeviceContext

# A reply is given up for lost after this many time-outs, and much later where a marker can show it sooner.
PATIENCE_TIMEOUTS = 3
MARKER_PATIENCE_S = 30.0
# Of the time-out, how long a reply is awaited while others need the line; less for a quick device that is in doubt.
GIVE_WAY_SHARE, DOUBTED_SHARE = 0.25, 0.05
LEAST_SLICE_S = 0.5  # however fast the polls, a sequence of commands must get on too
MAX_REST_S = 10.0
MUTE_REQUESTS_TO_RECONNECT = 2

Result = TypeVar("Result")


class NoReplyError(DeviceError):
    """The reply was missing or damaged. Asking again may help."""


class _Turn(NamedTuple):
    task: asyncio.Task[object] | None
    is_off: bool
    offs: int | None  # how many there had been when its sequence was asked for; None unless it is one
    since_s: float
    requests: int


class Session:
    """`ask` and `tell` are called during a turn.

    A poll is one turn. A sequence of commands lets others have the bus between its steps, and ends at a switch-off.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        framing: Framing,
        link: LinkSettings,
        context: DeviceContext,
        address: int | None = None,
    ) -> None:
        self.name = str(endpoint) if address is None else f"{endpoint}, address {address}"
        self.knows_marker = True  # whether the device can be relied on to answer one
        self._timeout_s = link.timeout_s
        self._gap_s = link.gap_s
        self._bus = shared_link(endpoint, framing.name, context, lambda: Bus(endpoint, framing))
        self._address = address or 0
        self._peer = self._bus.peer(self._address)
        self._patience_s = max(context.period_s, LEAST_SLICE_S)
        self._sequence = asyncio.Lock()
        self._offs = 0
        self._was_unanswered = False
        self._turn: _Turn | None = None

    @property
    def requests(self) -> int:
        return self._peer.requests

    @property
    def faults(self) -> int:
        """Changes whenever the device may have restarted, or been swapped for another."""
        return self._peer.faults + self._bus.losses

    @property
    def latency_s(self) -> float:
        return self._peer.latency_s or 0.0

    @property
    def echo_is_known(self) -> bool:
        return self._bus.echoes is not None

    @property
    def is_in_the_way(self) -> bool:
        """Whether an output is waiting to be switched off."""
        return bool(self._bus.turns.urgent) and not self._is_switching_off

    @property
    def _is_switching_off(self) -> bool:
        return self._turn is not None and self._turn.is_off

    async def __aenter__(self) -> None:
        """Take a turn to poll. A silent device sits some out, for the sake of those that share its bus."""
        peer = self._peer
        if (silence := peer.silence) and asyncio.get_running_loop().time() < peer.rest_until_s:
            await asyncio.sleep(FIRST_DELAY_S)
            raise NoReplyError(silence)
        await self._take_turn()

    async def __aexit__(self, *_: object) -> None:
        self._end_turn()

    @contextlib.asynccontextmanager
    async def control_turn(self, urgent: bool = False) -> AsyncIterator[None]:
        """An urgent turn switches off. It goes first, but not again and again for a device that does not answer."""
        self._offs += urgent
        offs = None if urgent else self._offs
        async with contextlib.nullcontext() if urgent else self._sequence:
            await self._take_turn(urgent and not (self._was_unanswered and self._peer.silence), urgent, offs)
            try:
                yield
            finally:
                self._was_unanswered = urgent and self._peer.is_silent()
                self._end_turn()

    async def await_sequence(self) -> None:
        """Return once the sequences asked for so far are over."""
        async with self._sequence:
            return

    async def make_way(self) -> None:
        """Interrupt a turn, and go to the back of the queue. Switching off does so only if it may be in vain."""
        turn, peer = self._turn, self._peer
        assert turn
        if not turn.is_off or peer.is_doubted or peer.latency_s is None:
            self._end_turn()
            await self._take_turn(False, turn.is_off, turn.offs)
            self.refuse_if_overtaken()

    def refuse_if_overtaken(self) -> None:
        if self._turn and self._turn.offs not in (None, self._offs):
            raise DeviceError(f"{self.name}: the output was switched off meanwhile, and stays off.")

    async def ask(self, request: Request, marker: Request | None = None) -> bytes:
        """Return the reply's payload.

        Where a late reply could pass for this one, `marker` is asked first: a harmless request of another shape,
        whose reply shows that the late one has come or never will.
        """
        if self._peer.owed:
            await self.get_in_step(request.shape, marker)
        return await self._exchange(request)

    async def get_in_step(self, shape: Hashable, marker: Request | None) -> None:
        if self._peer.owed:
            patience_s = PATIENCE_TIMEOUTS * self._timeout_s + (MARKER_PATIENCE_S if self.knows_marker else 0.0)
            self._peer.write_off(asyncio.get_running_loop().time() - patience_s)
            if marker:
                await self._ask_markers(shape, marker)

    async def twice(self, attempt: Callable[[], Awaitable[Result]]) -> Result:
        """One step of a turn. One lost frame should not end a month's test."""
        if self._is_due_to_make_way():
            await self.make_way()
        self.refuse_if_overtaken()
        try:
            return await attempt()
        except NoReplyError:
            if self.is_in_the_way:
                raise
            if not self._is_switching_off:
                await self.make_way()
            return await attempt()

    async def tell(self, frame: bytes) -> None:
        await self._get_ready()
        self._bus.send(frame)

    def doubt(self, shape: Hashable) -> None:
        """What came may not have been the reply, so the true one may be still to come."""
        self._peer.owe(shape, asyncio.get_running_loop().time())

    def fell_silent(self, cause: str) -> NoReplyError:
        bus, peer = self._bus, self._peer
        is_first = peer.silence is None  # one lost reply should cost one sample, and no rest
        peer.is_doubted = True
        peer.silence = f"{self.name}: {cause}"
        peer.faults += 1
        silent = sum(other.is_silent() for other in bus.peers.values())
        rest_s = 0.0 if is_first or silent == len(bus.peers) else min(2 * self._timeout_s * silent, MAX_REST_S)
        peer.rest_until_s = asyncio.get_running_loop().time() + rest_s
        return NoReplyError(peer.silence)

    def close(self) -> None:
        self._bus.leave(self)

    async def _take_turn(self, goes_first: bool = False, is_off: bool = False, offs: int | None = None) -> None:
        await self._bus.turns.take(goes_first, self._patience_s, self._peer.is_silent)
        self._bus.users.add(self)
        self._turn = _Turn(asyncio.current_task(), is_off, offs, asyncio.get_running_loop().time(), self.requests)

    def _end_turn(self) -> None:
        if self._turn and self._turn.task is asyncio.current_task():  # not so when cancelled in `make_way`
            self._turn = None
            if self._peer.silence:
                self._bus.turns.put_silent_last()
            self._bus.turns.pass_on()

    def _is_due_to_make_way(self) -> bool:
        """A sequence has the bus for a period of those who wait, so each of their polls is late by one at most."""
        turn = self._turn
        if turn is None or turn.offs is None or turn.requests == self.requests:
            return False
        return self.is_in_the_way or asyncio.get_running_loop().time() - turn.since_s >= self._bus.turns.patience_s

    async def _ask_markers(self, shape: Hashable, marker: Request) -> None:
        owed = self._peer.owed
        for _ in range(len(owed)):  # each reply settles one at least
            if shape not in owed:
                return
            try:
                await self._exchange(marker)
                self.knows_marker = True
            except NoReplyError:
                if shape in owed:
                    raise
            if self.is_in_the_way:
                break
        if shape in owed:
            raise NoReplyError(f"{self.name}: replies are out of step after a time-out.")

    async def _get_ready(self) -> None:
        bus = self._bus
        if not bus.is_open:
            await bus.open(self._timeout_s, self._is_switching_off)
        if self._gap_s:
            now_s = asyncio.get_running_loop().time
            give_up_s = now_s() + self._gap_s + self._timeout_s  # the line may never fall quiet
            while (wait_s := min(bus.active_s + self._gap_s, give_up_s) - now_s()) > 1e-4:
                await asyncio.sleep(wait_s)

    async def _exchange(self, request: Request) -> bytes:
        bus, peer = self._bus, self._peer
        if self._gap_s or not bus.is_open:
            await self._get_ready()
        bus.begin(self._address, request)
        sent_s, timeout_s = bus.active_s, request.timeout_s or self._timeout_s
        try:
            share = DOUBTED_SHARE if peer.is_doubted and peer.latency_s is not None else GIVE_WAY_SHARE
            give_way_s = max(share * self._timeout_s, min(2 * self.latency_s, self._timeout_s))
            await bus.wait(give_way_s)
            if bus.outcome is None:
                await self._wait_longer(sent_s + timeout_s, give_way_s)
        finally:
            bus.end()
        outcome = bus.outcome
        if not isinstance(outcome, Reply):
            raise outcome or self._timed_out(sent_s, timeout_s)
        if outcome.shape == DAMAGED:
            raise NoReplyError(f"{self.name}: a reply had a wrong checksum. Check the cable, its ground and its ends.")
        return outcome.payload

    async def _wait_longer(self, deadline_s: float, give_way_s: float) -> None:
        """Wait out the time-out, unless a reply is unlikely and others need the line."""
        bus, now_s = self._bus, asyncio.get_running_loop().time
        while bus.outcome is None and (left_s := deadline_s - now_s()) > 1e-4:
            needed = self.is_in_the_way or (self._peer.is_doubted and (bus.turns.ordinary or bus.turns.urgent))
            if needed and now_s() - bus.active_s > 0.9 * give_way_s:
                return
            await bus.wait(min(left_s, GIVE_WAY_SHARE * self._timeout_s / 4))

    def _timed_out(self, sent_s: float, timeout_s: float) -> NoReplyError:
        bus = self._bus
        if not self._peer.silence and asyncio.get_running_loop().time() - sent_s > timeout_s - 1e-3:
            for peer in bus.peers.values():  # they may share a cable or a supply, and be silent too
                peer.is_doubted = True
        error = self.fell_silent(f"no reply within {timeout_s:g} s. {why_silent(bus.endpoint, bus.heard)}")
        # A peer that lost power never closes its end, and TCP would take minutes to notice.
        is_dead = bus.mute_requests >= MUTE_REQUESTS_TO_RECONNECT and all(p.is_doubted for p in bus.peers.values())
        if isinstance(bus.endpoint, TcpAddress) and is_dead:
            bus.drop(str(error))
            bus.backoff.reset()  # the time-outs set the pace
        return error
