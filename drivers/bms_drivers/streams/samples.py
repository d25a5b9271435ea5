"""One line of CSV or JSON to readings."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from itertools import count, takewhile
from typing import Annotated

from pydantic import Field

from bms_drivers.device import MAX_CELLS, Reading
from bms_drivers.profile import NOT_A_NUMBER, PositiveCurrent, Scale, scaled
from bms_drivers.toml_file import Table

MAX_SAMPLE_BYTES = 2**16
MAX_KEY_DEPTH = 4
NOT_AVAILABLE = frozenset({"", "nan", "inf", "infinity", "ovf", "null", "none", "na", "n/a"})
BOOLEANS = {"true": 1.0, "false": 0.0}
SCALARS = ("current_a", "voltage_v", "temperature_c", "time_s")
CELL_KEY = "cell{n}_v"

_DECIMAL = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?", re.ASCII)

Name = Annotated[str, Field(min_length=1, max_length=200)]


class Source(Table):
    """Value = number x scale + offset."""

    key: Name | None = None  # by default the field's own name; "a.b" reaches into a JSON object
    scale: Scale = 1.0
    offset: float = 0.0
    invalid: tuple[float, ...] = Field(default=(), max_length=32)
    boolean: bool = False  # true and false count as 1 and 0


class Sources(Table):
    current_a: Source = Source()
    voltage_v: Source = Source()
    temperature_c: Source = Source()
    time_s: Source = Source()
    cell_voltage_v: Source = Source()  # a JSON array, or a key in which {n} counts the cells from 1
    reported_soc: Source = Source()


class StreamSettings(Table):
    timeout_s: float | None = Field(default=None, ge=0.001, le=86_400)
    columns: tuple[Name, ...] = Field(default=(), max_length=2 * MAX_CELLS)  # for CSV without a header line
    fields: Sources = Sources()
    positive_current: PositiveCurrent = "discharge"


class SampleError(ValueError):
    """A line that is no sample."""


class SampleParser:
    """A SOC in a line of its own joins the next sample. It is itself one only from a device that sends no other."""

    def __init__(self, settings: StreamSettings, needs_current: bool = False) -> None:
        self._sources: dict[str, Source] = dict(settings.fields)
        self._keys = {name: (source.key or name).lower() for name, source in self._sources.items()}
        self._soc_key = self._keys.pop("reported_soc")
        self._held_soc: float | None = None
        self._needs_current = needs_current
        self._has_measured = False
        self._cell_key = (settings.fields.cell_voltage_v.key or CELL_KEY).lower()
        self._known_keys = {*self._keys.values(), self._cell_key.replace("{n}", "1")}
        self._columns = [column.lower() for column in settings.columns]
        self._takes_headers = not settings.columns
        self._sign = 1.0 if settings.positive_current == "discharge" else -1.0

    def parse(self, line: bytes, may_be_cut: bool = False) -> list[Reading]:
        """A header or a comment gives no reading, and a JSON array gives several."""
        if len(line) > MAX_SAMPLE_BYTES:
            raise SampleError(f"longer than the limit of {MAX_SAMPLE_BYTES // 1024} KiB")
        text = line.decode(errors="replace").strip("\ufeff\0 \r\n")
        if not text.strip() or text.startswith("#"):
            return []
        if text.lstrip().startswith(("{", "[")):
            return [each for sample in _json_objects(text) for each in self._readings(dict(_flattened(sample)))]
        items = _csv_items(text.lower())
        if not self._known_keys.isdisjoint(items) or (
            self._soc_key in items and self._known_keys.isdisjoint(self._columns)
        ):
            self._columns = items if self._takes_headers else self._columns
            return []
        if may_be_cut:  # "12.5" without its start is still a number
            return []
        if not self._columns:
            raise SampleError("CSV with no header line; set `columns`, or send a header such as current_a,voltage_v")
        if len(items) != len(self._columns):
            raise SampleError(f"{len(items)} values for {len(self._columns)} columns")
        return self._readings(dict(zip(self._columns, items, strict=True)))

    def _readings(self, sample: Mapping[str, object]) -> list[Reading]:
        if has_soc := self._soc_key in sample:
            self._held_soc = None
            with contextlib.suppress(SampleError):
                self._held_soc = self._value("reported_soc", sample[self._soc_key])
        if not self._known_keys.isdisjoint(sample):
            self._has_measured = True
        elif has_soc and self._has_measured:
            return []
        elif not has_soc or self._needs_current:
            raise SampleError(f"none of the keys {', '.join(sorted(self._known_keys))}; name yours in `fields`")
        soc, self._held_soc = self._held_soc, None
        return [self._reading(sample, soc)]

    def _reading(self, sample: Mapping[str, object], soc: float | None) -> Reading:
        values = {name: self._value(name, sample.get(self._keys[name])) for name in SCALARS}
        if (current_a := values["current_a"]) is not None:
            values["current_a"] = self._sign * current_a + 0.0
        cells = sample.get(self._keys["cell_voltage_v"])
        if cells is None and "{n}" in self._cell_key:
            keys = (self._cell_key.replace("{n}", str(number)) for number in count(1))
            cells = [sample[key] for key in takewhile(sample.__contains__, keys)]
        if not isinstance(cells, list | None) or len(cells or ()) > MAX_CELLS:
            raise SampleError(f"cell_voltage_v is not a list of up to {MAX_CELLS} numbers")
        cells_v = tuple(self._value("cell_voltage_v", cell) for cell in cells or ())
        return Reading(**values, cell_voltage_v=cells_v, reported_soc=soc)

    def _value(self, name: str, item: object) -> float | None:
        source = self._sources[name]
        if source.boolean and isinstance(item, bool | str):
            item = BOOLEANS.get(str(item).strip().lower(), item)
        if isinstance(item, str):
            text = item.strip().lower()
            if text.lstrip("+-") in NOT_AVAILABLE:
                return None
            item = float(text) if _DECIMAL.fullmatch(text) else text
        if item is None:
            return None
        if not isinstance(item, float):
            raise SampleError(f"{source.key or name} is not a number")
        if item in source.invalid or not abs(item) < NOT_A_NUMBER:
            return None
        return scaled(item, source.scale) + source.offset


def _csv_items(text: str) -> list[str]:
    separator = next((mark for mark in ";\t," if mark in text), None)
    items = [item.strip().strip('"') for item in text.split(separator)]
    return items if separator == "," else [item.replace(",", ".") for item in items]


def _json_objects(text: str) -> list[dict[str, object]]:
    try:
        parsed = json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        raise SampleError("not valid JSON") from None
    samples = parsed if isinstance(parsed, list) else [parsed]
    if not all(isinstance(sample, dict) for sample in samples):
        raise SampleError("not a JSON object, nor an array of them")
    return samples


def _flattened(sample: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in sample.items():
        if isinstance(value, dict) and prefix.count(".") < MAX_KEY_DEPTH:
            yield from _flattened(value, f"{prefix}{key.lower()}.")
        else:
            yield prefix + key.lower(), value
