"""The bytes between one client and the instruments on its link, with the link's faults applied."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random
from typing import Protocol

from bms_simulators.emulators.instrument import Instrument
from bms_simulators.wiring import LinkFaults

FRAME_GAP_S = 0.15  # far above 3.5 characters, because USB adapters deliver a frame in bursts
MAX_HELD_REPLIES = 1024
READ_BYTES = 4096


@dataclass(frozen=True)
class Station:
    """An instrument's place on a link."""

    instrument: Instrument
    faults: LinkFaults
    random: Random


class Exchange:
    """One client and one station."""

    def __init__(self, station: Station, write: Callable[[bytes], None], over_tcp: bool) -> None:
        self.station = station
        self.session = station.instrument.connect(over_tcp)
        self._write = write
        self._loop = asyncio.get_running_loop()
        self._held: deque[tuple[float, bytes]] = deque(maxlen=MAX_HELD_REPLIES)
        self._timer: asyncio.TimerHandle | None = None

    def send(self, reply: bytes) -> None:
        faults, random = self.station.faults, self.station.random
        if faults.corrupt_share and random.random() < faults.corrupt_share:
            reply = self.session.garble(reply, random)
        self._held.append((self._loop.time(), reply))
        self.release()

    def release(self) -> None:
        """Write the replies whose delay is over."""
        self._cancel_timer()
        faults = self.station.faults
        while self._held:
            due_s = self._held[0][0] + faults.delay_s
            if faults.delay_s and due_s > self._loop.time() + 1e-6:  # a timer may fire a hair early
                self._timer = self._loop.call_at(due_s, self.release)
                return
            _, reply = self._held.popleft()
            if not faults.silent:
                self._write(reply)

    def close(self) -> None:
        self._cancel_timer()
        self._held.clear()

    def _cancel_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None


class Conversation:
    """As on a real bus, every station hears every byte, and answers only what is meant for it.

    `hang_up` is for an instrument that closes a TCP connection which has been idle.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        write: Callable[[bytes], None],
        over_tcp: bool,
        hang_up: Callable[[], None] = lambda: None,
    ) -> None:
        self.exchanges = [Exchange(station, write, over_tcp) for station in stations]
        self._loop = asyncio.get_running_loop()
        self._now_s = self._loop.time
        self._heard_s = -math.inf
        self._hang_up = hang_up
        self._idle_timer: asyncio.TimerHandle | None = None
        if over_tcp and len(stations) == 1 and (idle_s := stations[0].instrument.tcp_idle_close_s) is not None:
            self._idle_timer = self._loop.call_later(idle_s, self._hang_up_if_idle, idle_s)

    def receive(self, data: bytes) -> None:
        now_s = self._now_s()
        paused = now_s - self._heard_s > FRAME_GAP_S
        self._heard_s = now_s
        for exchange in self.exchanges:
            if exchange.station.faults.silent or exchange.station.faults.disconnected:
                continue
            if paused:
                exchange.session.line_went_quiet()
            for reply in exchange.session.feed(data):
                exchange.send(reply)

    def close(self) -> None:
        if self._idle_timer is not None:
            self._idle_timer.cancel()
        for exchange in self.exchanges:
            exchange.close()

    def _hang_up_if_idle(self, idle_s: float) -> None:
        left_s = self._heard_s + idle_s - self._now_s()
        if left_s > 1e-3:
            self._idle_timer = self._loop.call_later(left_s, self._hang_up_if_idle, idle_s)
        else:
            self._hang_up()


class Port(Protocol):
    """Where clients reach the stations."""

    @property
    def name(self) -> str:
        """What a device table's `port` should be."""

    def plug_in(self) -> None:
        """Raises `InputError` if the port cannot be had. Does nothing if it is in already."""

    def unplug(self) -> None: ...

    def close(self) -> None: ...

    def conversations(self) -> list[Conversation]:
        """Those that someone may be listening to."""
