"""One serial port or TCP connection, watched by the event loop with no task of its own."""

import asyncio
import contextlib
import os
import socket
import termios
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import serial

from bms_drivers.errors import DeviceError
from bms_drivers.links.backoff import Backoff
from bms_drivers.links.causes import why_not_connected, why_not_opened
from bms_drivers.links.settings import Endpoint, SerialLine, TcpAddress, sharing_key
from bms_drivers.settings import DeviceContext, Dial, Takeover, Wire

CHUNK_BYTES = 4096

Link = TypeVar("Link", bound="Port")


class Port(ABC):
    """Opens on demand, and again after a fault. A subclass says what the bytes mean."""

    def __init__(self, endpoint: Endpoint, protocol: str) -> None:
        self.endpoint = endpoint
        self.protocol = protocol
        self.backoff = Backoff()
        self.losses = 0
        self.heard_bytes = 0
        self.takeover = Takeover()
        self.dial: Dial | None = None
        self._wire: Wire | None = None  # in place of a handle
        self.users: set[object] = set()
        self._handle: socket.socket | serial.Serial | None = None
        self._fd = -1
        self._opening = asyncio.Lock()

    @abstractmethod
    def opened(self) -> None: ...

    @abstractmethod
    def received(self, data: bytes) -> None: ...

    @abstractmethod
    def lost(self, error: DeviceError) -> None: ...

    @property
    def is_open(self) -> bool:
        return self._handle is not None or self._wire is not None

    async def open(self, timeout_s: float, urgent: bool = False) -> None:
        async with self._opening:
            if self.is_open:
                return
            await self.backoff.admit(urgent)
            try:
                if self.dial:
                    self._wire = self.dial(str(self.endpoint), self._take)
                elif isinstance(self.endpoint, SerialLine):
                    self._handle = _open_serial(self.endpoint, lock=not self.takeover.ignore_lock)
                else:
                    self._handle = await _connect(self.endpoint, timeout_s)
                    if self.takeover.on_connect:
                        self.takeover.on_connect(str(self.endpoint), self._handle)
            except DeviceError as error:
                self.backoff.cause = str(error)
                raise
            self._loop = asyncio.get_running_loop()
            if self._handle is not None:
                self._fd = self._handle.fileno()
                self._loop.add_reader(self._fd, self._read)
            self.opened()

    def write(self, data: bytes) -> None:
        """Requests are far smaller than the kernel's buffer, so a full one means that the other end is dead."""
        if self._wire:
            self._wire.write(data)
            return
        try:
            if os.write(self._fd, data) == len(data):
                return
        except OSError:
            pass
        raise self.drop(self._why_lost())

    def set_baud(self, baud: int) -> None:
        """Change the speed of an open serial port. Other links have none."""
        if isinstance(self._handle, serial.Serial):
            try:
                self._handle.baudrate = baud
            except (OSError, ValueError, termios.error) as error:
                raise self.drop(f"{self.endpoint}: cannot be set to {baud} baud ({error}).") from None

    def drop(self, cause: str) -> DeviceError:
        """Close the port, and tell whoever is waiting on it."""
        error = DeviceError(cause)
        handle, wire, self._handle, self._wire = self._handle, self._wire, None, None
        if wire:
            wire.close()
        elif handle is not None:
            self._close(handle)
        else:
            return error
        self.losses += 1
        self.backoff.cause = cause
        self.lost(error)
        return error

    def leave(self, user: object) -> None:
        self.users.discard(user)
        if not self.users:
            self.drop(f"{self.endpoint}: closed.")

    def _close(self, handle: socket.socket | serial.Serial) -> None:
        self._loop.remove_reader(self._fd)
        # Closing a serial port waits for unsent bytes. On a dead one, each call fails in its own way.
        with contextlib.suppress(termios.error):
            termios.tcflush(self._fd, termios.TCOFLUSH)
        if isinstance(handle, socket.socket):
            with contextlib.suppress(OSError):
                handle.shutdown(socket.SHUT_RDWR)  # a copy in another process would keep it open
        with contextlib.suppress(OSError):
            handle.close()
        self._fd = -1

    def _read(self) -> None:
        try:
            data = os.read(self._fd, CHUNK_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self._take(data)

    def _take(self, data: bytes) -> None:
        if data:
            self.heard_bytes += len(data)
            self.received(data)
        else:
            self.drop(self._why_lost())

    def _why_lost(self) -> str:
        if isinstance(self.endpoint, SerialLine):
            return f"{self.endpoint}: the port went away. Was the adapter unplugged?"
        return f"{self.endpoint}: the device closed the connection. It may have restarted, or take only one client."


def shared_link(endpoint: Endpoint, protocol: str, context: DeviceContext, make: Callable[[], Link]) -> Link:
    """The rig's one link to `endpoint`, made on first mention."""
    key = sharing_key(endpoint)
    if key not in context.shared:
        context.shared[key] = make()
        context.shared[key].takeover = context.takeover
        context.shared[key].dial = context.dial
    link: Link = context.shared[key]
    ours, theirs = _spoken(endpoint, protocol), _spoken(link.endpoint, link.protocol)
    if ours != theirs:
        raise context.error(
            "port",
            f"this device wants {ours}, but another uses {endpoint} for {theirs}. Make them agree, or part them.",
        )
    return link


def _spoken(endpoint: Endpoint, protocol: str) -> str:
    return f"{protocol} at {endpoint.mode}" if isinstance(endpoint, SerialLine) else protocol


def _open_serial(line: SerialLine, lock: bool) -> serial.Serial:
    # A pseudo-terminal, as an emulator offers, refuses parity and 7 bits.
    is_pty = os.path.realpath(line.path).startswith("/dev/pts/")
    data_bits, parity = (8, "N") if is_pty else (line.data_bits, line.parity)
    try:
        return serial.Serial(line.path, line.baud, data_bits, parity, line.stop_bits, timeout=0, exclusive=lock or None)
    except (OSError, ValueError, termios.error) as error:
        raise DeviceError(why_not_opened(line, error)) from None


async def _connect(address: TcpAddress, timeout_s: float) -> socket.socket:
    try:
        async with asyncio.timeout(timeout_s):
            *others, last = await _resolve(address)
            for family, target in others:
                with contextlib.suppress(OSError):
                    return await _connect_to(family, target)
            return await _connect_to(*last)
    except OSError as error:
        raise DeviceError(why_not_connected(address, error)) from None


async def _resolve(address: TcpAddress) -> list[tuple[int, tuple[object, ...]]]:
    try:  # A numeric host needs no thread, and so never waits behind a slow look-up.
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = list(await asyncio.get_running_loop().getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM))
    return sorted((family, target) for family, _, _, _, target in found)  # IPv4 first: few instruments have more


async def _connect_to(family: int, target: tuple[object, ...]) -> socket.socket:
    connection = socket.socket(family, socket.SOCK_STREAM)
    try:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await asyncio.get_running_loop().sock_connect(connection, target)
    except BaseException:
        connection.close()
        raise
    return connection
