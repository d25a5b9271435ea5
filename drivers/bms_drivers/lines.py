"""A microcontroller that streams CSV or JSON lines over a serial port or TCP."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import Field

from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.links.port import Port, shared_link
from bms_drivers.links.settings import Endpoint, SerialSettings, TcpAddress, endpoint_of
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.streams.inbox import Inbox
from bms_drivers.streams.samples import MAX_SAMPLE_BYTES, StreamSettings

PROTOCOL = "lines"
MID_LINE_S = 0.05  # bytes that come this soon after opening may be the tail of a line

_LINE_END = re.compile(rb"[\r\n]")


class LinesOptions(StreamSettings, SerialSettings):
    baud: int = Field(default=115_200, ge=50, le=12_000_000)


class LineStream(Port):
    """Gives each line to every channel on the port, which picks its own columns."""

    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint, PROTOCOL)
        self.inboxes: set[Inbox] = set()
        self.chunks = 0
        self._partial = b""
        self._may_be_cut = False

    def opened(self) -> None:
        self._partial, self._may_be_cut = b"", True
        self._loop.call_later(MID_LINE_S, self._trust_if_quiet, self.chunks, self.losses)

    def _trust_if_quiet(self, chunks: int, losses: int) -> None:
        if (chunks, losses) == (self.chunks, self.losses):
            self._may_be_cut = False

    def received(self, data: bytes) -> None:
        self.chunks += 1
        *lines, partial = _LINE_END.split(data)
        for line in lines:
            for inbox in self.inboxes:
                if inbox.offer(self._partial + line, self._may_be_cut):
                    self.backoff.reset()
            self._partial, self._may_be_cut = b"", False
        self._partial = (self._partial + partial)[: MAX_SAMPLE_BYTES + 1]  # enough to be refused as too long

    def lost(self, error: DeviceError) -> None:
        for inbox in self.inboxes:
            inbox.put(error)


class LinesDevice:
    """A microcontroller that streams CSV or JSON lines."""

    streams = True
    output = None

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        options = context.options(LinesOptions, settings, profile)
        endpoint = endpoint_of(settings.port, options, context)
        self._stream = shared_link(endpoint, PROTOCOL, context, lambda: LineStream(endpoint))
        self._inbox = Inbox(str(endpoint), options, context.period_s, context.needs_current)
        speed = "" if isinstance(endpoint, TcpAddress) else f", at {endpoint.mode}"
        self._if_silent = f"The device is silent: check its power and wiring, and that it sends whole lines{speed}."
        self._stream.inboxes.add(self._inbox)  # now, so as not to miss a header that another channel's read sets off

    async def read(self) -> Reading:
        stream, inbox = self._stream, self._inbox
        stream.users.add(self)
        stream.inboxes.add(inbox)
        if not inbox.is_empty:
            return await inbox.take(self._if_silent)
        await stream.open(inbox.timeout_s)
        chunks = stream.chunks
        try:
            return await inbox.take(self._if_silent)
        except DeviceError as error:
            # A sender that lost power never closes its end, and nothing is written that would show it.
            if isinstance(stream.endpoint, TcpAddress) and chunks == stream.chunks:
                stream.drop(str(error))
                inbox.clear()
            raise

    async def close(self) -> None:
        self._stream.inboxes.discard(self._inbox)
        self._inbox.clear()
        self._stream.leave(self)


DRIVER = LinesDevice
