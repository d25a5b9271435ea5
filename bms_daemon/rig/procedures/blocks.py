"""A procedure as a tree of blocks, and the paths that lead to its steps."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from bms_daemon.rig.procedures.quantities import Period
from bms_daemon.rig.procedures.steps import Step


class Position(NamedTuple):
    """Both count from 0."""

    part: int  # of the block above
    repeat: int = 0


StepPath = tuple[Position, ...]  # the first is the root's own
_ROOT = (Position(0),)


class UntilVoltage(NamedTuple):
    voltage_v: float
    side: int  # `BELOW` or `ABOVE`


class UntilCapacity(NamedTuple):
    block: str
    below: float
    is_share: bool  # of that block's first capacity; else ampere-hours

    def end_ah(self, first_ah: float | None) -> float:
        return self.below * (first_ah or 0.0) if self.is_share else self.below


@dataclass(frozen=True)
class Block:
    """It holds either one `step` or further `parts`."""

    step: Step | None = None
    parts: tuple["Block", ...] = ()
    repeat: int = 1
    name: str | None = None
    until: UntilVoltage | UntilCapacity | None = None
    capacity: str | None = None  # the block whose last capacity is 1C in here
    period: Period | None = None
    is_cycle: bool = False  # each of its repeats is one

    @cached_property
    def steps_a_repeat(self) -> int:
        return sum(part.steps for part in self.parts) if self.parts else 1

    @property
    def steps(self) -> int:
        """With the repeats written out, as if no `until` ended them."""
        return self.repeat * self.steps_a_repeat

    @cached_property
    def cycles(self) -> int:
        return self.repeat * (1 if self.is_cycle else sum(part.cycles for part in self.parts))

    @cached_property
    def _steps_before(self) -> list[int]:
        """Each of its parts."""
        counts = [0]
        for part in self.parts:
            counts.append(counts[-1] + part.steps)
        return counts

    def along(self, path: StepPath) -> list["Block"]:
        """From this root down."""
        chain = [self]
        for position in path[1:]:
            chain.append(chain[-1].parts[position.part])
        return chain

    def walk(self, path: StepPath = _ROOT) -> Iterator[tuple[StepPath, "Block"]]:
        """Itself and each block in it, once."""
        yield path, self
        for number, part in enumerate(self.parts):
            yield from part.walk((*path, Position(number)))

    def written_out(self) -> list[Step]:
        steps = [self.step] if self.step else [step for part in self.parts for step in part.written_out()]
        return steps * self.repeat

    def index_of(self, path: StepPath) -> int:
        """Among the steps written out."""
        chain = self.along(path)
        repeats = sum(position.repeat * block.steps_a_repeat for position, block in zip(path, chain, strict=True))
        return repeats + sum(block._steps_before[at.part] for block, at in zip(chain, path[1:], strict=False))

    def path_of(self, index: int) -> StepPath:
        path, part, block = [], 0, self
        while True:
            repeat, index = divmod(index, block.steps_a_repeat)
            path.append(Position(part, repeat))
            if block.step:
                return tuple(path)
            part = bisect_right(block._steps_before, index) - 1
            index, block = index - block._steps_before[part], block.parts[part]

    def cycles_by(self, path: StepPath) -> int:
        """How many have begun there, if no repeat was cut short."""
        begun = 0
        for depth, block in enumerate(self.along(path)):
            if block.is_cycle:
                return begun + path[depth].repeat + 1
            earlier = block.parts[: path[depth + 1].part] if block.parts else ()
            begun += path[depth].repeat * block.cycles // block.repeat + sum(part.cycles for part in earlier)
        return begun


def parts_of(path: StepPath) -> tuple[int, ...]:
    """Where a step is written, whatever its repeats."""
    return tuple(position.part for position in path)


def names_in(chain: Sequence[Block]) -> list[str]:
    return [block.name for block in chain if block.name]
