"""What every kind of file is turned into."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import polars as pl

from bms_daemon.logs.reading.columns.layout import Layout

ROW = "row"  # the number that an editor or a spreadsheet shows, from 1
CHUNK_VALUES = 1_000_000


@dataclass(frozen=True)
class Table:
    """Its chunks hold every row below the headings that is not wholly empty."""

    layout: Layout
    chunks: Iterator[pl.DataFrame]  # ROW, and a column of text or floats named after each of the layout's positions
    sheet: str = ""
    separator: str = ""
    # These are complete once the chunks are used up.
    notes: list[str] = field(default_factory=list)
    misshapen_rows: list[int] = field(default_factory=list)  # with too many or too few fields, or cut short
