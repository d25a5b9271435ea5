"""Offers emulated instruments on a port for as long as a context lasts."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from typing import Any

from bms_drivers import InputError
from bms_simulators.emulators.catalogue import make_instrument
from bms_simulators.emulators.conversation import Exchange, Port, Station
from bms_simulators.emulators.cyclers import join_channels
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.memory_port import MemoryPort, Switchboard
from bms_simulators.emulators.serial_ports import PtyPort, SerialPort
from bms_simulators.emulators.tcp_port import TcpPort
from bms_simulators.wiring import LinkFaults, Terminals

logger = logging.getLogger(__name__)

REPLUG_PERIOD_S = 1.0


@dataclass(frozen=True)
class EmulatedDevice:
    profile: str  # a built-in name, or the path of a Modbus or SCPI profile
    terminals: Terminals
    settings: Mapping[str, Any] = field(default_factory=dict)  # the rest of the device table
    faults: LinkFaults = field(default_factory=LinkFaults)


@dataclass(frozen=True)
class Served:
    port: str  # what a device table's `port` should be


def serve_emulator(
    profile: str,
    terminals: Terminals,
    *,
    tcp_port: int | None = None,
    pty_link: Path | None = None,
    serial_port: str | None = None,
    faults: LinkFaults | None = None,
    settings: Mapping[str, Any] | None = None,
    host: str = "127.0.0.1",
    speed: float = 1.0,
    seed: int = 0,
) -> contextlib.AbstractAsyncContextManager[Served]:
    """Serve one instrument: see `serve_bus`."""
    device = EmulatedDevice(profile, terminals, settings or {}, faults or LinkFaults())
    return serve_bus(
        [device], tcp_port=tcp_port, pty_link=pty_link, serial_port=serial_port, host=host, speed=speed, seed=seed
    )


@contextlib.asynccontextmanager
async def serve_bus(
    devices: Sequence[EmulatedDevice],
    *,
    tcp_port: int | None = None,
    pty_link: Path | None = None,
    serial_port: str | None = None,
    host: str = "127.0.0.1",
    speed: float = 1.0,
    seed: int = 0,
    switchboard: Switchboard | None = None,
) -> AsyncIterator[Served]:
    """Serve instruments that share a link, on one of the three kinds of port. A `tcp_port` of 0 takes a free one.

    `speed` is the rate of the client's clock against the loop's: watchdogs and streams keep pace with it.
    `seed` makes corruption repeatable. Any one device's `disconnected` fault takes the whole link away.
    Devices of one make of cycler, each with its `channel`, become one cycler, which has the link faults of them all.
    With a `switchboard`, the TCP port or the pty is not opened, and only drivers that dial there reach it.
    """
    if [tcp_port, pty_link, serial_port].count(None) != 2:
        raise InputError("Give exactly one of a TCP port, a pty link and a serial port.")
    now_s, random = asyncio.get_running_loop().time, Random(seed)
    instruments = [
        make_instrument(Setup(each.profile, each.terminals, each.settings, now_s, speed)) for each in devices
    ]
    with contextlib.ExitStack() as stack:
        if cycler := join_channels(instruments):
            if tcp_port is None:
                raise InputError(f"{devices[0].profile} is reached over TCP only. Give it a TCP port.")
            stations = [Station(cycler, stack.enter_context(_worst_of([each.faults for each in devices])), random)]
        else:
            stations = [Station(one, each.faults, random) for one, each in zip(instruments, devices, strict=True)]
        addresses = [station.instrument.address for station in stations]
        if len(stations) != 1 and (not addresses or None in addresses or len(set(addresses)) < len(addresses)):
            raise InputError(
                f"{', '.join(device.profile for device in devices)} cannot share a port: "
                "only Modbus devices and Daly boards can, each with an `address` of its own, and a cycler's channels."
            )
        link = Link(stations, host, tcp_port, pty_link, serial_port, switchboard)
        stack.callback(link.close)
        link.start()
        yield Served(link.port.name)


@contextlib.contextmanager
def _worst_of(parts: Sequence[LinkFaults]) -> Iterator[LinkFaults]:
    """Faults that follow all of `parts`."""
    worst = LinkFaults()

    def follow() -> None:
        for name in ("silent", "delay_s", "corrupt_share", "disconnected"):
            setattr(worst, name, max(getattr(part, name) for part in parts))

    follow()
    for part in parts:
        part.watchers.append(follow)
    try:
        yield worst
    finally:
        for part in parts:
            part.watchers.remove(follow)


class Link:
    """Keeps a port in step with the stations' faults, and runs their clocks."""

    def __init__(
        self,
        stations: list[Station],
        host: str,
        tcp_port: int | None,
        pty_link: Path | None,
        serial_port: str | None,
        switchboard: Switchboard | None = None,
    ) -> None:
        self._stations = stations
        self._loop = asyncio.get_running_loop()
        self._timers: dict[object, asyncio.TimerHandle] = {}
        self._closed = False
        self.port: Port
        if switchboard:
            self.port = MemoryPort(stations, switchboard, str(pty_link) if pty_link else None)
        elif tcp_port is not None:
            self.port = TcpPort(stations, host, tcp_port)
        elif pty_link is not None:
            self.port = PtyPort(stations, Path(pty_link))
        else:
            self.port = SerialPort(stations, str(serial_port), self._replug_later)

    def start(self) -> None:
        self.port.plug_in()
        self._follow_faults()
        for station in self._stations:
            station.faults.watchers.append(self._faults_changed)
            self.keep_time(station)

    def close(self) -> None:
        self._closed = True
        for station in self._stations:
            with contextlib.suppress(ValueError):
                station.faults.watchers.remove(self._faults_changed)
        for timer in self._timers.values():
            timer.cancel()
        self.port.close()

    def _faults_changed(self) -> None:
        # Deferred, because the change may come from another thread, or from inside a measurement.
        self._loop.call_soon_threadsafe(self._follow_faults)

    def _follow_faults(self) -> None:
        if self._closed:
            return
        if any(station.faults.disconnected for station in self._stations):
            self.port.unplug()
            return
        try:
            self.port.plug_in()
        except InputError as error:
            logger.debug("%s", error)
            self._replug_later()
        for exchange in self._exchanges():
            exchange.release()

    def _replug_later(self) -> None:
        if (earlier := self._timers.get(self.port)) is not None:
            earlier.cancel()
        self._timers[self.port] = self._loop.call_later(REPLUG_PERIOD_S, self._follow_faults)

    def _exchanges(self) -> list[Exchange]:
        return [exchange for conversation in self.port.conversations() for exchange in conversation.exchanges]

    def keep_time(self, station: Station) -> None:
        if (next_s := self.send_due(station)) is not None:
            self._timers[station.instrument] = self._loop.call_at(next_s, self.keep_time, station)

    def send_due(self, station: Station) -> float | None:
        """Have the instrument send what it sends unasked, and return when it next wants to."""
        listeners = [exchange for exchange in self._exchanges() if exchange.station is station]

        def broadcast(data: bytes) -> None:
            for exchange in listeners:
                exchange.send(data)

        return station.instrument.keep_time(broadcast if listeners and not station.faults.silent else None)
