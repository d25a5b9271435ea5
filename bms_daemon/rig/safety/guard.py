"""The daemon's side of its guard: starts it, sends it heartbeats, and starts another if it dies or hangs."""

import asyncio
import socket
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from typing import NamedTuple, Protocol, Self

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.config.output_list import OutputList
from bms_daemon.rig.safety import guard_process
from bms_daemon.rig.safety.interlock import Interlock, Phase

START_S = 60.0
RESTART_DELAY_S = 1.0
MOST_UNANSWERED_BEATS = 10
_WITH_SLEEP = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # counts the time that the machine is suspended


class Child:
    """One guard process as the daemon holds it: its start, its socket and its end."""

    def __init__(self, link: socket.socket) -> None:
        self.link = link
        self._process: subprocess.Popen[bytes] | None = None

    @classmethod
    async def start(cls, outputs: OutputList) -> Self:
        """Raises `RunError` unless the guard has opened every output and is ready."""
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        ours.setblocking(False)
        child = cls(ours)
        spawning = asyncio.get_running_loop().run_in_executor(None, child._spawn, theirs, outputs)
        try:
            await asyncio.shield(spawning)
            async with asyncio.timeout(START_S):
                answer = await asyncio.get_running_loop().sock_recv(ours, guard_process.MAX_MESSAGE_BYTES)
        except OSError as error:
            answer = str(error).encode()
        except BaseException:
            # Left alive, it would take the closed socket for the daemon's death, and switch off what is not yet ours.
            await asyncio.gather(spawning, return_exceptions=True)
            await child.end()
            raise
        if answer != guard_process.ALIVE:
            await child.end()
            why = answer.removeprefix(guard_process.FAILED).decode(errors="replace") or "it ended at once"
            raise RunError(f"the guard process could not start: {why}")
        return child

    def receive(self) -> list[bytes]:
        """An empty message is the last."""
        messages: list[bytes] = []
        while b"" not in messages:
            try:
                messages.append(self.link.recv(guard_process.MAX_MESSAGE_BYTES))
            except BlockingIOError:
                break
            except OSError:
                messages.append(b"")
        return messages

    def tell(self, message: bytes) -> None:
        with suppress(OSError):
            self.link.send(message)

    async def end(self) -> None:
        with self.link:
            if self._process:
                self._process.kill()  # before the link closes, which it would take for the daemon's death
                await asyncio.to_thread(self._process.wait)

    def _spawn(self, link: socket.socket, outputs: OutputList) -> None:
        with link:
            # In a session of its own, neither Ctrl-Z nor a closed terminal reaches it.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", guard_process.__name__, str(link.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[link.fileno()],
                start_new_session=True,
            )
        assert self._process.stdin
        with self._process.stdin:
            self._process.stdin.write(outputs.model_dump_json().encode())


class Standby(NamedTuple):
    """A second guard, ready to act on another list of outputs."""

    take_over: Callable[[], None]
    dismiss_spare: Callable[[], Awaitable[None]]  # ends whichever of the two is not on duty


class Guard(Protocol):
    @property
    def is_alive(self) -> bool: ...

    def share(self, endpoint: str, connection: socket.socket) -> None: ...

    async def stand_by(self, outputs: OutputList) -> Standby: ...

    async def watch(self, interlocks: Mapping[str, Interlock], clock: Clock, report: Report) -> None: ...

    async def close(self, all_are_off: bool) -> None: ...


class GuardProcess:
    def __init__(self) -> None:
        self._child: Child | None = None
        self._connections: dict[str, socket.socket] = {}
        self._unshared: set[str] = set()
        self._last_beat = b""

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
            if self._last_beat:
                child.tell(self._last_beat)  # it looks out for a stall only once it has had one

        async def dismiss_spare() -> None:
            if spare:
                await spare.end()

        return Standby(take_over, dismiss_spare)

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
                interlock.renew_guard(now_s, now_s + guard_process.STALL_S)
                if guard_process.ACTED in messages or beat_s - last_beat_s > guard_process.STALL_S:
                    interlock.guard_acted(now_s)
            self._share_connections()
            live = [name.encode() for name, interlock in interlocks.items() if interlock.phase is Phase.ON]
            self._last_beat = b" ".join([guard_process.BEAT, *live])
            self._child.tell(self._last_beat)
            await clock.sleep(guard_process.BEAT_PERIOD_S)
        return "the guard process does not answer"

    def _share_connections(self) -> None:
        with suppress(OSError):  # the rest goes with the next heartbeat
            for endpoint in list(self._unshared) if self._child else ():
                if self._child and (descriptor := self._connections[endpoint].fileno()) >= 0:
                    socket.send_fds(self._child.link, [guard_process.LINK + endpoint.encode()], [descriptor])
                self._unshared.remove(endpoint)

    async def _end_child(self) -> None:
        child, self._child = self._child, None
        if child:
            await child.end()
