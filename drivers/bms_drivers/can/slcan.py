"""A serial CAN adapter that speaks the Lawicel text protocol, on a serial port or a socket.

python-can has this interface too, but reads it a byte at a time, takes a frame that was cut short, and never
recovers from a byte that is not text.
"""

import asyncio
import contextlib
import re

from bms_drivers.can.audience import Audience
from bms_drivers.can.dbc import FrameId
from bms_drivers.errors import DeviceError
from bms_drivers.links.port import Port
from bms_drivers.links.settings import Endpoint, TcpAddress

PROTOCOL = "slcan"
BITRATES = (10_000, 20_000, 50_000, 100_000, 125_000, 250_000, 500_000, 750_000, 1_000_000, 83_300)  # S0 to S9
FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)
TIMESTAMP_DIGITS = 4
MAX_LINE_BYTES = 160
DRAIN_S = 0.02  # closing a port discards what it has not sent

_LINE_END = re.compile(rb"[\r\n\a]")  # a bell is the adapter's "no"
_FRAME = re.compile(rb"(?:[tdb]([0-7][0-9A-Fa-f]{2})|[TxDB]([01][0-9A-Fa-f]{7}))([0-9A-Fa-f])([0-9A-Fa-f]*)")


class FrameReader:
    def __init__(self) -> None:
        self._partial = b""

    def feed(self, data: bytes) -> list[tuple[FrameId, bytes]]:
        """The data frames that these bytes complete."""
        *lines, partial = _LINE_END.split(self._partial + data)
        self._partial = partial[:MAX_LINE_BYTES]  # too long for a frame still
        return [frame for line in lines if (frame := _frame(line))]


def _frame(line: bytes) -> tuple[FrameId, bytes] | None:
    if not (found := _FRAME.fullmatch(line)):
        return None
    standard, extended, code, digits = found.groups()
    length = FD_LENGTHS[int(code, 16)]
    if line[0] in b"tTx":
        length = min(length, 8)
    if len(digits) - 2 * length not in (0, TIMESTAMP_DIGITS):
        return None
    return FrameId(int(standard or extended, 16), not standard), bytes.fromhex(digits[: 2 * length].decode())


class SlcanAdapter(Port):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint, PROTOCOL)
        self.audience = Audience()
        self._reader = FrameReader()

    @property
    def name(self) -> str:
        return str(self.endpoint)

    def opened(self) -> None:
        self._reader = FrameReader()
        self._join_bus()

    def received(self, data: bytes) -> None:
        for frame_id, payload in self._reader.feed(data):
            self.backoff.reset()
            self.audience.hear(frame_id, payload)

    def lost(self, error: DeviceError) -> None:
        self.audience.lose(error)

    def revive(self, cause: str) -> None:
        if isinstance(self.endpoint, TcpAddress):  # a gateway that lost power never closes its end
            self.drop(cause)
        elif self.is_open:  # some adapters restart when their port is opened, and miss the commands
            with contextlib.suppress(DeviceError):
                self._join_bus()

    async def release(self) -> None:
        if self.is_open:
            with contextlib.suppress(DeviceError):
                self.write(b"C\r")
                await asyncio.sleep(DRAIN_S)
        self.drop(f"{self.name}: closed.")

    def _join_bus(self) -> None:
        """The replies are not awaited, as many adapters give none."""
        bitrate = self.audience.bitrate
        speed = f"S{BITRATES.index(bitrate)}\r" if bitrate else ""
        self.write(f"C\r{speed}{'O' if self.audience.acknowledge else 'L'}\r".encode())
