"""Any interface of python-can. Each of its calls may block, so a thread makes them all."""

import asyncio
import socket
import threading
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from bms_drivers.can.audience import Audience
from bms_drivers.can.dbc import FrameId
from bms_drivers.errors import DeviceError
from bms_drivers.links.backoff import Backoff

RECEIVE_WAIT_S = 0.001  # short, because on a closed socket python-can spins for all of it
IDLE_PAUSE_S = 0.01
CLOSE_WAIT_S = 1.0
CONNECT_WAIT_S = 3.0
MAX_WAITING_FRAMES = 2048  # the oldest go first, and only the latest matter


def _silent_mode(interface: str) -> Mapping[str, Any]:
    """What keeps an adapter from acknowledging frames, where python-can can ask for that."""
    from can import BusState

    modes: Mapping[str, Mapping[str, Any]] = {
        "kvaser": {"driver_mode": False},
        "pcan": {"state": BusState.PASSIVE},
        "seeedstudio": {"operation_mode": "silent"},
    }
    return modes.get(interface, {})


class PythonCanAdapter:
    def __init__(self, interface: str, channel: str, options: Mapping[str, Any]) -> None:
        self.name = f"{interface}:{channel}"
        self.audience = Audience()
        self.options = options
        self._interface = interface
        self._channel = int(channel) if channel.isdecimal() else channel
        self._backoff = Backoff()
        self._opening = asyncio.Lock()
        self._reader: _Reader | None = None

    @property
    def is_open(self) -> bool:
        return self._reader is not None and self._reader.is_open

    async def open(self, timeout_s: float) -> None:
        async with self._opening:
            if self.is_open:
                return
            await self._backoff.admit()
            if self._reader and self._reader.stopping.is_set():
                await asyncio.wait([self._reader.ended], timeout=timeout_s)
            if self._reader is None or self._reader.ended.done():  # never two threads, though one may hang
                self._reader = _Reader(self.name, self._open_bus, self._hear, self._lose)
            reader = self._reader
            if not reader.stopping.is_set():
                await asyncio.wait([reader.opened, reader.ended], timeout=timeout_s, return_when="FIRST_COMPLETED")
            if not reader.is_open:
                hangs = f"{self.name}: the adapter does not respond. Plug it in again, or raise timeout_s."
                self._backoff.cause = reader.cause or hangs
                raise DeviceError(self._backoff.cause)

    def revive(self, cause: str) -> None:
        if self._reader and self.is_open:
            self._reader.stopping.set()
            self._lose(cause)

    async def release(self) -> None:
        if self._reader:
            self._reader.stopping.set()
            await asyncio.wait([self._reader.ended], timeout=CLOSE_WAIT_S)

    def _open_bus(self) -> Any:
        import can

        options = {} if self.audience.acknowledge else dict(_silent_mode(self._interface))
        if self.audience.bitrate:
            options["bitrate"] = self.audience.bitrate
        options |= self.options
        if self._interface == "socketcand":  # python-can would retry for 10 s with no pause, logging each time
            socket.create_connection((options["host"], options["port"]), CONNECT_WAIT_S).close()
        return can.Bus(self._channel, self._interface, ignore_config=True, **options)

    def _hear(self, frame_id: FrameId, data: bytes) -> None:
        self._backoff.reset()
        self.audience.hear(frame_id, data)

    def _lose(self, cause: str) -> None:
        self._backoff.cause = cause
        self.audience.lose(DeviceError(cause))


class _Reader:
    """The thread of one opening of a bus. `hear` and `lose` are called on the event loop."""

    def __init__(
        self,
        name: str,
        open_bus: Callable[[], Any],
        hear: Callable[[FrameId, bytes], None],
        lose: Callable[[str], None],
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self.opened: asyncio.Future[None] = self._loop.create_future()
        self.ended: asyncio.Future[None] = self._loop.create_future()
        self.stopping = threading.Event()
        self.cause: str | None = None
        self._name, self._hear, self._lose = name, hear, lose
        self._frames: deque[tuple[FrameId, bytes]] = deque(maxlen=MAX_WAITING_FRAMES)
        self._is_announced = False
        threading.Thread(target=self._run, args=[open_bus], name=f"listen to {name}", daemon=True).start()

    @property
    def is_open(self) -> bool:
        return self.opened.done() and not self.stopping.is_set()

    def _run(self, open_bus: Callable[[], Any]) -> None:
        trouble = "cannot be opened ({}). Check the channel's name, that it is up, and its maker's driver."
        try:
            with open_bus() as bus:
                trouble = "the bus was lost ({}). Was the adapter unplugged, or taken down?"
                self._on_loop(lambda: self.opened.set_result(None))
                self._receive(bus)
        except Exception as error:  # each interface has errors of its own
            detail = str(error).partition("\n")[0][:200] or type(error).__name__
            self.cause = f"{self._name}: {trouble.format(detail)}"
        finally:
            self._on_loop(self._end)

    def _receive(self, bus: Any) -> None:
        while not self.stopping.is_set():
            message = bus.recv(RECEIVE_WAIT_S)
            if message is None:
                self.stopping.wait(IDLE_PAUSE_S)
            elif not (message.is_error_frame or message.is_remote_frame):
                self._frames.append((FrameId(message.arbitration_id, message.is_extended_id), bytes(message.data)))
                if not self._is_announced:
                    self._is_announced = True
                    self._on_loop(self._deliver)

    def _on_loop(self, call: Callable[[], None]) -> None:
        try:
            self._loop.call_soon_threadsafe(call)
        except RuntimeError:  # the loop has closed
            self.stopping.set()

    def _deliver(self) -> None:
        self._is_announced = False
        for _ in range(0 if self.stopping.is_set() else len(self._frames)):
            self._hear(*self._frames.popleft())

    def _end(self) -> None:
        was_open = self.is_open
        self.stopping.set()
        self.ended.set_result(None)
        if was_open and self.cause:
            self._lose(self.cause)
