"""Output files that spare the inputs, and appear whole or not at all. This module imports nothing heavy."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bms_daemon.core.errors import InputError, RunError


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[str | Path] = ()) -> None:
    """Refuse, before any long work, an output that is an input, is another output, or cannot be written."""
    sources = {_identity(Path(path)) for path in inputs}
    taken = set()
    for path in filter(None, outputs):
        identity = _identity(path)
        if identity in sources:
            raise InputError(f"{path}: is also an input, and would be overwritten. Choose another place.")
        if identity in taken:
            raise InputError(f"{path}: two outputs would have this name. Choose another place for one of them.")
        taken.add(identity)
        _check_writable(path)


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield a scratch file beside `path`, which takes its place if all goes well."""
    _check_writable(path)
    scratch = path.with_name(f".{os.getpid()}.{path.name[-40:]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise RunError(f"{path}: could not be written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def _identity(path: Path) -> object:
    """The same for two names of one file, whether through a link or in another letter case."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _check_writable(path: Path) -> None:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device. Give a file's name.")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Choose another place.") from None
    if not folder.is_dir():
        raise InputError(f"{path}: {folder} is a file, not a folder. Choose another place.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path}: no permission to write in {folder}. Choose another place.")
