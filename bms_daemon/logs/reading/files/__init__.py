"""Files of every kind, opened as tables."""

import stat
from collections.abc import Iterator
from pathlib import Path

from bms_daemon.core.errors import InputError
from bms_daemon.logs.reading.columns.request import ColumnRequest
from bms_daemon.logs.reading.files.binary import neware_table, parquet_table
from bms_daemon.logs.reading.files.table import Table
from bms_daemon.logs.reading.files.text import text_tables
from bms_daemon.logs.reading.files.workbook import workbook_tables

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNREAD = {
    b"BIO-LOGIC MODULAR FILE": "BioLogic's binary format. Export it as text (.mpt)",
    b"\0\x01\0\0Standard ": "an Access database, as Arbin's .res is. Export it as CSV or xlsx",
    b"MATLAB ": "a MATLAB file. Save it as CSV",
    b"\x89HDF": "an HDF5 file. Save it as CSV or Parquet",
    b"SQLite format 3": "a database. For a daemon's journal, use `bms-daemon export`",
    b"BZh": "packed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or use gzip",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with `git lfs pull`",
}


def open_tables(path: Path, request: ColumnRequest) -> Iterator[Table]:
    """Yield the file's table, or those of the sheets that it runs over. Content decides the kind, not the name."""
    if not stat.S_ISREG(path.stat().st_mode):
        raise InputError("is a folder, a pipe or a device. Give a file.")
    with path.open("rb") as file:
        start = file.read(32)
    for mark, kind in _UNREAD.items():
        if start.startswith(mark):
            raise InputError(f"is {kind}.")
    if start.startswith(b"PAR1"):
        yield parquet_table(path, request)
    elif start.startswith(b"NEWARE") or (start.startswith(_ZIP) and path.suffix.lower() == ".ndax"):
        yield neware_table(path, request)
    elif start.startswith((_ZIP, _OLD_EXCEL)):
        yield from workbook_tables(path, request)
    else:
        yield from text_tables(path, request)
