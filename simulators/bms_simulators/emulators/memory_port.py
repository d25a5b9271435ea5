"""An emulator's port for drivers in the same event loop. The same bytes pass, with no kernel to wait for."""

import asyncio
from collections.abc import Callable, Sequence

from bms_drivers import DeviceError
from bms_drivers.settings import Wire
from bms_simulators.emulators.conversation import Conversation, Station


class Switchboard:
    """Its `dial` goes into a `DeviceContext`, whose devices then reach these ports and no others."""

    def __init__(self) -> None:
        self.plugged_in: dict[str, MemoryPort] = {}
        self.ports_made = 0

    def dial(self, name: str, receive: Callable[[bytes], None]) -> Wire:
        if name not in self.plugged_in:
            raise DeviceError(f"{name}: the emulator is disconnected.")
        return _Wire(self.plugged_in[name], receive)


class MemoryPort:
    """Stands for the serial port at `path`, or with None for a TCP port."""

    def __init__(self, stations: Sequence[Station], switchboard: Switchboard, path: str | None) -> None:
        switchboard.ports_made += 1
        self.name = path or f"tcp://emulator.invalid:{switchboard.ports_made}"
        self.over_tcp = path is None
        self.stations = stations
        self.wires: list[_Wire] = []
        self._switchboard = switchboard

    def plug_in(self) -> None:
        self._switchboard.plugged_in[self.name] = self

    def unplug(self) -> None:
        self._switchboard.plugged_in.pop(self.name, None)
        for wire in list(self.wires):
            wire.hang_up()

    close = unplug

    def conversations(self) -> list[Conversation]:
        return [wire.conversation for wire in self.wires]


class _Wire:
    """What the driver does reaches the instrument in the loop's next turn, so no reply overtakes its `write`."""

    def __init__(self, port: MemoryPort, receive: Callable[[bytes], None]) -> None:
        self._port = port
        self._receive: Callable[[bytes], None] | None = receive  # None once the driver has closed its end
        self._loop = asyncio.get_running_loop()
        self.conversation = Conversation(port.stations, self._reply, port.over_tcp, self.hang_up)
        port.wires.append(self)

    def write(self, data: bytes) -> None:
        self._loop.call_soon(self._deliver, data)

    def close(self) -> None:
        self._receive = None
        self._loop.call_soon(self.hang_up)

    def hang_up(self) -> None:
        if self in self._port.wires:
            self._port.wires.remove(self)
            self.conversation.close()
            if self._receive:
                self._receive(b"")

    def _deliver(self, data: bytes) -> None:
        if self in self._port.wires:
            self.conversation.receive(data)

    def _reply(self, data: bytes) -> None:
        if self._receive and data:
            self._receive(data)
