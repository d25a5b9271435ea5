"""How a procedure went from step to step, across the rows of its pauses. After a `goto`, numbers may fall or repeat."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from bms_daemon.results.runs import Mask, Rows


@dataclass(frozen=True)
class StepOrder:
    """An entry for each step of the table."""

    is_resumed: Mask  # it is the rest of the one before, which a pause, a trip or a restart broke off
    following: Rows  # the procedure's next, or -1
    leaps: Mask  # that comes at once, and passes over others

    @property
    def moves_on(self) -> Mask:
        return np.asarray((self.following >= 0) & ~self.is_resumed[self.following])

    @property
    def is_followed_by_pause(self) -> Mask:
        return self.following > np.arange(len(self.following)) + 1


def find_order(table: pl.DataFrame, block_paths: pl.Series, is_short: Mask) -> StepOrder:
    """`is_short` marks the steps that only a voltage can end, and that have not reached it."""

    def is_same(name: str) -> pl.Expr:
        return pl.col(name).eq_missing(pl.col(name).shift())

    at = pl.col("at")
    driven = (
        table.select("step_index", "step_name", "test", path=block_paths, is_short=is_short, at=pl.int_range(pl.len()))
    ).drop_nulls("step_index")
    # An edit during a pause may give the step another number.
    is_renumbered = is_same("step_name") & pl.col("is_short").shift() & (at.diff() > 1)
    resumes = is_same("test") & is_same("path") & (is_same("step_index") | is_renumbered)
    found = driven.select(at, resumes=resumes, following=pl.when(is_same("test").shift(-1)).then(at.shift(-1)))
    is_resumed = np.zeros(len(table), dtype=bool)
    following, own = np.full(len(table), -1), found["at"].to_numpy()
    is_resumed[own] = found["resumes"].fill_null(False).to_numpy()
    following[own] = found["following"].fill_null(-1).to_numpy()
    leaps = (table["step_index"].cast(pl.Int64, strict=False).diff().shift(-1) > 1).fill_null(False).to_numpy()
    return StepOrder(is_resumed, following, leaps)
