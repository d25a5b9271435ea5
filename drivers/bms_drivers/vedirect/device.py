"""A VE.Direct port, which is only listened to."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from bms_drivers.device import Reading
from bms_drivers.errors import DeviceError
from bms_drivers.links.port import Port, shared_link
from bms_drivers.links.settings import Endpoint, SerialLine, SerialSettings, endpoint_of
from bms_drivers.settings import DeviceContext, DeviceSettings
from bms_drivers.streams.inbox import SampleQueue
from bms_drivers.vedirect.blocks import BlockReader, reading_of

PROTOCOL = "VE.Direct"
BLOCK_PERIOD_S = 1.5  # a second, and more where history takes its turn


class VeDirectOptions(SerialSettings):
    baud: int = Field(default=19_200, ge=50, le=12_000_000)
    timeout_s: float | None = Field(default=None, ge=0.001, le=86_400)


class VeDirectPort(Port):
    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__(endpoint, PROTOCOL)
        self.queues: set[SampleQueue] = set()
        self.received_bytes = 0
        self._reader = BlockReader()
        self._is_in_step = False

    def opened(self) -> None:
        self._reader, self._is_in_step = BlockReader(), False

    def received(self, data: bytes) -> None:
        self.received_bytes += len(data)
        for block in self._reader.feed(data):
            if block is None and self._is_in_step:  # the first may have been joined half way
                for queue in self.queues:
                    queue.skip("a block with a wrong checksum; check the cable and its ground")
            elif block and (reading := reading_of(block)):
                self.backoff.reset()
                for queue in self.queues:
                    queue.put(reading)
            self._is_in_step = True

    def lost(self, error: DeviceError) -> None:
        for queue in self.queues:
            queue.put(error)


class VeDirectDevice:
    """Victron SmartShunt and BMV battery monitors, on VE.Direct."""

    streams = True
    output = None

    def __init__(self, settings: DeviceSettings, profile: Mapping[str, Any] | None, context: DeviceContext) -> None:
        options = context.options(VeDirectOptions, settings, profile)
        endpoint = endpoint_of(settings.port, options, context)
        self._port = shared_link(endpoint, PROTOCOL, context, lambda: VeDirectPort(endpoint))
        self._queue = SampleQueue(str(endpoint), options.timeout_s, BLOCK_PERIOD_S)
        speed = f", at {endpoint.mode}" if isinstance(endpoint, SerialLine) else ""
        self._if_silent = f"No block with V or I came: check the monitor's power, and that its TX reaches RX{speed}."

    async def read(self) -> Reading:
        port, queue = self._port, self._queue
        port.users.add(self)
        port.queues.add(queue)
        had_waiting, received_bytes = not queue.is_empty, port.received_bytes
        if not had_waiting:
            await port.open(queue.timeout_s)
        try:
            return await queue.take(self._if_silent)
        except DeviceError as error:
            is_mute = not had_waiting and received_bytes == port.received_bytes
            if is_mute and not isinstance(port.endpoint, SerialLine):  # a gateway that lost power never hangs up
                port.drop(str(error))
                queue.clear()
            raise

    async def close(self) -> None:
        self._port.queues.discard(self._queue)
        self._queue.clear()
        self._port.leave(self)
