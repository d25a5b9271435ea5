"""Which requests make up a poll, and where each register then lies in their joined replies."""

from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

from bms_drivers.modbus.client import Block
from bms_drivers.modbus.profile import ModbusProfile, Register


class Location(NamedTuple):
    offset: int  # in the joined replies
    blocks: frozenset[int]  # the requests that it comes from


class Plan:
    """`wanted` gives registers with their counts; each of `alone` gets a request of its own."""

    def __init__(
        self, profile: ModbusProfile, wanted: Iterable[tuple[Register, int]], alone: Iterable[Register] = ()
    ) -> None:
        self._bytes_an_address = profile.bytes_an_address
        spans = sorted(
            (register.table, first, first + register.words)
            for register, count in wanted
            for first in range(self._word(register), self._word(register) + count * register.words, register.words)
        )
        # Overlapping values are joined first, so that no value is ever split between two requests.
        whole = _merged(spans, max_gap=-1, max_count=profile.max_count)
        self._spans = _merged(whole, profile.max_gap, profile.max_count)
        self._first_alone = len(self._spans)
        self._spans += dict.fromkeys(self._span(register, 1) for register in alone)
        self.blocks = [Block(table, 2 * a // self._bytes_an_address, b - a) for table, a, b in self._spans]
        self._offsets = [0, *accumulate(2 * block.size for block in self.blocks)]

    def locate(self, register: Register, count: int = 1, alone: bool = False) -> Location:
        table, start, end = span = self._span(register, count)
        if alone:
            indexes = [self._spans.index(span, self._first_alone)]
        else:
            shared = list(enumerate(self._spans[: self._first_alone]))
            indexes = [i for i, (t, a, b) in shared if t == table and a <= start and end <= b][:1]
            indexes = indexes or [i for i, (t, a, b) in shared if t == table and a < end and start < b]
        return Location(self._offsets[indexes[0]] + 2 * (start - self._spans[indexes[0]][1]), frozenset(indexes))

    def _word(self, register: Register) -> int:
        return register.address * self._bytes_an_address // 2

    def _span(self, register: Register, count: int) -> tuple[str, int, int]:
        return register.table, self._word(register), self._word(register) + count * register.words


def _merged(spans: Iterable[tuple[str, int, int]], max_gap: int, max_count: int) -> list[tuple[str, int, int]]:
    merged: list[tuple[str, int, int]] = []
    for table, start, end in spans:
        if merged:
            last_table, last_start, last_end = merged[-1]
            overlaps = start < last_end
            if table == last_table and (overlaps or (start - last_end <= max_gap and end - last_start <= max_count)):
                merged[-1] = table, last_start, max(end, last_end)
                continue
        merged.append((table, start, end))
    return merged
