"""A client that only publishes, for the records. `benchmarks/own_client.py` measures what it saves over aiomqtt."""

import asyncio
import math
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import cast

from bms_daemon.mqtt import packets
from bms_daemon.mqtt.packets import Will
from bms_drivers.broker import KEEPALIVE_S, NOT_MQTT, TIMEOUT_S, Connector

WRITE_INTERVAL_S = 0.004  # records that come faster share a write, and wake the broker once
CHECK_PERIOD_S = 0.5
REFUSALS = {
    1: "Unsupported protocol version",
    2: "Client identifier not valid",
    3: "Server unavailable",
    4: "Bad user name or password",
    5: "Not authorized",
}


class BrokerError(Exception):
    """The connection could not be made, or has ended."""


class Client(asyncio.Protocol):
    """Publishes at QoS 1. No answer comes on a lost connection, so run `watch` beside whatever awaits one."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._unread = bytearray()
        self._unwritten: list[bytes] = []
        self._written_s = -math.inf
        self._last_id = 0
        self._awaited: dict[int, Callable[[], None]] = {}  # by packet id
        self._has_heard = False  # since the last ping
        self._is_accepted = False
        self._problem: str | None = None
        self._changed = asyncio.Event()

    def post(self, topic: str, payload: bytes, on_acknowledgement: Callable[[], None]) -> None:
        """Publish without waiting."""
        if not self._unwritten:
            self._loop.call_at(self._written_s + WRITE_INTERVAL_S, self._write)
        self._unwritten.append(packets.publish(self._new_id(on_acknowledgement), topic, payload, retain=False))

    async def publish(self, topic: str, payload: bytes, retain: bool = False) -> None:
        answered = asyncio.Event()
        self._send(packets.publish(self._new_id(answered.set), topic, payload, retain))
        await answered.wait()

    async def log_in(self, request: bytes) -> None:
        self._send(request)
        await self._changed.wait()
        if self._problem:
            raise BrokerError(self._problem)

    async def watch(self) -> None:
        """Keep the connection alive, and raise as soon as it is lost."""
        pinged_s = time.monotonic()  # the broker keeps real time, even if the loop does not
        while not self._problem:
            timer = self._loop.call_later(CHECK_PERIOD_S, self._changed.set)
            await self._changed.wait()
            self._changed.clear()
            timer.cancel()
            if time.monotonic() - pinged_s >= KEEPALIVE_S:
                if not self._has_heard:
                    self._end(f"no answer for {KEEPALIVE_S} s")
                self._has_heard, pinged_s = False, time.monotonic()
                self._send(packets.packet(packets.PINGREQ))
        raise BrokerError(self._problem)

    def leave(self) -> None:
        """The broker discards the will, unless the connection is already lost."""
        self._unwritten.append(packets.packet(packets.DISCONNECT))
        self._write()
        self._end("closed")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._end(_cause(error) if error else "it closed the connection")

    def data_received(self, data: bytes) -> None:
        self._has_heard = True
        self._unread += data
        while self._unread and not self._problem:
            kind = self._unread[0]
            size = packets.ANSWER_BYTES.get(kind)
            if size is None or (kind == packets.CONNACK) == self._is_accepted:
                self._end(NOT_MQTT)
            elif len(self._unread) < size:
                return
            else:
                self._take(kind, int.from_bytes(self._unread[2:size]))
                del self._unread[:size]

    def _take(self, kind: int, number: int) -> None:
        if kind == packets.PUBACK and (on_answer := self._awaited.pop(number, None)):
            on_answer()
        elif kind == packets.CONNACK and number:
            self._end(REFUSALS.get(number, f"refused with code {number}"))
        elif kind == packets.CONNACK:
            self._is_accepted = True
            self._changed.set()

    def _new_id(self, on_answer: Callable[[], None]) -> int:
        """Callers keep far fewer packets under way than there are ids."""
        self._last_id = self._last_id % packets.MAX_PACKET_ID + 1
        while self._last_id in self._awaited:
            self._last_id = self._last_id % packets.MAX_PACKET_ID + 1
        self._awaited[self._last_id] = on_answer
        return self._last_id

    def _send(self, packet: bytes) -> None:
        self._unwritten.append(packet)
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        if self._unwritten and not self._transport.is_closing():
            self._transport.write(b"".join(self._unwritten))
            self._written_s = self._loop.time()
        self._unwritten.clear()

    def _end(self, problem: str) -> None:
        if not self._problem:
            self._problem = problem
            self._changed.set()
            self._transport.abort()


@asynccontextmanager
async def connected(broker: Connector, identifier: str, will: Will) -> AsyncIterator[Client]:
    """Raises `BrokerError` or `TimeoutError`."""
    client = Client()
    try:
        async with asyncio.timeout(TIMEOUT_S):
            loop = asyncio.get_running_loop()
            await loop.create_connection(lambda: client, broker.host, broker.port, ssl=broker.tls_context)
    except OSError as error:
        raise BrokerError(_cause(error)) from None
    try:
        async with asyncio.timeout(TIMEOUT_S):
            await client.log_in(packets.connect(identifier, will, broker.username, broker.password, KEEPALIVE_S))
        yield client
    finally:
        client.leave()


def _cause(error: Exception) -> str:
    """asyncio's own words for a refused connection do not say that it was refused."""
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno)
    return str(error) or "no answer"
