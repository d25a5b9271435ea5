"""How large the journal may grow, and how long that takes."""

import math
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

RESERVE_BYTES = 32e6  # of the disk, for the write-ahead log and the trips
LEAST_BYTES = 250e3
RECORD_BYTES, CELL_BYTES = 270, 23  # measured, in a procedure and with names of ten letters
DAY_S = 86_400


class Room(NamedTuple):
    size_bytes: float
    name: str
    cure: str


def spare_bytes(journal: Path) -> float:
    """What its disk has free beyond the reserve."""
    with suppress(OSError):
        folder = next(each for each in journal.absolute().parents if each.exists())
        return max(shutil.disk_usage(folder).free - RESERVE_BYTES, 0)
    return math.inf


def disk_bytes(journal: Path, size_bytes: int) -> float:
    """The size that the file could reach. It is never less than it has, so others' files cost no record."""
    return max(size_bytes + spare_bytes(journal), LEAST_BYTES)


def room_for(max_size_mb: float | None, on_disk_bytes: float) -> Room:
    if max_size_mb is not None and max_size_mb * 1e6 <= on_disk_bytes:
        cure = "Export what you need, or raise journal.max_size_mb."
        return Room(max_size_mb * 1e6, f"its cap of {max_size_mb:g} MB", cure)
    return Room(on_disk_bytes, "the end of its disk", "Free some space, or export what you need.")


def days_to_fill(size_bytes: float, cells_and_periods_s: Iterable[tuple[int, float]]) -> float:
    per_s = sum((RECORD_BYTES + CELL_BYTES * cells) / period_s for cells, period_s in cells_and_periods_s)
    return size_bytes / per_s / DAY_S
