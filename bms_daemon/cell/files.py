"""Cell files on disk, and the presets."""

import logging
import os
import re
import textwrap
from pathlib import Path

import tomli_w

from bms_daemon.cell.cell import Cell
from bms_daemon.cell.filter_settings import RETIRED_SETTINGS, JointSettings
from bms_daemon.core.errors import InputError
from bms_daemon.core.output_files import written_whole
from bms_daemon.core.toml_file import read_toml, validate

_PRESETS = Path(__file__).with_name("presets")
_ONE_NUMBER_A_LINE = re.compile(r"= \[\n((?: +[-+.\de]+,\n)+) *\]")

_log = logging.getLogger(__name__)


def preset_names() -> list[str]:
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_cell(name_or_path: str | Path) -> Cell:
    """Load a preset by its name, or a cell file. A file with no `name` takes that of the file."""
    path = Path(name_or_path)
    if name_or_path in preset_names():
        path = _PRESETS / f"{name_or_path}.toml"
    elif not path.suffix and not os.path.lexists(path):
        raise InputError(
            f"{name_or_path}: no such preset or cell file. Give one of {', '.join(preset_names())}, "
            "or the path of a file made by `bms-daemon fit`."
        )
    cell = validate(Cell, {"name": path.stem} | read_toml(path), path)
    if retired := [key for key in RETIRED_SETTINGS if key in cell.filters.joint.model_fields_set]:
        _log.warning("%s: [filters.joint] no longer uses %s. Delete them to end this note.", path, ", ".join(retired))
    return cell


def save_cell(cell: Cell, path: str | Path) -> None:
    """Write the file whole or not at all."""
    with written_whole(Path(path)) as scratch:
        scratch.write_text(_as_toml(cell), encoding="utf-8")


def _as_toml(cell: Cell) -> str:
    def fill(array: re.Match[str]) -> str:
        numbers = " ".join(array[1].split())
        if len(numbers) <= 100:
            return f"= [{numbers.rstrip(',')}]"
        return "= [\n" + textwrap.fill(numbers, 116, initial_indent="    ", subsequent_indent="    ") + "\n]"

    dumped = cell.model_dump(exclude_none=True, exclude={"model"} if cell.is_datasheet else None)
    for key in RETIRED_SETTINGS:
        if dumped["filters"]["joint"][key] == JointSettings.model_fields[key].default:
            del dumped["filters"]["joint"][key]
    written = {key: value for key, value in dumped.items() if value != ""}
    return _ONE_NUMBER_A_LINE.sub(fill, tomli_w.dumps(written))
