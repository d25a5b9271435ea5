"""Cycler logs in, tables out. numpy and polars are imported on first use, so that `--help` does not wait for them."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from bms_daemon.core.errors import InputError
from bms_daemon.core.paths import as_path
from bms_daemon.core.wording import option
from bms_daemon.logs.options import ReadKeywords, ReadOptions

if TYPE_CHECKING:
    from bms_daemon.logs.log import Floats, Log

__all__ = ["Log", "ReadOptions", "read_current_profile", "read_log"]

_NO_OPTIONS = ReadOptions()


def read_log(
    path: str | Path, options: ReadOptions = _NO_OPTIONS, *, labels: bool = False, **reading: Unpack[ReadKeywords]
) -> "Log":
    """Read a log or a cycler's export, or raise an `InputError` that names the row or the argument that it needs.

    Each field of `options` may also be given as a keyword. With `labels`, also read which step, cycle, test and cell
    each row belongs to.
    """
    from bms_daemon.logs.reading.reader import read

    return read(as_path(path, "path"), options.with_keywords(reading), needs_voltage=True, needs_labels=labels)


def as_log(log: "Log | str | Path", reading: ReadKeywords, *, labels: bool = False) -> "Log":
    """The log that a function was given, or the one in the file that it was given."""
    from bms_daemon.logs.log import Log

    if not isinstance(log, Log):
        path = as_path(log, "log", "a file's path, or the log that read_log() or a journal's log() gives")
        if path.suffix.lower() == ".toml":
            raise InputError(f"{path}: is not a log. For a rig's records, give open_journal(config).log(test=...).")
        return read_log(path, labels=labels, **reading)
    if _NO_OPTIONS.with_keywords(reading) != _NO_OPTIONS:
        raise InputError(
            f"{', '.join(map(option, reading))}: {log.name} has been read already. "
            "Give this to the read_log() or log() that read it."
        )
    return log


def read_current_profile(path: str | Path, options: ReadOptions = _NO_OPTIONS) -> tuple["Floats", "Floats"]:
    """Read `time_s` and `current_a` from a log that need not have a voltage."""
    from bms_daemon.logs.reading.reader import read

    log = read(Path(path), options, needs_voltage=False)
    return log.time_s, log.current_a


def __getattr__(name: str) -> object:
    if name != "Log":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module("bms_daemon.logs.log").Log
