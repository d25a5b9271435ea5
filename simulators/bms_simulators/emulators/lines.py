"""A microcontroller that streams CSV or JSON lines, and listens to nothing."""

import json
import math
from collections.abc import Callable
from random import Random
from typing import Literal

from pydantic import Field

from bms_drivers.links.settings import SerialSettings
from bms_drivers.streams.samples import Source, Sources
from bms_simulators.emulators.instrument import Instrument, Session, Setup, SignOptions, garble_text
from bms_simulators.emulators.sampler import Sample


class _Options(SignOptions):
    period_s: float = Field(0.1, ge=0.001)
    format: Literal["json", "csv"] = "json"  # with `columns` it is CSV, and has no header
    columns: tuple[str, ...] = ()
    fields: Sources = Sources()


class Lines(Instrument):
    line = SerialSettings(baud=115200)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._options = setup.options(_Options)
        self._names = ["time_s", "current_a", "voltage_v", "temperature_c"]
        if "reported_soc" in (*self._options.fields.model_fields_set, *map(str.lower, self._options.columns)):
            self._names.append("reported_soc")
            self.set_up_gauge()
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
            header = (
                ",".join(self._values(self.sampler.read())) if options.format == "csv" and not options.columns else ""
            )
            broadcast(f"\r\n{header}\r\n".encode())
            self._greeted = True
        self._due_s = max(self._due_s + options.period_s / self.setup.speed, self.setup.now_s())
        return self._due_s

    def _next_line(self) -> str:
        options, values = self._options, self._values(self.sampler.read(["line"]))
        if options.format == "json" and not options.columns:
            return json.dumps(values, separators=(",", ":"))
        by_column = {key.lower(): value for key, value in values.items()}
        row = [by_column.get(column.lower()) for column in options.columns or values]
        return ",".join("" if value is None else repr(value) for value in row)

    def _values(self, sample: Sample) -> dict[str, float | list[float | None] | None]:
        options, values = self._options, dict[str, float | list[float | None] | None]()
        sample = sample._replace(current_a=options.sign * sample.current_a)
        for name in self._names:
            source = getattr(options.fields, name)
            values[source.key or name] = _raw(source, getattr(sample, name))
        source = options.fields.cell_voltage_v
        cells, key = [_raw(source, cell_v) for cell_v in sample.cell_voltage_v], source.key or "cell{n}_v"
        if "{n}" not in key:
            values[key] = cells
        elif len(cells) > 1 or options.columns:
            values |= {key.replace("{n}", str(number)): cell for number, cell in enumerate(cells, 1)}
        return values


def _raw(source: Source, value: float) -> float | None:
    if math.isnan(value):
        return next(iter(source.invalid), None)
    return round((value - source.offset) / source.scale, 9) + 0.0


class _Deaf:
    def feed(self, data: bytes) -> list[bytes]:
        return []

    def line_went_quiet(self) -> None:
        pass

    def garble(self, reply: bytes, random: Random) -> bytes:
        return garble_text(reply, random)
