"""Moves a place through a procedure's blocks, and keeps count of its cycles and of what its named blocks measure."""

from typing import NamedTuple

from bms_daemon.core.records import StepEnd
from bms_daemon.rig.procedures.blocks import Block, Position, StepPath, UntilCapacity, names_in, parts_of
from bms_daemon.rig.procedures.place import Place, Throughput
from bms_daemon.rig.procedures.steps import Step
from bms_daemon.rig.procedures.tally import Tally
from bms_drivers import InputError

MOST_UNSEEN_SHARE = 0.005  # of a capacity, so that a retention is good to half a point


class End(NamedTuple):
    """Why a step is over."""

    word: StepEnd
    reason: str = ""
    is_at_voltage: bool = False  # its own; or a hold's current
    depth: int | None = None  # of the block whose repeat ends with it


class StepDone(NamedTuple):
    message: str
    word: StepEnd
    step_index: int


class BlockEnd(NamedTuple):
    message: str
    withdrawn: str | None = None  # its `block_path`, if a record has given it a capacity that it does not have


class Route:
    """Each move returns the named blocks that it has left."""

    def __init__(self, root: Block, place: Place) -> None:
        self._root, self._place = root, place
        if place.path is None:
            self._locate()

    @property
    def path(self) -> StepPath:
        return self._place.path or ()

    @property
    def chain(self) -> list[Block]:
        return self._root.along(self.path) if self.path else []

    def advance(self, end: End) -> list[BlockEnd]:
        chain, path, ending = self.chain, self.path, end.depth
        self._note_end(chain, end)
        said: list[BlockEnd] = []
        for depth in reversed(range(len(path))):
            block, (part, repeat) = chain[depth], path[depth]
            if ending is None and repeat + 1 < block.repeat:
                self._enter((*path[:depth], Position(part, repeat + 1)))
                return said
            if block.name:
                fallen = self._fallen_to(block.name, chain[:depth])
                said.append(
                    self._close(block.name, chain[: depth + 1], " That ends the repeat." * (fallen is not None))
                )
                ending = min((each for each in (ending, fallen) if each is not None), default=None)
            ending = None if ending == depth else ending
            if ending is None and depth and part + 1 < len(chain[depth - 1].parts):
                self._enter((*path[:depth], Position(part + 1)))
                return said
        self._place.path, self._place.index = (), self._root.steps
        return said

    def go_to(self, name: str) -> list[BlockEnd]:
        """The repeats around both places keep their pass. Of several blocks it takes the nearest, and then the next."""
        here, chain = parts_of(self.path), self.chain
        named = [(path, block.name) for path, block in self._root.walk() if block.name]
        targets = [parts_of(path) for path, each in named if each == name]
        if not targets:
            names = ", ".join(dict.fromkeys(each for _, each in named))
            raise InputError(f"no block is named {name}. " + (f"Give one of {names}." if names else "None has a name."))

        def shared(target: tuple[int, ...]) -> int:
            return next((depth for depth, part in enumerate(target) if part != here[depth]), len(target))

        target = max(targets, key=lambda each: (shared(each), each > here))
        depth = min(shared(target), len(target) - 1)
        self._note_end(chain, End("skip"))
        self._place.is_off_course = True
        said = []
        for at in reversed(range(depth, len(chain))):
            if left := chain[at].name:
                for path, block in chain[at].walk(self.path[: at + 1]):
                    if block.step and parts_of(path) >= here:
                        self._doubt(path, block.step, "a goto has left it", [left])
                said.append(self._close(left, chain[: at + 1]))
        self._enter((*self.path[:depth], *map(Position, target[depth:])), depth)
        return said

    def block_path(self, chain: list[Block]) -> str:
        return "/".join(f"{name}#{self._place.tallies[name].passes}" for name in names_in(chain))

    def note_capacity(self, step: Step) -> float | None:
        """The step has ended on its voltage. Returns what it moved, unless that is in doubt."""
        place, names = self._place, names_in(self.chain)
        moved_ah = max(place.moved.charge_ah, 0.0)
        if place.is_off_course:
            self._doubt(self.path, step, "a skip, a goto or a set_current came before its discharge", names)
        elif place.unseen_ah > MOST_UNSEEN_SHARE * moved_ah:
            self._doubt(self.path, step, f"up to {place.unseen_ah:.2g} Ah flowed with no sound reading", names)
        elif moved_ah:
            for name in names:
                self._keep(
                    name, place.tallies[name].counting(str(parts_of(self.path)), step, moved_ah, place.is_from_full)
                )
            return moved_ah
        return None

    def adopt(self, old_chain: list[Block]) -> None:
        """Its path leads to the same step as before an edit, though the blocks around that may be others."""
        place, path = self._place, self.path
        place.index = self._root.index_of(path)
        for name in set(names_in(self.chain)) - set(names_in(old_chain)):
            self._open(name)
        if any(each.is_cycle for each in self.chain) != any(each.is_cycle for each in old_chain):
            place.cycles_begun = self._root.cycles_by(path)

    def _locate(self) -> None:
        """At the start, or where a release that kept only an index left off."""
        place, root = self._place, self._root
        if not 0 <= place.index < root.steps:
            raise InputError(f"it has no step {place.index + 1}")
        place.path = root.path_of(place.index)
        place.steps_done, place.cycles_begun = place.index, root.cycles_by(place.path)
        for name in names_in(self.chain):
            self._open(name)
        for step in root.written_out()[: place.index] if place.index else ():
            self._note_chamber(step)

    def _note_end(self, chain: list[Block], end: End) -> None:
        place, step = self._place, chain[-1].step
        assert step is not None
        if end.word == "skip":
            place.is_off_course |= bool(step.level) or step.kind == "follow"
            self._doubt(self.path, step, "its discharge was cut short", names_in(chain))
        else:
            self._note_chamber(step)
        if end.is_at_voltage and (step.direction or step.kind == "hold"):
            place.is_off_course, place.unseen_ah = False, 0.0
            place.is_from_full = place.is_from_full if step.direction == 0 else step.direction < 0
        place.moved, place.elapsed_s, place.timed_to_s = Throughput(), 0.0, None
        place.steps_done, place.has_called_operator = place.steps_done + 1, False

    def _note_chamber(self, done: Step) -> None:
        if done.chamber_c is not None:
            self._place.chamber_c, self._place.has_waited_for_chamber = done.chamber_c, False
        elif done.until_within_c is not None:
            self._place.has_waited_for_chamber = True

    def _enter(self, path: StepPath, from_depth: int | None = None) -> None:
        """Begin the blocks of `path` from that depth, or else its last, and go down to the first step."""
        from_depth = len(path) - 1 if from_depth is None else from_depth
        while self._root.along(path)[-1].parts:
            path = (*path, Position(0))
        self._place.path, self._place.index = path, self._root.index_of(path)
        for block, position in zip(self.chain[from_depth:], path[from_depth:], strict=True):
            self._place.cycles_begun += block.is_cycle
            if block.name and not position.repeat:
                self._open(block.name)

    def _open(self, name: str) -> None:
        self._keep(name, self._place.tallies.get(name, Tally()).opened())

    def _doubt(self, path: StepPath, step: Step, why: str, names: list[str]) -> None:
        for name in names if step.may_measure else ():
            self._keep(name, self._place.tallies[name].doubting(str(parts_of(path)), step, why))

    def _close(self, name: str, chain: list[Block], remark: str = "") -> BlockEnd:
        tally = self._place.tallies[name]
        self._keep(name, tally.closed())
        withdrawn = self.block_path(chain) if tally.doubt and tally.largest_ah else None
        return BlockEnd(f"{name}{tally.outcome()}{remark}", withdrawn)

    def _fallen_to(self, name: str, outer: list[Block]) -> int | None:
        """The depth of the outermost repeat whose `until` the pass that now ends has met."""
        tally = self._place.tallies[name]
        for depth, until in enumerate(block.until for block in outer):
            end_ah = until.end_ah(tally.first_ah) if isinstance(until, UntilCapacity) and until.block == name else 0.0
            if tally.capacity_ah and tally.capacity_ah < end_ah:
                return depth
        return None

    def _keep(self, name: str, tally: Tally) -> None:
        self._place.tallies = self._place.tallies | {name: tally}
