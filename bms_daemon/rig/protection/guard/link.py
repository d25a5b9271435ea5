"""The daemon's side of its guard: starts it, sends it heartbeats, and starts another if it dies or hangs."""

import socket
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import NamedTuple, Protocol

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.protection.guard import protocol
from bms_daemon.rig.protection.guard.child import Child
from bms_daemon.rig.protection.interlock import Interlock, Phase
from bms_daemon.rig.protection.outputs import OutputList

RESTART_DELAY_S = 1.0
MOST_UNANSWERED_BEATS = 10
_WITH_SLEEP = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # counts the time that the machine is suspended


class Standby(NamedTuple):
    """A second guard, ready to act on another list of outputs."""

    outputs: OutputList
    take_over: Callable[[], None]
    dismiss_spare: Callable[[], Awaitable[None]]  # ends whichever of the two is not on duty


class Guard(Protocol):
    @property
    def is_alive(self) -> bool: ...

    def share(self, endpoint: str, connection: socket.socket) -> None: ...

    async def start(self, outputs: OutputList) -> None: ...

    async def stand_by(self, outputs: OutputList) -> Standby: ...

    async def watch(self, interlocks: Mapping[str, Interlock], clock: Clock, report: Report) -> None: ...

    async def close(self, all_are_off: bool) -> None: ...


class GuardProcess:
    def __init__(self) -> None:
        self._child: Child | None = None
        self._connections: dict[str, socket.socket] = {}
        self._unshared: set[str] = set()
        self._last_beat = protocol.BEAT

    @property
    def is_alive(self) -> bool:
        return self._child is not None

    def share(self, endpoint: str, connection: socket.socket) -> None:
        """Let the guard hang up this connection in the daemon's place."""
        self._connections[endpoint] = connection
        self._unshared.add(endpoint)
        self._share_connections()

    async def start(self, outputs: OutputList) -> None:
        """Raises `RunError` unless the guard has opened every output and is ready."""
        self._outputs = outputs
        child = await Child.start(outputs)
        if self._outputs is outputs:
            self._put_on_duty(child)
        else:  # a standby has taken over meanwhile
            await child.end()

    async def stand_by(self, outputs: OutputList) -> Standby:
        spare: Child | None = await Child.start(outputs)

        def take_over() -> None:
            nonlocal spare
            assert spare
            child, spare, self._outputs = spare, self._child, outputs
            self._put_on_duty(child)
            child.tell(self._last_beat)  # it acts only once it has had one

        async def dismiss_spare() -> None:
            if spare:
                await spare.end()

        return Standby(outputs, take_over, dismiss_spare)

    async def watch(self, interlocks: Mapping[str, Interlock], clock: Clock, report: Report) -> None:
        """`interlocks` may change meanwhile."""
        while True:
            reason = await self._beat(interlocks, clock)
            for interlock in interlocks.values():
                interlock.lose_guard(reason)
            report("guard_lost", f"{reason.capitalize()}. No output goes on until another has started.")
            await self._end_child()
            last_problem = None
            while self._child is None:
                try:
                    await self.start(self._outputs)
                except RunError as error:
                    if str(error) != last_problem:
                        report("guard_lost", last_problem := str(error))
                    await clock.sleep(RESTART_DELAY_S)

    async def close(self, all_are_off: bool) -> None:
        """A guard that is not dismissed keeps trying after the daemon has gone."""
        if all_are_off:
            await self._end_child()
        elif self._child:
            self._child.link.close()

    def _put_on_duty(self, child: Child) -> None:
        self._child, self._unshared = child, set(self._connections)
        self._share_connections()

    async def _beat(self, interlocks: Mapping[str, Interlock], clock: Clock) -> str:
        """Returns how the guard was lost."""
        unanswered, beat_s = 0, time.clock_gettime(_WITH_SLEEP)
        while unanswered < MOST_UNANSWERED_BEATS:
            assert self._child
            messages = self._child.receive()
            if b"" in messages:
                return "the guard process has died"
            unanswered = 0 if messages else unanswered + 1
            now_s, last_beat_s, beat_s = clock.monotonic_s(), beat_s, time.clock_gettime(_WITH_SLEEP)
            for interlock in interlocks.values():
                interlock.renew_guard(now_s, now_s + protocol.STALL_S)
                if protocol.ACTED in messages or beat_s - last_beat_s > protocol.STALL_S:
                    interlock.guard_acted(now_s)
            self._share_connections()
            live = [name.encode() for name, interlock in interlocks.items() if interlock.phase is Phase.ON]
            self._last_beat = b" ".join([protocol.BEAT, *live])
            self._child.tell(self._last_beat)
            await clock.sleep(protocol.BEAT_PERIOD_S)
        return "the guard process does not answer"

    def _share_connections(self) -> None:
        with suppress(OSError):  # the rest goes with the next heartbeat
            for endpoint in list(self._unshared) if self._child else ():
                if self._child and (descriptor := self._connections[endpoint].fileno()) >= 0:
                    socket.send_fds(self._child.link, [protocol.LINK + endpoint.encode()], [descriptor])
                self._unshared.remove(endpoint)

    async def _end_child(self) -> None:
        child, self._child = self._child, None
        if child:
            await child.end()
