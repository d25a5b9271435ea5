"""`bms-daemon replay`."""

import os
import sys
from collections.abc import Iterator, Sequence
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
    from bms_daemon.estimation import Estimator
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

    from bms_daemon import Estimator, load_cell
    from bms_daemon.logs.replay import Excerpt, without_gap_note, without_impossible_currents

    model = load_cell(cell)
    runs = []
    with show_progress() as progress:
        for index, (path, output) in enumerate(zip(logs, outputs, strict=True)):
            progress(f"reading {path.name}", index / len(logs))
            log = without_gap_note(read_log(path, read_options))
            log = without_impossible_currents(log, model.checked_capacity_ah(capacity_ah))
            _remark(path, log.notes)
            in_series = _cells_in_series(log, cells)
            estimator = Estimator(
                model, filter_name, in_series, initial_soc, initial_soc_sigma, capacity_ah, current_accuracy_a
            )
            doubts = list(_doubts(log, estimator, capacity_ah or model.capacity_ah))
            _remark(path, doubts)
            excerpt = Excerpt(log, in_series, REPORT_VALUES // len(logs)) if report else None
            share = part_of(progress, index / len(logs), (index + 1) / len(logs))
            summary = _run(log, estimator, output, excerpt, share)
            print(f"{path}: {len(log.time_s):,} rows over {(log.time_s[-1] - log.time_s[0]) / 3600:.2f} h")
            for line in (*_results(log, summary), *_alerts(summary), *([f"wrote {output}"] if output else [])):
                print(f"  {line}")
            if excerpt:
                thinned = [f"Plots and figures are from one row in {excerpt.stride}."] if excerpt.stride > 1 else []
                notes = (*log.notes, *doubts, *_alerts(summary), *thinned)
                runs.append((replace(excerpt.log, notes=notes), excerpt.run))
            del log  # before the next one is read
    if report:
        from bms_daemon.reports.replay import write_replay_report

        write_replay_report(report, model, filter_name, runs)
        print(f"wrote {report}")


def _remark(path: Path, remarks: Sequence[str]) -> None:
    for remark in remarks:
        print(f"{path}: {remark}", file=sys.stderr)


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


def _cells_in_series(log: "Log", given: int | None) -> int:
    if log.cell_voltage_v is None:
        return given or 1
    logged: int = log.cell_voltage_v.shape[1]
    if given not in (None, logged):
        raise InputError(f"{log.name}: has the voltages of {logged} cells, not {given}. Leave out --cells.")
    return logged


def _doubts(log: "Log", estimator: "Estimator", capacity_ah: float) -> Iterator[str]:
    """What only the cell can show to be a wrong unit or a wrong count of cells."""
    import numpy as np

    from bms_daemon.logs.replay import UNLIKELY_C_RATE

    cell = estimator.cell
    typical_v = float(np.median(log.voltage_v[np.isfinite(log.voltage_v)])) / estimator.cells
    if not 0.7 * cell.empty_v <= typical_v <= 1.2 * cell.full_v:
        yield (
            f"A cell is typically at {typical_v:.4g} V, and {cell.name} runs from {cell.empty_v:g} to "
            f"{cell.full_v:g} V. Check --cell, and give --cells for a string."
        )
    peak_a = max(log.current_a.max(), -log.current_a.min())
    if peak_a > UNLIKELY_C_RATE * capacity_ah:
        yield (
            f"Current reaches {peak_a:.4g} A, which is {peak_a / capacity_ah:.0f}C. "
            "Check --cell, or give --unit current=mA."
        )


def _run(
    log: "Log", estimator: "Estimator", output: Path | None, excerpt: "Excerpt | None", progress: Progress
) -> "Summary":
    from bms_daemon.logs.replay import Run, Summary, estimates_table, replay_in_stretches
    from bms_daemon.logs.writing import write_csv

    summary = Summary()

    def stretches() -> Iterator[tuple["Log", Run]]:
        done = 0
        for stretch, run in replay_in_stretches(log, estimator, summary):
            if excerpt:
                excerpt.add(run)
            yield stretch, run
            done += len(stretch.time_s)
            progress(f"replaying {log.name}", done / len(log.time_s))

    if output:
        with written_whole(output) as scratch:
            write_csv(scratch, (estimates_table(*stretch) for stretch in stretches()))
    else:
        for _ in stretches():
            pass
    return summary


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


def _alerts(summary: "Summary") -> Iterator[str]:
    for time_s, alert in summary.alerts:
        cure = " For a log, give --current-sign." if alert.kind == "current_sign_wrong" else ""
        yield f"{alert.kind} at {time_s:.1f} s: {alert.message}{cure}"
    if summary.alert_count > len(summary.alerts):
        yield f"and {summary.alert_count - len(summary.alerts):,} more alerts"
