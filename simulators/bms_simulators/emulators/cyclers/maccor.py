"""The JSON port of Maccor's MacNet."""

import json
import math
from collections.abc import Callable, Mapping
from datetime import datetime
from random import Random
from typing import Any

from bms_simulators.emulators.cyclers.channel import Channel, Point
from bms_simulators.emulators.cyclers.cycler import Cycler, NumberedOptions
from bms_simulators.emulators.instrument import FramedSession, Session, Setup, garble_text

MAX_REQUEST_BYTES = 8192
MAX_LENGTH = 128
RF1 = {"unused": 0, "charge": 1, "discharge": 2, "rest": 4, "stopped": 30, "finished": 31}
STAT = {"unused": 0, "running": 2, "stopped": 3, "finished": 4}

Fields = dict[str, Any]


class MaccorOptions(NumberedOptions):
    signed: bool = False  # else a discharge is a magnitude too


class _Session(FramedSession):
    """A request has no terminator, so it is whole once it parses."""

    def __init__(self, call: Callable[[Mapping[str, Any]], Fields | None]) -> None:
        super().__init__()
        self._call = call

    def take_request(self) -> bytes | None:
        del self.buffer[: self.buffer.find(b"{") if b"{" in self.buffer else len(self.buffer)]
        try:
            return self.take(json.JSONDecoder().raw_decode(self.buffer.decode("latin-1"))[1])
        except (ValueError, RecursionError):
            if len(self.buffer) > MAX_REQUEST_BYTES:
                self.buffer.clear()
            return None

    def answer(self, request: bytes) -> bytes:
        message = json.loads(request.decode("latin-1"))
        params, number = message.get("params"), message.get("id")
        result = self._call(params) if message.get("method") == "MacNet" and isinstance(params, dict) else None
        outcome = {"error": {"code": -32602, "message": "Invalid params"}} if result is None else {"result": result}
        reply = {"jsonrpc": "2.0", **outcome, "id": number if isinstance(number, int | str) else None}
        return json.dumps(reply).encode() + b"\r\n"

    def garble(self, reply: bytes, random: Random) -> bytes:
        return garble_text(reply, random)


class Maccor(Cycler[int, Channel]):
    def __init__(self, setup: Setup) -> None:
        self._options = setup.options(MaccorOptions)
        super().__init__(setup, self._options.channel, Channel(setup, self._options.refresh_s))

    def connect(self, over_tcp: bool) -> Session:
        return _Session(self._call)

    def _call(self, params: Mapping[str, Any]) -> Fields | None:
        f_class, f_number, index, length = (params.get(key, 0) for key in ("FClass", "FNum", "Chan", "Len"))
        if not all(type(value) is int for value in (f_class, f_number, index, length)):
            return None
        head, count = {"FClass": f_class, "FNum": f_number}, max(self.channels)
        if (f_class, f_number) == (1, 2):
            return head | {"SystemID": "emulated", "SystemType": 0, "TestChannels": count}
        if (f_class, f_number, index) == (4, 1, -1):  # as pymacnet asks for all states
            index = 0
        if not 0 <= index < count:
            return None
        head["Chan"] = index
        if f_class == 4 and f_number in (1, 2, 3, 9):
            return head | self._many(f_number, range(index + 1, min(index + min(length, MAX_LENGTH), count) + 1))
        fields = self._one(f_class, f_number, index + 1)
        return fields and head | fields

    def _many(self, f_number: int, numbers: range) -> Fields:
        if f_number == 1:
            return {"Len": len(numbers), "Status": [self._codes(number, self._look(number)) for number in numbers]}
        key, name = {2: ("Voltage", "Voltage"), 3: ("Current", "Current"), 9: ("TestTimes", "TestTime")}[f_number]
        return {"Len": len(numbers), key: [self._values(self._look(number, name))[name] for number in numbers]}

    def _one(self, f_class: int, f_number: int, number: int) -> Fields | None:
        if (f_class, f_number) == (4, 7):
            point = self._look(number, "Voltage", "Current", "TestTime")
            now = datetime.now().isoformat(timespec="seconds")
            return self._codes(number, point) | self._values(point) | {"TesterTime": now}
        if (f_class, f_number) == (6, 3):
            channel = self.channels.get(number)
            return {"Result": "OK" if channel and channel.stop() else "Channel not active"}
        if f_class != 4 or f_number not in (4, 5):
            return None
        point = self._look(number)
        inputs = [("C", point.temperature_c)] * (not math.isnan(point.temperature_c))
        inputs += [("V", tap_v) for tap_v in point.taps_v]
        if f_number == 5:
            return {"Len": len(inputs), "AuxUnit": [unit for unit, _ in inputs]}
        return {"Len": len(inputs), "AuxValues": [_number(value) for _, value in inputs]}

    def _look(self, number: int, *values: str) -> Point:
        return self.channels[number].look(*values) if number in self.channels else Point()

    def _codes(self, number: int, point: Point) -> Fields:
        state = self.channels[number].state if number in self.channels else "unused"
        return {"RF1": RF1[point.mode if state == "running" else state], "RF2": 0, "Stat": STAT[state]}

    def _values(self, point: Point) -> Fields:
        is_signed = self._options.signed or point.mode == "rest"
        return {
            "Cycle": 0,
            "Step": point.step,
            "TestTime": point.test_time_s,
            "StepTime": point.step_time_s,
            "Capacity": _number(point.charged_ah + point.discharged_ah),
            "Current": _number(point.charge_a if is_signed else abs(point.charge_a)),
            "Voltage": _number(point.voltage_v),
        }


def _number(value: float) -> float | None:
    return value if math.isfinite(value) else None
