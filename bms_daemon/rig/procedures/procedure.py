"""An outline written out into steps, with the files that it names read and its cycles numbered."""

import hashlib
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import accumulate
from pathlib import Path

import numpy as np

from bms_daemon.cell import Cell
from bms_daemon.logs import read_current_profile
from bms_daemon.logs.log import Floats
from bms_daemon.rig.config.tables import MAX_DEPTH, MAX_STEPS, ProcedureTable
from bms_daemon.rig.procedures.steps import Step, parse_step
from bms_drivers import InputError
from bms_drivers.toml_file import load_toml

_SHIPPED = Path(__file__).with_name("shipped")
NET_SHARE = 0.02  # of a profile's gross charge, below which it neither fills nor empties the cell
# Steps that put back so little are pulses on the way down, or up:
PULSE_SHARE_OF_CAPACITY = 0.02
PULSE_SHARE_OF_PASS = 0.25

_OUTSIDE, _BEGINS, _GOES_ON = range(3)


@cache
def shipped_procedures() -> dict[str, ProcedureTable]:
    return {path.stem: load_toml(ProcedureTable, path) for path in sorted(_SHIPPED.glob("*.toml"))}


class CurrentProfile:
    def __init__(self, time_s: Floats, current_a: Floats) -> None:
        self.duration_s = float(time_s[-1] - time_s[0])
        self.extremes_a = float(current_a.min()), float(current_a.max())
        self.digest = hashlib.sha256(time_s.tobytes() + current_a.tobytes()).digest()
        self._time_s = time_s - time_s[0]
        self._charge_as = np.concatenate([[0.0], np.cumsum(current_a[1:] * np.diff(time_s))])
        gross_as = float(np.abs(np.diff(self._charge_as)).sum())
        self.direction = int(np.sign(self._charge_as[-1])) if abs(self._charge_as[-1]) > NET_SHARE * gross_as else 0

    def mean_current_a(self, start_s: float, span_s: float) -> float:
        """The mean over one poll, so that the charge is the profile's at any poll rate. The profile repeats."""
        mean_a = (self._charge_by(start_s + span_s) - self._charge_by(start_s)) / span_s
        return min(max(round(mean_a, 9), self.extremes_a[0]), self.extremes_a[1])

    def _charge_by(self, time_s: float) -> float:
        passes, within_s = divmod(time_s, self.duration_s)
        return float(passes * self._charge_as[-1] + np.interp(within_s, self._time_s, self._charge_as))


@dataclass(frozen=True)
class Procedure:
    name: str
    outline_json: str  # needs no other procedure, so it can be saved and resumed as it was
    steps: tuple[Step, ...]
    profiles: Mapping[str, CurrentProfile]
    fingerprint: str  # of its steps
    source: ProcedureTable | None  # as it was asked for, to see later whether it has been edited
    is_own: bool  # the config's, and not a command's
    step_cycles: tuple[int | None, ...]
    cycles: int
    written: str = ""  # a fingerprint of what the user wrote, which neither the cell file nor a later release changes

    @property
    def content(self) -> tuple[str, list[bytes]]:
        return self.fingerprint, [each.digest for each in self.profiles.values()]


@dataclass(frozen=True)
class Library:
    """What a channel's procedures are built from."""

    folder: Path
    cell: Cell
    capacity_ah: float
    named: Mapping[str, ProcedureTable] = field(default_factory=dict)

    def build(self, outline: ProcedureTable, *, trusted: bool) -> Procedure:
        """Raises `InputError`. An outline that is not `trusted` may name files only inside the config's folder."""
        builder, source = _Builder(self), outline if outline.names_a_source else None
        plain = builder.inline(outline, _Scope(self.folder, trusted, None, 0))
        written = _fingerprint(each.model_dump_json(exclude_defaults=True) for each in [outline, *builder.found])
        return replace(self.rebuild(outline.procedure or "step list", plain, source), is_own=trusted, written=written)

    def rebuild(self, name: str, plain: ProcedureTable, source: ProcedureTable | None) -> Procedure:
        """From a procedure's own outline, which is not looked up again."""
        builder = _Builder(self)
        steps = tuple(builder.write_out(plain))
        fingerprint = _fingerprint(step.text for step in steps)
        step_cycles = number_cycles(plain, steps, builder.most_share)
        text, cycles = plain.model_dump_json(exclude_defaults=True), max(filter(None, step_cycles))
        return Procedure(name, text, steps, builder.profiles, fingerprint, source, False, step_cycles, cycles)


