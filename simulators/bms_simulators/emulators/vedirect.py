"""A Victron BMV-712 or SmartShunt on VE.Direct."""

import math
from collections.abc import Callable, Mapping

from pydantic import Field

from bms_drivers.device import MAX_CELLS
from bms_drivers.links.settings import SerialSettings
from bms_simulators.emulators.board import Board
from bms_simulators.emulators.instrument import FramedSession, Instrument, Options, Session, Setup

HEX_MESSAGE = b":A0102000543\n"  # an unasked report, such as follow any use of the HEX protocol


class _Options(Options):
    period_s: float = Field(1.0, ge=0.001)
    hex_messages: bool = False


class VeDirect(Instrument):
    line = SerialSettings(baud=19_200)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._options = setup.options(_Options)
        self._gauge = Board(self, MAX_CELLS)
        self._due_s = setup.now_s()

    def connect(self, over_tcp: bool) -> Session:
        return _Unheeding()

    def keep_time(self, broadcast: Callable[[bytes], None] | None) -> float:
        if broadcast is not None:
            live = _block(self._live_fields())
            broadcast(live.replace(b"\r\nP\t", HEX_MESSAGE + b"\r\nP\t") if self._options.hex_messages else live)
            broadcast(_block(self._history_fields()))
        self._due_s = max(self.setup.now_s(), self._due_s + self._options.period_s / self.setup.speed)
        return self._due_s

    def _live_fields(self) -> dict[str, str]:
        sample, gauge = self.sampler.read(["block"]), self._gauge
        probe = {} if math.isnan(sample.temperature_c) else {"T": _whole(sample.temperature_c)}
        return {
            "PID": "0xA381",
            "V": _whole(1000 * sample.voltage_v),
            **probe,
            "I": _whole(-1000 * sample.current_a),
            "P": _whole(-sample.current_a * sample.voltage_v),
            "CE": _whole(1000 * (gauge.remaining_ah - gauge.capacity_ah)),
            "SOC": _whole(10 * gauge.soc_percent),
            "TTG": _whole(min(60 * gauge.remaining_ah / sample.current_a, 14_400) if sample.current_a > 0 else -1),
            "Alarm": "OFF",
            "Relay": "OFF",
            "AR": "0",
            "BMV": "712 Smart",
            "FW": "0413",
        }

    def _history_fields(self) -> dict[str, str]:
        fields = {f"H{number}": "0" for number in (*range(1, 13), 17, 18)}
        return fields | {"H4": str(self._gauge.cycles), "H6": _whole(-500 * self.sampler.throughput_ah)}


def _whole(value: float) -> str:
    return str(round(value)) if math.isfinite(value) else "---"


def _block(fields: Mapping[str, str]) -> bytes:
    text = "".join(f"\r\n{label}\t{value}" for label, value in {**fields, "Checksum": ""}.items()).encode()
    return text + bytes([-sum(text) & 0xFF])


class _Unheeding(FramedSession):
    """HEX commands are not emulated."""

    def take_request(self) -> None:
        self.buffer.clear()

    def answer(self, request: bytes) -> None:
        return None
