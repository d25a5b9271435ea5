"""Any CAN device, from the DBC and the fields that its table names. A slip in those is made on both sides."""

import math
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from bms_drivers import InputError
from bms_drivers.can.dbc import MAX_FRAME_BYTES, Dbc, FrameId, Page, Signal
from bms_drivers.can.settings import CanOptions
from bms_drivers.can.taps import Tap, find_taps
from bms_drivers.toml_file import validate
from bms_simulators.emulators.can.adapter import CanNode, Frame
from bms_simulators.emulators.instrument import Setup
from bms_simulators.emulators.sampler import Sample, counts

Raws = dict[Signal, float]


class DbcNode(CanNode):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup, period_s=0.1)
        table = {key: value for key, value in setup.settings.items() if key in CanOptions.model_fields}
        options = validate(CanOptions, table, f"the {setup.profile} emulator")
        if options.fields.reported_soc:
            self.set_up_gauge()
        try:
            self._taps = find_taps(options.fields, Dbc(Path(options.dbc)), self.terminals.cells)
        except InputError as error:
            raise InputError(f"the {setup.profile} emulator: {error}") from None

    def frames(self, sample: Sample) -> Iterator[Frame]:
        """A frame for each page that holds a field or a flag. The signals that nobody reads are 0."""
        pages: dict[tuple[FrameId, Page], Raws] = {}
        places: Counter[str] = Counter()
        for tap in self._taps:
            value = getattr(sample, tap.field)
            if isinstance(value, tuple):
                value = value[places[tap.field]] if places[tap.field] < len(value) else math.nan
            places[tap.field] += 1
            for signal, raw in _raws(tap, value).items():
                is_beside = signal.frame_id == tap.signal.frame_id and set(signal.page) <= set(tap.page)
                pages.setdefault((signal.frame_id, tap.page if is_beside else signal.page), {})[signal] = raw
        for frame_id, page in pages:
            below = [other for same_id, other in pages if same_id == frame_id and other[: len(page)] == page]
            if len(below) == 1:  # otherwise its signals go out with each of the pages below it
                raws: Raws = {multiplexer: min(values) for multiplexer, values in page}
                for depth in range(len(page) + 1):
                    raws |= pages.get((frame_id, page[:depth]), {})
                yield Frame(frame_id.number, _packed(raws), frame_id.is_extended)


def _raws(tap: Tap, value: float) -> Raws:
    """A missing value is sent as a marker, or with a flag against it, or else as 0."""
    layout, source, flags = tap.signal.layout, tap.source, Raws(tap.flags)
    if math.isnan(value) and tap.invalid:
        return flags | {tap.signal: min(tap.invalid)}
    if math.isnan(value) and tap.flags:
        return flags | {tap.flags[0][0]: tap.flags[0][1] ^ 1, tap.signal: 0}
    raw = ((value - source.offset) / source.scale - layout.offset) / layout.scale
    if not layout.is_float:
        lowest = -(2 ** (layout.length - 1)) if layout.is_signed else 0
        raw = counts(raw, 1, lowest, lowest + 2**layout.length - 1)
    return flags | {tap.signal: raw}


def _packed(raws: Raws) -> bytes:
    size = max(max(signal.needs_bytes, min(signal.message.length, MAX_FRAME_BYTES)) for signal in raws)
    data = bytearray(size)
    for signal, raw in raws.items():
        layout = signal.layout
        if layout.is_float:
            raw = math.copysign(math.inf, raw) if abs(raw) > 3e38 else raw
            raw = int.from_bytes(struct.pack(">f" if layout.length == 32 else ">d", raw))
        for bit in range(layout.length):
            # Motorola signals start at their highest bit, and run down through each byte in turn.
            is_intel = layout.byte_order == "little_endian"
            place = layout.start + bit if is_intel else ((layout.start ^ 7) + layout.length - 1 - bit) ^ 7
            data[place // 8] |= (int(raw) >> bit & 1) << place % 8
    return bytes(data)
