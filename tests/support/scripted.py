"""The least that passes for an instrument of each protocol. These share no code with the drivers."""

import struct


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return frame + crc.to_bytes(2, "little")


def cut(buffer, size):
    if not 0 < size <= len(buffer):
        return None
    request = bytes(buffer[:size])
    del buffer[:size]
    return request


def words(code, value):
    data = struct.pack(">" + code, value)
    return struct.unpack(f">{len(data) // 2}H", data)


class Registers:
    """A Modbus device. It refuses addresses that it lacks; coils and registers are one space."""

    def __init__(self, values=(), units=(1,), mbap=False, step=1):
        self.values = dict(values)
        self.units = set(units)
        self.reads = []
        self.writes = []
        self.texts = []
        self.before_read = lambda address: None
        self.on_write = self.values.__setitem__  # what it returns is an exception code
        self.functions = {1, 3, 4, 5, 6, 16}
        self._mbap = mbap
        self._step = step

    def put(self, address, values):
        self.values.update({address + self._step * index: value for index, value in enumerate(values)})

    def take(self, buffer):
        if len(buffer) < 8:
            return None
        if self._mbap:
            return cut(buffer, 6 + buffer[5])
        if buffer[0] >= 42:
            return cut(buffer, buffer.find(b"\n") + 1)
        return cut(buffer, 9 + buffer[6] if buffer[1] == 16 else 8)

    def answer(self, request):
        if not self._mbap and request[0] >= 42:
            return self.texts.append(request.decode().strip())
        body = request[6:] if self._mbap else request[:-2]
        assert self._mbap or with_crc(body) == request
        if body[0] not in self.units:
            return None
        result = self._do(body[1:]) if body[1] in self.functions else 1
        reply = body[:1] + (bytes([body[1] | 0x80, result]) if isinstance(result, int) else result)
        return request[:4] + len(reply).to_bytes(2) + reply if self._mbap else with_crc(reply)

    def _do(self, pdu):
        function, address, count = struct.unpack_from(">BHH", pdu)
        if function in (5, 6, 16):
            written = (
                struct.unpack(f">{count}H", pdu[6:])
                if function == 16
                else (count if function == 6 else count & 1 or count >> 15,)
            )
            for index, value in enumerate(written):
                if code := self.on_write(address + self._step * index, value):
                    return code
            self.writes.append((address, *written))
            return pdu[:5]
        self.before_read(address)
        self.reads.append((address, count))
        values = [self.values.get(address + self._step * index) for index in range(count)]
        if None in values:
            return 2
        return bytes([1, 1, values[0]]) if function == 1 else struct.pack(f">BB{count}H", function, 2 * count, *values)


class Scpi:
    """`HEAD value` sets what `HEAD?` answers. Unknown queries get no reply."""

    def __init__(self, answers=()):
        self.answers = {"*IDN?": "ACME,LOAD1,42,1.0", "SYST:ERR?": '0,"No error"', **dict(answers)}
        self.commands = []
        self.drops = lambda command: False

    def take(self, buffer):
        return cut(buffer, buffer.find(b"\n") + 1)

    def answer(self, request):
        text = request.decode().strip()
        if "?" in text:
            reply = self.answers.get(text)
            return None if reply is None else f"{reply() if callable(reply) else reply}\n".encode()
        if not self.drops(text):
            self.commands.append(text)
            head, _, value = text.partition(" ")
            self.answers[head + "?"] = {"ON": 1, "OFF": 0}.get(value, value)
        return None


def jbd_frame(command, data, status=0):
    body = bytes([status, len(data)]) + data
    return bytes([0xDD, command]) + body + ((0x10000 - sum(body)) % 0x10000).to_bytes(2) + b"\x77"


class Jbd:
    def __init__(self):
        self.cells_mv = [3191, 3192]
        self.raw_current = 0
        self.fets = 3
        self.stuck = False

    def take(self, buffer):
        return cut(buffer, 7 + buffer[3]) if len(buffer) > 3 else None

    def answer(self, request):
        if request[2] == 0xE1:
            self.fets = self.fets if self.stuck else ~request[5] & 3
            return jbd_frame(0xE1, b"")
        if request[2] == 4:
            return jbd_frame(4, struct.pack(f">{len(self.cells_mv)}H", *self.cells_mv))
        values = sum(self.cells_mv) // 10, self.raw_current, self.fets, len(self.cells_mv), 2, 2981, 0
        return jbd_frame(3, struct.pack(">Hh16xBBBHH", *values))


def daly_frame(command, data):
    body = bytes([0xA5, 1, command, 8]) + data.ljust(8, b"\x40")
    return body + bytes([sum(body) % 256])


class Daly:
    def __init__(self):
        self.cells_mv = [3301, 3302, 3303, 3304]
        self.raw_current = 30000
        self.fets = {0xDA: 1, 0xD9: 1}
        self.first_frame = 1
        self.stuck = False

    def take(self, buffer):
        return cut(buffer, 13)

    def answer(self, request):
        command = request[2]
        if command == 0x95:
            slots = self.cells_mv + [0] * 48
            frames = (struct.pack(">B3H", self.first_frame + n, *slots[3 * n : 3 * n + 3]) for n in range(16))
            return b"".join(daly_frame(command, frame) for frame in frames)
        if command in self.fets and not self.stuck:
            self.fets[command] = request[4]
        data = {
            0x90: struct.pack(">4H", sum(self.cells_mv) // 100, 0, self.raw_current, 500),
            0x92: bytes([65, 1, 60, 2]),
            0x93: bytes([0, self.fets[0xDA], self.fets[0xD9]]),
            0x94: bytes([len(self.cells_mv), 2]),
        }
        return daly_frame(command, data.get(command, request[4:5]))


class Mute:
    """For a device that only sends."""

    def take(self, buffer):
        buffer.clear()
