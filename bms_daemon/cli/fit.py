"""`bms-daemon fit`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from bms_daemon.cli.journal_options import (
    ChannelName,
    Choice,
    JournalFile,
    Since,
    TestName,
    Until,
    is_config,
    options_for_journal,
)
from bms_daemon.cli.log_options import read_log_aloud, with_log_options
from bms_daemon.cli.output_names import spare_other_files
from bms_daemon.cli.progress import print_remarks, printing_warnings, show_progress
from bms_daemon.core.output_files import check_outputs
from bms_daemon.logs import ReadOptions

if TYPE_CHECKING:
    from bms_daemon.logs import Log


@with_log_options
def fit(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="Logs of one kind of cell, or a rig's config for its journal."),
    ],
    out: Annotated[Path, typer.Option(metavar="CELL.toml", help="The cell file to write.")],
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a report with plots.")] = None,
    name: Annotated[
        str | None, typer.Option("--name", metavar="TEXT", help="The cell's name; that of the cell file by default.")
    ] = None,
    capacity_ah: Annotated[
        float | None, typer.Option(metavar="Q", help="The capacity, if the logs do not show it.")
    ] = None,
    initial_soc: Annotated[
        float | None, typer.Option(metavar="X", help="SOC, 0 to 1, at the start of each log that has no soc_ref.")
    ] = None,
    full_v: Annotated[
        float | None, typer.Option(metavar="V", help="The datasheet's charge voltage, which sets max_cell_v.")
    ] = None,
    empty_v: Annotated[
        float | None, typer.Option(metavar="V", help="The datasheet's cut-off, which sets min_cell_v.")
    ] = None,
    method: Annotated[
        Literal["least-squares", "pulse-edges"],
        typer.Option(help="least-squares takes any load; pulse-edges reads one RC pair off pulses and rests."),
    ] = "least-squares",
    rc_pairs: Annotated[
        int | None, typer.Option(metavar="N", help="0 to 4; by default as many as the logs support.")
    ] = None,
    tau_s: Annotated[
        list[float] | None, typer.Option(metavar="S", help="Fix a pair's time constant; repeat it for each pair.")
    ] = None,
    min_tau_s: Annotated[float | None, typer.Option(metavar="S", help="The shortest time constant allowed.")] = None,
    max_tau_s: Annotated[float | None, typer.Option(metavar="S", help="The longest time constant allowed.")] = None,
    min_tau_ratio: Annotated[
        float, typer.Option(metavar="X", help="The least ratio of each time constant to the one before.")
    ] = 3,
    max_resistance_ratio: Annotated[
        float | None,
        typer.Option(metavar="X", help="The greatest ratio of a pair's resistance to the next faster pair's."),
    ] = None,
    hysteresis: Annotated[
        bool | None, typer.Option(help="Force hysteresis in or out; by default it is kept if it helps.")
    ] = None,
    saturation: Annotated[
        bool | None, typer.Option(help="The same for a fastest pair that saturates with current.")
    ] = None,
    degree: Annotated[
        int | None,
        typer.Option(metavar="N", min=0, max=12, help="Write polynomials in SOC of this degree, not tables."),
    ] = None,
    ocv_degree: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=12, help="The degree of the OCV; that of --degree by default.")
    ] = None,
    channel: ChannelName = None,
    test: TestName = None,
    since: Since = None,
    until: Until = None,
    journal: JournalFile = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Fit a cell file to logs: slow tests, pulses or drive cycles, at one temperature or many."""
    check_outputs([out, report], logs)
    spare_other_files("--out", out, ".toml")
    spare_other_files("--report", report, ".html")

    from bms_daemon.api.fitting import fit_cell

    read = _read(logs, read_options, Choice(channel, test, since, until, journal))
    with show_progress() as progress:
        fitted = fit_cell(
            read,
            name=out.stem if name is None else name,
            capacity_ah=capacity_ah,
            initial_soc=initial_soc,
            full_v=full_v,
            empty_v=empty_v,
            method=method,
            rc_pairs=rc_pairs,
            tau_s=tau_s or None,
            min_tau_s=min_tau_s,
            max_tau_s=max_tau_s,
            min_tau_ratio=min_tau_ratio,
            max_resistance_ratio=max_resistance_ratio,
            hysteresis=hysteresis,
            saturation=saturation,
            degree=degree,
            ocv_degree=ocv_degree,
            progress=progress,
        )
    fitted.save(out)
    print_remarks(fitted.notes, fitted.warnings)
    print(f"{fitted.summary}\n\nWrote {out}")
    if report:
        fitted.write_report(report)
        print(f"Wrote {report}")


def _read(paths: list[Path], options: ReadOptions, choice: Choice) -> Iterator["Log"]:
    """Each in its turn, so that a bad option is refused before a long log is read."""
    if not any(map(is_config, paths)):
        choice.require_config()
    for path in paths:
        if is_config(path):
            of_journal = options_for_journal(paths, options)
            with printing_warnings():
                selection = choice.open(path).select_one(**choice.keywords, name=of_journal.id)
            yield selection.log(of_journal, labels=False)
        else:
            yield read_log_aloud(path, options)
