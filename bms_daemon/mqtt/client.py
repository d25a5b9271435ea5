"""One connection of the daemon to its broker.

The rest of the project uses aiomqtt. Records do not, as publishing through it costs a third of a sample's time.
"""

import asyncio
import math
import os
import time
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from typing import cast

from bms_daemon.mqtt import packets
from bms_daemon.mqtt.packets import Message, Will
from bms_drivers.broker import KEEPALIVE_S, TIMEOUT_S, Connector

WRITE_INTERVAL_S = 0.004  # records that come faster share a write, and wake the broker once
CHECK_PERIOD_S = 0.5
NOT_MQTT = "it does not speak MQTT 3.1.1. Check the port, and whether it needs TLS"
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

    def __init__(self, receive: Callable[[Message], None]) -> None:
        self._receive = receive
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
        await self._ask(lambda packet_id: packets.publish(packet_id, topic, payload, retain))

    async def subscribe(self, topics: Iterable[str], qos: int) -> None:
        await self._ask(lambda packet_id: packets.subscribe(packet_id, topics, qos))

    async def unsubscribe(self, topics: Iterable[str]) -> None:
        await self._ask(lambda packet_id: packets.unsubscribe(packet_id, topics))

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
        if not self._is_accepted and self._unread[0] != packets.CONNACK:
            self._end(NOT_MQTT)
        try:
            while not self._problem and (packet := packets.take_packet(self._unread)):
                self._take(*packet)
        except ValueError:
            self._end(NOT_MQTT)

    def _take(self, first_byte: int, body: bytes) -> None:
        if not self._is_accepted:
            self._take_verdict(body)
        elif first_byte in (packets.PUBACK, packets.SUBACK, packets.UNSUBACK):
            if on_answer := self._awaited.pop(int.from_bytes(body[:2]), None):
                on_answer()
        elif first_byte & packets.KIND_BITS == packets.PUBLISH:
            message, packet_id = packets.parse_publish(first_byte, body)
            if packet_id:
                self._send(packets.packet(packets.PUBACK, packet_id))
            self._receive(message)
        elif first_byte != packets.PINGRESP:
            self._end(NOT_MQTT)

    def _take_verdict(self, body: bytes) -> None:
        if len(body) != 2:
            self._end(NOT_MQTT)
        elif code := body[1]:
            self._end(REFUSALS.get(code, f"refused with code {code}"))
        else:
            self._is_accepted = True
            self._changed.set()

    async def _ask(self, make_packet: Callable[[int], bytes]) -> None:
        answered = asyncio.Event()
        self._send(make_packet(self._new_id(answered.set)))
        await answered.wait()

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
async def connected(
    broker: Connector, identifier: str, will: Will, receive: Callable[[Message], None]
) -> AsyncIterator[Client]:
    """`receive` is given each message as it is read. Raises `BrokerError` or `TimeoutError`."""
    client = Client(receive)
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
