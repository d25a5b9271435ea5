"""The guard: a second process that switches the outputs off if the daemon cannot. It imports little, to stay small.

The daemon starts it with the descriptor of their socket, which keeps messages apart, as its argument.
"""

import asyncio
import math
import signal
import socket
import sys
import time
from contextlib import suppress

from bms_daemon.rig.config.output_list import OutputList
from bms_daemon.rig.safety.outputs import LAST_CHANCE_S, Outputs, claim_names, is_claimed
from bms_drivers import InputError

ORPHAN_S = 60.0  # how long it keeps trying after the daemon has died
LOOK_PERIOD_S = 0.1
LOG_NAME = "guard.log"

BEAT_PERIOD_S = 0.25
STALL_S = 2.0  # with no heartbeat for this long, the guard acts

# To the guard. Its list of outputs comes on standard input.
BEAT = b"beat"  # then the channels that are on, each after a space
LINK = b"link "  # then an endpoint; a copy of the daemon's TCP connection to it is attached

# To the daemon.
ALIVE = b"alive"  # once ready, and in answer to each heartbeat
ACTED = b"acted"
FAILED = b"failed "  # then why

MAX_MESSAGE_BYTES = 32_768


class _Guard:
    def __init__(self, link: socket.socket, listed: OutputList) -> None:
        self._link = link
        self._state_dir = listed.state_dir
        self._outputs = Outputs(listed.outputs)
        self._claims = claim_names(listed.outputs)
        self._connections: dict[bytes, socket.socket] = {}
        self._loop = asyncio.get_running_loop()
        self._due_s = math.inf
        self._live: list[str] = []
        self._acting: asyncio.Task[None] | None = None
        self._end: asyncio.Future[tuple[str, float]] = self._loop.create_future()  # why, and for how long to try

    async def run(self) -> None:
        if problem := next((problem for _, problem in self._outputs.unopened), None):
            raise InputError(problem)
        self._loop.add_reader(self._link, self._read)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            self._loop.add_signal_handler(number, self._finish, ("the guard was told to end", LAST_CHANCE_S))
        self._tell(ALIVE)
        while not self._end.done():
            await asyncio.wait([self._end], timeout=LOOK_PERIOD_S)
            self._read()  # it may be this process that was held up
            if self._loop.time() > self._due_s and not self._end.done():
                self._due_s = math.inf
                self._tell(ACTED)
                self._acting = asyncio.create_task(self._switch_off("the daemon stalled", None))
        self._loop.remove_reader(self._link)
        if self._acting:
            self._acting.cancel()
            await asyncio.wait([self._acting])
        self._link.close()
        why, for_s = self._end.result()
        if for_s == ORPHAN_S:
            self._outputs.respect_locks()
        acting = asyncio.create_task(self._switch_off(why, for_s))
        while not (await asyncio.wait([acting], timeout=2 * LOOK_PERIOD_S))[0]:
            if for_s == ORPHAN_S and any(map(is_claimed, self._claims)):
                acting.cancel()  # the next daemon switches off by itself, and needs the port

    def _read(self) -> None:
        while not self._end.done():
            try:
                message, descriptors, _, _ = socket.recv_fds(self._link, MAX_MESSAGE_BYTES, 1)
            except BlockingIOError:
                return
            except ConnectionResetError:
                continue  # it left an answer unread; what it sent, and then the end, are still to come
            if message.startswith(BEAT):
                self._live = message.decode().split()[1:]
                self._due_s = self._loop.time() + STALL_S
                self._tell(ALIVE)
                if self._acting:
                    self._acting.cancel()  # the daemon is tripped, and takes over
            elif message.startswith(LINK) and descriptors:
                if replaced := self._connections.get(message):
                    replaced.close()
                self._connections[message] = socket.socket(fileno=descriptors[0])
            elif not message:
                self._finish(("the daemon has gone", ORPHAN_S))

    def _finish(self, end: tuple[str, float]) -> None:
        if not self._end.done():
            self._end.set_result(end)

    def _tell(self, message: bytes) -> None:
        with suppress(OSError):
            self._link.send(message)

    async def _switch_off(self, why: str, for_s: float | None) -> None:
        # Many instruments take one client only, and a stalled daemon does not hang up.
        while self._connections:
            with suppress(OSError), self._connections.popitem()[1] as connection:
                connection.shutdown(socket.SHUT_RDWR)
        lines = [
            f"{time.strftime('%F %T')} {why}. {warning or f'{output.channel}: the output is off.'}\n"
            for output, warning in await self._outputs.switch_off(self._state_dir, for_s, first=self._live)
        ]
        with suppress(OSError), (self._state_dir / LOG_NAME).open("a") as log:
            log.writelines(lines)


async def _main(link: socket.socket) -> None:
    link.setblocking(False)
    try:
        await _Guard(link, OutputList.model_validate_json(sys.stdin.buffer.read())).run()
    except InputError as error:
        link.send((FAILED + str(error).encode())[:MAX_MESSAGE_BYTES])


if __name__ == "__main__":
    asyncio.run(_main(socket.socket(fileno=int(sys.argv[1]))))
