"""`bms-daemon replay`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.log_options import read_log_aloud, with_log_options
from bms_daemon.logs import ReadOptions


@with_log_options
def replay(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...")],
    cell: Annotated[str, typer.Option()],
    filter_name: Annotated[str, typer.Option("--filter")] = "joint",
    initial_soc: float | None = None,
    initial_soc_sigma: float | None = None,
    capacity_ah: float | None = None,
    out_dir: Path | None = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Run the filter over logs."""
    import numpy as np
    import polars as pl

    from bms_daemon import Estimator, load_cell
    from bms_daemon.logs.outputs import written_whole
    from bms_daemon.logs.writing import write_csv

    for path in logs:
        log = read_log_aloud(path, read_options)
        cells = 1 if log.cell_voltage_v is None else log.cell_voltage_v.shape[1]
        estimator = Estimator(load_cell(cell), filter_name, cells, initial_soc, initial_soc_sigma, capacity_ah)
        voltage_v = log.voltage_v if log.cell_voltage_v is None else log.cell_voltage_v
        run = estimator.run(log.time_s, log.current_a, voltage_v, log.temperature_c)
        print(path, run["soc"][-1])
        if log.soc_ref is not None:
            print("  RMSE", 100 * np.sqrt(np.mean((run["soc"] - log.soc_ref) ** 2)))
        if out_dir:
            columns = {"time_s": log.time_s, "current_a": log.current_a, "voltage_v": log.voltage_v}
            columns |= {k: v for k, v in run.items() if isinstance(v, np.ndarray) and v.shape == log.time_s.shape}
            with written_whole(out_dir / f"{Path(path.name.removesuffix('.gz')).stem}.csv") as scratch:
                write_csv(scratch, [pl.DataFrame(columns)])
