"""Output files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bms_daemon.errors import RunError
from bms_drivers import InputError


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield a scratch file beside `path`, which takes its place if all goes well."""
    scratch = path.with_name(f".{os.getpid()}.{path.name[-100:]}.part")
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Give a file's name.")
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}. Choose another place.") from None
    try:
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise RunError(f"{path}: could not be written: {error.strerror or error}.") from None
    finally:
        with suppress(OSError):
            scratch.unlink()
