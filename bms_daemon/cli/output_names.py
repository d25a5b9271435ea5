"""A guard against `--out *.csv`, where the shell hands the option the first of the user's logs."""

import os
from pathlib import Path

from bms_drivers import InputError


def spare_other_files(flag: str, path: Path | None, suffix: str) -> None:
    if path and path.suffix.lower() != suffix and os.path.isfile(path):  # noqa: PTH113 (never raises)
        raise InputError(f"{flag} {path}: would overwrite a file of another kind. Give a name that ends in {suffix}.")
