"""An outline built into blocks, with its text read and what it refers to checked."""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from bms_daemon.cell import Cell
from bms_daemon.rig.config.tables import BLOCK_NAME, MAX_STEPS, PROCEDURE_VERSION, ProcedureTable
from bms_daemon.rig.procedures.blocks import Block, UntilCapacity, UntilVoltage
from bms_daemon.rig.procedures.cycles import direction_of, with_cycles
from bms_daemon.rig.procedures.outline import Inliner, Scope
from bms_daemon.rig.procedures.profile import Profile
from bms_daemon.rig.procedures.quantities import ABOVE, BELOW, parse_period, parse_quantity
from bms_daemon.rig.procedures.steps import Step, parse_step
from bms_drivers import InputError

_UNTIL_CAPACITY = re.compile(rf"({BLOCK_NAME})(?: is)?(?: below | ?< ?)(.+)", re.IGNORECASE)
_UNTIL_EXAMPLES = 'Write it like "2.8 V", "check below 80%" or "check below 2.1 Ah"'


@dataclass(frozen=True)
class Procedure:
    name: str
    outline_json: str  # needs no other procedure, so it can be saved and resumed as it was
    root: Block
    profiles: Mapping[tuple[str, bool], Profile]  # by a step's `file` and `in_watts`
    fingerprint: str  # of its steps
    source: ProcedureTable | None  # as it was asked for, to see later whether it has been edited
    is_own: bool = False  # the config's, and not a command's
    written: str = ""  # a fingerprint of what the user wrote, which neither the cell file nor a later release changes
    version: int = PROCEDURE_VERSION  # of the shipped procedures in it
    earlier_fingerprint: str = ""  # with those of version 2, which is all that a release of that time kept of a launch

    @property
    def content(self) -> tuple[str, list[bytes]]:
        return self.outline_json, [each.digest for each in self.profiles.values()]

    def profile_of(self, step: Step) -> Profile:
        return self.profiles[step.file, step.in_watts]


@dataclass(frozen=True)
class Library:
    """What a channel's procedures are built from."""

    folder: Path
    cell: Cell
    capacity_ah: float
    named: Mapping[str, ProcedureTable] = field(default_factory=dict)

    def build(self, outline: ProcedureTable, *, trusted: bool, version: int = PROCEDURE_VERSION) -> Procedure:
        """Raises `InputError`. An outline that is not `trusted` may name files only inside the config's folder."""
        inliner = self._inliner(version)
        plain = inliner.inline(outline, Scope(self.folder, trusted))
        written = _fingerprint(each.model_dump_json(exclude_defaults=True) for each in [outline, *inliner.found])
        built = self.rebuild(outline.procedure or "step list", plain, outline if outline.names_a_source else None)
        return replace(built, is_own=trusted, written=written, version=version)

    def with_earlier_fingerprint(self, own: Procedure, outline: ProcedureTable) -> Procedure:
        """Or an upgrade that rewrites a shipped procedure would pass for an edit, and start it again."""
        with suppress(InputError):  # it needs the present ones, so no earlier release has run it
            plain = self._inliner(2).inline(outline, Scope(self.folder, True))
            if plain.model_dump_json(exclude_defaults=True) != own.outline_json:
                return replace(own, earlier_fingerprint=self.rebuild(own.name, plain, None).fingerprint)
        return own

    def _inliner(self, version: int) -> Inliner:
        return Inliner(self.folder, self.cell, self.named, version, _parser(self.capacity_ah))

    def rebuild(self, name: str, plain: ProcedureTable, source: ProcedureTable | None) -> Procedure:
        """From a procedure's own outline, which is not looked up again."""
        builder = _Builder(self)
        root = with_cycles(builder.block(plain, ()), builder.most_share)
        _check_references(root)
        rules = (repr((each.until, each.capacity)) for _, each in root.walk() if each.until or each.capacity)
        fingerprint = _fingerprint([*(step.text for step in root.written_out()), *rules])
        return Procedure(
            name, plain.model_dump_json(exclude_defaults=True), root, builder.profiles, fingerprint, source
        )


def _fingerprint(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]


@contextmanager
def _quoting(text: str, key: str = "") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(f'{key and f"{key} = "}"{text[:100]}": {error}.') from None


def _parser(capacity_ah: float) -> Callable[[str], Step]:
    @cache
    def parse(text: str) -> Step:
        with _quoting(text):
            return parse_step(text, capacity_ah)

    return parse


