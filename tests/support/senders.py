"""Scripted devices that send unasked, and a scripted BQ79616 stack. They share no code with drivers or emulators."""

import asyncio
import contextlib
import struct

from support.emulators import rtu

PACK_DBC = """VERSION ""
BU_: BMS
BO_ 256 Pack: 8 BMS
 SG_ Current : 0|16@1- (0.1,0) [0|0] "A" Vector__XXX
 SG_ Voltage : 23|16@0+ (1,0) [0|0] "mV" Vector__XXX
 SG_ Ok : 32|1@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Overlap : 4|20@1+ (1,0) [0|0] "" Vector__XXX
BO_ 592 Cells: 6 BMS
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Cell_000_ok m0 : 8|1@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Cell_001_ok m0 : 9|1@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Cell_000 m0 : 16|16@1+ (1,0) [0|0] "mV" Vector__XXX
 SG_ Cell_001 m0 : 32|16@1+ (1,0) [0|0] "mV" Vector__XXX
 SG_ Cell_002_ok m1 : 8|1@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Cell_003_ok m1 : 9|1@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Cell_002 m1 : 16|16@1+ (1,0) [0|0] "mV" Vector__XXX
 SG_ Cell_003 m1 : 32|16@1+ (1,0) [0|0] "mV" Vector__XXX
BO_ 2147483904 Probes: 8 BMS
 SG_ T1 : 0|8@1+ (1,-40) [0|0] "°C" Vector__XXX
 SG_ T2 : 8|8@1+ (1,-40) [0|0] "°C" Vector__XXX
 SG_ Ok : 16|1@1+ (1,0) [0|0] "" Vector__XXX
 SG_ Clock : 32|32@1- (1,0) [0|0] "s" Vector__XXX
BO_ 54 OneCell: 3 BMS
 SG_ Number : 7|8@0+ (1,0) [0|0] "" Vector__XXX
 SG_ CellVoltage : 15|16@0+ (0.0001,0) [0|0] "V" Vector__XXX
SIG_VALTYPE_ 2147483904 Clock : 1;
"""
PACK_FIELDS = {
    "current_a": {"signal": "Current", "scale": -1, "invalid": [0x8000]},
    "voltage_v": {"signal": "Voltage", "scale": 1e-3, "valid_if": {"Ok": 1}},
    "cell_voltage_v": {"signal": "Cell_{n:03}", "scale": 1e-3, "valid_if": {"Cell_{n:03}_ok": 1}},
    "temperature_c": {"signal": "T{n}", "invalid": [255]},
}


def slcan(identifier, data, extended=False):
    return (f"T{identifier:08X}" if extended else f"t{identifier:03X}").encode() + b"%d%s\r" % (
        len(data),
        data.hex().encode(),
    )


def ivt(index, value, faults=0):
    return slcan(0x521 + index, struct.pack(">BBi", index, faults << 4 | 5, value))


def ve_block(**fields):
    text = b"".join(b"\r\n%s\t%s" % (label.encode(), str(value).encode()) for label, value in fields.items())
    text += b"\r\nChecksum\t"
    return text + bytes([-sum(text) % 256])


class Mute:
    """For a `Wire` that only records what it is sent."""

    def take(self, buffer):
        taken = bytes(buffer)
        buffer.clear()
        return taken

    def answer(self, request):
        return None


@contextlib.asynccontextmanager
async def sending(wire, make, period_s=0.05):
    """Send what `make` returns, again and again, through the wire's `tamper`."""

    async def send():
        while True:
            await asyncio.sleep(period_s)
            if not wire.silent and (data := wire.tamper(make())):
                wire.send(data)

    task = asyncio.create_task(send())
    try:
        yield
    finally:
        task.cancel()


class Stack:
    """Answers single reads. `results` holds each device's bytes from 0x0568."""

    def __init__(self, results):
        self.results = results

    def take(self, buffer):
        first = buffer[0] if buffer else 0
        length = 6 + (first & 7) + (first < 0xA0) if first else 1
        if len(buffer) < length:
            return None
        request = bytes(buffer[:length])
        del buffer[:length]
        return request

    def answer(self, request):
        if request[0] != 0x80 or request[1] not in self.results:
            return None
        data = self.results[request[1]] if request[2:4] == b"\x05\x68" else b""
        return rtu(bytes([request[4], *request[1:4]]) + data.ljust(128, b"\0")[: request[4] + 1])


def stack_results(*cell_counts):
    return struct.pack(">16h", *[-0x8000] * (16 - len(cell_counts)), *reversed(cell_counts))
