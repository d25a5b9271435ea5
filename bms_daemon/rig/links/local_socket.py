"""The socket in `state_dir` through which a user on this host reaches the daemon, with no broker in between.

A request is a line of JSON. The daemon sends an empty line at once, to show that it is awake, and then a line of JSON.
"""

import asyncio
import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from bms_daemon.rig.config.salvage import Salvage

SOCKET_NAME = "control.sock"
LONGEST_PATH_BYTES = 100  # the kernel's limit for a socket, less a little
AWAKE_S = 1.0
ANSWER_S = 10.0

Handler = Callable[[dict[str, Any]], Awaitable[dict[str, Any]]]

log = logging.getLogger(__name__)


@asynccontextmanager
async def serve_socket(state_dir: Path, handler: Handler) -> AsyncIterator[None]:
    """For the daemon that has claimed the folder. Only its user and group may connect."""

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, ValueError, RecursionError), closing(writer):
            async with asyncio.timeout(ANSWER_S):
                request = json.loads(await reader.readline())
            writer.write(b"\n")
            if isinstance(request, dict):
                writer.write(json.dumps(await handler(request)).encode() + b"\n")
                await asyncio.wait_for(writer.drain(), ANSWER_S)

    path, listener, server = state_dir / SOCKET_NAME, socket.socket(socket.AF_UNIX), None
    try:
        path.unlink(missing_ok=True)
        with _address(state_dir) as address:
            listener.bind(address)
        path.chmod(0o660)
        server = await asyncio.start_unix_server(converse, sock=listener)
    except OSError as error:
        log.warning("%s: %s. `stop` and `off` will go straight to the instruments.", path, error.strerror)
    try:
        yield
    finally:
        (server or listener).close()
        with suppress(OSError):
            path.unlink()


def ask_daemon(config: Salvage, command: str, channel: str | None = None, wait_s: float = ANSWER_S) -> dict[str, Any]:
    """Empty if no daemon is running in the config's `state_dir`, or it does not answer."""
    request = {"command": command, "channel": channel, "rig": config.rig, "config": os.path.realpath(config.path)}
    try:
        with _connected(config.state_dir) as link, link.makefile("rb") as lines:
            link.sendall(json.dumps(request).encode() + b"\n")
            lines.readline()
            link.settimeout(wait_s)
            answer: dict[str, Any] = json.loads(lines.readline())
            return answer
    except (OSError, ValueError):
        return {}


def daemon_listens(state_dir: Path) -> bool:
    with suppress(OSError), _connected(state_dir):
        return True
    return False


@contextmanager
def _connected(state_dir: Path) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as link, _address(state_dir) as address:
        link.settimeout(AWAKE_S)
        link.connect(address)
        yield link


@contextmanager
def _address(state_dir: Path) -> Iterator[str]:
    if len(os.fsencode(state_dir / SOCKET_NAME)) <= LONGEST_PATH_BYTES:
        yield str(state_dir / SOCKET_NAME)
        return
    folder = os.open(state_dir, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_NAME}"
    finally:
        os.close(folder)
