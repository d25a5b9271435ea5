"""A front-end's frames on a real CAN bus, through python-can."""

import asyncio
import logging
from collections.abc import Sequence
from typing import Any

from bms_drivers import InputError
from bms_drivers.can.adapters import NETWORK_WIDE
from bms_drivers.can.dbc import NEEDS_EXTRA
from bms_drivers.can.slcan import FrameReader
from bms_simulators.emulators.can.adapter import Frame
from bms_simulators.emulators.conversation import Conversation, Station

RECEIVE_WAIT_S = 0.05
SEND_WAIT_S = 0.01  # for room in the adapter's queue

log = logging.getLogger(__name__)


class CanBusPort:
    """The emulators speak slcan, so this is the host of their adapter, and passes frames both ways."""

    def __init__(self, stations: Sequence[Station], name: str, bitrate: int | None) -> None:
        self.name = name
        self._stations = stations
        self._options: dict[str, Any] = {"bitrate": bitrate} if bitrate else {}
        self._reader = FrameReader()
        self._conversation: Conversation | None = None

    def plug_in(self) -> None:
        if self._conversation:
            return
        try:
            import can
        except ImportError:
            raise InputError(NEEDS_EXTRA) from None
        interface, _, channel = self.name.partition(":")
        if interface == NETWORK_WIDE:
            raise InputError(f"{interface} would send frames to every host on the network. Use another interface.")
        try:
            self._bus = can.Bus(channel, interface, ignore_config=True, **self._options)
        except Exception as error:  # each interface has errors of its own
            raise InputError(f"Cannot open {self.name}: {error}. Check its name, and that it is up.") from None
        self._conversation = Conversation(self._stations, self._send, over_tcp=False)
        self._conversation.receive(b"O\r")
        self._notifier = can.Notifier(self._bus, [self._hear], RECEIVE_WAIT_S, asyncio.get_running_loop())

    def unplug(self) -> None:
        if self._conversation:
            self._conversation.close()
            self._conversation = None
            self._notifier.stop()
            self._bus.shutdown()

    close = unplug

    def conversations(self) -> list[Conversation]:
        return [self._conversation] if self._conversation else []

    def _send(self, text: bytes) -> None:
        import can

        for (number, is_extended), data in self._reader.feed(text):
            message = can.Message(arbitration_id=number, is_extended_id=is_extended, data=data, is_fd=len(data) > 8)
            try:
                self._bus.send(message, SEND_WAIT_S)
            except can.CanError as error:  # as on a bus where nobody acknowledges; the device's silence shows it
                log.debug("%s: %s", self.name, error)

    def _hear(self, message: Any) -> None:
        if self._conversation and not (message.is_error_frame or message.is_remote_frame):
            self._conversation.receive(
                Frame(message.arbitration_id, bytes(message.data), message.is_extended_id).text()
            )
