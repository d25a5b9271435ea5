"""`bms-daemon replay`."""

import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bms_daemon.cli.log_options import with_log_options
from bms_daemon.cli.output_names import spare_other_files, stem_of
from bms_daemon.cli.progress import show_progress
from bms_daemon.core.output_files import check_outputs, written_whole
from bms_daemon.core.progress import Progress, part_of
from bms_daemon.estimation.names import DEFAULT_FILTER, FilterName
from bms_daemon.logs import ReadOptions, read_log
from bms_drivers import InputError
from bms_drivers.device import MAX_CELLS

if TYPE_CHECKING:
    from bms_daemon.api.replaying import Replay
    from bms_daemon.logs import Log
    from bms_daemon.logs.replay import Excerpt, Summary

REPORT_VALUES = 30_000_000


@with_log_options
def replay(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Logs or cycler exports.")],
    cell: Annotated[str, typer.Option("--cell", metavar="CELL", help="A preset's name or a cell file.")],
    filter_name: Annotated[FilterName, typer.Option("--filter", help="The filter to run.")] = DEFAULT_FILTER,
    initial_soc: Annotated[
        float | None, typer.Option(metavar="X", help="From 0 to 1. Without it, the first voltage gives the start.")
    ] = None,
    initial_soc_sigma: Annotated[float | None, typer.Option(metavar="S", help="How unsure the start is.")] = None,
    capacity_ah: Annotated[float | None, typer.Option(metavar="Q", help="In place of the cell file's.")] = None,
    current_accuracy_a: Annotated[
        float | None, typer.Option(metavar="A", help="The most that the current's meter may be out, by its datasheet.")
    ] = None,
    cells: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=MAX_CELLS, help="Cells in series, where a log has only their sum."),
    ] = None,
    out_dir: Annotated[Path | None, typer.Option(metavar="DIR", help="Write DIR/<log's stem>.csv.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a report with plots.")] = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Estimate SOC over recorded logs, with the errors where a log has soc_ref."""
    for path in logs:
        if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
            raise InputError(f"{path}: No such file or directory. Check the path and its permissions.")
    outputs = _output_paths(logs, out_dir)
    check_outputs([*outputs, report], [*logs, cell])
    spare_other_files("--report", report, ".html")

    from bms_daemon.api.replaying import Replay
    from bms_daemon.cell import load_cell
    from bms_daemon.logs.replay import Excerpt

    model = load_cell(cell)
    settings = filter_name, cells, initial_soc, initial_soc_sigma, capacity_ah, current_accuracy_a
    runs = []
    with show_progress() as progress:
        for index, (path, output) in enumerate(zip(logs, outputs, strict=True)):
            progress(f"reading {path.name}", index / len(logs))
            played = Replay(read_log(path, read_options), model, *settings)
            log = played.log
            for remark in played.remarks:
                print(f"{path}: {remark}", file=sys.stderr)
            excerpt = Excerpt(log, played.estimator.cells, REPORT_VALUES // len(logs)) if report else None
            _run(played, output, excerpt, part_of(progress, index / len(logs), (index + 1) / len(logs)))
            print(f"{path}: {len(log.time_s):,} rows over {(log.time_s[-1] - log.time_s[0]) / 3600:.2f} h")
            for line in (*_results(log, played.summary), *played.alerts(), *([f"wrote {output}"] if output else [])):
                print(f"  {line}")
            if excerpt:
                thinned = [f"Plots and figures are from one row in {excerpt.stride}."] if excerpt.stride > 1 else []
                runs.append((replace(excerpt.log, notes=(*played.remarks, *played.alerts(), *thinned)), excerpt.run))
            del log, played  # before the next one is read
    if report:
        from bms_daemon.reports.replay import write_replay_report

        write_replay_report(report, model, filter_name, runs)
        print(f"wrote {report}")


def _output_paths(logs: list[Path], out_dir: Path | None) -> list[Path | None]:
    if out_dir is None:
        return [None] * len(logs)
    outputs: list[Path | None] = []
    sources: dict[str, Path] = {}
    for path in logs:
        name = f"{stem_of(path)}.csv"
        if name.casefold() in sources:  # some file systems ignore letter case
            raise InputError(
                f"{sources[name.casefold()]} and {path} would both be written to {out_dir / name}. "
                "Rename one, or replay them into different folders."
            )
        sources[name.casefold()] = path
        outputs.append(out_dir / name)
    return outputs


def _run(played: "Replay", output: Path | None, excerpt: "Excerpt | None", progress: Progress) -> None:
    from bms_daemon.logs.replay import Run, estimates_table
    from bms_daemon.logs.writing import write_csv

    def stretches() -> Iterator[tuple["Log", Run]]:
        done = 0
        for stretch, run in played.stretches():
            if excerpt:
                excerpt.add(run)
            yield stretch, run
            done += len(stretch.time_s)
            progress(f"replaying {played.log.name}", done / len(played.log.time_s))

    if output:
        with written_whole(output) as scratch:
            write_csv(scratch, (estimates_table(*stretch) for stretch in stretches()))
    else:
        for _ in stretches():
            pass


def _results(log: "Log", summary: "Summary") -> Iterator[str]:
    last, errors = summary.last, summary.errors
    yield f"SOC from {summary.first_soc:z.1%} to {last['soc']:z.1%}, sigma {100 * last['soc_sigma']:.2f} points"
    if summary.gaps:
        yield f"{summary.gaps:,} gap(s) in the log: no charge is counted across one of over 30 s"
    if errors.rows:
        yield (
            f"error against soc_ref: RMSE {100 * errors.rms:.2f} points, largest {100 * errors.largest:.2f}, "
            f"{errors.rows_in_band / errors.rows:.0%} inside two sigma"
        )
    if log.cell_voltage_v is not None:
        yield (
            f"cell{summary.emptiest_cell + 1} empties first of {log.cell_voltage_v.shape[1]}: "
            f"down to {summary.emptiest_cell_soc:z.1%} at {summary.emptiest_time_s:.1f} s"
        )
