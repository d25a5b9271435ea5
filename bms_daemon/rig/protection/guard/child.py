"""One guard process as the daemon holds it: its start, its socket and its end."""

import asyncio
import socket
import subprocess
import sys
from contextlib import suppress
from typing import Self

from bms_daemon.core.errors import RunError
from bms_daemon.rig.protection.guard import protocol
from bms_daemon.rig.protection.outputs import OutputList

START_S = 60.0


class Child:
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
                answer = await asyncio.get_running_loop().sock_recv(ours, protocol.MAX_MESSAGE_BYTES)
        except OSError as error:
            answer = str(error).encode()
        except BaseException:
            # Left alive, it would take the closed socket for the daemon's death, and switch off what is not yet ours.
            await asyncio.gather(spawning, return_exceptions=True)
            await child.end()
            raise
        if answer != protocol.ALIVE:
            await child.end()
            why = answer.removeprefix(protocol.FAILED).decode(errors="replace") or "it ended at once"
            raise RunError(f"the guard process could not start: {why}")
        return child

    def receive(self) -> list[bytes]:
        """An empty message is the last."""
        messages: list[bytes] = []
        while b"" not in messages:
            try:
                messages.append(self.link.recv(protocol.MAX_MESSAGE_BYTES))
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
                [sys.executable, "-P", "-m", f"{__package__}.process", str(link.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[link.fileno()],
                start_new_session=True,
            )
        assert self._process.stdin
        with self._process.stdin:
            self._process.stdin.write(outputs.model_dump_json().encode())
