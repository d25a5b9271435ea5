"""Zip archives, which workbooks and Neware's files are, checked before a library unpacks them whole."""

import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from bms_daemon.core.errors import InputError
from bms_daemon.logs.reading.limits import MAX_ARCHIVE_BYTES, check_bytes

BLOCK_BYTES = 4 * 2**20


def unpacked_blocks(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield each member's name and content in blocks. A member that is larger than it says fails its checksum."""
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
                        while block := content.read(BLOCK_BYTES):
                            yield member.filename, block
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError):
            raise InputError("is damaged, cut short or protected by a password. Save or copy it again.") from None
