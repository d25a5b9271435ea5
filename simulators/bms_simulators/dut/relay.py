"""Lets an ordinary driver read a report that the device sends back on the front-end's own link."""

import asyncio
import contextlib
import functools
import logging
from typing import Self

from bms_drivers.streams import inbox

MAX_WAITING_BYTES = 2**20
NAME = "the device's report"

log = logging.getLogger(__name__)


@functools.lru_cache(maxsize=64)
def _warn_once(problem: str) -> None:
    log.warning("%s: skipped what is no sample: %s", NAME, problem)


class Relay:
    """Offers the bytes that it is given on a loopback port, and keeps them until the driver has connected."""

    def __init__(self) -> None:
        self._writer: asyncio.StreamWriter | None = None
        self._waiting = bytearray()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = f"tcp://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        inbox.log.addFilter(self._reword)
        return self

    async def __aexit__(self, *_: object) -> None:
        inbox.log.removeFilter(self._reword)
        self._server.close()
        if self._writer:
            self._writer.close()
            with contextlib.suppress(OSError):
                await self._writer.wait_closed()

    def send(self, data: bytes) -> None:
        if self._writer and not self._writer.is_closing():
            if self._writer.transport.get_write_buffer_size() < MAX_WAITING_BYTES:
                self._writer.write(data)
        elif len(self._waiting) < MAX_WAITING_BYTES:
            self._waiting += data

    def _reword(self, record: logging.LogRecord) -> bool:
        """Each signal's driver would warn of the same line, and name a port that the user has never seen."""
        match record.args:
            case (self.port, _, str(problem)):
                _warn_once(problem)
                return False
        return True

    def _accept(self, _: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._writer:
            self._writer.close()
        self._writer = writer
        writer.write(bytes(self._waiting))
        self._waiting.clear()
