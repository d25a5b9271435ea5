"""What only a daemon's export says: what each step has moved, and how many samples a row stands for."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bms_daemon.logs.reading.columns.layout import Layout
from bms_daemon.logs.reading.files.table import ROW

VARYING_STEP = "(?i)^(follow|hold) "


class PollCollector:
    def __init__(self) -> None:
        self._chunks: list[pl.DataFrame] = []

    def add(self, chunk: pl.DataFrame, layout: Layout) -> None:
        own = {name: pl.col(str(at)) for name, at in layout.own.items()}
        step = own.pop("step", pl.lit(""))
        own = {
            name: field if chunk.schema[str(layout.own[name])].is_numeric() else _number(field)
            for name, field in own.items()
        }
        if "polls" in own:
            own["polls"] = own["polls"].cast(pl.Int32, strict=False).fill_null(0)
            own["is_unpaired"] = (own["polls"] > 1) & step.cast(pl.String).str.contains(VARYING_STEP).fill_null(False)
        if own:
            self._chunks.append(chunk.select(ROW, **own))

    def of_rows(self, rows: NDArray[np.int32]) -> dict[str, Any]:
        """Fields of a `Log`, for the rows that were kept."""
        if not self._chunks:
            return {}
        own = pl.concat(self._chunks, how="diagonal_relaxed")
        own = (own if len(own) == len(rows) else own[np.searchsorted(own[ROW].to_numpy(), rows)]).drop(ROW)
        if "polls" in own and not (own["polls"] > 0).any():
            own = own.drop("polls", "is_unpaired")
        return {column.name: column.to_numpy() for column in own if column.null_count() < len(column)}


def signed_as_current(own: dict[str, Any], layout: Layout, *, is_reversed: bool) -> dict[str, Any]:
    """The Battery Data Format of earlier releases, which had no `step_end`, reversed the current alone."""
    is_reversed ^= "Current / A" in layout.headings and "step_end" not in layout.headings
    return own | {name: 0.0 - own[name] for name in ("step_ah", "step_wh") if is_reversed and name in own}


def _number(field: pl.Expr) -> pl.Expr:
    """A spreadsheet may have saved the export with decimal commas."""
    return field.cast(pl.String).str.strip_chars().str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