def _fingerprint(texts: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class _Scope:
    folder: Path
    trusted: bool
    profile: Path | None
    depth: int

    def file(self, name: str) -> Path:
        if "\0" in name:
            raise InputError(f"{name!r} is not a file's name.")
        path = Path(os.path.realpath(self.folder / name))  # unlike Path.resolve, this takes a loop of links
        if not self.trusted and not path.is_relative_to(os.path.realpath(self.folder)):
            raise InputError(f"{name}: a command may name files only inside the config's folder.")
        if os.path.lexists(path) and not os.path.isfile(path):  # noqa: PTH113 - Path's raises for a long name
            raise InputError(f"{name}: not a file, but a folder, a pipe, a device or a loop of links. Name a file.")
        return path


class _Builder:
    def __init__(self, library: Library) -> None:
        self.profiles: dict[str, CurrentProfile] = {}
        self.found: list[ProcedureTable] = []  # the user's own procedures that it names
        self._library = library
        self._parts = 0
        self._parse = cache(self._parse_afresh)

    def inline(self, outline: ProcedureTable, outer: _Scope) -> ProcedureTable:
        self._parts += 1
        if outer.depth > 2 * MAX_DEPTH or self._parts > MAX_STEPS:
            raise InputError(
                f"the procedure nests deeper than {MAX_DEPTH}, includes itself or has over {MAX_STEPS} steps."
            )
        profile = outer.file(outline.profile) if outline.profile else outer.profile
        scope = _Scope(outer.folder, outer.trusted, profile, outer.depth + 1)
        if outline.step is not None:
            return self._inline_step(outline.step, outline.repeat, scope)
        if outline.procedure is not None:
            parts = [self.inline(*self._find(outline.procedure, scope))]
        else:
            parts = [self.inline(part, scope) for part in outline.steps or ()]
        return ProcedureTable(steps=parts, repeat=outline.repeat)

    def _find(self, name: str, scope: _Scope) -> tuple[ProcedureTable, _Scope]:
        known = {**shipped_procedures(), **self._library.named}
        if name in known:
            self.found += [known[name]] * (name in self._library.named)
            return known[name], _Scope(self._library.folder, True, scope.profile, scope.depth)
        if not name.lower().endswith(".toml"):
            raise InputError(f"{name}: no such procedure. Give one of {', '.join(known)}, or a .toml file.")
        path = scope.file(name)
        self.found.append(load_toml(ProcedureTable, path))
        return self.found[-1], _Scope(path.parent, True, scope.profile, scope.depth)

    def _inline_step(self, text: str, repeat: int, scope: _Scope) -> ProcedureTable:
        cell = self._library.cell
        text = text.replace("{full_v}", f"{cell.full_v:g}").replace("{empty_v}", f"{cell.empty_v:g}")
        step = self._parse(text)
        if step.kind != "follow":
            return ProcedureTable(step=step.text, repeat=repeat)
        if step.file == "{profile}" and scope.profile is None:
            raise InputError(f'"{text}": name the file of currents with `profile`.')
        path = scope.profile if step.file == "{profile}" else scope.file(step.file)
        return ProcedureTable(step=step.text, profile=str(path), repeat=repeat)

    def _parse_afresh(self, text: str) -> Step:
        try:
            return parse_step(text, self._library.capacity_ah)
        except ValueError as error:
            raise InputError(f'"{text[:100]}": {error}.') from None

    def write_out(self, outline: ProcedureTable) -> list[Step]:
        steps: list[Step] = []
        if outline.step is not None:
            steps.append(self._follow(outline.step, outline.profile) if outline.profile else self._parse(outline.step))
        for part in outline.steps or ():
            steps += self.write_out(part)
            if len(steps) > MAX_STEPS:
                break
        if len(steps) * outline.repeat > MAX_STEPS:
            raise InputError(f"the procedure has more than the limit of {MAX_STEPS} steps. Repeat it fewer times.")
        return steps * outline.repeat

    def most_share(self, step: Step) -> float:
        """Roughly the share of the capacity that the step can move, positive on discharge."""
        cell, capacity_ah = self._library.cell, self._library.capacity_ah
        if step.kind == "follow":
            current_a = self.profiles[step.file].mean_current_a(0.0, self.profiles[step.file].duration_s)
        elif step.kind == "hold":
            current_a = math.copysign(capacity_ah, (cell.full_v + cell.empty_v) / 2 - step.level)
        else:
            current_a = step.level / cell.full_v if step.kind == "power" else step.level
        timed_ah = abs(current_a) * step.duration_s / 3600 if step.duration_s else math.inf
        most_ah = min(timed_ah, step.until_ah or math.inf, (step.until_wh or math.inf) / cell.full_v)
        return math.copysign(most_ah / capacity_ah, current_a) if current_a else 0.0

    def _follow(self, text: str, file: str) -> Step:
        if file not in self.profiles:
            self.profiles[file] = CurrentProfile(*read_current_profile(file))
        step, profile = self._parse(text), self.profiles[file]
        if profile.duration_s <= 0:
            raise InputError(f"{file}: its time does not advance. A current profile needs two times or more.")
        whole_s = step.times * profile.duration_s
        text = step.text.replace("{profile}", Path(file).name)
        return replace(step, text=text, file=file, duration_s=min(step.duration_s or whole_s, whole_s))


def number_cycles(
    outline: ProcedureTable, steps: Sequence[Step], most_share: Callable[[Step], float]
) -> tuple[int | None, ...]:
    """`steps` are the outline's, written out. `most_share` is the share of the capacity that one can
    move, positive on discharge, and infinite for one that moves what it takes to reach its end.

    A cycle is a pass of the innermost repeat that both charges and discharges, and other steps have none. Without
    such a repeat, it is a pass of the whole procedure.
    """

    def mark(part: ProcedureTable, start: int) -> list[int]:
        marks = [_OUTSIDE] if part.step is not None else []
        for inner in part.steps or ():
            marks += mark(inner, start + len(marks))
        if (
            part.repeat > 1
            and not any(marks)
            and _goes_both_ways([*map(most_share, steps[start : start + len(marks)])])
        ):
            marks = [_BEGINS] + [_GOES_ON] * (len(marks) - 1)
        return marks * part.repeat

    marks = mark(outline, 0)
    if any(marks):
        begun = accumulate(int(each == _BEGINS) for each in marks)
        return tuple(cycle if each else None for each, cycle in zip(marks, begun, strict=True))
    steps_a_pass = len(steps) // _passes(outline)
    return tuple(1 + index // steps_a_pass for index in range(len(steps)))


def _goes_both_ways(shares: list[float]) -> bool:
    less, more = sorted((sum(each for each in shares if each > 0), -sum(each for each in shares if each < 0)))
    return less > 0 and (math.isinf(more) or less > min(PULSE_SHARE_OF_CAPACITY, PULSE_SHARE_OF_PASS * more))


def _passes(outline: ProcedureTable) -> int:
    """Of the outermost repeat, if that holds every step."""
    if outline.repeat == 1 and outline.steps and len(outline.steps) == 1:
        return _passes(outline.steps[0])
    return outline.repeat
