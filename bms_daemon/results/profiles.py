"""A profile that was recorded with a period. What flowed each way within one record has cancelled."""

import numpy as np
import polars as pl

from bms_daemon.results.boundaries import Steps
from bms_daemon.results.runs import Mask, Rows

REMARK = "profile recorded with a period"


def two_way_profiles(steps: Steps, table: pl.DataFrame) -> Mask:
    """The thinned ones that are seen to go both ways. Another may have done so between its records."""
    goes_both_ways = table.select(pl.min_horizontal("charge_ah", "discharge_ah") > 0).to_series().to_numpy()
    return np.asarray(steps.is_profile & steps.is_thinned & goes_both_ways)


def without_netted_efficiencies(cycles: pl.DataFrame, rows: Rows) -> pl.DataFrame:
    """`rows` are the cycles that hold such a profile. Their capacity is a net figure, and stands."""
    is_netted = pl.int_range(pl.len()).is_in(rows.tolist())
    remark = pl.concat_str("remark", pl.lit(REMARK), separator="; ", ignore_nulls=True)
    return cycles.with_columns(
        pl.when(~is_netted).then(pl.col("coulombic_efficiency", "energy_efficiency")),
        remark=pl.when(is_netted).then(remark).otherwise("remark"),
    )


def on_profiles(steps: Steps) -> str | None:
    if not len(thinned := np.flatnonzero(steps.is_profile & steps.is_thinned)):
        return None
    return (
        f"{len(thinned):,} step(s) follow a profile with a period, the first being step {thinned[0] + 1}. Their net "
        "charge and energy are exact. What flowed each way is not known, and is at least what is given: for that, "
        "run the profile with no period."
    )
