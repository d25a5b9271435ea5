"""Where the journal's files are, and whether those that it has open are still there."""

import os
import stat
from contextlib import suppress
from itertools import count
from pathlib import Path

from bms_daemon.journal import simulated

LOG, LOG_INDEX = "-wal", "-shm"
SUFFIXES = ("", LOG, LOG_INDEX)

Identity = tuple[int, int] | None


class JournalFiles:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._folder: os.stat_result | None = None
        self._is_simulated = False
        self._files: dict[str, Identity] = {}

    def part(self, suffix: str) -> Path:
        return Path(f"{self._path}{suffix}")

    def size_bytes(self, suffix: str) -> int:
        with suppress(OSError):
            return self.part(suffix).stat().st_size
        return 0

    def note_folder(self) -> None:
        if self._folder is None:
            self._folder = self._path.parent.stat()
            self._is_simulated = simulated.is_marked(self._path.parent)

    def note_files(self) -> None:
        """Call it once they are open. No other file can take the number of one that is."""
        self._files = {suffix: _identity(self.part(suffix)) for suffix in SUFFIXES}

    def forget_files(self) -> None:
        self._files = {}

    def holds_own(self, suffix: str) -> bool:
        return self._files.get(suffix) is not None and self._files[suffix] == _identity(self.part(suffix))

    def has_own_folder(self) -> bool:
        return self._folder is None or _identity(self._path.parent) == (self._folder.st_dev, self._folder.st_ino)

    def has_own_files(self) -> bool:
        """A file system may do without the log, but never without the database."""
        return all(self.holds_own(suffix) for suffix, identity in self._files.items() if identity or not suffix)

    def make_folder(self) -> None:
        """As it was, unless another has taken its place."""
        folder = Path(os.path.realpath(self._path.parent))  # state_dir may be a link to what was deleted
        if self._folder and not folder.is_dir():
            folder.mkdir(parents=True, exist_ok=True)
            with suppress(OSError):
                folder.chmod(stat.S_IMODE(self._folder.st_mode))
        if self._is_simulated:
            with suppress(OSError):
                simulated.write_mark(folder)
        self._folder = folder.stat()

    def set_aside(self, why: str) -> Path:
        """Rename whatever files there are, to the first name that is free."""
        names = (self._path.with_name(f"journal-{why}-{number}.sqlite3") for number in count(1))
        kept = next(name for name in names if not name.exists())
        for suffix in SUFFIXES:
            if os.path.lexists(self.part(suffix)):
                self.part(suffix).rename(f"{kept}{suffix}")
        return kept

    def sync_log(self) -> None:
        """Only the log may be opened like this: closing either of the others would drop SQLite's locks on it."""
        with self.part(LOG).open("rb") as log:
            os.fsync(log.fileno())


def _identity(path: Path) -> Identity:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_dev, status.st_ino
