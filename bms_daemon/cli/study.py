"""`bms-daemon study`."""

from pathlib import Path
from typing import Annotated

import typer

from bms_daemon.cli.log_options import read_log_aloud, with_log_options
from bms_daemon.cli.output_names import spare_other_files
from bms_daemon.cli.progress import print_remarks, show_progress
from bms_daemon.core.output_files import check_outputs
from bms_daemon.estimation.names import FILTERS
from bms_daemon.logs import ReadOptions


@with_log_options
def study(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs of this cell, best not those fitted.")],
    cell: Annotated[str, typer.Option("--cell", metavar="CELL", help="A preset's name or a cell file.")],
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a report with plots.")] = None,
    filters: Annotated[
        list[str] | None,
        typer.Option("--filter", metavar="NAME", help=f"{', '.join(FILTERS)}; may be repeated. All by default."),
    ] = None,
    initial_soc: Annotated[
        float | None,
        typer.Option(metavar="X", help="The true SOC, 0 to 1, at the start of each log that has no soc_ref."),
    ] = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Compare the filters on your own logs when the model, the sensors or the start are wrong."""
    check_outputs([report], [*logs, cell])
    spare_other_files("--report", report, ".html")

    from bms_daemon.cell import load_cell
    from bms_daemon.identification.study import tables
    from bms_daemon.identification.study.sensitivity import study_cell

    model = load_cell(cell)
    read = [read_log_aloud(path, read_options) for path in logs]
    with show_progress() as progress:
        result = study_cell(model, read, filters or FILTERS, initial_soc, progress)
    print_remarks(result.notes, result.warnings)
    print(f"{model.name}: means over {len(result.tracks)} log(s)")
    for table in (
        tables.scenarios_table,
        tables.parameter_sets_table,
        tables.disturbances_table,
        tables.regression_table,
    ):
        print(f"\n{table(result)}")
    if report:
        from bms_daemon.reports.study import write_study_report

        write_study_report(report, result)
        print(f"\nWrote {report}")
