"""The socket in `state_dir` through which a user on this host reaches the daemon, with no broker in between.

A request is a line of JSON. The daemon sends an empty line at once, to show that it is awake, and then a line of JSON.
"""

import asyncio
import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Any

from bms_daemon.rig.config.salvage import Salvage
from bms_daemon.rig.safety.control_socket import SOCKET_NAME, _address, _connected

ANSWER_S = 10.0
STOP_PREFIX = "stopped."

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


def take_stops(state_dir: Path) -> set[str]:
    """The channels that were stopped while no daemon ran, whose interrupted procedures are therefore abandoned."""
    marks = list(state_dir.glob(f"{STOP_PREFIX}*"))
    for mark in marks:
        with suppress(OSError):
            mark.unlink()
    return {mark.name.removeprefix(STOP_PREFIX) for mark in marks}
