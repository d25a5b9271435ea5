"""From a file to a `Log`."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from bms_daemon.logs.log import Log
from bms_daemon.logs.options import ReadOptions
from bms_drivers import InputError


def read(path: Path, options: ReadOptions, *, needs_voltage: bool) -> Log:
    try:
        table = pl.read_parquet(path) if path.suffix == ".parquet" else pl.read_csv(path, infer_schema=False)
        wanted = r"time_s|current_a|voltage_v|temperature_c|soc_ref|cell\d+_v"
        columns = {
            n: table[n].cast(pl.Float64).to_numpy(writable=True) for n in table.columns if re.fullmatch(wanted, n)
        }
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{path}: {error}") from None
    for name in ("time_s", "current_a", "voltage_v")[: 2 + needs_voltage]:
        if name not in columns:
            raise InputError(f"{path}: no column {name}.")
    cells = [values for name, values in columns.items() if name.startswith("cell")]
    return Log(
        path.name,
        columns["time_s"],
        columns["current_a"],
        columns.get("voltage_v", np.full(len(table), np.nan)),
        columns.get("temperature_c"),
        columns.get("soc_ref"),
        np.column_stack(cells) if cells else None,
    )
