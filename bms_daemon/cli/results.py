"""`bms-daemon results`: first the logs and their names, and then all that is done with them."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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
from bms_daemon.cli.log_options import with_log_options
from bms_daemon.cli.output_names import file_stem, spare_other_files, stem_of
from bms_daemon.cli.progress import printing_warnings, show_progress
from bms_daemon.core.output_files import check_outputs, written_whole
from bms_daemon.core.text_table import printable
from bms_daemon.logs import ReadOptions, read_log
from bms_drivers import InputError

if TYPE_CHECKING:
    from bms_daemon.logs import Log
    from bms_daemon.results import Results

ROWS_PRINTED = 60
TABLES = ("steps", "cycles", "blocks")


@dataclass(frozen=True)
class Source:
    title: str  # for the user
    stem: str  # of its output files; one that is taken gets a number
    read: Callable[[], "Log"]  # called in its turn, so that one log is in memory at a time
    name: str = ""  # in the report, where it is not the stem
    analyse: Callable[..., "Results"] | None = None  # where more is known than the log


@with_log_options
def results(
    logs: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="Logs, cycler exports, or a rig's config for its journal.")
    ],
    out_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write DIR/<stem>.steps.csv, .cycles.csv and .blocks.csv.")
    ] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a report with plots.")] = None,
    rest_current_a: Annotated[
        float | None,
        typer.Option(metavar="A", min=0, help="The largest current that is a rest. Without it, the noise shows."),
    ] = None,
    reference_cycle: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=0, max=2**31, help="Count retention from this cycle, such as the first after formation."
        ),
    ] = None,
    empty_v: Annotated[
        float | None, typer.Option(metavar="V", help="The cut-off that a whole discharge reaches.")
    ] = None,
    full_v: Annotated[float | None, typer.Option(metavar="V", help="The voltage that a whole charge reaches.")] = None,
    test: TestName = None,
    channel: ChannelName = None,
    since: Since = None,
    until: Until = None,
    journal: JournalFile = None,
    *,
    read_options: ReadOptions,
) -> None:
    """Charge, energy, efficiency and resistance, by step and by cycle."""
    choice, files = Choice(channel, test, since, until, journal), [path for path in logs if not is_config(path)]
    if len(files) == len(logs):
        choice.require_config()
    of_journal = options_for_journal(logs, read_options)
    sources = [source for path in filter(is_config, logs) for source in _journalled(path, choice, of_journal)]
    inputs = [*logs, *filter(None, [journal])]
    choices = {
        "rest_current_a": rest_current_a,
        "reference_cycle": reference_cycle,
        "empty_v": empty_v,
        "full_v": full_v,
    }
    present(sources + _files(files, read_options), inputs, out_dir, report, **choices)


def _journalled(config: Path, choice: Choice, options: ReadOptions) -> list[Source]:
    with printing_warnings():
        selections = choice.open(config).select(**choice.keywords, name=options.id)
    sources = []
    for each in selections:
        owner = choice.test or options.id
        parts = [owner, each.channel if len(selections) > 1 or not owner else None]
        stem, name = file_stem("-".join(filter(None, parts))), " on ".join(filter(None, parts))
        sources.append(Source(each.title, stem, partial(each.log, options), name, each.analyse))
    return sources


def _files(paths: Sequence[Path], options: ReadOptions) -> list[Source]:
    """Logs of one stem are told apart by their folders, as in cell1/data.csv and cell2/data.csv."""
    counts = Counter(stem_of(path).casefold() for path in paths)
    sources = []
    for path in paths:
        if not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on a name that is too long)
            raise InputError(f"{path}: No such file or directory. Check the path and its permissions.")
        stem = stem_of(path)
        if counts[stem.casefold()] > 1:
            stem = f"{path.resolve().parent.name}-{stem}"
        sources.append(Source(str(path), stem, partial(read_log, path, options, labels=True)))
    return sources


def present(
    sources: Sequence[Source],
    inputs: Sequence[Path],
    out_dir: Path | None,
    report: Path | None,
    **choices: Any,
) -> None:
    """Print and write the results of each source. No output may overwrite one of `inputs`."""
    stems = _distinct([source.stem for source in sources])
    outputs = [{table: out_dir / f"{stem}.{table}.csv" for table in TABLES} if out_dir else {} for stem in stems]
    check_outputs([*(path for paths in outputs for path in paths.values()), report], inputs)
    spare_other_files("--report", report, ".html")

    from bms_daemon.reports.results import ResultsReport
    from bms_daemon.results import analyse

    page = ResultsReport(len(sources))
    with show_progress() as progress:
        for index, (source, stem, paths) in enumerate(zip(sources, stems, outputs, strict=True)):
            progress(f"reading {source.title}", index / len(sources))
            log = source.read()
            found = (source.analyse or analyse)(log, **choices)
            for note in found.notes:
                print(f"{source.title}: {note}", file=sys.stderr)
            for warning in found.warnings:
                print(f"Warning: {source.title}: {printable(warning)}", file=sys.stderr)
            _write(found, paths)
            _print(source.title, found, paths)
            if report:
                page.add(source.name or stem, log, found)
            del log  # before the next one is read
    if report:
        page.write(report)
        print(f"wrote {report}")


def _distinct(stems: Sequence[str]) -> list[str]:
    wanted = {stem.casefold() for stem in stems}  # some file systems ignore letter case
    taken: dict[str, str] = {}
    for stem in stems:
        name, copy = stem, 1
        while name.casefold() in taken or (copy > 1 and name.casefold() in wanted):
            copy += 1
            name = f"{stem}-{copy}"
        taken[name.casefold()] = name
    return list(taken.values())


def _write(found: "Results", paths: dict[str, Path]) -> None:
    from bms_daemon.logs.writing import write_csv

    for table, path in paths.items():
        with written_whole(path) as scratch:
            write_csv(scratch, [getattr(found, table)])


def _print(title: str, found: "Results", paths: dict[str, Path]) -> None:
    from bms_daemon.results.text import blocks_text, cycles_text, steps_text

    print(f"{title}: {len(found.steps):,} step(s) in {len(found.cycles):,} cycle(s)")
    print(f"\n{steps_text(found, ROWS_PRINTED)}\n\n{cycles_text(found, ROWS_PRINTED)}\n")
    if len(found.blocks):
        print(f"{blocks_text(found, ROWS_PRINTED)}\n")
    if not paths and len(found.steps) > ROWS_PRINTED:
        print("For every row, give --out-dir.")
    for path in paths.values():
        print(f"wrote {path}")
