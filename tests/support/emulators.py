"""A battery with hand-set values, and ways to talk to an emulator wired to it."""

import asyncio
import contextlib
import os
import struct
from dataclasses import dataclass

from pymodbus.framer import FramerRTU

from bms_drivers import Reading
from bms_simulators.emulators.catalogue import make_instrument
from bms_simulators.emulators.instrument import Setup


@dataclass
class Battery:
    """Its voltage does not depend on its current, so a test knows every value exactly."""

    cell_voltage_v: tuple = (3.7,)
    demand_a: float = 0.0
    temperature_c: float | None = 23.0
    time_s: float | None = None
    voltage_v: float | None = None  # the cells' sum unless given
    output_on: bool = True
    limit_v: float | None = None
    fets: tuple = (True, True)

    @property
    def cells(self):
        return len(self.cell_voltage_v)

    @property
    def current_a(self):
        discharging = self.demand_a > 0
        past_limit = self.limit_v is not None and (sum(self.cell_voltage_v) < self.limit_v) == discharging
        return self.demand_a if self.output_on and self.fets[discharging] and not past_limit else 0.0

    def measure(self):
        voltage_v = sum(self.cell_voltage_v) if self.voltage_v is None else self.voltage_v
        return Reading(self.current_a, voltage_v, self.temperature_c, self.time_s, tuple(self.cell_voltage_v))

    def set_current(self, current_a, limit_v=None):
        self.demand_a, self.limit_v = current_a, limit_v

    def set_output(self, on):
        self.output_on = on

    def set_fets(self, charge, discharge):
        self.fets = (charge, discharge)


def rtu(frame):
    """Append pymodbus's CRC, which is not the emulators' own."""
    return frame + FramerRTU.compute_CRC(frame).to_bytes(2)


class Wire:
    """An emulator with no port: bytes in, bytes out. A second passes between requests."""

    def __init__(self, profile, terminals, over_tcp=False, **settings):
        self.now_s = 0.0
        self.instrument = make_instrument(Setup(str(profile), terminals, settings, lambda: self.now_s))
        self.session = self.instrument.connect(over_tcp)

    def send(self, data):
        self.now_s += 1
        self.session.line_went_quiet()
        return b"".join(self.session.feed(data))

    def text(self, line):
        return self.send(line.encode() + b"\n").decode().strip()

    def modbus(self, function, start, number, data=b"", address=None):
        """The reply's data, or an exception's code."""
        address = self.instrument.address if address is None else address
        reply = self.send(rtu(struct.pack(">BBHH", address, function, start, number) + data))
        assert reply == rtu(reply[:-2])
        return reply[2] if reply[1] & 0x80 else reply[2:-2]

    def read(self, start, count=1, function=3):
        return list(struct.unpack(f">x{count}H", self.modbus(function, start, count)))

    def write(self, start, *words):
        """None, or an exception's code."""
        if len(words) == 1:
            reply = self.modbus(6, start, words[0])
        else:
            reply = self.modbus(16, start, len(words), struct.pack(f">B{len(words)}H", 2 * len(words), *words))
        return reply if isinstance(reply, int) else None

    def coil(self, address, on):
        reply = self.modbus(5, address, 0xFF00 if on else 0)
        return reply if isinstance(reply, int) else None


class Emulated:
    """Emulators as the instrument of a `support.wires.Wire`. `hears` may lose a request or change it."""

    def __init__(self, profile, *batteries_and_settings):
        now_s = asyncio.get_running_loop().time
        self.instruments = [make_instrument(Setup(profile, *each, now_s)) for each in batteries_and_settings]
        self.hears = lambda request: request
        self._sessions = [instrument.connect(False) for instrument in self.instruments]
        self._is_text = hasattr(self.instruments[0], "commands")

    def take(self, buffer):
        request = bytes(buffer[: buffer.find(b"\n") + 1] if self._is_text else buffer)
        del buffer[: len(request)]
        return request

    def answer(self, request):
        request = self.hears(request) or b""
        return b"".join(reply for session in self._sessions for reply in session.feed(request))


@contextlib.asynccontextmanager
async def connected(port):
    """A stream reader and a write function, on a `tcp://` address or a serial path."""
    if port.startswith("tcp://"):
        reader, writer = await asyncio.open_connection(*port.removeprefix("tcp://").split(":"))
        with contextlib.closing(writer):
            yield reader, writer.write
        return
    reader = asyncio.StreamReader()
    with os.fdopen(os.open(port, os.O_RDWR | os.O_NOCTTY), "r+b", buffering=0) as file:
        transport, _ = await asyncio.get_running_loop().connect_read_pipe(
            lambda: asyncio.StreamReaderProtocol(reader), file
        )
        with contextlib.closing(transport):
            yield reader, file.write
