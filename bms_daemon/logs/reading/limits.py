"""How large a log may be."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from bms_daemon.core.errors import InputError

MAX_ROWS = 20_000_000
MAX_VALUES = 200_000_000  # rows times the columns that are read
MAX_COLUMNS = 4096
MAX_FILE_BYTES = 8 * 2**30  # after gzip is undone
MAX_LINE_CHARACTERS = 2**20
MAX_PREAMBLE_ROWS = 2000
MAX_ARCHIVE_BYTES = 2 * 2**30  # a workbook or a Neware file, unpacked
MAX_RESHAPED_BYTES = 2**27  # JSON or a long table, which are held whole
MAX_SHEET_CELLS = 40_000_000
MAX_SHEETS = 64
MAX_PACKING_RATIO = 200  # measured logs pack by 5 to 30 times
_ANY_RATIO_BYTES = 32 * 2**20


def check_size(rows: int, columns: int) -> None:
    most_rows = min(MAX_ROWS, MAX_VALUES // max(columns, 1))
    if rows > most_rows:
        raise InputError(f"has more than the limit of {most_rows:,} rows. Split it, or export fewer rows.")


def check_bytes(unpacked_bytes: int, packed_bytes: int, most_bytes: int) -> None:
    if unpacked_bytes > most_bytes:
        raise InputError(f"holds more than the limit of {most_bytes // 2**20:,} MiB. Split it, or export less.")
    if unpacked_bytes > max(_ANY_RATIO_BYTES, MAX_PACKING_RATIO * packed_bytes):
        raise InputError(
            f"unpacks to more than the limit of {MAX_PACKING_RATIO} times its size. If it is a log, save it as CSV."
        )


def unpacked_blocks(path: Path) -> Iterator[tuple[str, bytes]]:
    """Check a zip archive before a library unpacks it whole. A member larger than it says fails its checksum."""
    size = path.stat().st_size
    check_bytes(size, size, MAX_ARCHIVE_BYTES)
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            return
        try:
            with zipfile.ZipFile(file) as archive:
                check_bytes(sum(member.file_size for member in archive.infolist()), size, MAX_ARCHIVE_BYTES)
                for member in archive.infolist():
                    with archive.open(member) as content:
                        while block := content.read(2**22):
                            yield member.filename, block
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
            raise InputError("is damaged, cut short or protected by a password. Save or copy it again.") from None
