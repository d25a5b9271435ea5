"""A Lawicel slcan adapter, and the node behind it that sends its frames in cycles."""

import re
import weakref
from abc import abstractmethod
from collections.abc import Callable, Iterable
from random import Random
from typing import NamedTuple

from pydantic import Field

from bms_drivers.can.settings import CanOptions
from bms_drivers.links.settings import SerialSettings
from bms_simulators.emulators.instrument import FramedSession, Instrument, Session, Setup, SignOptions, garble_text
from bms_simulators.emulators.sampler import Sample

YES, NO = b"\r", b"\a"
KBIT_PER_S = {b"S%d" % code: rate for code, rate in enumerate((10, 20, 50, 100, 125, 250, 500, 750, 1000, 83.3))}
FD_SIZES = (12, 16, 20, 24, 32, 48, 64)  # the length codes from 9
MAX_COMMAND_BYTES = 256


class Frame(NamedTuple):
    identifier: int
    data: bytes
    is_extended: bool = False

    def text(self) -> bytes:
        data, code, letter = self.data, len(self.data), "t"
        if code > 8:
            size = next(size for size in FD_SIZES if size >= code)
            data, code, letter = data.ljust(size, b"\0"), 9 + FD_SIZES.index(size), "d"
        head = f"{letter.upper()}{self.identifier:08X}" if self.is_extended else f"{letter}{self.identifier:03X}"
        return f"{head}{code:X}{data.hex().upper()}\r".encode()


class NodeOptions(SignOptions):
    period_s: float = Field(ge=0.001)
    bitrate: int | None = None  # None suits any


class _Adapter(FramedSession):
    def __init__(self) -> None:
        super().__init__()
        self.mode: bytes | None = None  # the command that opened it
        self.bitrate: int | None = None

    def take_request(self) -> bytes | None:
        if (end := self.buffer.find(b"\r")) >= 0:
            return self.take(end + 1)
        del self.buffer[:-MAX_COMMAND_BYTES]
        return None

    def answer(self, request: bytes) -> bytes:
        command = request.strip()
        if command == b"C" and self.mode:
            self.mode = None
        elif command in (b"O", b"L") and not self.mode:
            self.mode = command
        elif command in KBIT_PER_S and not self.mode:
            self.bitrate = round(1000 * KBIT_PER_S[command])
        elif command in (b"V", b"N"):
            return command + b"0101" + YES
        elif re.fullmatch(rb"[tT][0-9A-Fa-f]{4,25}", command) and self.mode == b"O":
            return (b"z" if command.startswith(b"t") else b"Z") + YES
        elif command:
            return NO
        return YES

    def line_went_quiet(self) -> None:
        """Its commands may be typed by hand."""

    def garble(self, reply: bytes, random: Random) -> bytes:
        return garble_text(reply, random)


class CanNode(Instrument):
    """Its `address` is its first frame's id, so that nodes with different ids can share a port."""

    line = SerialSettings(baud=115_200)

    def __init__(self, setup: Setup, **defaults: object) -> None:
        super().__init__(setup)
        self.node = setup.options(NodeOptions, **defaults)
        setup.heeded.update(CanOptions.model_fields)  # so that a channel's table can be handed over as it is
        self._adapters: weakref.WeakSet[_Adapter] = weakref.WeakSet()
        self._due_s = setup.now_s()

    @abstractmethod
    def frames(self, sample: Sample) -> Iterable[Frame]:
        """One cycle's. The sample's current has the node's own sign."""

    def connect(self, over_tcp: bool) -> Session:
        self._adapters.add(adapter := _Adapter())
        return adapter

    def keep_time(self, broadcast: Callable[[bytes], None] | None) -> float:
        """Nothing is measured until an adapter is open at the right bitrate, so that a log loses no row."""
        wanted = self.node.bitrate
        if broadcast and any(each.mode and (not wanted or each.bitrate in (None, wanted)) for each in self._adapters):
            sample = self.sampler.read(["cycle"])
            for frame in self.frames(sample._replace(current_a=self.node.sign * sample.current_a)):
                broadcast(frame.text())
        self._due_s = max(self._due_s + self.node.period_s / self.setup.speed, self.setup.now_s())
        return self._due_s
