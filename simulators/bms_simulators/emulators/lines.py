"""A microcontroller that streams CSV or JSON lines, and listens to nothing."""

import json
import math
from collections.abc import Callable
from random import Random
from typing import Literal

from pydantic import Field

from bms_drivers.links.settings import SerialSettings
from bms_drivers.profile import Scale
from bms_simulators.emulators.instrument import Instrument, Options, Session, Setup, SignOptions, garble_text


class _Renamed(Options):
    key: str | None = None
    scale: Scale = 1.0
    offset: float = 0.0


class _Options(SignOptions):
    period_s: float = Field(0.1, ge=0.001)
    format: Literal["json", "csv"] = "json"  # with `columns` it is CSV, and has no header
    columns: list[str] | None = None
    fields: dict[str, _Renamed] = Field(default_factory=dict)


class Lines(Instrument):
    line = SerialSettings(baud=115200)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._options = setup.options(_Options)
        self._due_s = setup.now_s()
        self._greeted = False

    def connect(self, over_tcp: bool) -> Session:
        self._greeted = False
        return _Deaf()

    def keep_time(self, broadcast: Callable[[bytes], None] | None) -> float:
        """Nothing is measured while nobody listens, so that a log loses no row."""
        options = self._options
        if broadcast is None:
            self._greeted = False
        elif self._greeted:
            broadcast(self._next_line().encode() + b"\r\n")
        else:
            # A client drops its first line, which it may have joined half way through.
            header = ",".join(self._values(peek=True)) if options.format == "csv" and not options.columns else ""
            broadcast(f"\r\n{header}\r\n".encode())
            self._greeted = True
        self._due_s = max(self._due_s + options.period_s / self.setup.speed, self.setup.now_s())
        return self._due_s

    def _next_line(self) -> str:
        options, values = self._options, self._values(peek=False)
        if options.format == "json" and not options.columns:
            return json.dumps(values, separators=(",", ":"))
        return ",".join("" if values.get(key) is None else repr(values[key]) for key in options.columns or values)

    def _values(self, peek: bool) -> dict[str, float | None]:
        options, sample = self._options, self.sampler.read([] if peek else ["line"])
        named = {
            "time_s": sample.time_s,
            "current_a": options.sign * sample.current_a + 0.0,
            "voltage_v": sample.voltage_v,
            "temperature_c": sample.temperature_c,
        }
        if len(sample.cell_voltage_v) > 1:
            named |= {f"cell{number}_v": cell_v for number, cell_v in enumerate(sample.cell_voltage_v, 1)}
        values = {}
        for name, value in named.items():
            field = options.fields.get(name, _AS_IT_IS)
            values[field.key or name] = None if math.isnan(value) else round((value - field.offset) / field.scale, 9)
        return values


_AS_IT_IS = _Renamed()


class _Deaf:
    def feed(self, data: bytes) -> list[bytes]:
        return []

    def line_went_quiet(self) -> None:
        pass

    def garble(self, reply: bytes, random: Random) -> bytes:
        return garble_text(reply, random)
