"""The daemon's side of its guard: starts it, sends it heartbeats, and starts another if it dies or hangs."""

import asyncio
import socket
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Protocol

from bms_daemon.core.errors import RunError
from bms_daemon.core.records import Report
from bms_daemon.rig.clock import Clock
from bms_daemon.rig.protection.guard import protocol
from bms_daemon.rig.protection.interlock import Interlock, Phase
from bms_daemon.rig.protection.outputs import OutputList

START_S = 60.0
RESTART_DELAY_S = 1.0
MOST_UNANSWERED_BEATS = 10
_WITH_SLEEP = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)  # counts the time that the machine is suspended


class Guard(Protocol):
    def share(self, endpoint: str, connection: socket.socket) -> None: ...

    async def start(self, outputs: OutputList) -> None: ...

    async def watch(self, interlocks: Mapping[str, Interlock], clock: Clock, report: Report) -> None: ...

    async def close(self, all_are_off: bool) -> None: ...


class GuardProcess:
    def __init__(self) -> None:
        self._link: socket.socket | None = None
        self._process: subprocess.Popen[bytes] | None = None
        self._connections: dict[str, socket.socket] = {}
        self._unshared: set[str] = set()

    def share(self, endpoint: str, connection: socket.socket) -> None:
        """Let the guard hang up this connection in the daemon's place."""
        self._connections[endpoint] = connection
        self._unshared.add(endpoint)
        self._share_connections()

    async def start(self, outputs: OutputList) -> None:
        """Raises `RunError` unless the guard has opened every output and is ready."""
        self._outputs = outputs
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        ours.setblocking(False)
        try:
            with theirs:
                await asyncio.to_thread(self._spawn, theirs)
            async with asyncio.timeout(START_S):
                answer = await asyncio.get_running_loop().sock_recv(ours, protocol.MAX_MESSAGE_BYTES)
        except OSError as error:
            answer = str(error).encode()
        except BaseException:
            ours.close()
            raise
        if answer != protocol.ALIVE:
            ours.close()
            await self._kill()
            why = answer.removeprefix(protocol.FAILED).decode(errors="replace") or "it ended at once"
            raise RunError(f"the guard process could not start: {why}")
        self._link, self._unshared = ours, set(self._connections)

    async def watch(self, interlocks: Mapping[str, Interlock], clock: Clock, report: Report) -> None:
        while True:
            reason = await self._beat(interlocks, clock)
            for interlock in interlocks.values():
                interlock.lose_guard(reason)
            report("guard_lost", f"{reason.capitalize()}. No output goes on until another has started.")
            await self._kill()
            last_problem = None
            while self._link is None:
                try:
                    await self.start(self._outputs)
                except RunError as error:
                    if str(error) != last_problem:
                        report("guard_lost", last_problem := str(error))
                    await clock.sleep(RESTART_DELAY_S)

    async def close(self, all_are_off: bool) -> None:
        """A guard that is not dismissed keeps trying after the daemon has gone."""
        if all_are_off:
            await self._kill()
        elif self._link:
            self._link.close()

    async def _beat(self, interlocks: Mapping[str, Interlock], clock: Clock) -> str:
        """Returns how the guard was lost."""
        assert self._link
        unanswered, beat_s = 0, time.clock_gettime(_WITH_SLEEP)
        while unanswered < MOST_UNANSWERED_BEATS:
            messages = self._receive()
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
            with suppress(OSError):
                self._link.send(b" ".join([protocol.BEAT, *live]))
            await clock.sleep(protocol.BEAT_PERIOD_S)
        return "the guard process does not answer"

    def _receive(self) -> list[bytes]:
        messages: list[bytes] = []
        while self._link and b"" not in messages:
            try:
                messages.append(self._link.recv(protocol.MAX_MESSAGE_BYTES))
            except BlockingIOError:
                break
            except OSError:
                messages.append(b"")
        return messages

    def _share_connections(self) -> None:
        with suppress(OSError):  # the rest goes with the next heartbeat
            for endpoint in list(self._unshared) if self._link else ():
                if self._link and (descriptor := self._connections[endpoint].fileno()) >= 0:
                    socket.send_fds(self._link, [protocol.LINK + endpoint.encode()], [descriptor])
                self._unshared.remove(endpoint)

    def _spawn(self, link: socket.socket) -> None:
        # In a session of its own, neither Ctrl-Z nor a closed terminal reaches it.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.process", str(link.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[link.fileno()],
            start_new_session=True,
        )
        assert self._process.stdin
        with self._process.stdin:
            self._process.stdin.write(self._outputs.model_dump_json().encode())

    async def _kill(self) -> None:
        process, link, self._process, self._link = self._process, self._link, None, None
        if process:
            process.kill()  # before the link closes, which it would take for the daemon's death
            await asyncio.to_thread(process.wait)
        if link:
            link.close()
