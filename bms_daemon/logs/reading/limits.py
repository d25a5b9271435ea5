"""How large a log may be."""

from bms_daemon.core.errors import InputError

MAX_ROWS = 20_000_000
MAX_VALUES = 200_000_000  # rows times the columns that are read
MAX_COLUMNS = 4096
MAX_FILE_BYTES = 8 * 2**30  # after gzip is undone
MAX_LINE_CHARACTERS = 2**20
MAX_PREAMBLE_ROWS = 2000
MAX_ARCHIVE_BYTES = 2 * 2**30  # a workbook or a Neware file, unpacked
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
        raise InputError(f"holds more than the limit of {most_bytes // 2**30} GiB. Split it, or export less.")
    if unpacked_bytes > max(_ANY_RATIO_BYTES, MAX_PACKING_RATIO * packed_bytes):
        raise InputError(
            f"unpacks to more than the limit of {MAX_PACKING_RATIO} times its size. If it is a log, save it as CSV."
        )
