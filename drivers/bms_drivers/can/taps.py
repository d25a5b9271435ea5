"""Which signal gives each value of a reading: a table's `fields`, checked against its DBC."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice, takewhile

from bms_drivers.can.dbc import Dbc, Page, Signal
from bms_drivers.can.settings import Series, Source, Sources
from bms_drivers.device import MAX_CELLS
from bms_drivers.errors import InputError
from bms_drivers.profile import NOT_A_NUMBER, scaled

_COUNTER = re.compile(r"\{n(?::0(\d)d?)?\}")  # {n}, or {n:03} for three digits


@dataclass(frozen=True, eq=False)
class Tap:
    """One value: the current, say, or one cell's voltage."""

    field: str
    source: Source
    signal: Signal
    page: Page
    flags: tuple[tuple[Signal, int], ...]  # each must have this raw value
    invalid: frozenset[float]

    def value(self, raw: float) -> float | None:
        if raw in self.invalid or not abs(raw) < NOT_A_NUMBER:
            return None
        layout, source = self.signal.layout, self.source
        return scaled(scaled(raw, layout.scale) + layout.offset, source.scale) + source.offset


def find_taps(fields: Sources, dbc: Dbc, cells: int | None) -> list[Tap]:
    """An error's message starts with the key at fault."""
    taps: list[Tap] = []
    for field, source in fields:
        if source is not None:
            try:
                taps += _apart(_taps(field, source, dbc, cells if field == "cell_voltage_v" else None))
            except InputError as error:
                raise InputError(f"fields.{field}: {error}") from None
    return taps


def _apart(taps: Iterator[Tap]) -> Iterator[Tap]:
    """Pages whose multiplexer is not marked would all show the same cells."""
    seen: dict[object, Tap] = {}
    for tap in taps:
        other = seen.setdefault((tap.signal.frame_id, tap.page, tap.signal.layout.start), tap)
        if other is not tap:
            raise InputError(
                f"{other.signal.name} and {tap.signal.name} are the same bits of one frame. "
                "Name each signal once, and mark their multiplexer with M in the DBC."
            )
        yield tap


def _taps(field: str, source: Source, dbc: Dbc, cells: int | None) -> Iterator[Tap]:
    members = _members(source, dbc, cells) if isinstance(source, Series) else [(0, source.signal[0])]
    for number, name in members:
        signal = dbc.signal(name)
        page = signal.page
        if isinstance(source, Series) and source.index:
            index = dbc.signal(source.index, beside=signal)
            if index.message is not signal.message:
                raise InputError(f"the index {index.name} must be in the same message as {signal.name}.")
            page = (*page, (index, frozenset({_held_by(index, number)})))
        flags = [(dbc.signal(_numbered(flag, number), signal), raw) for flag, raw in source.valid_if.items()]
        yield Tap(
            field,
            source,
            signal,
            page,
            flags=tuple((flag, _held_by(flag, raw)) for flag, raw in flags),
            invalid=frozenset(raw if signal.layout.is_float else _held_by(signal, raw) for raw in source.invalid),
        )


def _members(series: Series, dbc: Dbc, cells: int | None) -> list[tuple[int, str]]:
    """The number and the signal's name of each cell or probe."""
    name, wanted, first = series.signal[0], series.count or cells, series.first
    if not series.index and (len(series.signal) > 1 or not _COUNTER.search(name)):
        return list(enumerate(series.signal, 1 if first is None else first))
    if first is None:
        first = 0 if _numbered(name, 0) in dbc else 1
    members = ((number, _numbered(name, number)) for number in count(first))
    if wanted:
        return list(islice(members, wanted))
    if series.index:
        raise InputError("with `index`, the DBC does not show how many there are. Add `count`.")
    return [next(members), *islice(takewhile(lambda member: member[1] in dbc, members), MAX_CELLS - 1)]


def _numbered(name: str, number: int) -> str:
    return _COUNTER.sub(lambda counter: str(number).zfill(int(counter[1] or 0)), name)


def _held_by(signal: Signal, raw: float) -> int:
    """A signed signal's raw value may also be written as its bits, such as 0x8000."""
    span: int = 2**signal.layout.length
    is_signed = signal.layout.is_signed
    if raw != int(raw) or not (-span // 2 if is_signed else 0) <= raw < span:
        raise InputError(
            f"{raw:g} is no raw value of {signal.name}, which has {signal.layout.length} bits. "
            "Give the whole number that is in the frame, before the DBC's factor."
        )
    return int(raw) - span if is_signed and raw >= span // 2 else int(raw)
