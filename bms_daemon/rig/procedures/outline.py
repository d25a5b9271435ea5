"""A procedure as its user wrote it, with the other procedures and files that it names found and put in their place."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from bms_daemon.cell import Cell
from bms_daemon.rig.config.tables import MAX_DEPTH, MAX_STEPS, PROCEDURE_VERSION, ProcedureTable
from bms_daemon.rig.procedures.steps import Step
from bms_drivers import InputError
from bms_drivers.toml_file import load_toml

_SHIPPED = Path(__file__).with_name("shipped")


@cache
def shipped_procedures(version: int = PROCEDURE_VERSION) -> dict[str, ProcedureTable]:
    """Those that have since been rewritten are kept, so that a run which an earlier release began can go on."""
    paths = [*sorted(_SHIPPED.glob("*.toml")), *_SHIPPED.glob(f"version-{version}/*.toml")]
    return {path.stem: load_toml(ProcedureTable, path) for path in paths}


@dataclass(frozen=True)
class Scope:
    folder: Path
    trusted: bool
    profile: Path | None = None
    depth: int = 0

    def file(self, name: str) -> Path:
        if "\0" in name:
            raise InputError(f"{name!r} is not a file's name.")
        path = Path(os.path.realpath(self.folder / name))  # unlike Path.resolve, this takes a loop of links
        if not self.trusted and not path.is_relative_to(os.path.realpath(self.folder)):
            raise InputError(f"{name}: a command may name files only inside the config's folder.")
        if os.path.lexists(path) and not os.path.isfile(path):  # noqa: PTH113 - Path's raises for a long name
            raise InputError(f"{name}: not a file, but a folder, a pipe, a device or a loop of links. Name a file.")
        return path


class Inliner:
    def __init__(
        self, folder: Path, cell: Cell, named: Mapping[str, ProcedureTable], version: int, parse: Callable[[str], Step]
    ) -> None:
        self.found: list[ProcedureTable] = []  # the user's own procedures that it names
        self._folder, self._cell, self._named, self._parse = folder, cell, named, parse
        self._known = {**shipped_procedures(version), **named}
        self._parts = 0

    def inline(self, outline: ProcedureTable, outer: Scope) -> ProcedureTable:
        self._parts += 1
        if outer.depth > 2 * MAX_DEPTH or self._parts > MAX_STEPS:
            raise InputError(
                f"the procedure nests deeper than {MAX_DEPTH}, includes itself or has over {MAX_STEPS} steps."
            )
        profile = outer.file(outline.profile) if outline.profile else outer.profile
        scope = Scope(outer.folder, outer.trusted, profile, outer.depth + 1)
        keys = outline.model_dump(include={"repeat", "name", "capacity", "period"})
        keys["until"] = outline.until and self._with_voltages(outline.until)
        if outline.step is not None:
            return ProcedureTable(**self._step(outline.step, scope), **keys)
        if outline.procedure is None:
            return ProcedureTable(steps=[self.inline(part, scope) for part in outline.steps or ()], **keys)
        inner = self.inline(*self._find(outline.procedure, scope))
        return ProcedureTable(steps=[inner.model_copy(update={"name": None}) if outline.name else inner], **keys)

    def _find(self, name: str, scope: Scope) -> tuple[ProcedureTable, Scope]:
        if name in self._known:
            self.found += [self._known[name]] * (name in self._named)
            return self._known[name], Scope(self._folder, True, scope.profile, scope.depth)
        if not name.lower().endswith(".toml"):
            raise InputError(f"{name}: no such procedure. Give one of {', '.join(self._known)}, or a .toml file.")
        path = scope.file(name)
        self.found.append(load_toml(ProcedureTable, path))
        return self.found[-1], Scope(path.parent, True, scope.profile, scope.depth)

    def _step(self, text: str, scope: Scope) -> dict[str, str]:
        step = self._parse(self._with_voltages(text))
        if step.kind != "follow":
            return {"step": step.text}
        if step.file == "{profile}" and scope.profile is None:
            raise InputError(f'"{text}": name the file of currents with `profile`.')
        return {"step": step.text, "profile": str(scope.profile if step.file == "{profile}" else scope.file(step.file))}

    def _with_voltages(self, text: str) -> str:
        return text.replace("{full_v}", f"{self._cell.full_v:g}").replace("{empty_v}", f"{self._cell.empty_v:g}")
