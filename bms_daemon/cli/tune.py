"""`bms-daemon tune`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.log_options import read_log_aloud, with_log_options
from bms_daemon.cli.output_names import spare_other_files
from bms_daemon.cli.progress import print_remarks, show_progress
from bms_daemon.core.output_files import check_outputs
from bms_daemon.core.text_table import TextTable, number
from bms_daemon.logs import ReadOptions


@with_log_options
def tune(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs of the loads that the filter will meet.")],
    cell: Annotated[str, typer.Option(metavar="CELL", help="A preset's name or a cell file.")],
    out: Annotated[Path, typer.Option(metavar="CELL.toml", help="The cell file to write.")],
    filters: Annotated[
        list[str] | None,
        typer.Option("--filter", metavar="NAME", help="joint, aekf or ekf; may be repeated. All three by default."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed and logs give the same file.")] = 0,
    generations: Annotated[
        int | None, typer.Option(min=1, max=1000, help="More search further, and take longer.")
    ] = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Search a cell file's filter settings for the least SOC error on disturbed logs."""
    from bms_daemon.cell import load_cell, save_cell
    from bms_daemon.identification.scenarios import SCENARIOS
    from bms_daemon.identification.tune.search import DEFAULT_GENERATIONS, SEARCHED, tune_cell

    check_outputs([out], [*logs, cell])
    spare_other_files("--out", out, ".toml")
    untuned = load_cell(cell)
    read = [read_log_aloud(path, read_options) for path in logs]
    with show_progress() as progress:
        tuning = tune_cell(
            untuned, read, filters or tuple(SEARCHED), seed, generations or DEFAULT_GENERATIONS, progress
        )
    save_cell(tuning.cell, out)
    print_remarks(tuning.notes, tuning.warnings)
    rows = [
        [f"{name} {stage}", *(number(100 * rmse, 2) for rmse in scores[name].values())]
        for name in tuning.before
        for stage, scores in (("before", tuning.before), ("after", tuning.after))
    ]
    print(TextTable(["SOC RMSE, points", *SCENARIOS], rows))
    print(f"Wrote {out}")
