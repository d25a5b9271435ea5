"""Each row's step, cycle, test and cell, kept apart from the numbers so that only those who ask pay for them."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bms_daemon.logs.reading.columns.layout import Layout
from bms_daemon.logs.reading.columns.vocabulary import BIOLOGIC_MODES
from bms_daemon.logs.reading.files.table import ROW

_NUMBERED = ("step_index", "cycle")


class LabelCollector:
    def __init__(self) -> None:
        self._chunks: list[pl.DataFrame] = []

    def add(self, chunk: pl.DataFrame, layout: Layout) -> None:
        """Take a chunk that still has the rows of cycles and steps, if the table is nested."""
        if not layout.labels:
            return
        # Labels seldom change, so only the rows where one does are looked at and kept.
        fields = pl.col(*map(str, {*layout.labels.values(), *layout.indent}))
        chunk = chunk.filter(pl.any_horizontal(fields.ne_missing(fields.shift())) | (pl.col(ROW) == pl.first(ROW)))
        labels = chunk.select(ROW, *(_label(name, at, chunk, layout) for name, at in layout.labels.items()))
        if nested := [name for name, at in layout.labels.items() if at in layout.indent]:
            before = self._chunks[-1].tail(1) if self._chunks else labels.clear()
            labels = pl.concat([before, labels]).with_columns(pl.col(nested).forward_fill()).slice(len(before))
        self._chunks.append(labels)

    def of_rows(self, rows: NDArray[np.int32]) -> pl.DataFrame | None:
        """The labels of the rows that were kept, less the columns that are empty."""
        if not self._chunks:
            return None
        labels = pl.concat(self._chunks, how="diagonal")
        filled = [column.name for column in labels.drop(ROW) if column.null_count() < len(column)]
        if not filled:
            return None
        counts = np.diff(np.searchsorted(rows, labels[ROW].to_numpy()), append=len(rows))
        return labels.select(filled)[np.repeat(np.arange(len(labels), dtype=np.uint32), counts)]


def _label(name: str, position: int, chunk: pl.DataFrame, layout: Layout) -> pl.Expr:
    text = pl.col(str(position)).cast(pl.String).str.strip_chars()
    if name == "tripped":
        return text.str.to_lowercase().is_in(["true", "1"]).alias(name)
    # EC-Lab writes a cycle's number as 1,000000000000000E+000.
    number = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    if name == "block_capacity_ah":
        return number.alias(name)
    if name in _NUMBERED or chunk[str(position)].dtype != pl.String:
        whole = pl.when(number == number.round()).then(number.cast(pl.Int32, strict=False))
        text = whole if name == "cycle" else pl.coalesce(whole.cast(pl.String), text)
    if name == "step" and layout.cycler == "BioLogic":
        text = text.replace(BIOLOGIC_MODES)
    if position in layout.indent:  # the row of a cycle has other things where a step's has its number
        outer = [pl.col(str(at)).cast(pl.String).str.strip_chars() for at in layout.indent if at < position]
        text = pl.when(pl.all_horizontal(True, *(field.fill_null("") == "" for field in outer))).then(text)
    return (text if name == "cycle" else text.replace("", None).cast(pl.Categorical)).alias(name)
