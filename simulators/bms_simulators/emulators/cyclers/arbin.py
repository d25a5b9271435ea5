"""The CTI port of Arbin's MITS."""

import math
import struct

from bms_simulators.emulators.cyclers.channel import Channel, Point
from bms_simulators.emulators.cyclers.cycler import Account, Cycler, NumberedOptions
from bms_simulators.emulators.instrument import ScanningSession, Session, Setup, SignOptions

TOKEN = b"\xdd" * 7 + b"\x11"
MAX_REQUEST_BYTES = 4096
LOGIN_REPLY_BYTES, STOP_REPLY_BYTES, CHANNEL_BYTES = 8678, 128, 1753
BODY_AT, FIRST_CHANNEL_AT = 20, 24
STATUS = {"unused": 0, "stopped": 0, "finished": 15, "charge": 2, "discharge": 3, "rest": 4}
RUNNING_ONLY, UNSAFE_ONLY = 2, 3
AUX_WANTED = 0x400
NO_SUCH_CHANNEL, MONITOR_IN_USE = 16, 17
MAX_FLOAT = 3e38


class ArbinOptions(NumberedOptions, SignOptions):
    monitor_in_use: bool = False  # which refuses a stop


def _request_length(buffer: bytearray) -> int | None:
    if not TOKEN.startswith(buffer[:8]):
        return 0
    if len(buffer) < 12:
        return None
    length = 12 + int.from_bytes(buffer[8:12], "little")  # a request leaves these twelve bytes out
    if not BODY_AT + 2 <= length <= MAX_REQUEST_BYTES:
        return 0
    if len(buffer) < length:
        return None
    return length if sum(buffer[: length - 2]) % 65536 == int.from_bytes(buffer[length - 2 : length], "little") else 0


def _sealed(frame: bytearray, command: int) -> bytes:
    """Fill in the head, and the sum in the last two bytes."""
    struct.pack_into("<8sLL", frame, 0, TOKEN, len(frame), command)
    frame[-2:] = struct.pack("<H", sum(frame.replace(b"\0", b"")) % 65536)
    return bytes(frame)


class Arbin(Cycler[int, Channel]):
    def __init__(self, setup: Setup) -> None:
        self._options = setup.options(ArbinOptions, positive_current="charge")
        self._account = Account(setup)
        super().__init__(setup, self._options.channel, Channel(setup, self._options.refresh_s))

    def connect(self, over_tcp: bool) -> Session:
        is_in = False

        def answer(request: bytes) -> bytes:
            """Anything that it cannot serve draws silence."""
            nonlocal is_in
            command, body = int.from_bytes(request[12:16], "little"), request[BODY_AT:-2]
            if command == 0xEEAB0001 and len(body) >= 64:
                texts = (body[at : at + 32].split(b"\0")[0].decode(errors="replace") for at in (0, 32))
                result = 3 if is_in else 1 if self._account.admits(*texts) else 2
                is_in = result != 2
                return self._login_reply(result)
            if is_in and command == 0xEEAB0003 and len(body) >= 8:
                return self._channels_reply(*struct.unpack_from("<hhL", body))
            if is_in and command == 0xBB310001 and len(body) >= 5:
                return self._stop(*struct.unpack_from("<LB", body))
            return b""

        return ScanningSession(_request_length, answer)

    def _login_reply(self, result: int) -> bytes:
        frame = bytearray(LOGIN_REPLY_BYTES)
        struct.pack_into("<L4x16s", frame, BODY_AT, result, b"emulated")
        if result != 2:
            struct.pack_into("<LL", frame, 8660, 1, max(self.channels))
        return _sealed(frame, 0xEEBA0001)

    def _channels_reply(self, index: int, selection: int, extras: int) -> bytes:
        numbers = [number for number in range(1, max(self.channels) + 1) if index in (-1, number - 1)]
        frame, count = bytearray(FIRST_CHANNEL_AT), 0
        for number in numbers:
            channel = self.channels.get(number)
            point = channel.look("all") if channel else Point()
            state = channel.state if channel else "unused"
            if selection != UNSAFE_ONLY and (state == "running" or selection != RUNNING_ONLY):
                status = STATUS[point.mode if state == "running" else state]
                frame += self._channel_bytes(number, status, point, bool(extras & AUX_WANTED))
                count += 1
        struct.pack_into("<L", frame, BODY_AT, count)
        return _sealed(frame + b"\0\0", 0xEEBA0003)

    def _channel_bytes(self, number: int, status: int, point: Point, with_aux: bool) -> bytearray:
        """Offsets are those of the first channel in its frame."""
        taps_v = point.taps_v if with_aux else ()
        probes_c = (point.temperature_c,) if with_aux and not math.isnan(point.temperature_c) else ()
        current_a = -self._options.sign * point.charge_a
        values = (point.voltage_v, current_a, point.voltage_v * current_a, point.charged_ah, point.discharged_ah)
        frame = bytearray(FIRST_CHANNEL_AT + CHANNEL_BYTES)
        struct.pack_into("<Lh", frame, 24, number - 1, status)
        struct.pack_into("<2d5f", frame, 1685, point.test_time_s, point.step_time_s, *map(_in_range, values))
        struct.pack_into("<2H", frame, 1749, len(taps_v), len(probes_c))
        for value in (*taps_v, *probes_c):
            frame += struct.pack("<2f", _in_range(value), 0.0)
        return frame[FIRST_CHANNEL_AT:]

    def _stop(self, index: int, stops_all: int) -> bytes:
        result = MONITOR_IN_USE if self._options.monitor_in_use else 0
        if index >= max(self.channels) and not stops_all:
            result = NO_SUCH_CHANNEL
        for number, channel in self.channels.items():
            if not result and (stops_all or number == index + 1):
                channel.stop()
        frame = bytearray(STOP_REPLY_BYTES)
        struct.pack_into("<LB", frame, BODY_AT, index, result)
        return _sealed(frame, 0xBB130001)


def _in_range(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) > MAX_FLOAT else value
