"""What a daemon's records say of the samples that a period left out. Other rows cost nothing."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from bms_daemon.logs.log import Floats, Polls
from bms_daemon.logs.reading.columns.layout import Layout
from bms_daemon.logs.reading.files.table import ROW

_VARYING_STEP = "(?i)^(follow|hold) "


class PollCollector:
    def __init__(self) -> None:
        self._chunks: list[pl.DataFrame] = []

    def add(self, chunk: pl.DataFrame, layout: Layout) -> None:
        if not layout.thinning:
            return
        polls, step_wh, step = (pl.col(str(at)) for at in layout.thinning)
        thinned = chunk.filter(polls.is_not_null()).select(
            ROW,
            polls=_number(polls).cast(pl.Int32, strict=False),
            step_wh=_number(step_wh),
            varies=step.cast(pl.String).str.contains(_VARYING_STEP).fill_null(False),
        )
        if len(thinned := thinned.filter(pl.col("polls") > 0)):
            self._chunks.append(thinned)

    def of_rows(self, rows: NDArray[np.int32]) -> tuple[Polls | None, Floats | None, NDArray[np.bool_] | None]:
        """`Log.polls`, `Log.step_wh` and `Log.is_unpaired`, for the rows that were kept."""
        if not self._chunks:
            return None, None, None
        thinned = pl.concat(self._chunks)
        _, kept, own = np.intersect1d(rows, thinned[ROW].to_numpy(), assume_unique=True, return_indices=True)
        polls, step_wh = np.zeros(len(rows), dtype=np.int32), np.full(len(rows), np.nan)
        polls[kept], step_wh[kept] = thinned["polls"].to_numpy()[own], thinned["step_wh"].to_numpy()[own]
        varies = np.zeros(len(rows), dtype=bool)
        varies[kept] = thinned["varies"].to_numpy()[own]
        return polls, step_wh, varies & (polls > 1)


def _number(field: pl.Expr) -> pl.Expr:
    """A spreadsheet may have saved the export with decimal commas."""
    return field.cast(pl.String).str.strip_chars().str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