class _Builder:
    def __init__(self, library: Library) -> None:
        self.profiles: dict[tuple[str, bool], Profile] = {}
        self._cell, self._capacity_ah = library.cell, library.capacity_ah
        self._parse = _parser(library.capacity_ah)

    def block(self, table: ProcedureTable, outer_names: tuple[str | None, ...]) -> Block:
        """A block inside another of its name is a part of that one."""
        parts = tuple(self.block(part, (*outer_names, table.name)) for part in table.steps or ())
        step = None if table.step is None else self._step(table.step, table.profile)
        block = Block(step, parts, table.repeat, None if table.name in outer_names else table.name)
        if block.steps > MAX_STEPS:
            raise InputError(f"the procedure has more than the limit of {MAX_STEPS} steps. Repeat it fewer times.")
        with _quoting(table.period or "", "period"):
            period = None if table.period is None else parse_period(" ".join(table.period.split()))
        with _quoting(table.until or "", "until"):
            until = None if table.until is None else self._until(" ".join(table.until.split()), block)
        return replace(block, until=until, capacity=table.capacity, period=period)

    def most_share(self, step: Step) -> float:
        cell, capacity_ah = self._cell, self._capacity_ah
        if step.kind == "follow":
            profile = self.profiles[step.file, step.in_watts]
            current_a = profile.mean(0.0, profile.duration_s) / (cell.full_v if profile.in_watts else 1)
        elif step.kind == "hold":
            current_a = math.copysign(capacity_ah, step.direction or (cell.full_v + cell.empty_v) / 2 - step.level)
        elif step.kind == "resistance":
            current_a = cell.full_v / step.level
        else:
            current_a = step.level / cell.full_v if step.kind == "power" else step.level
        timed_ah = abs(current_a) * step.duration_s / 3600 if step.duration_s else math.inf
        most_ah = min(timed_ah, step.until_ah or math.inf, (step.until_wh or math.inf) / cell.full_v)
        return math.copysign(most_ah / capacity_ah, current_a) if current_a else 0.0

    def _step(self, text: str, file: str | None) -> Step:
        step = self._parse(text)
        if file is None:
            return step
        if (file, step.in_watts) not in self.profiles:
            self.profiles[file, step.in_watts] = Profile(file, step.in_watts)
        profile = self.profiles[file, step.in_watts]
        whole_s, text = step.times * profile.duration_s, step.text.replace("{profile}", Path(file).name)
        duration_s = min(step.duration_s or whole_s, whole_s)
        return replace(step, text=text, file=file, duration_s=duration_s, direction=profile.direction)

    def _until(self, text: str, block: Block) -> UntilVoltage | UntilCapacity:
        match = _UNTIL_CAPACITY.fullmatch(text)
        try:
            end = parse_quantity(match[2] if match else text)
        except ValueError:
            raise ValueError(f"not understood. {_UNTIL_EXAMPLES}") from None
        if not match and end.unit == "V":
            side = BELOW if end.value < self._cell.ocv_v(0.5) else ABOVE
            return UntilVoltage(end.value, end.side or direction_of(block, self.most_share) or side)
        is_share = end.unit == "SOC"
        if not (match and (is_share or end.unit == "Ah") and 0 < end.value <= (1 if is_share else math.inf)):
            raise ValueError(f"a repeat ends on a voltage, or on a capacity that falls. {_UNTIL_EXAMPLES}")
        if _passes_in(block)[match[1]] < 1 + is_share:
            raise ValueError(
                f"it is tested each time that a block {match[1]} ends inside this one"
                f"{', from its second pass' * is_share}. Put one with that `name` among the steps, and give `repeat`"
            )
        return UntilCapacity(match[1], end.value, is_share)


def _passes_in(block: Block) -> Counter[str]:
    """Of each named block inside it."""
    passes: Counter[str] = Counter()
    for part in block.parts:
        passes.update(_passes_in(part) + Counter([part.name] if part.name else []))
    return Counter({name: block.repeat * count for name, count in passes.items()})


def _check_references(root: Block) -> None:
    """A misspelt name would leave a test on its nominal capacity, and without an end."""
    blocks = [block for _, block in root.walk()]
    names = dict.fromkeys(block.name for block in blocks if block.name)
    measuring = {
        block.name
        for block in blocks
        if block.name and any(each.step and each.step.may_measure for _, each in block.walk())
    }
    for block in blocks:
        until = block.until.block if isinstance(block.until, UntilCapacity) else None
        for name in filter(None, (until, block.capacity, block.step and block.step.share_of)):
            if name not in names:
                cure = f"Give one of {', '.join(names)}" if names else f'Give a table of steps name = "{name}"'
                raise InputError(f"no block is named {name}. {cure}.")
            if name not in measuring:
                raise InputError(f"the block {name} measures no capacity. Give it a discharge until a voltage.")
