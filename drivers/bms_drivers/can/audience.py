"""The devices that listen to one bus, and what they ask of its adapter."""

from collections import deque
from typing import Protocol

from bms_drivers.can.dbc import FrameId
from bms_drivers.errors import DeviceError

MAX_IDS_SHOWN = 8


class Listener(Protocol):
    @property
    def frame_ids(self) -> frozenset[FrameId]: ...

    def hear(self, frame_id: FrameId, data: bytes) -> None: ...

    def lose(self, error: DeviceError) -> None: ...


class Audience:
    def __init__(self) -> None:
        self.bitrate: int | None = None
        self.acknowledge = False
        self.frames = 0
        self.recent_ids: deque[FrameId] = deque(maxlen=4 * MAX_IDS_SHOWN)  # for messages
        self.listeners: set[Listener] = set()
        self._by_id: dict[FrameId, list[Listener]] = {}

    def join(self, listener: Listener) -> None:
        if listener not in self.listeners:
            self.listeners.add(listener)
            for frame_id in listener.frame_ids:
                self._by_id.setdefault(frame_id, []).append(listener)

    def leave(self, listener: Listener) -> None:
        if listener in self.listeners:
            self.listeners.remove(listener)
            for frame_id in listener.frame_ids:
                self._by_id[frame_id].remove(listener)

    def hear(self, frame_id: FrameId, data: bytes) -> None:
        self.frames += 1
        self.recent_ids.append(frame_id)
        for listener in self._by_id.get(frame_id, ()):
            listener.hear(frame_id, data)

    def lose(self, error: DeviceError) -> None:
        for listener in self.listeners:
            listener.lose(error)


class Adapter(Protocol):
    """The way onto a bus. It has no means to send a frame."""

    audience: Audience

    @property
    def name(self) -> str: ...

    @property
    def is_open(self) -> bool: ...

    async def open(self, timeout_s: float) -> None: ...

    def revive(self, cause: str) -> None:
        """The whole bus has been silent for a time-out, which may be the adapter's doing."""

    async def release(self) -> None: ...
