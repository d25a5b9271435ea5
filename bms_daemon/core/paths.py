"""Paths as a caller in Python gives them."""

import os
from pathlib import Path

from bms_daemon.core.errors import InputError


def as_path(given: object, argument: str, cure: str = "a path") -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{argument}: cannot be a {type(given).__name__}. Give {cure}.")
    return Path(given)
