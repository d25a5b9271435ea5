"""The names of the files that commands write."""

import os
import re
from pathlib import Path

from bms_drivers import InputError


def stem_of(log: Path) -> str:
    """Both x.txt and x.csv.gz give x."""
    return Path(log.stem if log.suffix.lower() == ".gz" else log.name).stem


def spare_other_files(flag: str, path: Path | None, suffix: str) -> None:
    """A guard against `--out *.csv`, where the shell hands the option the first of the user's logs."""
    if path and path.suffix.lower() != suffix and os.path.isfile(path):  # noqa: PTH113 (never raises)
        raise InputError(f"{flag} {path}: would overwrite a file of another kind. Give a name that ends in {suffix}.")


def file_stem(text: str) -> str:
    """A user's text as the start of a file's name, which can lead into no other folder."""
    stem = re.sub(r"[^\w.+ -]", "_", text).lstrip(". -") or "_"
    return stem.encode()[:200].decode(errors="ignore")
