"""A link on which one request at a time is answered, by one device or several."""

import asyncio
import math
from collections.abc import Hashable

from bms_drivers.errors import DeviceError
from bms_drivers.links.framing import DAMAGED, REFUSAL, Framing, Reply, Request
from bms_drivers.links.port import Port
from bms_drivers.links.settings import Endpoint
from bms_drivers.links.turns import Turns

MAX_BUFFER_BYTES = 8192
MAX_FRAME_BYTES = 512
MAX_HEARD_BYTES = 32
# Stands for discarded bytes. Binary framings skip it, and it spoils a line of text that has lost its beginning.
CUT = b"\xff"


class Peer:
    """What is known of the device at one address.

    Devices answer in order. So a reply settles the oldest request that it fits, and every request before that.
    """

    def __init__(self) -> None:
        self.owed: list[Hashable] = []
        self._owed_since_s: list[float] = []
        self.requests = 0
        self.faults = 0
        self.latency_s: float | None = None  # of its last reply
        self.is_doubted = False  # it or a neighbour has fallen silent since it was last heard
        self.silence: str | None = None  # the error, for as long as nothing is heard
        self.rest_until_s = -math.inf

    def is_silent(self) -> bool:
        return self.silence is not None

    def owe(self, shape: Hashable, now_s: float) -> None:
        self.owed.append(shape)
        self._owed_since_s.append(now_s)
        self.requests += 1

    def settle(self, shape: Hashable, now_s: float) -> bool:
        if not self.owed or (shape != REFUSAL and shape not in self.owed):
            return False
        self.latency_s = now_s - self._owed_since_s[-1]  # a late reply too shows how long to wait
        self._forget(1 if shape == REFUSAL else self.owed.index(shape) + 1)
        return True

    def write_off(self, before_s: float) -> None:
        self._forget(sum(since_s < before_s for since_s in self._owed_since_s))

    def _forget(self, count: int) -> None:
        del self.owed[:count], self._owed_since_s[:count]


class Bus(Port):
    def __init__(self, endpoint: Endpoint, framing: Framing) -> None:
        super().__init__(endpoint, framing.name)
        self.turns = Turns()
        self.peers: dict[int, Peer] = {}
        self.echoes: bool | None = None if framing.may_echo else False  # None until a request has shown it
        self.active_s = -math.inf  # when a byte last passed
        self.heard = b""  # the start of what followed the last request, for messages
        self.mute_requests = 0  # since the last byte came
        self.outcome: Reply | DeviceError | None = None
        self._framing = framing
        self._buffer = bytearray()
        self._owed: dict[int, list[Hashable]] = {}
        self._awaited: tuple[int, Request] | None = None
        self._echo = b""
        self._waiter: asyncio.Future[None] | None = None

    def peer(self, address: int) -> Peer:
        peer = self.peers.setdefault(address, Peer())
        self._owed[address] = peer.owed
        return peer

    def send(self, frame: bytes) -> None:
        """Send what has no reply."""
        if self._buffer:
            self._buffer[:] = CUT
        self.write(frame)
        self.active_s = self._loop.time()

    def begin(self, address: int, request: Request) -> None:
        self.send(request.frame)
        self.peers[address].owe(request.shape, self.active_s)
        self._awaited, self.outcome, self.heard = (address, request), None, b""
        self.mute_requests += 1
        watch_for_echo = self.echoes if request.mirrored else self._framing.may_echo
        self._echo = request.frame if watch_for_echo else b""

    async def wait(self, timeout_s: float) -> None:
        """Wait until there is an outcome, or for `timeout_s`."""
        self._waiter = self._loop.create_future()
        timer = self._loop.call_later(timeout_s, self._wake)
        try:
            await self._waiter
        finally:
            timer.cancel()

    def end(self) -> None:
        if self._echo and self._awaited and not self._awaited[1].mirrored and self.is_open:
            answered = isinstance(self.outcome, Reply) and self.outcome.shape != DAMAGED
            if answered or self.echoes is None:
                self.echoes = False
        self._awaited, self._echo = None, b""

    def received(self, data: bytes) -> None:
        self.active_s = self._loop.time()
        self.mute_requests = 0
        self._buffer += data
        if self._echo and self._echo_is_arriving():
            return
        self.heard = self.heard or bytes(self._buffer[:MAX_HEARD_BYTES]).removeprefix(CUT)
        while self._buffer and (reply := self._framing.take(self._buffer, self._owed)):
            self._deliver(reply)
        if len(self._buffer) > MAX_BUFFER_BYTES:
            self._buffer[:-MAX_FRAME_BYTES] = CUT

    def opened(self) -> None:
        self._buffer.clear()
        self.mute_requests = 0

    def lost(self, error: DeviceError) -> None:
        if self._framing.may_echo:
            self.echoes = None  # another adapter may come back
        self._conclude(error)

    def _echo_is_arriving(self) -> bool:
        start = self._buffer.find(self._echo)
        if start < 0:
            return self.echoes is not False and self._echo.startswith(self._buffer.removeprefix(CUT))
        del self._buffer[: start + len(self._echo)]
        self.echoes, self._echo, self.heard = True, b"", b""
        return False

    def _deliver(self, reply: Reply) -> None:
        if reply.shape != DAMAGED:
            peer = self.peers[reply.address]
            if not peer.settle(reply.shape, self.active_s):
                return
            if not reply.by_gateway:
                peer.silence, peer.is_doubted = None, False
            self.backoff.reset()
        if self._awaited:
            address, request = self._awaited
            if reply.address == address and reply.shape in (request.shape, REFUSAL, DAMAGED):
                self._conclude(reply)

    def _conclude(self, outcome: Reply | DeviceError) -> None:
        if self._awaited and self.outcome is None:
            self.outcome = outcome
            self._wake()

    def _wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
